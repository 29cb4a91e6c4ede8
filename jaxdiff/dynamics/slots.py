"""From a model's parameters and settings to slots: fixed values, scaling, starts and priors.

The tables lay out many rows in NumPy, and `jaxdiff.core` one row in JAX, with the same functions.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.dynamics.observations import (
    Observations,
)
from jaxdiff.dynamics.spec import Slot, to_working
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.models.arrays import Weight
from jaxdiff.models.base import Array, Model, namespace
from jaxdiff.models.parameters import (
    ESTIMATE,
    SIGNS,
    Between,
    Duration,
    LogRate,
    OfDriver,
    Parameter,
    Size,
    is_distribution,
    is_sign,
    is_traced,
)

LAUNCH = Duration("when model time is zero", typical=0.15, spread=1.25, per_series=True)
_PRIOR_DRAWS = 2000
_BULK = np.array([0.05, 0.95])
_LEAST_IN_RANGE = 20
# The size of an effect of known sign is log-normal. Nine times in ten it is then between a fiftieth of the
# default prior's deviation and three times it.
_SIGNED_SIZE = 0.25
_SIGNED_SPREAD = 1.5


class Column(NamedTuple):
    """One slot and its entries in every row, each a number or an array over rows."""

    slot: Slot
    offset: Any
    unit: Any = 1.0
    centre: Any = 0.0
    spread: Any = 1.0
    believed: bool = False  # whether the user stated centre and spread as a prior
    distribution: Any = None


@dataclass(frozen=True)
class Layout:
    slots: tuple[Slot, ...]
    priors: tuple[Any, ...]
    stated: np.ndarray  # for each free slot, whether the user gave it a prior
    arrays: dict[str, np.ndarray]  # the fields of `Row` that describe parameters


def lay_out(
    model: Model,
    data: Data,
    seen: Observations,
    tops: np.ndarray,
    covariates: np.ndarray,
    default_priors: bool,
) -> Layout:
    """`tops` is rows x members: each series' largest level."""
    members = tops.shape[1]
    columns = []
    for name, parameter in model.parameters.items():
        for member, setting in _settings(model, name, data, members):
            size = tops.sum(axis=1) if member is None else tops[:, member]
            reference = _reference(model, parameter, size, seen.span, covariates)
            columns.append(_column(Slot(name, member), parameter, setting, reference, seen.span))
    for member in range(members):
        slot = Slot("launch", member)
        first = seen.first_positive[:, member]
        if data.estimate_launch:
            # Counted back from the first positive value, which it must precede.
            first = np.where(np.isnan(first), seen.entry[:, member], first)
            columns.append(
                Column(slot._replace(link="log"), first, -seen.span, np.log(LAUNCH.typical), LAUNCH.spread)
            )
        else:
            columns.append(Column(slot, seen.entry[:, member]))
    return _assembled(model, columns, seen.span, default_priors)


def lay_out_one(model: Model, top: Array, span: Array, covariates: Array, default_priors: bool) -> Layout:
    """For one series that was launched at time zero. `top` is its largest level."""
    columns = []
    for name, parameter in model.parameters.items():
        setting = model.settings.get(name)
        if isinstance(setting, dict | list):
            raise JaxdiffError(f"{name} is given series by series. Map over a batch of models with jax.vmap.")
        reference = _reference(model, parameter, top, span, covariates)
        columns.append(_column(Slot(name), parameter, _resolved(parameter, setting), reference, span))
    return _assembled(model, [*columns, Column(Slot("launch", 0), 0.0)], span, default_priors)


def _reference(model: Model, parameter: Parameter, size: Any, span: Any, covariates: Any) -> Any:
    """What the parameter is measured against, so that it is of order one in any units."""
    reference = size if isinstance(parameter, Size) else span**parameter.time_power
    if isinstance(parameter, OfDriver):
        return reference * _largest_covariate(model, parameter.covariate, covariates) ** parameter.units
    return reference


