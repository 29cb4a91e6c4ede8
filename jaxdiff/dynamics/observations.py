"""From `Data` to the padded targets that a model is scored against, and the covariates at their times."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxdiff import limits
from jaxdiff.batch.runner import bucket
from jaxdiff.data.clock import DAYS, ROUNDING
from jaxdiff.data.container import Data, last_of
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.models.base import Model
from jaxdiff.models.driven import Driven, Spend
from jaxdiff.notes import Note
from jaxdiff.numerics import ROUNDING_ERROR

On = Literal["levels", "increments"]
ALL_ZERO = "The series is all zero or empty, so there is nothing to fit. Check the value column."
_SHORTEST_GAP, LONGEST_GAP = 0.8, 1.5  # in steps, for times to count as evenly spaced
_JITTER_POINTS = 8
_LEAST_BENDS = 4
_BEND_TO_NOISE = 0.6  # a normal noise's deviation over the median size of its second differences
BEYOND_NOISE = 5  # standard deviations
_LARGEST_FALL = 0.15  # of a running total, which revisions can lower a little

_SAME_TIME = 0.25  # of a step, since decimal years are rounded


@dataclass(frozen=True)
class Observations:
    """Arrays with a row for each series, or for each group of `members` series fitted jointly."""

    origin: np.ndarray  # the earliest launch, on the data's clock; other times count from it
    entry: np.ndarray  # rows x members
    first_positive: np.ndarray  # rows x members
    step: np.ndarray
    forecast_step: np.ndarray
    lengths: np.ndarray
    times: np.ndarray  # rows x (points + 1), padded with the last
    values: np.ndarray  # rows x channels x points, in the data's own kind; NaN where unobserved
    levels: np.ndarray
    target: np.ndarray
    unborn: np.ndarray  # where a series of a joint model is not yet launched
    differenced: np.ndarray
    span: np.ndarray  # from launch to the last observation; a decade where there is none
    faults: np.ndarray


def check_on(on: str | None) -> str | None:
    if on not in (None, "levels", "increments"):
        raise unknown("choice of `on`", on, ["levels", "increments"])
    return on


def observe(data: Data, members: int, on: str | None, every_period: bool = False) -> Observations:
    """Sales get a point for each period in a gap, and with `every_period` so do levels."""
    check_on(on)
    positive = data.positive
    first = np.where(positive.any(axis=1), data.times[np.arange(len(data)), positive.argmax(axis=1)], np.nan)
    step = data.steps.reshape(-1, members).min(axis=1)
    launch = np.where(np.isnan(data.launches), first - np.repeat(step, members), data.launches)
    faults = _launch_faults(data, members, first, launch)
    launch = np.nan_to_num(launch)

    # Zeros up to the launch say nothing about the curve, and would only flatter the fit.
    keep = (data.times > (launch + ROUNDING_ERROR * data.steps)[:, None]) | (data.times >= first[:, None])
    if members > 1:
        # Beside a rival that is already selling, a zero does say something: that this one is not.
        keep |= data.times > np.repeat(launch.reshape(-1, members).min(axis=1), members)[:, None]
    times, values = _on_common_grid(data, keep, members, step, every_period or data.kind == "new")
    lengths = np.isfinite(times).sum(axis=1)
    entry = launch.reshape(-1, members)
    origin = entry.min(axis=1)
    times = _since_origin(times, origin, step)
    entry = entry - origin[:, None]

    known = values
    unborn = np.zeros(values.shape, bool)
    if members > 1:
        unborn = (times[:, None, 1:] <= np.repeat(entry, len(data.channels), axis=1)[..., None]) & ~(
            values > 0
        )
        known = np.where(np.isnan(values) & unborn, 0, values)
    if on is None and data.kind == "cumulative":
        gaps = np.diff(times, axis=1) / step[:, None]
        differenced = ((gaps < LONGEST_GAP) & ((gaps > _SHORTEST_GAP) | (gaps == 0))).all(axis=1)
        if every_period:
            differenced &= ~(np.isnan(values).all(axis=1) & (gaps > 0)).any(axis=1)
    else:
        differenced = np.full(len(step), on == "increments" or (on is None and data.kind == "new"))
    if data.kind == "new":
        levels = _running_totals(known, values)
        increments = values
        if on == "levels":
            broken = (np.isnan(known[..., :-1]) & ~np.isnan(values[..., 1:])).any(axis=(1, 2))
            faults[broken] = Note(
                "Sales with gaps have no known running total. Fit each period's.", {"on": "increments"}
            )
    else:
        levels = values
        increments = np.diff(known, axis=-1, prepend=0) + 0 * values if differenced.any() else values
    return Observations(
        origin=origin,
        entry=entry,
        first_positive=first.reshape(-1, members) - origin[:, None],
        step=step,
        forecast_step=data.forecast_steps.reshape(-1, members).min(axis=1),
        lengths=lengths,
        times=times,
        values=values,
        levels=levels,
        target=np.where(differenced[:, None, None], increments, levels),
        unborn=unborn,
        differenced=differenced,
        span=np.where(
            lengths > 0, np.maximum(times[:, -1], step), 10 * DAYS["year"] / DAYS[data.unit or "year"]
        ),
        faults=faults,
    )


def _since_origin(times: np.ndarray, origin: np.ndarray, step: np.ndarray) -> np.ndarray:
    """With the opening of the first period before them, and the last time repeated as padding."""
    found = np.empty((len(times), times.shape[1] + 1))
    np.subtract(times, origin[:, None], out=found[:, 1:])
    found[:, 1] = np.nan_to_num(found[:, 1])
    found[:, 0] = found[:, 1] - step
    return np.fmax.accumulate(found, axis=1, out=found)


def _running_totals(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of `known`, wherever `values` has one. It works in place, since a panel's arrays are large."""
    totals = np.where(np.isnan(known), 0, known)
    np.cumsum(totals, axis=-1, out=totals)
    totals[np.isnan(values)] = np.nan
    return totals


