"""`Problem`: a model, data and a way of observing, as rows that programs can run on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast, get_args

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
from jaxdiff.dynamics.slots import lay_out
from jaxdiff.dynamics.spec import Precision, Row, Spec
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.models.base import Model, concrete
from jaxdiff.models.calls import jump_times
from jaxdiff.models.driven import Driven
from jaxdiff.models.parameters import (
    Size,
)
from jaxdiff.notes import Note
from jaxdiff.numerics import TINY

# Noise-free data would otherwise have an unbounded likelihood.
LEAST_DISPERSION = 1e-9
# With no more points than parameters the residuals say nothing about the noise, so we assume this much.
ASSUMED_DISPERSION = 0.1
_KNOWN_NOISE_FREEDOM = 1e9  # makes a t distribution normal
_CEILING_SLACK = 1.05  # a saturated series scatters around its ceiling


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
    dtype: Precision = "float64"  # in which optima are sought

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

    def for_sampling(self) -> Problem:
        """With the prior as a density of z, which is what samplers move."""
        return replace(self, rows=self.rows._replace(jacobian=np.ones(len(self.faults))))

    def in_precision(self, dtype: Any) -> Problem:
        """`dtype` is a name, or NumPy's or JAX's type."""
        name = getattr(dtype, "__name__", str(dtype))
        if name not in get_args(Precision):
            raise unknown("dtype", dtype, get_args(Precision))
        return replace(self, dtype=cast(Precision, name))

    def checked(self) -> Problem:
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
    layout = lay_out(model, data, seen, tops, covariates, default_priors)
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
        floor=np.where(counts > (~spec.is_weight).sum(), LEAST_DISPERSION, ASSUMED_DISPERSION),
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
        faults[counts == count] = Note(
            f"The series is too short: {model.name} needs at least {needed} points from launch, and it has "
            f"{count}. Add data, fix a parameter or give it a prior, or sample the posterior.",
            {"uncertainty": "bayes"},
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
            "fitted. Use normal or student-t noise, or switch between levels and increments."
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
