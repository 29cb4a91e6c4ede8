"""Plain S-curves, with no story about who adopts or why."""

import jax
import jax.numpy as jnp

from jaxdiff.models.base import Array, Model, Outputs, Params, State
from jaxdiff.models.parameters import MARKET, Duration, Moment, Rate, Shape

_LARGEST_POWER = 60  # the curve is flat long before, and its slope stays finite


class _LogShareCurve(Model):
    """A curve with a tail before launch. Its state is the log of the share, which cannot underflow."""

    parameters = {
        "m": MARKET,
        "rate": Rate("steepness", typical=6.0),
        "midpoint": Moment("time of fastest growth, from launch"),
    }
    starts_at_launch = False

    def initial(self, par: Params) -> State:
        return self.closed_form(jnp.zeros(()), par)

    def outputs(self, t: Array, state: Array, par: Params) -> Outputs:
        return {"adopters": par.m * jnp.exp(state)}


class Logistic(_LogShareCurve):
    """The symmetric S-curve. Fisher-Pry substitution is `Logistic(m=1)`.

        adopters = m / (1 + exp(-rate (t - midpoint)))

    Its parameters:

        m: Market size.
        rate: Steepness.
        midpoint: Time of fastest growth, from launch.

    Source: Verhulst; Fisher and Pry.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "rate": 0.5, "midpoint": 8}
        >>> curves = jd.simulate(jd.Logistic(), params, [1, 2, 3])
    """

    def field(self, t: Array, state: Array, par: Params) -> Array:
        return -par.rate * jnp.expm1(state)

    def closed_form(self, t: Array, par: Params) -> Array:
        return jax.nn.log_sigmoid(par.rate * (t - par.midpoint))


class Gompertz(_LogShareCurve):
    """An S-curve that peaks at 37% of its ceiling and then slows gently.

        adopters = m exp(-exp(-rate (t - midpoint)))

    Its parameters:

        m: Market size.
        rate: Steepness.
        midpoint: Time of fastest growth, from launch.

    Source: Gompertz's law of mortality.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "rate": 0.5, "midpoint": 8}
        >>> curves = jd.simulate(jd.Gompertz(), params, [1, 2, 3])
    """

    def field(self, t: Array, state: Array, par: Params) -> Array:
        return -par.rate * state

    def closed_form(self, t: Array, par: Params) -> Array:
        return -jnp.exp(jnp.minimum(-par.rate * (t - par.midpoint), _LARGEST_POWER))


class Richards(_LogShareCurve):
    """An S-curve of free asymmetry: logistic at shape 1, and Gompertz as the shape nears 0.

        adopters = m (1 + shape exp(-rate (t - midpoint)))^(-1/shape)

    Its parameters:

        m: Market size.
        rate: Steepness.
        midpoint: Time of fastest growth, from launch.
        shape: Asymmetry: larger values peak later.

    Source: Richards's growth curve.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "rate": 0.5, "midpoint": 8, "shape": 2}
        >>> curves = jd.simulate(jd.Richards(), params, [1, 2, 3])
    """

    parameters = {**_LogShareCurve.parameters, "shape": Shape("asymmetry: larger values peak later")}

    def field(self, t: Array, state: Array, par: Params) -> Array:
        return -par.rate * jnp.expm1(par.shape * state) / par.shape

    def closed_form(self, t: Array, par: Params) -> Array:
        return -jax.nn.softplus(jnp.log(par.shape) - par.rate * (t - par.midpoint)) / par.shape


class Weibull(Model):
    """Adoption whose hazard is a power of the time since launch.

        adopters = m (1 - exp(-(t/scale)^shape))

    Its parameters:

        m: Market size.
        scale: Time by which 63% have adopted.
        shape: Power of time: above 1 the curve is S-shaped.

    Source: the Weibull distribution.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "scale": 8, "shape": 2}
        >>> curves = jd.simulate(jd.Weibull(), params, [1, 2, 3])
    """

    parameters = {
        "m": MARKET,
        "scale": Duration("time by which 63% have adopted"),
        "shape": Shape("power of time: above 1 the curve is S-shaped", typical=2.0, spread=0.75),
    }

    def field(self, t: Array, state: Array, par: Params) -> Array:
        return par.shape * self._exposure(t, par) / jnp.where(t > 0, t, 1) * (1 - state)

    def closed_form(self, t: Array, par: Params) -> Array:
        return -jnp.expm1(-self._exposure(t, par))

    def _exposure(self, t: Array, par: Params) -> Array:
        # The inner `where` keeps the derivative finite at launch.
        power = par.shape * jnp.log(jnp.where(t > 0, t, 1) / par.scale)
        return jnp.where(t > 0, jnp.exp(jnp.minimum(power, _LARGEST_POWER)), 0)
