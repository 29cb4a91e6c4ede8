"""A column of times, as plain numbers or as timestamps."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.clock import DAYS
from jaxdiff.data.dates.counted import counted_periods
from jaxdiff.data.dates.labels import Period, parse_period, relabelled
from jaxdiff.data.dates.wording import clean
from jaxdiff.data.tidy.names import is_blank
from jaxdiff.data.tidy.numbers import NumberStyle, Uncomputed, is_number, parse_numbers
from jaxdiff.errors import AmbiguityError, JaxdiffError

_EXCEL_EPOCH = "1899-12-30"
_UNIX_SECONDS = (3e8, 4e9)  # 1979 to 2096
_MANY_LABELS = 20_000
_ORDERS = {"day-first": True, "month-first": False}
_DATE_AND_CLOCK = r"^(?P<date>.+?)[Tt ,]+(?P<clock>\d{1,2}:\d\d(?::\d\d)?)(?:\.\d+)?(?P<rest>.*)$"
_FIRST_YEAR, _LAST_YEAR = 1800, 2200
_EXCEL_DAYS = (10_000, 73_000)  # 1927 to 2099. Smaller numbers are years or counts
_STEADY_GAPS = 4.5  # longest over shortest. Swapping day and month makes it far larger


class Times(NamedTuple):
    values: np.ndarray  # floats, or timestamps that run steadily through a change of the clocks
    local: np.ndarray  # as the clock on the wall showed them
    unit: str | None = None  # where the labels name it
    whole_years: np.ndarray | None = None  # which rows gave only a year, among others that gave more

    def kept(self, rows: np.ndarray) -> "Times":
        years = None if self.whole_years is None else self.whole_years[rows]
        return Times(self.values[rows], self.local[rows], self.unit, years)


def parse_times(cells: pd.Series, dates: str | None, style: NumberStyle, notes: list[str]) -> Times:
    """`dates` is "day-first", "month-first" or None."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if (blank := is_blank(cells)).any():
        raise JaxdiffError(f"Row {cells.index[blank][0]} has a value but no time. Fill it in or remove it.")
    if pd.api.types.is_datetime64_any_dtype(cells):
        local = cells.dt.tz_localize(None).to_numpy("datetime64[us]")
        return (
            _steady(local, local - cells.to_numpy("datetime64[us]"), notes)
            if cells.dt.tz
            else Times(local, local)
        )
    if pd.api.types.is_timedelta64_dtype(cells):
        days = (cells / pd.Timedelta(days=1)).to_numpy(float)
        return Times(days, days, "day")
    if pd.api.types.is_numeric_dtype(cells):
        return _dates_in_disguise(cells.to_numpy(float), str(cells.name), notes)
    if len(cells) > _MANY_LABELS and (found := _many_timestamps(cells, dates, style, notes)):
        return found
    codes, distinct = pd.factorize(cells)
    lines = cells.index[np.unique(codes, return_index=True)[1]]
    return _labelled(
        pd.Series(np.asarray(distinct, object), lines, object, cells.name), dates, style, notes
    ).kept(codes)


def _labelled(cells: pd.Series, dates: str | None, style: NumberStyle, notes: list[str]) -> Times:
    """Distinct cells, each indexed by its first row."""
    for line, cell in cells.items():
        if isinstance(cell, Uncomputed):
            raise cell.error(line, cells.name)
    labels = relabelled([cell if isinstance(cell, dt.date | pd.Period) else clean(cell) for cell in cells])
    numeric = np.array([isinstance(label, str) and is_number(label) for label in labels])
    if numeric.all():
        numbers = parse_numbers(pd.Series(labels, cells.index, object, cells.name), style, notes)
        return _dates_in_disguise(numbers, str(cells.name), notes)
    years = numeric & [bool(re.fullmatch(r"(1[789]|2[01])\d\d(\.0)?", str(label))) for label in labels]
    finer = [label for label, year in zip(labels, years) if not year]
    readings = {
        order: [parse_period(label, first) for label in finer]
        for order, first in _ORDERS.items()
        if dates in (None, order)
    }
    valid = {order: [each for each in periods if each] for order, periods in readings.items() if all(periods)}
    if valid:
        return _with_years(_choose_order(valid, finer, notes), labels, years, notes)
    if counted := counted_periods(list(map(str, labels))):
        notes.append(
            f"Read labels such as {cells.iloc[0]!r} as {counted[1] or 'period'}s in order, with no calendar."
        )
        return Times(counted[0], counted[0], counted[1])
    best = min(readings.values(), key=lambda periods: periods.count(None))
    bad = numeric.argmin() if numeric.mean() > 0.5 else np.flatnonzero(~years)[best.index(None)]
    raise JaxdiffError(
        f"Row {cells.index[bad]} of column {cells.name!r} holds {cells.iloc[bad]!r}, which is not a period "
        f"like the others. Write it as 2019, 2019Q3, 2019-03 or 2019-03-31, or check --time and --dates. "
        "--time '(row)' counts the rows in order."
    )


def _with_years(periods: list[Period], labels: list, years: np.ndarray, notes: list[str]) -> Times:
    """A bare year among dates falls on the same day of its year as the first of them."""
    local = np.array([period.start for period in periods], "datetime64[us]")
    if not years.any():
        return _steady(local, np.array([period.offset for period in periods], "timedelta64[m]"), notes)
    stamps, first = np.empty(len(labels), "datetime64[us]"), pd.Timestamp(local.min())
    stamps[~years] = local
    stamps[years] = [
        first + pd.DateOffset(years=int(labels[i][:4]) - first.year) for i in np.flatnonzero(years)
    ]
    return Times(stamps, stamps, None, years)


