"""Many rows into one for each period: logs of orders or sign-ups, and data that is finer than wanted."""

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.clock import DAYS, Clock
from jaxdiff.data.dates.column import Times
from jaxdiff.data.dates.periods import period_starts
from jaxdiff.data.tidy.rows import Rows
from jaxdiff.errors import JaxdiffError, listing

# Whether a period is unfinished is judged against the longest gap among this many of the nearest times.
_NEAREST = 30
# Events come at random, so the silence at a log's edge must be clearly longer than any other.
_CLEARLY_LONGER = 1.5
_DAY = np.timedelta64(1, "D")
_SAME_GAP = 1.2  # calendar steps, such as months, differ in length by less than this ratio
_MOST_TIES = 0.4  # of the rows of one running total
_NIGHT = 0.02  # of a period
_ROUNDED_TIME = 1e-3  # of a time unit, as in decimal years
_ROWS_TO_TELL_A_LOG = 50_000


def gathered(rows: Rows, every: str | None, count: bool, kind: str, covered: Times, notes: list[str]) -> Rows:
    """Sales and counts add up, and a level takes its last.

    `covered` includes the times of series left out.
    """
    # A day is the calendar's, however the clocks change in it.
    times, all_times = (
        each.values if every in (None, "hour") else each.local for each in (rows.times, covered)
    )
    periods, finished = _periods(times, all_times, every, rows.times.unit)
    codes, names = pd.factorize(rows.labels)
    limits.at_most(
        len(names) * len(periods), limits.CELLS, "series times periods", "Gather into longer periods."
    )
    cells = codes * len(periods) + np.searchsorted(periods, times, side="right") - 1
    shape, adding = (len(names), len(periods)), count or kind == "new"
    present = np.bincount(cells, minlength=np.prod(shape)).reshape(shape) > 0
    if adding:
        values = _sums(rows, cells, shape, count or _is_log(codes, times), notes)
        values = np.nancumsum(values, axis=1) if kind != "new" else values
        notes.append(f"{'Counted' if count else 'Added up'} the rows of each {every or 'time'}.")
    else:
        _refuse_mixed_levels(rows, codes, times, kind)
        ordered = pd.DataFrame(rows.values).assign(cell=cells).iloc[np.lexsort((rows.values[:, 0], times))]
        values = ordered.groupby("cell").last().reindex(range(np.prod(shape))).to_numpy().reshape(*shape, -1)
        notes.append(f"Took the last value of each {every}.")
    # A level's first value is sound even in a part of a period, and so is the last of current users.
    finished[0] |= kind != "new"
    finished[-1] |= kind in ("active", "both")
    if not finished.all():
        clock = Clock.of(periods, every)
        left_out = listing(map(clock.text, periods[~finished]))
        notes.append(f"Left out {left_out}, which the data cover only in part.")
    series, period = np.nonzero((present.cumsum(axis=1) > 0) & finished)
    if not len(series):
        raise JaxdiffError(f"The data do not cover one whole {every}. Gather them into shorter periods.")
    drivers = rows.drivers.groupby(cells).mean().reindex(series * len(periods) + period)
    stamps = Times(periods[period], periods[period], every or rows.times.unit)
    return Rows(pd.Series(np.asarray(names, object)[series]), stamps, values[series, period], drivers)


def without_ties(rows: Rows, notes: list[str]) -> Rows:
    """In a running total, events at the same time leave the last and largest value."""
    table = pd.DataFrame(
        {"series": pd.factorize(rows.labels)[0], "time": rows.times.values, "value": rows.values[:, 0]}
    )
    table = table.dropna().sort_values(["series", "time", "value"])
    tied = table.duplicated(["series", "time"], keep="last")
    # Two series in one column would tie at most times, and would not rise throughout.
    if not tied.any() or tied.mean() > _MOST_TIES or (table.groupby("series").value.diff() < 0).any():
        return rows
    notes.append(f"Kept the last running total at each of {tied.sum():,} repeated time(s).")
    return rows.kept(~np.isin(np.arange(len(rows.values)), table.index[tied]))


