"""Sums over series and over periods, made path by path so that their intervals are right."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxdiff.data.checks.sums import wholes_in
from jaxdiff.data.clock import DAYS, ROUNDING, Clock
from jaxdiff.data.container import Data
from jaxdiff.data.dates.periods import period_named, period_starts
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.results.paths.paths import Paths

Groups: TypeAlias = Mapping[Any, Hashable] | pd.Series | str | None
WARNED_ABOUT = ("The total leaves out", "These are percentages")  # how the notes begin that are also warnings
_GAP = 1.5  # steps
_ROUNDED_TIME = 1e-6


class _Grid(NamedTuple):
    """The times that all series share, from the first observation to the last forecast."""

    times: np.ndarray
    first_forecast: np.ndarray  # each series' place on it
    observed: np.ndarray  # series x times; zero before a series begins, and from its first forecast on


def summed(paths: Paths, groups: Groups, every: str | None) -> tuple[Paths, list[str]]:
    """The paths of each group's total, and notes on what was assumed."""
    data = paths.data
    notes: list[str] = []
    group_of, names = _grouped(paths, groups, notes)
    members = np.flatnonzero(group_of >= 0)
    end = np.nanmax(paths.times[members])
    paths = paths.until(end)
    grid = _common_grid(paths, members, end, notes)
    clock, times, period_of = _periods(data, grid.times, every, notes)

    # A period is forecast if any of the series in its group is.
    begins = np.full(len(names), len(grid.times))
    np.minimum.at(begins, group_of[members], grid.first_forecast[members])
    ends = np.array([np.flatnonzero(period_of == period).max() for period in range(len(times))], int)
    settled = np.searchsorted(ends, begins)
    if settled.max() >= len(times):
        raise JaxdiffError(
            f"The forecast does not reach the end of a {every}. Make it with a longer horizon."
        )
    known = np.zeros((len(names), len(times)))
    np.add.at(known, group_of[members], _by_period(grid.observed[members], period_of, len(times)))
    ahead = settled[:, None] + np.arange(len(times) - settled.min())
    exists = np.where(ahead < len(times), 1, np.nan)
    ahead = np.minimum(ahead, len(times) - 1)

    def simulate(wanted: np.ndarray, _: int, draws: int, seed: int) -> np.ndarray:
        totals = {group: np.tile(known[group], (draws, 1)) for group in wanted}
        for series, values in paths.chunks(draws, seed, np.flatnonzero(np.isin(group_of, wanted))):
            for row, own in zip(series, values):
                periods = period_of[grid.first_forecast[row] :][: own.shape[1]]
                totals[group_of[row]] += _by_period(own[:, : len(periods)], periods, len(times))
        return np.stack([totals[group][:, ahead[group]] * exists[group] for group in wanted])

    history = np.where(np.arange(max(settled.max(), 1)) < settled[:, None], 1, np.nan)
    total = Data(
        names=names,
        times=times[: history.shape[1]] * history,
        values=(known[:, : history.shape[1]] * history)[:, None],
        steps=np.full(len(names), 1.0 if every else data.forecast_steps[members[0]]),
        launches=np.full(len(names), np.nan),
        faults=np.full(len(names), "", object),
        kind="active" if data.kind == "both" else data.kind,
        clock=clock,
        label=data.label,
    )
    if data.percentages is not None and len(names) < len(members):
        notes.append(
            "These are percentages, so their total means something only if they are parts of one whole."
        )
    return Paths(total, times[ahead] * exists, simulate, None), notes


