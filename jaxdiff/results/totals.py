"""Sums over series and over periods, made path by path so that their intervals are right."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.aggregates import wholes_in
from jaxdiff.data.clock import DAYS, ROUNDING, Clock, period_named, period_starts
from jaxdiff.data.container import Data, has_gaps, last_of, without_gaps
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.notes import Note
from jaxdiff.numerics import TINY
from jaxdiff.results.paths import Paths

type Groups = Mapping[Any, Hashable] | pd.Series | str | None
type SeriesWeights = Mapping[Any, float] | pd.Series | str | None


_ROUNDED_TIME = 1e-6


# Which series go into each total, and with what weight.


def _grouped(
    data: Data, has_forecast: np.ndarray, groups: Groups, weights: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' group, or -1 if it is in none, and the groups' names."""
    if isinstance(groups, str):
        labels = np.array(_column({"series": data.names} | data.attributes, groups), object)
    elif isinstance(groups, Mapping | pd.Series):
        labels = _by_series(data, groups)
    elif groups is None:
        labels = np.full(len(data), "total", object)
    else:
        raise JaxdiffError(f"groups must map each series to its group, or name a column, not {groups!r}.")
    if not isinstance(groups, Mapping | pd.Series):  # a mapping says exactly what to add
        twice = _counted_twice(data, has_forecast, labels, notes)
    else:
        twice = np.zeros(len(data), bool)
    is_in = ~twice
    reasons = {"no group": pd.isna(labels), "no forecast": ~has_forecast, "no weight": np.isnan(weights)}
    for reason, applies in reasons.items():
        if (is_in & applies).any():
            names = data.names[is_in & applies]
            text = f"The total leaves out {listing(names, 5)}, with {reason}."
            notes.append(Note(text, kind="warning", series=names))
        is_in &= ~applies
    labels[~is_in | (weights == 0)] = None
    group_of, names = pd.factorize(labels)
    if not len(names):
        raise JaxdiffError("No series that has a forecast is in any group. Check `groups` and `weights`.")
    return group_of, np.asarray(names, object)


def _weights_of(data: Data, weights: SeriesWeights, notes: list[str]) -> np.ndarray:
    """Each series' weight: one if none were given, and NaN if it has none."""
    if weights is None:
        return np.ones(len(data))
    if isinstance(weights, str):
        given = _column(data.attributes | data.latest, weights)
        notes.append(f"This is the mean of the series, weighted by the latest {weights} of each.")
    elif isinstance(weights, Mapping | pd.Series):
        given = _by_series(data, weights)
        notes.append("This is the mean of the series, with the weights given.")
    else:
        raise JaxdiffError(f"weights must map each series to a number, or name a column, not {weights!r}.")
    found = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(float)
    is_bad = pd.notna(given) & ~(np.isfinite(found) & (found >= 0))
    if is_bad.any():
        raise JaxdiffError(
            f"The weight of {data.names[is_bad][0]} is {given[is_bad].tolist()[0]!r}. Weights must be "
            "numbers that are not negative, such as populations."
        )
    return found


def _column(columns: dict[str, np.ndarray], wanted: str) -> np.ndarray:
    for name, column in columns.items():
        if name.casefold() == wanted.casefold():
            return column
    raise unknown("column with one value a series", wanted, columns)


def _by_series(data: Data, given: Mapping[Any, Any] | pd.Series) -> np.ndarray:
    places = {name: row for row, name in enumerate(data.names)}
    found = np.full(len(data), None, object)
    for name, value in given.items():
        found[places[name] if name in places else data.position(name)] = value
    return found


def _counted_twice(data: Data, has_forecast: np.ndarray, labels: np.ndarray, notes: list[str]) -> np.ndarray:
    """The series that hold others of their group."""
    twice = np.zeros(len(data), bool)
    for members in pd.Series(labels).groupby(labels, sort=False).indices.values():
        wholes = wholes_in(data.take(members)) if len(members) > 1 else False
        twice[members] = wholes & has_forecast[members][np.logical_not(wholes)].any()
    if twice.any():
        text = (
            f"The total leaves out {listing(data.names[twice], 5)}, which would count other series twice. "
            "To choose what is added, give each series' group as a mapping."
        )
        notes.append(Note(text, kind="warning", series=data.names[twice]))
    return twice


class _Grid(NamedTuple):
    """The times that all series share, from the first observation to the last forecast."""

    times: np.ndarray
    first_forecast: np.ndarray  # each series' place on it
    observed: np.ndarray  # series x times; zero before a series begins, and from its first forecast on
    has_begun: np.ndarray  # series x times