def _steady(local: np.ndarray, offsets: np.ndarray, notes: list[str]) -> Times:
    """Days keep their date when the clocks change. Times within a day must keep their spacing instead."""
    if offsets.min() == offsets.max() or np.ptp(local - local.astype("datetime64[D]")) == np.timedelta64(0):
        return Times(local, local)
    instants = local - offsets
    if np.ptp(instants - instants.astype("datetime64[D]")) == np.timedelta64(0):
        days = local.astype("datetime64[D]").astype("datetime64[us]")
        return Times(days, days)
    latest = offsets[instants.argmax()]
    notes.append(
        f"The clocks change within the data, so all times are at UTC{latest / np.timedelta64(1, 'h'):+g}."
    )
    return Times(instants + latest, local)


def _many_timestamps(
    cells: pd.Series, dates: str | None, style: NumberStyle, notes: list[str]
) -> Times | None:
    """A log's times are nearly all different, but its dates and its times of day are few."""
    import pyarrow
    from pyarrow import compute

    try:
        text = pyarrow.array(cells, pyarrow.large_string())
        if re.fullmatch(r"\d{10}(\d{3})?", cells.iloc[0]):
            return _dates_in_disguise(
                compute.cast(text, pyarrow.float64()).to_numpy(), str(cells.name), notes
            )
        if re.fullmatch(r"\d{4}-\d\d-\d\d[T ][\d:.]+", cells.iloc[0]):
            local = compute.cast(text, pyarrow.timestamp("ns")).to_numpy().astype("datetime64[us]")
            return Times(local, local)
    except (pyarrow.ArrowInvalid, pyarrow.ArrowTypeError):
        if not pd.api.types.is_string_dtype(cells):
            return None
    parts = compute.extract_regex(text, _DATE_AND_CLOCK)
    if parts.null_count:
        return None
    date, clock, rest = (compute.struct_field(parts, name) for name in ("date", "clock", "rest"))
    codes, distinct = pd.factorize(
        pd.arrays.ArrowExtensionArray(
            compute.binary_join_element_wise(clock, rest, pyarrow.scalar("", clock.type))
        )
    )
    clocks = [period for each in distinct if (period := parse_period(f"1970-01-01 {each}", None))]
    if len(clocks) < len(distinct):
        return None
    days, names = pd.factorize(pd.arrays.ArrowExtensionArray(date))
    lines = cells.index[np.unique(days, return_index=True)[1]]
    midnight = _labelled(pd.Series(list(names), lines, object, cells.name), dates, style, notes).values[days]
    into_day = np.array([each.start for each in clocks], "datetime64[us]") - np.datetime64(0, "us")
    return _steady(
        midnight + into_day[codes], np.array([each.offset for each in clocks], "timedelta64[m]")[codes], notes
    )


def _dates_in_disguise(numbers: np.ndarray, header: str, notes: list[str]) -> Times:
    """Turn 20190331, 201903, Unix times and Excel's day counts into dates; leave other numbers alone."""
    if not np.isfinite(numbers).all():
        raise JaxdiffError(f"Column {header!r} has a time that is not finite. Correct or remove that row.")

    def found(stamps: pd.DatetimeIndex, form: str) -> Times:
        notes.append(f"Read numbers such as {low:.0f} in {header!r} as {form}.")
        return Times(stamps.to_numpy("datetime64[us]"), stamps.to_numpy("datetime64[us]"))

    low, high = numbers.min(), numbers.max()
    if low < _EXCEL_DAYS[0] or (numbers % 1).any():
        return Times(numbers, numbers)
    for size, form in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        if low >= _FIRST_YEAR * size and high < _LAST_YEAR * size:
            stamps = pd.to_datetime(numbers.astype(int).astype(str), format=form, errors="coerce")
            if not stamps.isna().any():
                return found(stamps, "dates")
    for per_second, unit in ((1, "s"), (1000, "ms")):
        if (
            _UNIX_SECONDS[0] < low / per_second
            and high / per_second < _UNIX_SECONDS[1]
            and re.search("stamp|epoch|unix|creat|date|^ts$", header.lower())
        ):
            return found(pd.to_datetime(numbers.astype("int64"), unit=unit), "Unix times")
    if high < _EXCEL_DAYS[1] and re.search(r"date|month|quarter|year|week", header.lower()):
        gaps = np.diff(np.unique(numbers))
        if "date" in header.lower() or (len(gaps) and gaps.min() >= DAYS["week"]):
            return found(pd.to_datetime(numbers, unit="D", origin=_EXCEL_EPOCH), "Excel dates")
    return Times(numbers, numbers)


def _choose_order(readings: dict[str, list[Period]], labels: list, notes: list[str]) -> list[Period]:
    first, *others = readings.values()
    if not others or first == others[0]:
        return first
    example = next(label for label, one, other in zip(labels, first, others[0]) if one != other)
    # Dots are a day-first custom. Otherwise only one order giving a steady calendar settles it.
    steady = ["day-first"] if "." in example[:3] else [key for key in readings if _regular(readings[key])]
    if len(steady) != 1:
        raise AmbiguityError(
            f"Dates such as {example!r} could have the day or the month first.",
            [{"dates": order} for order in _ORDERS],
        )
    notes.append(f"Read dates such as {example!r} as {steady[0]} (--dates overrides).")
    return readings[steady[0]]


def _regular(periods: list[Period]) -> bool:
    starts = np.array([each.start for each in periods], "datetime64[us]")
    gaps = np.diff(np.unique(starts)) / np.timedelta64(1, "D")
    return len(gaps) < 2 or gaps.max() <= _STEADY_GAPS * gaps.min()
