"""`Problem`: a model, data and a way of observing, as rows that programs can run on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff import limits
from jaxdiff.batch.runner import take
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.dynamics.evaluate import FINEST_EXPLICIT, STEP_LADDER
from jaxdiff.dynamics.integrate import steps_to_see
from jaxdiff.dynamics.noise import Losses, LossesOfUnknownSize, Noise, noise_named
from jaxdiff.dynamics.observations import (
    BEYOND_NOISE,
    Observations,
    covariates_at,
    first_fault,
    jitter,
    observe,
)
from jaxdiff.dynamics.spec import Row, Slot, Spec, to_working
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.models.arrays import Weight
from jaxdiff.models.base import Model, concrete
from jaxdiff.models.calls import jump_times
from jaxdiff.models.driven import Driven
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
)
from jaxdiff.notes import Note
from jaxdiff.numerics import TINY

# Noise-free data would otherwise have an unbounded likelihood.
_LEAST_DISPERSION = 1e-9
# With no more points than parameters the residuals say nothing about the noise, so we assume this much.
_ASSUMED_DISPERSION = 0.1
_KNOWN_NOISE_FREEDOM = 1e9  # makes a t distribution normal
_CEILING_SLACK = 1.05  # a saturated series scatters around its ceiling

LAUNCH = Duration("when model time is zero", typical=0.15, spread=1.25, per_series=True)
_PRIOR_DRAWS = 2000
_LEAST_IN_RANGE = 20
# The size of an effect of known sign is log-normal. Nine times in ten it is then between a fiftieth of the
# default prior's deviation and three times it.
_SIGNED_SIZE = 0.25
_SIGNED_SPREAD = 1.5


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    data: Data
    settings: dict[str, Any]  # the keywords that pose it again
    spec: Spec
    priors: tuple
    stated: np.ndarray
    seen: Observations
    rows: Row
    faults: np.ndarray

    @cached_property
    def usable(self) -> np.ndarray:
        return np.flatnonzero(self.faults == "")

    @property
    def teachers(self) -> np.ndarray:
        """The usable rows that have data."""
        return self.usable[self.counts[self.usable] > 0]

    @cached_property
    def counts(self) -> np.ndarray:
        """Observations in each row."""
        return np.count_nonzero(self.rows.weight.reshape(len(self.faults), -1), axis=1)

    @cached_property
    def power(self) -> np.ndarray:
        """Each row's weighted sum of squared targets, in units of its scale."""
        own = self.rows
        return (
            (np.einsum("rct,rct,rct->rc", own.target, own.target, own.weight) / own.scale[..., 0] ** 2)
            .sum(axis=1)
            .clip(TINY)
        )

    @property
    def redundant_share(self) -> float:
        """Of the observations. Among shares of a whole, the last follows from the others."""
        return 1 / self.spec.members if self.model.sum_of_series else 0.0

    @property
    def degrees_of_freedom(self) -> np.ndarray:
        if not self.spec.noise.has_dispersion:
            return np.full(len(self.faults), _KNOWN_NOISE_FREEDOM)
        redundant = self.counts // self.spec.members if self.redundant_share else 0
        return np.maximum(self.counts - redundant - (~self.spec.is_weight).sum(), 1)

    def for_sampling(self) -> "Problem":
        """With the prior as a density of z, which is what samplers move."""
        return replace(self, rows=self.rows._replace(jacobian=np.ones(len(self.faults))))

    def checked(self) -> "Problem":
        refuse_if_all_faulty(self.data.names, self.faults)
        return self

    def refuse_faults(self) -> None:
        """Raise if any row cannot be used."""
        for name, fault in zip(self.data.names, self.faults):
            if fault:
                raise JaxdiffError(f"{name}: {fault}")