def summed(
    paths: Paths, groups: Groups, every: str | None, weights: SeriesWeights = None
) -> tuple[Paths, list[str]]:
    """The paths of each group's total, or with weights of its mean, and notes on what was assumed."""
    data = paths.data
    notes: list[str] = []
    sizes = _weights_of(data, weights, notes)
    group_of, names = _grouped(data, ~np.isnan(paths.times[:, 0]), groups, sizes, notes)
    members = np.flatnonzero(group_of >= 0)
    if weights is None and data.are_rates and len(names) < len(members):
        notes.append(
            Note(
                "These are rates, averages or percentages, whose sum means nothing unless they are parts "
                "of one whole. For their mean, give weights, such as each series' population.",
                "weights",
                kind="warning",
            )
        )
    end = np.nanmax(paths.times[members])
    paths = paths.until(end)
    grid = _common_grid(paths, members, end, notes)
    factors = grid.has_begun if weights is None else _shares_of_weight(grid, sizes, group_of)
    if weights is not None and len(late := members[~grid.has_begun[members, 0]]):
        notes.append(
            f"The data of {listing(data.names[late], 5)} begin after the others', and count towards the mean "
            "only from then on. The mean may jump there."
        )
    begins = _first_forecasts(data, grid, group_of, sizes)
    clock, times, period_of = _periods(data, grid, begins.min(), every, notes)

    def by_group(values: np.ndarray, periods: np.ndarray, count: int) -> np.ndarray:
        totals = np.zeros((len(names), count))
        np.add.at(totals, group_of[members], _by_period((factors * values)[members], periods, count))
        return totals

    # A period is forecast if any part of it is.
    ends = np.array([np.flatnonzero(period_of == period).max() for period in range(len(times))], int)
    settled = np.searchsorted(ends, begins)
    if settled.max() >= len(times):
        raise JaxdiffError(
            f"The forecast does not reach the end of a {every}. Make it with a longer horizon."
        )
    known = by_group(grid.observed, period_of, len(times))
    ahead = settled[:, None] + np.arange(len(times) - settled.min())
    exists = np.where(ahead < len(times), 1, np.nan)
    ahead = np.minimum(ahead, len(times) - 1)

    def simulate(wanted: np.ndarray, _: int, draws: int, seed: int) -> np.ndarray:
        totals = {group: np.tile(known[group], (draws, 1)) for group in wanted}
        for series, values in paths.chunks(draws, seed, np.flatnonzero(np.isin(group_of, wanted))):
            for row, own in zip(series, values):
                places = np.arange(grid.first_forecast[row], len(grid.times))[: own.shape[1]]
                weighted = factors[row, places] * own[:, : len(places)]
                totals[group_of[row]] += _by_period(weighted, period_of[places], len(times))
        return np.stack([totals[group][:, ahead[group]] * exists[group] for group in wanted])

    filled = _with_laggards_forecast(paths, grid, members, begins[group_of[members]], notes)
    history = np.where(np.arange(settled.max(initial=1)) < settled[:, None], 1, np.nan)
    total = Data(
        names=names,
        times=times[: history.shape[1]] * history,
        values=(by_group(filled, period_of, len(times))[:, : history.shape[1]] * history)[:, None],
        steps=np.full(len(names), 1.0 if every else data.forecast_steps[members[0]]),
        launches=np.full(len(names), np.nan),
        faults=np.full(len(names), "", object),
        kind="active" if data.kind == "both" else data.kind,
        clock=clock,
        label=data.label,
    )
    is_left_out = np.arange(len(period_of)) < np.argmax(period_of >= 0)
    sold_earlier = by_group(filled, np.where(is_left_out, 0, -1), 1)[:, 0]
    added = [
        np.array(places)
        for group, places in sorted(pd.Series(group_of).groupby(group_of).indices.items())
        if group >= 0
    ]
    is_partly_known = bool((period_of[np.maximum(begins - 1, 0)] == settled).any())
    return Paths(
        total,
        times[ahead] * exists,
        simulate,
        None,
        members=added,
        sold_earlier=sold_earlier,
        first_is_partly_known=is_partly_known,
    ), notes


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
            Note(
                f"{listing(data.names[members[apart]], 3)} and the others are observed at different "
                "times, so they cannot be added. Gather them into the same periods.",
                "every",
            )
        )
    earliest = np.fmin.reduce(data.times[members], axis=None, initial=starts.min())
    before = int(round((latest - earliest) / step))
    after = int(round((end - latest) / step))
    times = latest + step * np.arange(-before, after + 1)
    first_forecast = np.zeros(len(data), int)
    first_forecast[members] = before - np.round(behind)
    observed = np.zeros((len(data), len(times)))
    has_begun = np.zeros(observed.shape, bool)
    whole = without_gaps(data)
    for row in members:
        seen = ~np.isnan(whole.values[row, -1])
        own = whole.times[row, seen]
        has_begun[row] = times > own.min(initial=times[first_forecast[row]]) - step / 2
        if seen.any():
            past = times[: first_forecast[row]]
            observed[row, : len(past)] = np.interp(past, own, whole.values[row, -1, seen])
    if (gappy := has_gaps(data)[members]).any():
        names = listing(data.names[members[gappy]], 5)
        notes.append(f"Gaps in the history of {names} are filled by straight lines.")
    return _Grid(times, first_forecast, observed * has_begun, has_begun)