def jitter(levels: np.ndarray) -> float:
    """A robust guess at the noise in a smooth series, from the second differences of its later half."""
    levels = levels[~np.isnan(levels)]
    bends = np.diff(levels[max(min(len(levels) // 2, len(levels) - _JITTER_POINTS), 0) :], 2)
    return float(_BEND_TO_NOISE * np.median(np.abs(bends))) if len(bends) >= _LEAST_BENDS else 0.0


def falling_totals(data: Data) -> np.ndarray:
    """For each series, a fault if it is declared cumulative and falls by more than noise."""
    faults = np.full(len(data), "", object)
    if data.kind in ("cumulative", "both"):
        totals = data.values[:, 0]
        peak = np.fmax.reduce(totals, axis=1)
        fall = peak - last_of(totals, data.lengths)
        for row in np.flatnonzero(fall > _LARGEST_FALL * peak):
            if fall[row] > BEYOND_NOISE * jitter(totals[row]):
                faults[row] = Note(
                    f"The series falls from {peak[row]:.4g} to {peak[row] - fall[row]:.4g}, which a "
                    "cumulative total cannot. It may be current users, or sales in each period.",
                    {"kind": "active"},
                    {"kind": "new"},
                )
    return faults


def first_fault(*faults: np.ndarray) -> np.ndarray:
    merged = faults[-1]
    for earlier in reversed(faults[:-1]):
        merged = np.where(earlier != "", earlier, merged)
    return merged


def _launch_faults(data: Data, members: int, first: np.ndarray, launch: np.ndarray) -> np.ndarray:
    faults = np.full(len(data), "", object)
    # A joint model may hold a series that is announced but not yet launched.
    silent = np.isnan(first) & (np.isnan(launch) | (members == 1))
    faults[silent] = ALL_ZERO
    slack = ROUNDING_ERROR * data.steps
    for row in np.flatnonzero(launch > first + (-slack if data.kind == "new" else slack)):
        when = data.clock.text_at(first[row])
        faults[row] = f"The launch must come before the first positive value, at {when}. Give an earlier one."
    faults = first_fault(data.faults, faults, falling_totals(data))
    if members == 1:
        return faults
    labelled = np.array([fault and f"{name}: {fault}" for name, fault in zip(data.names, faults)], object)
    return first_fault(*labelled.reshape(-1, members).T)


def _on_common_grid(
    data: Data, keep: np.ndarray, members: int, step: np.ndarray, fills_gaps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Left-align what is kept. Joint series share one grid."""
    count = len(step)
    channels = len(data.channels)
    gappy = np.zeros(count, bool)
    if fills_gaps and members == 1:
        gappy = (keep[:, :-1] & (np.diff(data.times, axis=1) > LONGEST_GAP * step[:, None])).any(axis=1)
    grids = {}
    for row in np.flatnonzero(gappy | (members > 1)):
        own = slice(row * members, (row + 1) * members)
        grid = np.unique(data.times[own][keep[own]])
        periods = np.diff(grid) / step[row]
        if fills_gaps and np.allclose(periods, np.round(periods), atol=ROUNDING):
            limits.at_most(periods.sum(), limits.POINTS, "periods in one series", "Check the times.")
            counted = np.concatenate([[0], np.cumsum(np.round(periods))])[: len(grid)]
            grid = np.interp(np.arange(counted[-1] + 1), counted, grid) if len(grid) else grid
        grids[row] = grid

    skipped = keep.argmax(axis=1)
    kept = keep.sum(axis=1)
    width = bucket(max([kept.max(), *map(len, grids.values())]))
    times = np.full((count, width), np.nan)
    values = np.full((count, members * channels, width), np.nan)
    for skip in np.unique(skipped) if members == 1 else ():
        rows = np.flatnonzero((skipped == skip) & (kept > 0))
        length = min(width, data.times.shape[1] - skip)
        times[rows, :length] = data.times[rows, skip : skip + length]
        values[rows, :, :length] = data.values[rows, :, skip : skip + length]
    for row, grid in grids.items():
        times[row, : len(grid)] = grid
        values[row] = np.nan
        for member, series in enumerate(range(row * members, (row + 1) * members)):
            points = np.searchsorted(grid, data.times[series, keep[series]])
            own_channels = values[row, member * channels : (member + 1) * channels]
            own_channels[:, points] = data.values[series][:, keep[series]]
    values[np.isinf(values)] = np.nan
    return times, values


# Covariates at a row's own times. A row's table has a column for each covariate of each of its series.


def covariates_at(data: Data, model: Model, members: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table at each row's times on the data's clock, held beyond their ends; and each row's fault."""
    names = model.covariates or ()
    found = np.ones((*times.shape, members, len(names)))
    faults = np.full(len(times), "", object)
    for column, name in enumerate(names):
        for series in range(len(data)):
            row, member = divmod(series, members)
            when, values = recorded(data, name, series)
            if fault := fault_in(model, name, values):
                faults[row] = faults[row] or fault * (member == 0 or model.reads_own_covariates)
            else:
                found[row, :, member, column] = interpolated(times[row], when, values)
        if not model.reads_own_covariates and np.ptp(found[faults == "", ..., column], axis=-1).any():
            _refuse_if_members_differ(data, name, members)
    return found.reshape(*times.shape, -1), faults


def recorded(data: Data, name: str, series: int) -> tuple[np.ndarray, np.ndarray]:
    """The times at which a series has a value of the covariate, and those values."""
    drivers = data.covariates
    if drivers is None or name not in drivers.names:
        raise JaxdiffError(
            Note(
                f"The model needs the covariate {name!r}, but the data has "
                f"{listing(drivers.names) if drivers else 'none'}. Read it as a covariate.",
                "covariates",
            )
        )
    values = drivers.values[series, :, drivers.names.index(name)]
    given = ~np.isnan(drivers.times[series]) & ~np.isnan(values)
    return drivers.times[series, given], values[given]


def interpolated(times: np.ndarray, when: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By equal ratios if all values are positive, and else by equal steps."""
    if (values > 0).all():
        return np.exp(np.interp(times, when, np.log(values)))
    return np.interp(times, when, values)


def planned(times: np.ndarray, when: np.ndarray, values: np.ndarray) -> np.ndarray:
    """At future times. An event that is usually off stays off between the rows that plan it."""
    found = interpolated(times, when, values)
    past = values[when < times[0]]
    if not len(past) or (past == 0).mean() < 0.5:
        return found
    is_recorded = np.abs(times[:, None] - when).min(axis=1) < _SAME_TIME * (times[0] - when[len(past) - 1])
    return np.where(is_recorded | (times > when[-1]), found, 0)


def fault_in(model: Model, name: str, values: np.ndarray) -> str:
    """Why the model cannot take these values of a covariate, or nothing."""
    if name in model.positive_covariates and not (
        np.size(values) and ((values > 0) & (values < np.inf)).all()
    ):
        return f"The covariate {name!r} enters by its logarithm, so it needs positive, finite values."
    if not np.size(values) or not np.isfinite(values).all():
        return f"The covariate {name!r} needs finite values."
    if name in spending_of(model) and (values < 0).any():
        return f"The covariate {name!r} is spending, so it cannot be negative."
    return ""


def neutral_covariates(model: Model) -> np.ndarray:
    """Values at which the covariates have no effect."""
    is_driven = isinstance(model, Driven)
    return np.array(
        [name in model.positive_covariates or not is_driven for name in model.covariates or ()], float
    )


def spending_of(model: Model) -> list[str]:
    terms = model.terms if isinstance(model, Driven) else []
    return list(dict.fromkeys(term.name for _, term in terms if isinstance(term, Spend)))


def _refuse_if_members_differ(data: Data, name: str, members: int) -> None:
    """A series that began later may have fewer values, so only those at the same time are compared."""
    for first in range(0, len(data), members):
        seen: dict[float, float] = {}
        for series in range(first, first + members):
            if any(
                seen.setdefault(time, value) != value for time, value in zip(*recorded(data, name, series))
            ):
                raise JaxdiffError(
                    f"This joint model reads one {name!r} for all its series, and theirs differ. Use Driven, "
                    "or set reads_own_covariates and read par.context.own_covariates."
                )