def pose(
    model: Model,
    data: Data,
    *,
    on: str | None = None,
    noise: str = "normal",
    default_priors: bool = False,
    members: int | None = None,
    skip_first: np.ndarray | np.bool_ | bool = False,
    unobserved: bool = False,
    newcomers: bool = False,
) -> Problem:
    """Pose the problem. A joint model takes the data's series in groups of `members`, by default all.

    `skip_first` leaves out a row's first increment, where the level before it is unknown.
    `unobserved` accepts a series with no data at all.
    `newcomers` accepts those series of a panel that have a launch and no data.
    """
    model = concrete(model)
    members = (members or len(data)) if model.joint else 1
    limits.at_most(members, limits.JOINT_SERIES, "series in one joint model", Note("Pick fewer.", "series"))
    model = model.for_data(data.take(np.arange(members)))
    family = noise_named(noise) if data.at_risk is None else _noise_of_cohorts(model, data, on, noise)
    seen = observe(data, members, on, every_period=isinstance(model, Driven))
    count = len(seen.origin)

    seen.target[seen.differenced & skip_first, :, 0] = np.nan
    # With a known launch, zeros before it are matched exactly and would only shrink the noise estimate.
    observed = ~np.isnan(seen.target) & (data.estimate_launch | ~seen.unborn)
    scale = _largest(seen.target)[..., None]
    tops = _largest(seen.levels).reshape(count, members, -1).max(axis=-1)
    covariates, unreadable = covariates_at(data, model, members, seen.times + seen.origin[:, None])
    layout = _lay_out(model, data, seen, tops, covariates, default_priors)
    spec = Spec(model.structure(), layout.slots, members, data.channels, family)
    counts = observed.sum(axis=(1, 2))
    rows = Row(
        times=seen.times,
        covariates=covariates,
        target=np.where(observed, seen.target, scale),
        weight=_weights(data, observed),
        scale=scale,
        differenced=seen.differenced.astype(float),
        opening=np.full(count, float(data.kind == "new")),
        step=seen.step,
        floor=np.where(counts > (~spec.is_weight).sum(), _LEAST_DISPERSION, _ASSUMED_DISPERSION),
        jacobian=np.zeros(count),
        **layout.arrays,
    )
    spec = _on_a_grid_that_sees(spec, rows)
    needed = 1 if default_priors else int((~layout.stated & ~spec.is_weight).sum()) + 1
    faults = first_fault(
        seen.faults,
        unreadable,
        _too_short(counts, needed, model),
        _unlaunched(spec, data, observed & ~seen.unborn, layout.stated),
        _outside_support(family, rows),
        _ceiling_too_low(spec, rows, seen),
    )
    settings: dict[str, Any] = {
        "on": on,
        "noise": family.name,
        "default_priors": default_priors,
        "skip_first": skip_first,
    }
    settings["unobserved"] = unobserved
    if unobserved:
        faults[:] = ""
    if newcomers:
        settings["newcomers"] = True
        is_waiting = (seen.lengths == 0) & ~np.isnan(data.launches)
        faults[is_waiting & (data.faults == "") & (unreadable == "")] = ""
    return Problem(model, data, settings, spec, layout.priors, layout.stated, seen, rows, faults)


def fixed_ceiling(spec: Spec, rows: Row) -> tuple[str, np.ndarray] | None:
    """The names and total of the sizes that bound the data, if the user fixed all of them."""
    # Gross additions count people again when they rejoin, so the market does not bound them.
    bounded = spec.model.diffusing == "adopters" or spec.channels == ("active",)
    if not spec.ceilings or not bounded or set(spec.ceilings) & set(spec.free):
        return None
    return listing({spec.slots[i].name: None for i in spec.ceilings}), rows.offset[:, spec.ceilings].sum(
        axis=1
    )


def _noise_of_cohorts(model: Model, data: Data, on: str | None, noise: str) -> Noise:
    family = Losses() if data.sizes_are_known else LossesOfUnknownSize()
    if on is not None or noise not in ("normal", family.name):
        raise JaxdiffError(
            "Cohorts are fitted by the customers that they lose at each age, so they take no on, noise or "
            "drift. Leave those out; forecast(cohorts) lets retention change over time."
        )
    if model.joint or any(isinstance(each, Size) for each in model.parameters.values()):
        raise JaxdiffError(
            f"{model.name} describes a market. Cohorts need a model whose `active` falls from one, such as "
            "Retention."
        )
    return family


def _weights(data: Data, observed: np.ndarray) -> np.ndarray:
    weights = observed.astype(float)
    if data.at_risk is not None:
        points = min(data.at_risk.shape[1], observed.shape[-1])
        weights[:, 0, :points] *= np.nan_to_num(data.at_risk[:, :points])
    return weights


def _on_a_grid_that_sees(spec: Spec, rows: Row) -> Spec:
    """Halving the step cannot show an error if both grids step over the same short campaign."""
    if spec.model.built_in or not spec.integrates:
        return spec
    row = take(rows, rows.times[:, -1].argmax())
    with jax.enable_x64(True):
        values = spec.constrain(jnp.asarray(row.centre), row.offset, row.unit)
        par, _ = spec.params(values, jnp.asarray(row.times), jnp.asarray(row.covariates))
        if jump_times(spec.model, par) is not None:  # the user has said where to look
            return spec
        ladder = tuple(steps for steps in STEP_LADDER if spec.steps <= steps <= FINEST_EXPLICIT)
        return spec.on_grid(steps_to_see(spec.model, par, row.times[-1], ladder))


def _largest(values: np.ndarray) -> np.ndarray:
    """Each channel's largest magnitude. An empty channel takes its neighbours', or else one."""
    largest = np.fmax.reduce(np.abs(values), axis=-1)
    others = np.fmax.reduce(largest, axis=-1, keepdims=True)
    return np.where(largest > 0, largest, np.where(others > 0, others, 1))


def _too_short(counts: np.ndarray, needed: int, model: Model) -> np.ndarray:
    faults = np.full(len(counts), "", object)
    for count in np.unique(counts[counts < needed]):
        faults[counts == count] = (
            f"The series is too short: {model.name} needs at least {needed} points from launch, and it has "
            f"{count}. Add data, fix a parameter or give it a prior, or use sample()."
        )
    return faults


