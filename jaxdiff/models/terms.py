"""How a covariate enters a driven model: as it is, by its logarithm, or as spending that carries over."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiff.models.base import Array, Params
from jaxdiff.models.parameters import OfDriver


@dataclass(frozen=True)
class Term:
    """The covariate itself, which may be zero, negative or an on-off event."""

    name: str

    def effect(self) -> dict[str, Any]:
        """The default prior. From zero to its largest value, a covariate may well multiply by e squared."""
        return {"spread": 2.0, "units": -1}

    def parameters(self) -> dict[str, OfDriver]:
        return {}

    def values(self, covariate: Array, par: Params) -> Array:
        """Both are knots x series. The first knot only opens the first period."""
        return covariate

    def __repr__(self) -> str:
        return repr(self.name) if type(self) is Term else f"{type(self).__name__}({self.name!r})"


class Log(Term):
    """A driver that enters by its logarithm, against its first value. Its effect is then an elasticity."""

    def effect(self) -> dict[str, Any]:
        return {"spread": 1.5}

    def values(self, covariate: Array, par: Params) -> Array:
        return jnp.log(covariate / covariate[1:2])


class Spend(Term):
    """A driver such as advertising: part of it carries over, and each further unit does less.

    It adds the parameters `carry_<name>` and `scale_<name>`.
    """

    def effect(self) -> dict[str, Any]:
        return {"spread": 1.0}

    def parameters(self) -> dict[str, OfDriver]:
        name = self.name
        return {
            f"carry_{name}": OfDriver(
                f"share of {name} that lasts into the next period",
                covariate=name,
                link="log",
                typical=0.3,
                below=1.0,
            ),
            f"scale_{name}": OfDriver(
                f"amount of {name} beyond which more does less",
                covariate=name,
                link="log",
                typical=0.5,
                units=1,
            ),
        }

    def values(self, covariate: Array, par: Params) -> Array:
        def carried(stock: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
            spent, length = period
            is_padding = length <= 0
            stock = jnp.where(is_padding, stock, spent + par[f"carry_{self.name}"] * stock)
            return stock, stock

        stocks = jax.lax.scan(carried, 0 * covariate[0], (covariate[1:], jnp.diff(par.context.knots)))[1]
        return jnp.log1p(jnp.concatenate([stocks[:1], stocks]) / par[f"scale_{self.name}"])
