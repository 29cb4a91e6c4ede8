"""A column of times, as plain numbers or as timestamps."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.dates.counted import counted_periods
from jaxdiff.data.dates.disguised import dates_in_disguise
from jaxdiff.data.dates.labels import Period, parse_period, relabelled, year_in
from jaxdiff.data.dates.parts import ROW
from jaxdiff.data.dates.patterns import likely_patterns, parse_with
from jaxdiff.data.dates.times import Times, steady
from jaxdiff.data.dates.wording import clean
from jaxdiff.data.journal import Journal
from jaxdiff.data.tidy.columns import is_blank
from jaxdiff.data.tidy.notation import Notation
from jaxdiff.data.tidy.numbers import Uncomputed, evident_decimal, is_number, parse_numbers, written_digits
from jaxdiff.errors import Choice, Refusal

MANY_LABELS = 20_000
DAY_FIRST = {"day-first": True, "month-first": False}
DATE_AND_CLOCK = r"^(?P<date>.+?)[Tt ,]+(?P<clock>\d{1,2}:\d\d(?::\d\d)?)(?:\.\d+)?(?P<rest>.*)$"
_MOST_STRAY_LABELS = 3
_MOST_PATTERNS = 3
_FISCAL_QUARTER = re.compile(r"(?=.*q)(.*fy|.*\d{4}[-/–]\d\d)")


class _Distinct(NamedTuple):
    cells: pd.Series  # each indexed by its first row
    of_rows: np.ndarray  # the place of each row's cell among them


def parse_times(cells: pd.Series, notation: Notation, journal: Journal) -> Times:
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if (blank := is_blank(cells)).any():
        line = cells.index[blank][0]
        problem = f"Row {line} has a value but no time. Fill it in, or leave out such rows."
        raise Refusal(problem, [{"missing": [*notation.missing, ""]}], line)
    if pd.api.types.is_datetime64_any_dtype(cells):
        local = cells.dt.tz_localize(None).to_numpy("datetime64[us]")
        return (
            steady(local, local - cells.to_numpy("datetime64[us]"), journal)
            if cells.dt.tz
            else Times(local, local)
        )
    if pd.api.types.is_timedelta64_dtype(cells):
        days = (cells / pd.Timedelta(days=1)).to_numpy(float)
        return Times(days, days, "day")
    if notation.time_format is None:
        if pd.api.types.is_numeric_dtype(cells):
            return dates_in_disguise(cells.to_numpy(float), str(cells.name), journal)
        if len(cells) > MANY_LABELS and (found := _many_timestamps(cells, notation, journal)):
            return found
    distinct = _distinct(cells)
    for line, cell in distinct.cells.items():
        if isinstance(cell, Uncomputed):
            raise cell.error(line, cells.name)
    parse = _labelled if notation.time_format is None else _patterned
    return parse(distinct.cells, notation, journal).kept(distinct.of_rows)


def either_order(label: object) -> Refusal:
    choices = [{"dates": order} for order in DAY_FIRST]
    return Refusal(f"Dates such as {label!r} could have the day or the month first.", choices)


def _distinct(cells: pd.Series) -> _Distinct:
    codes, distinct = pd.factorize(cells)
    lines = cells.index[pd.Series(codes).drop_duplicates().index]
    return _Distinct(pd.Series(np.asarray(distinct, object), lines, object, cells.name), codes)


def _patterned(cells: pd.Series, notation: Notation, journal: Journal) -> Times:
    pattern = notation.time_format or ""
    # A spreadsheet's own dates need no pattern.
    periods = [
        parse_period(cell, None) if isinstance(cell, dt.date) else parse_with(cell, pattern) for cell in cells
    ]
    if None in periods:
        unreadable = np.array([period is None for period in periods])
        raise _not_a_period(cells, unreadable, f"does not fit the time format {pattern!r}", notation)
    found = [period for period in periods if period]
    if all(period.months == 12 for period in found):
        years = np.array([period.start.year for period in found], float)
        return Times(years, years, "year")
    return _from_periods(found, journal)


def _labelled(cells: pd.Series, notation: Notation, journal: Journal) -> Times:
    labels = relabelled([cell if isinstance(cell, dt.date | pd.Period) else clean(cell) for cell in cells])
    numeric = np.array([isinstance(label, str) and is_number(label) for label in labels])
    if numeric.all():
        # Decimal years may have a point in a table whose values have a comma.
        decimal = evident_decimal(list(filter(None, map(written_digits, labels)))) or notation.decimal or "."
        numbers = parse_numbers(pd.Series(labels, cells.index, object, cells.name), decimal, (), journal)
        return dates_in_disguise(numbers, str(cells.name), journal)
    years = numeric & [year_in(label) is not None for label in labels]
    finer = [label for label, year in zip(labels, years) if not year]
    readings = [
        [parse_period(label, day_first) for label in finer]
        for order, day_first in DAY_FIRST.items()
        if notation.dates in (None, order)
    ]
    if valid := [[each for each in periods if each] for periods in readings if all(periods)]:
        if valid[0] != valid[-1]:
            raise either_order(next(label for label, one, other in zip(finer, *valid) if one != other))
        if _FISCAL_QUARTER.match(str(finer[0])):
            journal.note(f"Dated fiscal quarters such as {finer[0]!r} as if each year began in January.")
        return _from_periods(_with_years(valid[0], labels, years), journal)
    if counted := counted_periods(list(map(str, labels))):
        numbers, unit = counted
        journal.note(
            f"Read labels such as {cells.iloc[0]!r} as {unit or 'period'}s in order, with no calendar."
        )
        return Times(numbers, numbers, unit)
    unreadable = ~numeric
    if numeric.mean() <= 0.5:
        unreadable = ~years
        unreadable[~years] = [each is None for each in min(readings, key=lambda periods: periods.count(None))]
    raise _not_a_period(cells, unreadable, "is not a period like the others", notation)


def _not_a_period(cells: pd.Series, unreadable: np.ndarray, problem: str, notation: Notation) -> Refusal:
    strays = cells[unreadable]
    choices: list[Choice] = [{"time_format": each} for each in likely_patterns(list(cells))[:_MOST_PATTERNS]]
    if len(strays) <= min(_MOST_STRAY_LABELS, len(cells) / 2):
        choices.append({"missing": [*notation.missing, *map(str, strays)]})
    return Refusal(
        f"Row {strays.index[0]} of column {cells.name!r} holds {strays.iloc[0]!r}, which {problem}. Write it "
        f"as 2019, 2019Q3, 2019-03 or 2019-03-31, or say how to read it.",
        choices or [{"time_format": None} if notation.time_format else {"time": ROW}],
        strays.index[0],
        strays.iloc[0],
    )


def _with_years(finer: list[Period], labels: list, years: np.ndarray) -> list[Period]:
    """A bare year among dates falls on the same day of its year as the first of them."""
    first = pd.Timestamp(min(period.start for period in finer))
    others = iter(finer)
    return [
        Period(first + pd.DateOffset(years=int(label[:4]) - first.year), 12) if is_year else next(others)
        for label, is_year in zip(labels, years)
    ]


def _from_periods(periods: list[Period], journal: Journal) -> Times:
    starts, months, offsets = zip(*periods)
    times = steady(np.array(starts, "datetime64[us]"), np.array(offsets, "timedelta64[m]"), journal)
    return times.with_lengths(np.array(months))


def _many_timestamps(cells: pd.Series, notation: Notation, journal: Journal) -> Times | None:
    """A log's times are nearly all different, but its dates and its times of day are few."""
    import pyarrow
    from pyarrow import compute

    try:
        text = pyarrow.array(cells, pyarrow.large_string())
        if re.fullmatch(r"\d{10}(\d{3})?", cells.iloc[0]):
            return dates_in_disguise(
                compute.cast(text, pyarrow.float64()).to_numpy(), str(cells.name), journal
            )
        if re.fullmatch(r"\d{4}-\d\d-\d\d[T ][\d:.]+", cells.iloc[0]):
            local = compute.cast(text, pyarrow.timestamp("ns")).to_numpy().astype("datetime64[us]")
            return Times(local, local)
    except (pyarrow.ArrowInvalid, pyarrow.ArrowTypeError):
        if not pd.api.types.is_string_dtype(cells):
            return None
    if not re.match(DATE_AND_CLOCK, cells.iloc[0]):
        return None
    parts = compute.extract_regex(text, DATE_AND_CLOCK)
    if parts.null_count:
        return None
    date, clock, rest = (compute.struct_field(parts, name) for name in ("date", "clock", "rest"))
    time_of_day = compute.binary_join_element_wise(clock, rest, pyarrow.scalar("", clock.type))
    codes, distinct = pd.factorize(pd.arrays.ArrowExtensionArray(time_of_day))
    clocks = [period for each in distinct if (period := parse_period(f"1970-01-01 {each}", None))]
    if len(clocks) < len(distinct):
        return None
    days = _distinct(pd.Series(pd.arrays.ArrowExtensionArray(date), cells.index, name=cells.name))
    midnight = _labelled(days.cells, notation, journal).values[days.of_rows]
    into_day = np.array([each.start for each in clocks], "datetime64[us]") - np.datetime64(0, "us")
    offsets = np.array([each.offset for each in clocks], "timedelta64[m]")
    return steady(midnight + into_day[codes], offsets[codes], journal)
