"""Users who leave and talk others out of joining (Brogliato 2018)."""

from typing import Any

import jax.numpy as jnp

from jaxdiff import limits
from jaxdiff.errors import unknown
from jaxdiff.models.base import Array, Model, Outputs, Params
from jaxdiff.models.bass import Bass
from jaxdiff.models.parameters import Rate, Share

_LEAVING = {
    1: Share("share of adopters who reject at once"),
    2: Share("share of the first adopters who reject at once"),  # above 1, active users would be negative
    3: Rate("rate at which users leave", typical=0.5, spread=1.5),
    4: Rate("rate at which users leave, at first", typical=0.5, spread=1.5),
}


class Rejection(Model):
    """Users leave, and those who left deter others. In variants 3 and 4 active users rise and fall.

    F is the share that has ever adopted and R the share that has left, so `active` is m (F - R).

        F' = max(p + q F - w R, 0)(1 - F)
        R' = v F'               (variant 1)
        R' = v F' (1 - R)       (variant 2)
        R' = v (F - R)          (variant 3)
        R' = v (F - R)(1 - R)   (variant 4)

    Its parameters:

        m: Market size.
        p: Innovation: adoption regardless of others.
        q: Imitation: adoption by word of mouth.
        w: Negative word of mouth from those who left.
        v: The share who reject at once in variants 1 and 2, and the rate of leaving in 3 and 4.

    Source: Brogliato (2018), Essays in Computational Management Science.

    Args:
        variant: 1, 2, 3 or 4.
        floor: False lets the hazard turn negative, as in the printed equation.
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "p": 0.01, "q": 0.3, "w": 0.2, "v": 0.05}
        >>> curves = jd.simulate(jd.Rejection(3), params, [1, 2, 3])
    """

    remedy = "observe adopters and active users together"

    def __init__(self, variant: int, floor: bool = True, **settings: Any) -> None:
        if variant not in list(_LEAVING):
            raise unknown("Rejection variant", variant, _LEAVING)
        self.variant = variant
        self.floor = limits.flag(floor, "floor")
        self.parameters = {
            **Bass.parameters,
            "w": Rate("negative word of mouth from those who left", spread=1.5),
            "v": _LEAVING[variant],
        }
        super().__init__(**settings)

    def initial(self, par: Params) -> tuple[float, float]:
        return 0.0, 0.0

    def field(self, t: Array, state: tuple[Array, Array], par: Params) -> tuple[Array, Array]:
        adopted, left = state
        # Without the floor, bad word of mouth would un-adopt people and the solution would diverge.
        hazard = par.p + par.q * adopted - par.w * left
        joining = (jnp.maximum(hazard, 0) if self.floor else hazard) * (1 - adopted)
        exposed = joining if self.variant in (1, 2) else adopted - left
        slowing = 1 - left if self.variant in (2, 4) else 1
        return joining, par.v * exposed * slowing

    def outputs(self, t: Array, state: tuple[Array, Array], par: Params) -> Outputs:
        adopted, left = state
        return {"adopters": par.m * adopted, "active": par.m * (adopted - left), "inactive": par.m * left}