def _assembled(model: Model, columns: list[Column], span: Any, default_priors: bool) -> Layout:
    xp = namespace(span)
    sizes = {name: each for name, each in model.parameters.items() if isinstance(each, Size)}
    ceilings = [column for column in columns if column.slot.name in sizes and sizes[column.slot.name].ceiling]
    scalable = all(column.slot.link == "log" and column.distribution is None for column in ceilings)
    slots: list[Slot] = []
    priors: list[Any] = []
    for column in columns:
        slot = column.slot._replace(
            proportional=scalable and column.slot.name in sizes and column.slot.link == "log"
        )
        if column.distribution is not None:
            slot = slot._replace(prior=len(priors))
            priors.append(column.distribution)
        slots.append(slot)
    free = [column for column in columns if column.slot.link != "fixed"]

    def table(chosen: list[Column], field: str) -> np.ndarray:
        entries = [getattr(column, field) + xp.zeros_like(span) for column in chosen]
        return xp.stack(entries, axis=-1) if entries else xp.zeros((*span.shape, 0))

    arrays = {name: table(columns, name) for name in ("offset", "unit")}
    arrays |= {name: table(free, name) for name in ("centre", "spread")}
    by_default = [
        default_priors or isinstance(model.parameters.get(each.slot.name), OfDriver | Weight) for each in free
    ]
    normal = np.array(
        [
            column.believed or (wanted and column.distribution is None)
            for column, wanted in zip(free, by_default)
        ]
    )
    arrays["precision"] = normal / arrays["spread"] ** 2
    stated = np.array([column.believed or column.distribution is not None for column in free], bool)
    return Layout(tuple(slots), tuple(priors), stated, arrays)


def _largest_covariate(model: Model, name: str, covariates: np.ndarray) -> np.ndarray:
    """A covariate's largest magnitude in each row, or one if it is always zero."""
    names = model.covariates or ()
    largest = abs(covariates[..., names.index(name) :: len(names)]).max(axis=(-2, -1))
    return namespace(largest).where(largest > 0, largest, 1)


def _settings(model: Model, name: str, data: Data, members: int) -> Iterator[tuple[int | None, Any]]:
    """Each slot of a parameter, with its setting. None means free, and an array fixes it row by row."""
    parameter = model.parameters[name]
    setting = model.settings.get(name)
    resolved = partial(_resolved, parameter)
    if isinstance(setting, dict):
        by_name = {str(key): each for key, each in setting.items()}
        if not model.joint:
            values = [by_name.get(str(series)) for series in data.names]
            if unset := {
                series: None for series, value in zip(data.names, values) if not isinstance(value, float)
            }:
                raise JaxdiffError(
                    f"{name} is given series by series, so it needs a number for {listing(unset)}."
                )
            yield None, np.array(values)
            return
        for key in by_name.keys() - set(map(str, data.names)):
            raise unknown("series", key, data.names[:members])
        setting = [by_name.get(str(series)) for series in data.names[:members]]
    if isinstance(setting, list):
        if not parameter.per_series or len(setting) != members:
            raise JaxdiffError(
                f"{name} takes one setting, or one for each of the {members} series if they differ in it."
            )
        yield from enumerate(map(resolved, setting))
    elif parameter.per_series and name not in model.elements(model.shared):
        yield from ((member, resolved(setting)) for member in range(members))
    else:
        yield None, resolved(setting)


def _resolved(parameter: Parameter, setting: Any) -> Any:
    if setting is None:
        return parameter.default
    return None if isinstance(setting, str) and setting == ESTIMATE else setting


