"""Many rows into one for each period: logs of orders or sign-ups, and data that is finer than wanted."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.clock import DAYS, Clock, period_starts
from jaxdiff.data.covariates import gathered_covariates
from jaxdiff.data.coverage import DAY, NEAREST, Coverage, is_coarser_than
from jaxdiff.data.dates import Times
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.selection import Selection
from jaxdiff.data.tidy import Rows
from jaxdiff.errors import Refusal, listing
from jaxdiff.notes import Note

# A sum over days is kept without a few of them, which may be holidays. One over weeks or months needs all.
_TOLERATED_ABSENCE = 0.25


def adds_up(recipe: Recipe) -> bool:
    return bool(recipe.count or recipe.kind == "new")


def gathered(selection: Selection, recipe: Recipe, journal: Journal) -> Rows:
    """Sales and counts add up, and a level takes its last."""
    rows = selection.rows
    every = recipe.every
    # A day is the calendar's, however the clocks change in it.
    times = rows.times.values if every in (None, "hour") else rows.times.local
    all_times = selection.covered.values if every in (None, "hour") else selection.covered.local
    is_log = adds_up(recipe) and recipe.absent == "zero"
    edges = _edges(all_times if is_log else times, every, selection.clock.unit)
    shape = (len(rows.names), len(edges) - 1)
    limits.at_most(shape[0] * shape[1], limits.CELLS, "series times periods", "Gather into longer periods.")
    own = Coverage.of(rows.series, times, edges)
    whole = own.merged() if len(times) == len(all_times) else Coverage.of(0, all_times, edges)
    if every and rows.times.dated and (days := is_coarser_than(every, whole)):
        raise Refusal(f"The rows are {days:g} days apart, so they cannot be gathered into each {every}.")

    def periods_named(which: np.ndarray) -> str:
        periods = listing(map(Clock.of(edges, every).text, edges[:-1][which.any(axis=0)]), 6)
        series = which.any(axis=1)
        return periods if (which == which[0]).all() else f"{periods} of {listing(rows.names[series], 5)}"

    cells = rows.series * shape[1] + np.searchsorted(edges, times, side="right") - 1
    periods = np.arange(shape[1])
    last = np.full(shape[0], shape[1] - 1) if is_log else own.period_at(own.last)
    kept = (periods >= own.period_at(own.first)[:, None]) & (periods <= last[:, None])
    partial = kept & _partial(own, whole, is_log, recipe)
    if partial.any():
        journal.note(f"Left out {periods_named(partial)}, which the data cover only in part.")
    kept &= ~partial

    if adds_up(recipe):
        journal.note(f"{'Counted' if recipe.count else 'Added up'} the rows of each {every or 'time'}.")
        values = _sums(rows, cells, shape, is_log, journal)
        empty = kept & (np.bincount(cells, minlength=np.prod(shape)).reshape(shape) == 0)
        if is_log and empty.any():
            journal.note(
                Note(
                    f"Took {periods_named(empty)} as zero, because the table has no rows there.",
                    {"absent": "missing"},
                    kind="assumption",
                )
            )
            _doubt_silent_series(rows.names, own, empty, journal)
        if not is_log:
            absent = np.where(empty, 1, kept * own.missing_shares())
            tolerated = np.where(own.shortest_gap < DAYS["week"] * DAY, _TOLERATED_ABSENCE, 0)[:, None]
            if (short := absent > tolerated).any():
                journal.note(
                    Note(
                        f"Left out {periods_named(short)}, where rows are missing.",
                        {"absent": "zero"},
                        kind="assumption",
                    )
                )
            if (nearly_whole := (absent > 0) & ~short).any():
                journal.note(f"A few rows are missing in {periods_named(nearly_whole)}, and add nothing.")
            values[short] = np.nan
        values = values if recipe.kind == "new" else np.nancumsum(values, axis=1)
    else:
        journal.note(f"Took the last value of each {every}.")
        values = _last_values(rows, cells, shape, times, recipe)
        if (empty := kept & np.isnan(values).all(axis=-1)).any():
            journal.note(f"There is no value for {periods_named(empty)}.")

    series, period = np.nonzero(kept)
    if not len(series):
        shorter = [{"every": name} for name in reversed(DAYS) if DAYS[name] < DAYS[every or "year"]]
        raise Refusal(
            f"The data do not cover one whole {every}. Gather them into shorter periods.", shorter[:2]
        )
    drivers = rows.drivers
    if drivers.shape[1]:
        drivers = gathered_covariates(rows, cells, recipe, journal).reindex(series * shape[1] + period)
        flows = recipe.flow_columns
        if is_log:
            drivers.loc[~np.isin(drivers.index, cells), flows] = 0
        # A level is kept in a period that the rows cover only in part, but a flow is then too small.
        drivers.loc[_partial(own, whole, is_log, replace(recipe, kind="new"))[series, period], flows] = np.nan
    places = np.zeros(shape[0], int)
    places[rows.series] = rows.places
    stamps = Times(edges[period], edges[period], every or selection.clock.unit)
    return Rows(rows.names, series, stamps, values[series, period], drivers, places[series])


def _edges(times: np.ndarray, every: str | None, unit: str | None) -> np.ndarray:
    """The start of every period from the first to the last, and of the one after that."""
    if times.dtype.kind != "M":
        if every not in (None, unit):
            raise Refusal(
                Note(
                    f"Gathering into each {every} needs dates, and these times are plain numbers. Check the "
                    "column of times.",
                    "time",
                )
            )
        first = np.floor(times.min())
        limits.at_most(times.max() - first, limits.POINTS, "periods", "Check the times.")
        return np.arange(first, np.floor(times.max()) + 2)
    if every is None:
        choices = [{"every": name} for name in ("month", "week", "day", "quarter", "year")]
        raise Refusal("Say which periods to count the rows in.", choices)
    first, last = period_starts(np.array([times.min(), times.max()]), every)
    length = round((last - first) / np.timedelta64(1, "D") / DAYS[every]) + 1
    limits.at_most(length, limits.POINTS, "periods", "Gather into longer periods, or check the dates.")
    return period_starts(np.full(length + 1, first), every, np.arange(length + 1))


def _partial(own: Coverage, whole: Coverage, is_log: bool, recipe: Recipe) -> np.ndarray:
    """Series x periods: the first and last periods that a series covers only in part.

    A product's first sale may come on any day, so a log begins when its first row of any series does.
    """
    count = len(own.edges) - 1
    partial = np.zeros((len(own.first), count), bool)
    series = np.arange(len(partial))
    first = np.zeros(len(series), int) if is_log else own.period_at(own.first)
    last = own.period_at(own.last)
    # A level's first value is sound even in a part of a period, and so is the last of current users.
    if recipe.kind == "new":
        partial[series, first] = whole.begins_late(0) if is_log else own.begins_late(first)
    if recipe.kind in ("new", "cumulative") and not is_log:
        partial[series, last] |= own.ends_early(last)
    elif recipe.kind in ("new", "cumulative"):
        stopped = _is_busy(own) & (last == count - 1) & own.ends_early(last)
        partial[:, -1] |= whole.ends_early(count - 1) | stopped
    return partial


def _is_busy(own: Coverage) -> np.ndarray:
    """Only a series with many rows can show that a silence is no chance."""
    return own.last - own.first >= NEAREST


def _doubt_silent_series(names: np.ndarray, own: Coverage, empty: np.ndarray, journal: Journal) -> None:
    last = np.minimum(own.period_at(own.last) + 1, empty.shape[1] - 1)
    if (silent := _is_busy(own) & empty[np.arange(len(names)), last] & own.ends_early(last)).any():
        journal.doubt(
            f"The rows of {listing(names[silent], 5)} stop before the others', and the periods after that "
            "are taken as zero. The latest rows may only be late.",
            {"absent": "missing"},
            series=names[silent],
        )


def _sums(
    rows: Rows, cells: np.ndarray, shape: tuple[int, int], is_log: bool, journal: Journal
) -> np.ndarray:
    """A period without events is zero. One without its measurements is unknown."""

    def total(weights: np.ndarray) -> np.ndarray:
        return np.bincount(cells, weights, np.prod(shape)).reshape(*shape, 1)

    blank = np.isnan(rows.values[:, 0])
    if not blank.any():
        return total(rows.values[:, 0])
    outcome = "and add nothing" if is_log else "so their periods are left out"
    journal.note(f"{blank.sum():,} row(s) have no value, {outcome}.")
    sums = total(np.where(blank, 0, rows.values[:, 0]))
    return sums if is_log else np.where(total(blank) > 0, np.nan, sums)


def _last_values(
    rows: Rows, cells: np.ndarray, shape: tuple[int, int], times: np.ndarray, recipe: Recipe
) -> np.ndarray:
    if recipe.kind != "cumulative":
        distinct = pd.DataFrame(
            {"series": rows.series, "time": times, "value": rows.values[:, -1]}
        ).drop_duplicates()
        if (repeated := distinct.duplicated(["series", "time"])).any():
            when = Clock.of(times, None).text(times[repeated.idxmax()])
            raise Refusal(
                Note(
                    f"Several rows have the time {when}, so the period has no last value. Add them up, or "
                    "name the column that tells them apart.",
                    "by",
                    "where",
                ),
                [{"kind": "new"}],
            )
    ordered = pd.DataFrame(rows.values).assign(cell=cells).iloc[np.lexsort((rows.values[:, 0], times))]
    return ordered.groupby("cell").last().reindex(range(np.prod(shape))).to_numpy().reshape(*shape, -1)
