"""Bass and its Gamma/Shifted Gompertz relatives (Bemmaor and Zheng 2018).

In all three the hazard of adopting runs from p at launch to p + q.
"""

import jax
import jax.numpy as jnp

from jaxdiff.models.base import Array, Model, Outputs, Params
from jaxdiff.models.parameters import IMITATION, INNOVATION, MARKET, Shape
from jaxdiff.models.power_series import saturation, softplus
from jaxdiff.numerics import LEAST_SHARE


def bass_share(t: Array, p: Array, q: Array) -> Array:
    """The share that has adopted by time t, which is zero before launch."""
    decay = jnp.exp(-(p + q) * jnp.maximum(t, 0))
    return p * (1 - decay) / (p + q * decay)


def bass_rate(share: Array, p: Array, q: Array) -> Array:
    return (p + q * share) * (1 - share)


class Bass(Model):
    """Innovators adopt on their own, and imitators follow those who have.

    F is the share that has adopted, and `adopters` is m F.

        F' = (p + q F)(1 - F)

    Its parameters:

        m: Market size.
        p: Innovation: adoption regardless of others.
        q: Imitation: adoption by word of mouth.

    Source: Bass (1969).

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "p": 0.01, "q": 0.3}
        >>> curves = jd.simulate(jd.Bass(), params, [1, 2, 3])
    """

    parameters = {"m": MARKET, "p": INNOVATION, "q": IMITATION}
    constant_only = ("innovators", "imitators")

    def field(self, t: Array, state: Array, par: Params) -> Array:
        return bass_rate(state, par.p, par.q)

    def closed_form(self, t: Array, par: Params) -> Array:
        return bass_share(t, par.p, par.q)

    def outputs(self, t: Array, state: Array, par: Params) -> Outputs:
        # The integral of p (1 - F) dt, taken over F.
        ratio = jnp.maximum(par.q / jnp.maximum(par.p, LEAST_SHARE), LEAST_SHARE)
        innovators = jnp.log1p(ratio * state) / ratio
        shares = {"adopters": state, "innovators": innovators, "imitators": state - innovators}
        return {name: par.m * share for name, share in shares.items()}

    def derived(self, par: Params) -> Outputs:
        """The coefficients of the adoption rate as a + bY + cY², where Y is the adopters so far."""
        return {"a": par.p * par.m, "b": par.q - par.p, "c": -par.q / par.m}


class GammaShiftedGompertz(Model):
    """Bass with a free skew: alpha is 1 for Bass, and below 0.5 a chasm can open.

    With E = exp(-(p + q) t) and beta = (1 + q/p)^(1/alpha) - 1:

        adopters = m (1 - E) / (1 + beta E)^alpha

    Its parameters:

        m: Market size.
        p: Innovation: adoption regardless of others.
        q: Imitation: adoption by word of mouth.
        alpha: Likeness of adopters: small values skew the peak late.

    Source: Bemmaor and Zheng (2018), International Journal of Forecasting.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "p": 0.01, "q": 0.3, "alpha": 0.5}
        >>> curves = jd.simulate(jd.GammaShiftedGompertz(), params, [1, 2, 3])
    """

    parameters = {**Bass.parameters, "alpha": Shape("likeness of adopters: small values skew the peak late")}

    def field(self, t: Array, state: Array, par: Params) -> Array:
        speed = par.p + par.q
        log_odds = self._log_odds(t, par)
        fresh = jnp.exp(-speed * t - par.alpha * softplus(log_odds))
        return speed * (fresh + par.alpha * jax.nn.sigmoid(log_odds) * state)

    def closed_form(self, t: Array, par: Params) -> Array:
        return saturation((par.p + par.q) * t) * jnp.exp(-par.alpha * softplus(self._log_odds(t, par)))

    def _log_odds(self, t: Array, par: Params) -> Array:
        """The log of beta E, since beta itself overflows in real fits."""
        power = jnp.log1p(par.q / par.p) / par.alpha
        return power + jnp.log(-jnp.expm1(-power)) - (par.p + par.q) * t


class ShiftedGompertz(Model):
    """An early peak and a long tail: the limit of `GammaShiftedGompertz` for large alpha.

    With E = exp(-(p + q) t):

        adopters = m (1 - E)(1 + q/p)^(-E)

    Its parameters:

        m: Market size.
        p: Innovation: adoption regardless of others.
        q: Imitation: adoption by word of mouth.

    Source: Bemmaor and Zheng (2018), International Journal of Forecasting.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "p": 0.01, "q": 0.3}
        >>> curves = jd.simulate(jd.ShiftedGompertz(), params, [1, 2, 3])
    """

    parameters = Bass.parameters

    def field(self, t: Array, state: Array, par: Params) -> Array:
        speed = par.p + par.q
        lag = jnp.log1p(par.q / par.p)
        decay = jnp.exp(-speed * t)
        return speed * decay * (jnp.exp(-lag * decay) + lag * state)

    def closed_form(self, t: Array, par: Params) -> Array:
        decay = jnp.exp(-(par.p + par.q) * t)
        return (1 - decay) * jnp.exp(-decay * jnp.log1p(par.q / par.p))
