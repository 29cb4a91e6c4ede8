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
    """Users leave, and those who left deter others. In variants 3 and 4 active users rise and fall."""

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