def _grouped(paths: Paths, groups: Groups, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each series' group, or -1 if it is in none, and the groups' names."""
    data = paths.data
    labels = np.full(len(data), "total", object)
    if isinstance(groups, str):
        columns = {"series": data.names} | data.attributes
        matches = [name for name in columns if name.casefold() == groups.casefold()]
        if not matches:
            raise unknown("column with one value a series", groups, columns)
        labels = np.array(columns[matches[0]], object)
    elif isinstance(groups, Mapping | pd.Series):
        places = {name: row for row, name in enumerate(data.names)}
        labels = np.full(len(data), None, object)
        for name, group in groups.items():
            labels[places[name] if name in places else data.position(name)] = group
    elif groups is not None:
        raise JaxdiffError(f"groups must map each series to its group, or name a column, not {groups!r}.")
    forecast = ~np.isnan(paths.times[:, 0])
    for left_out, reason in ((pd.isna(labels), "no group"), (~forecast & pd.notna(labels), "no forecast")):
        if left_out.any():
            notes.append(f"The total leaves out {listing(data.names[left_out], 5)}, with {reason}.")
    labels[~forecast] = None
    if not isinstance(groups, Mapping | pd.Series):  # a mapping says exactly what to add
        labels[_counted_twice(data, labels, notes)] = None
    group_of, names = pd.factorize(labels)
    if not len(names):
        raise JaxdiffError("No series that has a forecast is in any group. Check `groups`.")
    return group_of, np.asarray(names, object)


def _counted_twice(data: Data, labels: np.ndarray, notes: list[str]) -> np.ndarray:
    """The series that are the sum of the others in their group."""
    twice = np.zeros(len(data), bool)
    for members in pd.Series(labels).groupby(labels, sort=False).indices.values():
        if len(members) > 2:
            twice[members] = wholes_in(data.take(members))
    if twice.any():
        notes.append(
            f"The total leaves out {listing(data.names[twice], 5)}, which seems to be the sum of the others. "
            "To add it too, give each series' group as a mapping."
        )
    return twice


def _common_grid(paths: Paths, members: np.ndarray, end: float, notes: list[str]) -> _Grid:
    data = paths.data
    starts = paths.times[members, 0]
    step = data.forecast_steps[members[0]]
    latest = starts.max()
    behind = (latest - starts) / step
    other_step = np.abs(data.forecast_steps[members] / step - 1) > ROUNDING
    between_steps = np.abs(behind - np.round(behind)) > ROUNDING
    apart = other_step | between_steps
    if apart.any():
        raise JaxdiffError(
            f"{listing(data.names[members[apart]], 3)} and the others are observed at different times, so "
            f"they cannot be added. Read them with every= (--every) to give them the same periods."
        )
    earliest = np.fmin.reduce(data.times[members], axis=None, initial=starts.min())
    before, after = (int(round(gap / step)) for gap in (latest - earliest, end - latest))
    times = latest + step * np.arange(-before, after + 1)
    first_forecast = np.zeros(len(data), int)
    first_forecast[members] = before - np.round(behind)
    observed = np.zeros((len(data), len(times)))
    gappy = []
    for row in members:
        seen = ~np.isnan(data.values[row, -1])
        past = times[: first_forecast[row]]
        if seen.any():
            own = data.times[row, seen]
            has_begun = past > own[0] - step / 2
            observed[row, : len(past)] = has_begun * np.interp(past, own, data.values[row, -1, seen])
            if np.diff(own).max(initial=0) > _GAP * step:
                gappy.append(data.names[row])
    if gappy:
        notes.append(f"Gaps in the history of {listing(gappy, 5)} are filled by straight lines.")
    if (behind > 0.5).any():
        lagging = listing(data.names[members[behind > 0.5]], 5)
        notes.append(
            f"The data of {lagging} end before the others', so the total is a forecast from then on."
        )
    return _Grid(times, first_forecast, observed)


def _periods(
    data: Data, times: np.ndarray, every: str | None, notes: list[str]
) -> tuple[Clock, np.ndarray, np.ndarray]:
    """The total's clock and times, and the period that each of `times` counts towards, or -1 for none."""
    if every is None:
        return data.clock, times, np.arange(len(times))
    every = period_named(every)
    step = data.steps[0] if len(times) < 2 else times[1] - times[0]
    # One step beyond each end shows whether the first and last periods are whole.
    extended = np.concatenate([[times[0] - step], times, [times[-1] + step]])
    if not data.clock.dated and not (data.unit == every == "year"):
        raise JaxdiffError(
            f"Totals by {every} need dates, and these times are plain numbers. Read the data with dates."
        )
    if step * DAYS[data.unit or "year"] > (1 + ROUNDING) * DAYS[every]:
        raise JaxdiffError(
            f"The data's periods are longer than a {every}, so they cannot be gathered into them."
        )
    starts = (
        period_starts(data.clock.labels(extended), every)
        if data.clock.dated
        else np.floor(extended + _ROUNDED_TIME)
    )
    may_begin_late = data.kind != "new" or np.isfinite(data.launches).all()
    whole = (starts[1:-1] != starts[-1]) & ((starts[1:-1] != starts[0]) | may_begin_late)
    if starts[-1] == starts[-2]:
        notes.append(f"The last {every} is left out, because the forecast ends before it does.")
    if data.kind != "new":
        whole &= starts[1:-1] != starts[2:]
        notes.append(f"Levels do not add up over time, so each {every} has its last value.")
    labels = np.unique(starts[1:-1][whole])
    period_of = np.full(len(times), -1)
    period_of[whole] = np.searchsorted(labels, starts[1:-1][whole])
    clock = Clock("month" if DAYS[every] > DAYS["week"] else "day", every) if data.clock.dated else data.clock
    return clock, clock.numbers(labels), period_of


def _by_period(values: np.ndarray, period_of: np.ndarray, count: int) -> np.ndarray:
    """Add up the last axis into `count` periods."""
    counted = np.flatnonzero(period_of >= 0)
    totals = np.zeros((*values.shape[:-1], count))
    periods, starts = np.unique(period_of[counted], return_index=True)
    if len(periods):
        totals[..., periods] = np.add.reduceat(values[..., counted], starts, axis=-1)
    return totals