def _unlaunched(spec: Spec, data: Data, observed: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """A series with no data can only be forecast if its size is given."""
    faults = np.full(len(observed), "", object)
    for slot in (spec.slots[i] for i, given in zip(spec.free, stated) if not given):
        if slot.member is not None and isinstance(spec.model.parameters.get(slot.name), Size):
            empty = ~observed.reshape(len(observed), spec.members, -1)[:, slot.member].any(axis=-1)
            name = data.names[slot.member]
            faults[empty] = (
                f"{name} has no data yet. Give it a size or a prior: {slot.name}={{{name!r}: ...}}."
            )
    return faults


def _outside_support(noise: Noise, rows: Row) -> np.ndarray:
    faults = np.full(len(rows.target), "", object)
    if noise.positive:
        least = rows.target.min(axis=(1, 2))
        faults[(least < 0) | ((least == 0) & (not noise.counts))] = (
            f"{noise.name} noise needs {'non-negative' if noise.counts else 'positive'} values on the scale "
            "fitted. Use normal or student-t noise, or another choice of `on`."
        )
    return faults


def _ceiling_too_low(spec: Spec, rows: Row, seen: Observations) -> np.ndarray:
    faults = np.full(len(rows.target), "", object)
    if fixed := fixed_ceiling(spec, rows):
        names, ceiling = fixed
        top = np.fmax.reduce(seen.levels, axis=(1, 2))
        for row in np.flatnonzero(top > _CEILING_SLACK * ceiling):
            if top[row] > ceiling[row] + BEYOND_NOISE * max(map(jitter, seen.levels[row])):
                faults[row] = (
                    f"{names} is fixed at {ceiling[row]:,.6g}, below the largest observation, "
                    f"{top[row]:,.6g}. Raise it, check its units, or leave it free."
                )
    return faults


# From a model's parameters and settings to slots: fixed values, scaling, starts and priors.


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


def _lay_out(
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
            reference = size if isinstance(parameter, Size) else seen.span**parameter.time_power
            if isinstance(parameter, OfDriver):
                reference = (
                    reference * _largest_covariate(model, parameter.covariate, covariates) ** parameter.units
                )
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
        entries = np.empty((len(tops), len(chosen)))
        for i, column in enumerate(chosen):
            entries[:, i] = getattr(column, field)
        return entries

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
    largest = np.abs(covariates[..., names.index(name) :: len(names)]).max(axis=(1, 2))
    return np.where(largest > 0, largest, 1)


def _settings(model: Model, name: str, data: Data, members: int) -> Iterator[tuple[int | None, Any]]:
    """Each slot of a parameter, with its setting. None means free, and an array fixes it row by row."""
    parameter = model.parameters[name]
    setting = model.settings.get(name)

    def resolved(own: Any) -> Any:
        return parameter.default if own is None else None if own == ESTIMATE else own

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


def _column(
    slot: Slot, parameter: Parameter, setting: Any, reference: np.ndarray, span: np.ndarray
) -> Column:
    if isinstance(setting, float | int | np.ndarray):
        return Column(slot, setting)
    if is_sign(setting):
        centre = np.log(_SIGNED_SIZE * max(parameter.spread, abs(parameter.typical)))
        unit = SIGNS[setting] * reference
        return Column(slot._replace(link="log"), 0.0, unit, centre, _SIGNED_SPREAD, believed=True)
    low, high = parameter.bounds
    if is_distribution(setting):
        low = max(low, float(getattr(setting.support, "lower_bound", low)))
        high = min(high, float(getattr(setting.support, "upper_bound", high)))
    shift = -np.log(span) if isinstance(parameter, LogRate) else 0.0
    if np.isfinite(low):
        link, offset, unit = ("logit", low, high - low) if np.isfinite(high) else ("log", low, reference)
    else:
        link, offset, unit = (
            ("log", high, -reference) if np.isfinite(high) else ("identity", shift, reference)
        )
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


def _by_default(column: Column, parameter: Parameter, typical: np.ndarray) -> Column:
    """Centre the starts and the default prior on the typical value, or as near as the bounds allow."""
    link = column.slot.link
    scaled = (typical - column.offset) / column.unit
    spread = np.full_like(scaled, parameter.spread, dtype=float)
    if link == "logit":
        # A typical value that follows the data may come near a fixed bound by accident.
        follows_data = isinstance(parameter, Size) or parameter.time_power
        scaled = np.where((scaled > 0) & (scaled < (0.5 if follows_data else 1)), scaled, 0.5)
    elif link == "log":
        scaled, spread = np.where(scaled > 0, scaled, spread), np.where(scaled > 0, spread, 1)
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
    draws = draws_within(distribution, (low, high), _PRIOR_DRAWS, seed=0)
    if len(draws) < _LEAST_IN_RANGE:
        raise JaxdiffError(f"The prior of {name} has almost no mass in the parameter's range. Move it there.")
    return Between(*np.quantile(draws, [0.05, 0.95]))
