"""Adoption as infection (Vendrig). `active` is the infected, and `adopters` counts infections."""

import math

import jax.numpy as jnp

from jaxdiff.models.base import Array, Model, Outputs, Params
from jaxdiff.models.parameters import MARKET, Effect, LogRate, Rate, Share


class SI(Model):
    """Pure contagion: the susceptible catch it from the infected, and nobody recovers.

    I is the share infected.

        I' = beta (1 - I) I

    Its parameters:

        m: Market size.
        beta: Transmission rate.
        i0: Share infected at launch.

    Source: Kermack and McKendrick; Vendrig, Epidemiology of innovations.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "beta": 0.5, "i0": 0.01}
        >>> curves = jd.simulate(jd.SI(), params, [1, 2, 3])
    """

    parameters = {
        "m": MARKET,
        "beta": Rate("transmission rate", typical=8.0, spread=1.0),
        "i0": Share("share infected at launch", typical=0.01, spread=2.0),
    }

    def initial(self, par: Params) -> Array:
        return par.i0

    def field(self, t: Array, state: Array, par: Params) -> Array:
        return par.beta * state * (1 - state)

    def closed_form(self, t: Array, par: Params) -> Array:
        return par.i0 / (par.i0 + (1 - par.i0) * jnp.exp(-par.beta * t))


class SIR(Model):
    """Contagion in which users recover at rate gamma and never return.

    S and I are the shares that are susceptible and infected.

        S' = -beta S I
        I' = beta S I - gamma I

    Its parameters:

        m: Market size.
        beta: Transmission rate.
        i0: Share infected at launch.
        gamma: Recovery rate.

    Source: Kermack and McKendrick; Vendrig, Epidemiology of innovations.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "beta": 0.5, "i0": 0.01, "gamma": 0.1}
        >>> curves = jd.simulate(jd.SIR(), params, [1, 2, 3])
    """

    parameters = {**SI.parameters, "gamma": Rate("recovery rate", typical=2.0)}
    remedy = "observe adopters and active users together"

    def initial(self, par: Params) -> tuple[Array, float]:
        return par.i0, 0.0

    def field(self, t: Array, state: tuple[Array, Array], par: Params) -> tuple[Array, Array]:
        infected, recovered = state
        infections = par.beta * infected * self._susceptible(infected, recovered)
        return infections - par.gamma * infected, par.gamma * infected

    def outputs(self, t: Array, state: tuple[Array, Array], par: Params) -> Outputs:
        infected, recovered = state
        return {
            "adopters": par.m * (infected + recovered),
            "active": par.m * infected,
            "inactive": par.m * recovered,
            "susceptible": par.m * self._susceptible(infected, recovered),
        }

    def derived(self, par: Params) -> Outputs:
        return {"R0": par.beta / par.gamma}

    def _susceptible(self, infected: Array, recovered: Array) -> Array:
        return 1 - infected - recovered


class SIS(SIR):
    """Contagion in which users recover at rate gamma and can catch it again.

    I is the share infected.

        I' = beta (1 - I) I - gamma I

    Its parameters:

        m: Market size.
        beta: Transmission rate.
        i0: Share infected at launch.
        gamma: Recovery rate.

    Source: Kermack and McKendrick; Vendrig, Epidemiology of innovations.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "beta": 0.5, "i0": 0.01, "gamma": 0.1}
        >>> curves = jd.simulate(jd.SIS(), params, [1, 2, 3])
    """

    diffusing = "active"

    def outputs(self, t: Array, state: tuple[Array, Array], par: Params) -> Outputs:
        outputs = super().outputs(t, state, par)
        outputs["recoveries"] = outputs.pop("inactive")
        return outputs

    def _susceptible(self, infected: Array, recovered: Array) -> Array:
        return 1 - infected


class Contagion(Model):
    """The Bass-epidemic hybrid, whose log hazard is linear in the share adopted.

    F is the share that has adopted.

        F' = exp(b0 + b1 F)(1 - F)

    Its parameters:

        m: Market size.
        b0: Log hazard at launch.
        b1: Rise of the log hazard from no adoption to full.

    Source: Vendrig, Epidemiology of innovations.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "b0": -4, "b1": 3}
        >>> curves = jd.simulate(jd.Contagion(), params, [1, 2, 3])
    """

    parameters = {
        "m": MARKET,
        "b0": LogRate("log hazard at launch", typical=math.log(0.3), spread=1.5),
        "b1": Effect("rise of the log hazard from no adoption to full", typical=2.5, spread=2.0),
    }

    # The state is the cumulative hazard, -ln(1 - F), which stays tame where F would be stiff.
    def field(self, t: Array, state: Array, par: Params) -> Array:
        return jnp.exp(par.b0 - par.b1 * jnp.expm1(-state))

    def outputs(self, t: Array, state: Array, par: Params) -> Outputs:
        return {"adopters": -par.m * jnp.expm1(-state)}

    def resized(self, state: Array, before: Params, after: Params) -> Array:
        return -jnp.log1p(jnp.expm1(-state) * before.m / after.m)
