"""What a plan maximises: a function of one period of one series."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.data.columns import as_list
from jaxdiff.dynamics.observations import spending_of
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.models.base import Array, Model, Params
from jaxdiff.models.calls import digest

_ALWAYS = ("sales", "adopters", "active", "step", "is_last")


class Period(Params):
    """`sales`, `adopters`, `active`, each covariate, the `step` from 1, and whether it `is_last`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise unknown("attribute of a period", name, vars(self))


@dataclass(frozen=True)
class Profit:
    """One period's profit, for `plan`. Each amount is a number or the name of a covariate.

    Args:
        price: Of each sale. By default it is the covariate `price`, if there is one.
        unit_cost: Of each sale.
        margin: From each active user in each period.
        spending: What is paid out. By default it is every `Spend` driver.
        customer_value: Of each user who is still active at the horizon.

    Examples:
        >>> objective = jd.Profit(price="price", unit_cost=4)
    """

    price: float | str | None = None
    unit_cost: float | str = 0.0
    margin: float | str = 0.0
    spending: str | Sequence[str] | None = None
    customer_value: float = 0.0

    def __call__(self, period: Period) -> Array:
        def amount(given: float | str | None) -> Any:
            return period[given] if isinstance(given, str) else given or 0

        earned = (amount(self.price) - amount(self.unit_cost)) * period.sales + amount(
            self.margin
        ) * period.active
        remaining = self.customer_value * period.active * period.is_last
        return earned + remaining - sum(map(amount, as_list(self.spending)))

    def _for(self, model: Model) -> Profit:
        price = "price" if self.price is None and "price" in (model.covariates or ()) else self.price
        spending = tuple(spending_of(model) if self.spending is None else as_list(self.spending))
        for name, amount in vars(self).items():
            is_number = isinstance(amount, numbers.Real) and math.isfinite(amount)
            is_name = isinstance(amount, str) and name != "customer_value"
            if name != "spending" and not (amount is None or is_name or is_number):
                raise JaxdiffError(f"{name} must be a finite number or a covariate's name, not {amount!r}.")
        if not (price or self.margin or self.customer_value):
            raise JaxdiffError("This Profit earns nothing. Give it a price, a margin or a customer_value.")
        return replace(self, price=price, spending=spending)


@dataclass(frozen=True)
class Objective:
    """What a program is compiled for."""

    function: Callable[[Period], Array]
    covariates: tuple[str, ...]
    traced: str  # what the function computed when the plan began, since a user can edit it

    @classmethod
    def of(cls, function: Any, model: Model) -> Objective:
        if not callable(function) or isinstance(function, type):
            raise JaxdiffError(
                f"objective must be Profit(...) or a function of one period, not {function!r}."
            )
        objective = cls(
            function._for(model) if isinstance(function, Profit) else function, model.covariates or (), ""
        )
        try:
            with jax.enable_x64(True):
                traced = jax.make_jaxpr(objective.of_period)(
                    np.ones(len(_ALWAYS)), np.ones(len(objective.covariates))
                )
        except jax.errors.JAXTypeError:
            raise JaxdiffError(
                "The objective must be a pure JAX function. Use jax.numpy in place of NumPy or math, and "
                "jnp.where in place of `if`."
            ) from None
        return replace(objective, traced=digest(traced))

    @property
    def spending(self) -> list[str]:
        """The covariates that it is known to pay for."""
        return as_list(self.function.spending) if isinstance(self.function, Profit) else []

    def of_period(self, outcome: Array, covariates: Array) -> Array:
        """`outcome` has the sales, adopters, active users, step, and one if it is the last."""
        period = Period(**dict(zip(self.covariates, covariates)) | dict(zip(_ALWAYS, outcome)))
        return jnp.reshape(jnp.asarray(self.function(period), float), ())