def _column(slot: Slot, parameter: Parameter, setting: Any, reference: Any, span: Any) -> Column:
    if isinstance(setting, float | int | np.ndarray | jax.Array):
        return Column(slot, setting)
    if is_sign(setting):
        centre = np.log(_SIGNED_SIZE * max(parameter.spread, abs(parameter.typical)))
        unit = SIGNS[setting] * reference
        return Column(slot._replace(link="log"), 0.0, unit, centre, _SIGNED_SPREAD, believed=True)
    low, high = _range(parameter, setting)
    has_low = is_traced(low) or np.isfinite(low)
    has_high = is_traced(high) or np.isfinite(high)
    shift = -namespace(span).log(span) if isinstance(parameter, LogRate) else 0.0
    if has_low:
        link, offset, unit = ("logit", low, high - low) if has_high else ("log", low, reference)
    else:
        link, offset, unit = ("log", high, -reference) if has_high else ("identity", shift, reference)
    column = Column(slot._replace(link=link), offset, unit)  # type: ignore[arg-type]

    def working(value: Any) -> np.ndarray:
        return to_working(link, (value - column.offset) / column.unit)

    if setting is None:
        return _by_default(column, parameter, shift + parameter.typical * reference)
    if is_distribution(setting) and is_improper(setting):
        return _by_default(column, parameter, shift + parameter.typical * reference)._replace(
            distribution=setting
        )
    centre, spread = (
        setting if isinstance(setting, Between) else _bulk(slot.name, setting, low, high)
    ).on_scale(working)
    column = column._replace(centre=centre, spread=spread)
    return (
        column._replace(believed=True)
        if isinstance(setting, Between)
        else column._replace(distribution=setting)
    )


def _range(parameter: Parameter, setting: Any) -> tuple[Any, Any]:
    """The parameter's bounds, within the support of any NumPyro prior."""
    low, high = parameter.bounds
    if not is_distribution(setting):
        return low, high
    lower = getattr(setting.support, "lower_bound", low)
    upper = getattr(setting.support, "upper_bound", high)
    return (
        jnp.maximum(low, lower) if is_traced(lower) else max(low, float(lower)),
        jnp.minimum(high, upper) if is_traced(upper) else min(high, float(upper)),
    )


def _by_default(column: Column, parameter: Parameter, typical: np.ndarray) -> Column:
    """Centre the starts and the default prior on the typical value, or as near as the bounds allow."""
    link = column.slot.link
    scaled = (typical - column.offset) / column.unit
    xp = namespace(scaled)
    spread = xp.full_like(scaled, parameter.spread, dtype=float)
    if link == "logit":
        # A typical value that follows the data may come near a fixed bound by accident.
        follows_data = isinstance(parameter, Size) or parameter.time_power
        scaled = xp.where((scaled > 0) & (scaled < (0.5 if follows_data else 1)), scaled, 0.5)
    elif link == "log":
        scaled, spread = xp.where(scaled > 0, scaled, spread), xp.where(scaled > 0, spread, 1)
    return column._replace(centre=to_working(link, scaled), spread=spread)


def is_improper(distribution: Any) -> bool:
    """Whether it has a density but no draws, like NumPyro's ImproperUniform."""
    try:
        jax.eval_shape(distribution.sample, jax.random.key(0))
    except NotImplementedError:
        return True
    return False


def draws_within(distribution: Any, bounds: tuple[float, float], tries: int, seed: Any) -> np.ndarray:
    """Rejection sampling of a NumPyro prior, truncated to its parameter's range."""
    with jax.enable_x64(True):
        draws = np.asarray(distribution.sample(jax.random.key(seed), (tries,)))
    return draws[(draws > bounds[0]) & (draws < bounds[1])]


def _bulk(name: str, distribution: Any, low: float, high: float) -> Between:
    """The central 90% of a prior within the parameter's range, which is where starts are placed."""
    if distribution.shape() != () or distribution.support.is_discrete:
        raise JaxdiffError(f"The prior of {name} must be a continuous distribution over a single number.")
    if any(map(is_traced, jax.tree.leaves(distribution))):
        tries = jax.lax.stop_gradient(distribution.sample(jax.random.key(0), (_PRIOR_DRAWS,)))
        return Between(*jnp.nanquantile(jnp.where((tries > low) & (tries < high), tries, np.nan), _BULK))
    draws = draws_within(distribution, (low, high), _PRIOR_DRAWS, seed=0)
    if len(draws) < _LEAST_IN_RANGE:
        raise JaxdiffError(f"The prior of {name} has almost no mass in the parameter's range. Move it there.")
    return Between(*np.quantile(draws, _BULK))