def _periods(
    times: np.ndarray, all_times: np.ndarray, every: str | None, unit: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The start of every period from the first to the last, and whether the data cover each."""
    if times.dtype.kind != "M":
        return _numbered_periods(times, every, unit)
    if every is None:
        raise JaxdiffError(
            "Say which periods to count the rows in, with --every day, week, month, quarter or year."
        )
    # Sorting whole numbers is far quicker than np.unique, which hashes them.
    ordered = np.sort(all_times.view("int64")).view(all_times.dtype)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    gaps = np.diff(distinct) / _DAY
    if len(gaps) > 3 and DAYS[every] * _CLEARLY_LONGER < gaps.min() and gaps.max() < _SAME_GAP * gaps.min():
        raise JaxdiffError(
            f"The rows are {gaps.min():g} days apart, so they cannot be gathered into each {every}."
        )
    first, last = period_starts(np.array([times.min(), times.max()]), every)
    length = round((last - first) / _DAY / DAYS[every]) + 1
    limits.at_most(length, limits.POINTS, "periods", "Gather into longer periods, or check the dates.")
    starts = period_starts(np.full(length + 1, first), every, np.arange(length + 1))
    finished = np.ones(length, bool)
    if len(gaps):
        regular = gaps.min() >= 1 and np.median(gaps) < _SAME_GAP * gaps.min()
        margin = 1 if regular else _CLEARLY_LONGER
        finished[0] &= (distinct[0] - starts[0]) / _DAY < margin * max(
            gaps[:_NEAREST].max(), _least_silence(every)
        )
        finished[-1] &= (starts[-1] - distinct[-1]) / _DAY <= margin * max(
            gaps[-_NEAREST:].max(), _least_silence(every)
        )
    return starts[:-1], finished


def _least_silence(every: str) -> float:
    """In days. A busy log still falls silent for a night, which is nothing against a month."""
    return _NIGHT * DAYS[every]


def _numbered_periods(
    times: np.ndarray, every: str | None, unit: str | None
) -> tuple[np.ndarray, np.ndarray]:
    if every not in (None, unit):
        raise JaxdiffError(
            f"Gathering into each {every} needs dates, and these times are plain numbers. Check --time."
        )
    first, last = np.floor(times.min()), np.floor(times.max())
    limits.at_most(last - first, limits.POINTS, "periods", "Check the times.")
    finished, gaps = np.ones(int(last - first) + 1, bool), np.diff(np.unique(times))
    if len(gaps):
        finished[0] &= times.min() - first <= gaps[:_NEAREST].max() + _ROUNDED_TIME
        finished[-1] &= last + 1 - times.max() <= gaps[-_NEAREST:].max() + _ROUNDED_TIME
    return np.arange(first, last + 1), finished


def _is_log(codes: np.ndarray, times: np.ndarray) -> bool:
    """Whether rows are events, and not one measurement for each step of a calendar."""
    some = pd.DataFrame({"series": codes[:_ROWS_TO_TELL_A_LOG], "time": times[:_ROWS_TO_TELL_A_LOG]})
    gaps = np.diff(np.unique(some.time)).astype(float)
    return bool(some.duplicated().any() or (len(gaps) and np.median(gaps) > _SAME_GAP * gaps.min()))


def _sums(rows: Rows, cells: np.ndarray, shape: tuple[int, int], log: bool, notes: list[str]) -> np.ndarray:
    """A period without events is zero. One without its measurements is unknown."""

    def total(weights: np.ndarray) -> np.ndarray:
        return np.bincount(cells, weights, np.prod(shape)).reshape(*shape, 1)

    blank = np.isnan(rows.values[:, 0])
    sums, blanks, known = total(np.where(blank, 0, rows.values[:, 0])), total(blank), total(~blank)
    if blank.any():
        notes.append(
            f"{blank.sum():,} row(s) have no value, "
            + ("and add nothing." if log else "so their periods are left out.")
        )
    return sums if log else np.where((blanks > 0) | (known == 0), np.nan, sums)


def _refuse_mixed_levels(rows: Rows, codes: np.ndarray, times: np.ndarray, kind: str) -> None:
    repeated = (
        pd.DataFrame({"series": codes, "time": times, "value": rows.values[:, -1]})
        .drop_duplicates()
        .duplicated(["series", "time"])
    )
    if kind != "cumulative" and repeated.any():
        raise JaxdiffError(
            f"Row {rows.labels.index[repeated.idxmax()]} has the same time as another, so the period has no "
            f"last value. Name the column that tells them apart with --by or --where, or add them up with "
            f"--kind new."
        )
