"""What drivers do to a model's parameters, period by period."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxdiff.models.arrays import reassembled
from jaxdiff.models.base import Array, Model, Params
from jaxdiff.models.parameters import OfDriver, Parameter
from jaxdiff.models.terms import Term
from jaxdiff.numerics import LARGEST_EXPONENT

PACE = "pace"
Drivers = Mapping[str, tuple[Term, ...]]  # by the parameter that they move


def effect_name(keyword: str, term: Term) -> str:
    return f"b_{keyword}_{term.name}"


def parameters_for(model: Model, drivers: Drivers) -> dict[str, OfDriver]:
    added = {}
    for keyword, terms in drivers.items():
        moved = None if keyword == PACE else model.parameters[model.elements([keyword])[0]]
        for term in terms:
            prior = term.effect()
            if moved is not None and moved.link == "identity":  # the effect is then in the parameter's units
                prior |= {"spread": prior["spread"] * moved.spread, "time_power": moved.time_power}
            added[effect_name(keyword, term)] = OfDriver(
                f"effect of {term!r} on {keyword}".replace("'", ""),
                covariate=term.name,
                typical=0.0,
                per_series=moved is not None and moved.per_series,
                **prior,
            )
            added |= term.parameters()
    return added


def shifts_of(drivers: Drivers, covariates: tuple[str, ...], par: Params) -> dict[str, Array]:
    """Knots x series: what is added to the log or logit of each driven parameter."""
    own = par.context.own_covariates
    shifts = {}
    for keyword, terms in drivers.items():
        parts = [
            jnp.reshape(par[effect_name(keyword, term)], (1, -1))
            * term.values(own[..., covariates.index(term.name)], par)
            for term in terms
        ]
        shifts[keyword] = sum(parts[1:], parts[0])
    return shifts


def factors_of(shifts: Array) -> Array:
    return jnp.exp(jnp.clip(shifts, -LARGEST_EXPONENT, LARGEST_EXPONENT))


def moved(value: Array, parameter: Parameter, shift: Array) -> Array:
    """`shift` has a value for each series. A parameter of the whole market takes their mean."""
    shift = shift if parameter.per_series else shift.mean(axis=-1)
    value = jnp.broadcast_to(value, shift.shape)
    if parameter.link == "identity":
        return value + shift
    factor = factors_of(shift)
    return value * factor / (1 if parameter.below is None else 1 + value / parameter.below * (factor - 1))


def with_values(model: Model, par: Params, values: Mapping[str, Array]) -> Params:
    return Params(**reassembled(model.arrays, vars(par) | dict(values)))


def highest_so_far(values: Array) -> Array:
    """Along the first axis. A CPU kernel holds this form, and not a cumulative maximum."""
    is_earlier = np.tri(len(values), dtype=bool).reshape(len(values), len(values), *[1] * (values.ndim - 1))
    return jnp.where(is_earlier, values[None], -jnp.inf).max(axis=1)