def _shares_of_weight(grid: _Grid, weights: np.ndarray, group_of: np.ndarray) -> np.ndarray:
    """Series x times. A series counts towards a mean only once its record has begun."""
    present = grid.has_begun * np.nan_to_num(weights)[:, None]
    sums = np.zeros((group_of.max() + 1, len(grid.times)))
    np.add.at(sums, group_of, present)
    return np.divide(present, sums[group_of], out=np.zeros(present.shape), where=present > 0)


def _first_forecasts(data: Data, grid: _Grid, group_of: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each group's history lasts while half of it by size, or most of its series, are observed."""
    counted = group_of >= 0

    def share_observed(sizes: np.ndarray) -> np.ndarray:
        ending = np.zeros((group_of.max() + 1, len(grid.times)))
        np.add.at(ending, (group_of[counted], grid.first_forecast[counted]), sizes[counted] + TINY)
        still_observed = ending[:, ::-1].cumsum(axis=1)[:, ::-1]
        return still_observed / still_observed[:, :1]

    by_size = share_observed(weights * np.abs(np.nan_to_num(last_of(data.values[:, -1], data.lengths))))
    by_count = share_observed(np.ones(len(data)))
    return ((by_size >= 0.5) | (by_count > 0.5)).sum(axis=1) - 1


def _with_laggards_forecast(
    paths: Paths, grid: _Grid, members: np.ndarray, begins: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Series x times: the observations, and the forecasts of series that end before their total's history."""
    names = paths.data.names
    if len(early := members[grid.first_forecast[members] > begins]):
        notes.append(
            f"The data of {listing(names[early], 5)} go on after most others', and count within the forecast."
        )
    filled = grid.observed.copy()
    if len(laggards := members[grid.first_forecast[members] < begins]):
        medians = paths.bands((), among=laggards).point
        for row in laggards:
            places = np.arange(grid.first_forecast[row], len(grid.times))[: medians.shape[1]]
            filled[row, places] = medians[row, : len(places)]
        notes.append(
            f"The data of {listing(names[laggards], 5)} end before the others', so the total's history has "
            "their forecast from then on. Those values, and targets that they reach, are only estimates."
        )
    return filled


def _periods(
    data: Data, grid: _Grid, first_forecast: int, every: str | None, notes: list[str]
) -> tuple[Clock, np.ndarray, np.ndarray]:
    """The total's clock and times, and the period that each time counts towards, or -1 for none."""
    times = grid.times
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
    notes += data.doubts_of_kind(f"each {every}'s value")
    own = starts[1:-1]
    whole = own != starts[-1]
    if data.kind == "new" and starts[0] == own[0]:
        began = data.clock.text_at(times[0])
        is_launch = np.isfinite(data.launches).all() or not grid.observed[:, 0].any()
        if is_launch or own[first_forecast] == own[0]:
            notes.append(f"The first {every} counts only from {began}, when the data begin.")
        else:
            notes.append(f"The first {every} is left out, because the data begin only in {began}.")
            whole &= own != own[0]
    if starts[-1] == own[-1]:
        notes.append(f"The last {every} is left out, because the forecast ends before it does.")
    if data.kind != "new":
        whole &= own != starts[2:]
        notes.append(f"Levels do not add up over time, so each {every} has its last value.")
    labels = np.unique(own[whole])
    period_of = np.full(len(times), -1)
    period_of[whole] = np.searchsorted(labels, own[whole])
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
