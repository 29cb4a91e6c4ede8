"""A column of times, whether it holds numbers, timestamps or labels of periods."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.clock import DAYS
from jaxdiff.data.columns import Notation, is_blank
from jaxdiff.data.date_labels import (
    EXCEL_DAYS,
    FIRST_YEAR,
    LAST_YEAR,
    MONTH_NUMBERS,
    WHOLE_YEAR,
    DatedPeriod,
    clean,
    likely_patterns,
    parse_period,
    parse_with,
    relabelled,
    year_in,
)
from jaxdiff.data.date_parts import ROW
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import Uncomputed, evident_decimal, is_number, parse_numbers, written_digits
from jaxdiff.errors import Refusal
from jaxdiff.notes import Choice

MANY_LABELS = 20_000
DAY_FIRST = {"day-first": True, "month-first": False}
DATE_AND_CLOCK = r"^(?P<date>.+?)[Tt ,]+(?P<clock>\d{1,2}:\d\d(?::\d\d)?)(?:\.\d+)?(?P<rest>.*)$"
_MOST_STRAY_LABELS = 3
_MOST_PATTERNS = 3
_FISCAL_QUARTER = re.compile(r"(?=.*q)(.*fy|.*\d{4}[-/–]\d\d)")

_EXCEL_EPOCH = "1899-12-30"
_UNIX_SECONDS = (3e8, 4e9)  # 1979 to 2096
_LOOKED_AT = 200
_UNIX_HEADER = re.compile("stamp|epoch|unix|creat|date|^ts$")
_CALENDAR_HEADER = re.compile("date|month|quarter|year|week|^start$|^end$")

_WITHIN_A_YEAR = re.compile(r"(?:y|yr|year)? ?(\d\d?)(?:[-/ ,]+|(?=[mq]))(m|month|q|quarter)? ?(\d\d?)")
_NUMBERED = re.compile(
    r"(y|year|q|quarter|m|month|w|wk|week|d|day|p|t)[ _]?([-+]?\d+)"
    r"(?:[ _]?(?:pct|percent|%|retention|retained))?"
)
_UNITS = {"y": "year", "q": "quarter", "m": "month", "w": "week", "d": "day"}


class Times(NamedTuple):
    values: np.ndarray  # floats, or timestamps that run steadily through a change of the clocks
    local: np.ndarray  # as the clock on the wall showed them
    unit: str | None = None  # where the labels name it
    months: np.ndarray | None = None  # the length of each row's period, where they differ; 0 for a date

    @property
    def dated(self) -> bool:
        return self.values.dtype.kind == "M"

    def kept(self, rows: np.ndarray) -> Times:
        values = self.values[rows]
        local = values if self.local is self.values else self.local[rows]
        return Times(values, local, self.unit, None if self.months is None else self.months[rows])

    def with_lengths(self, months: np.ndarray) -> Times:
        return self._replace(months=months) if months.min() < months.max() else self


def _steady(local: np.ndarray, offsets: np.ndarray, journal: Journal) -> Times:
    """Days keep their date when the clocks change. Times within a day must keep their spacing instead."""
    if offsets.min() == offsets.max() or _at_one_time_of_day(local):
        return Times(local, local)
    instants = local - offsets
    if _at_one_time_of_day(instants):
        days = local.astype("datetime64[D]").astype("datetime64[us]")
        return Times(days, days)
    latest = offsets[instants.argmax()]
    journal.note(
        f"The clocks change within the data, so all times are at UTC{latest / np.timedelta64(1, 'h'):+g}."
    )
    return Times(instants + latest, local)


def _at_one_time_of_day(stamps: np.ndarray) -> bool:
    return bool(np.ptp(stamps - stamps.astype("datetime64[D]")) == np.timedelta64(0, "D"))


# A column of times, as plain numbers or as timestamps.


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
            _steady(local, local - cells.to_numpy("datetime64[us]"), journal)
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


def _with_years(finer: list[DatedPeriod], labels: list, years: np.ndarray) -> list[DatedPeriod]:
    """A bare year among dates falls on the same day of its year as the first of them."""
    first = pd.Timestamp(min(period.start for period in finer))
    others = iter(finer)
    return [
        DatedPeriod(first + pd.DateOffset(years=int(label[:4]) - first.year), 12) if is_year else next(others)
        for label, is_year in zip(labels, years)
    ]


def _from_periods(periods: list[DatedPeriod], journal: Journal) -> Times:
    starts, months, offsets = zip(*periods)
    times = _steady(np.array(starts, "datetime64[us]"), np.array(offsets, "timedelta64[m]"), journal)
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
    except pyarrow.ArrowInvalid, pyarrow.ArrowTypeError:
        if not pd.api.types.is_string_dtype(cells):
            return None
    if not re.match(DATE_AND_CLOCK, cells.iloc[0]):
        return None
    parts = compute.extract_regex(text, DATE_AND_CLOCK)
    if parts.null_count:
        return None
    date = compute.struct_field(parts, "date")
    clock = compute.struct_field(parts, "clock")
    rest = compute.struct_field(parts, "rest")
    time_of_day = compute.binary_join_element_wise(clock, rest, pyarrow.scalar("", clock.type))
    codes, distinct = pd.factorize(pd.arrays.ArrowExtensionArray(time_of_day))
    clocks = [period for each in distinct if (period := parse_period(f"1970-01-01 {each}", None))]
    if len(clocks) < len(distinct):
        return None
    days = _distinct(pd.Series(pd.arrays.ArrowExtensionArray(date), cells.index, name=cells.name))
    midnight = _labelled(days.cells, notation, journal).values[days.of_rows]
    into_day = np.array([each.start for each in clocks], "datetime64[us]") - np.datetime64(0, "us")
    offsets = np.array([each.offset for each in clocks], "timedelta64[m]")
    return _steady(midnight + into_day[codes], offsets[codes], journal)


# Dates that are written as plain numbers: 20190331, 201903, Unix times and Excel's day counts.


def dates_in_disguise(numbers: np.ndarray, header: str, journal: Journal) -> Times:
    """Other numbers are left alone."""
    if not np.isfinite(numbers).all():
        raise Refusal(f"Column {header!r} has a time that is not finite. Correct or remove that row.")
    low = numbers.min()
    high = numbers.max()

    def found(stamps: pd.DatetimeIndex, form: str) -> Times:
        journal.note(f"Read numbers such as {low:.0f} in {header!r} as {form}.")
        values = stamps.to_numpy("datetime64[us]")
        return Times(values, values)

    if low < EXCEL_DAYS[0] or (numbers % 1).any():
        return Times(numbers, numbers)
    whole = numbers.astype("int64") if high < np.iinfo("int64").max else np.zeros(len(numbers), "int64")
    if low >= FIRST_YEAR * 100 and high < LAST_YEAR * 100:
        if "week" in header.lower() and not (stamps := _stamps(whole * 10 + 1, "%G%V%u")).hasnans:
            return found(stamps, "years and weeks")
        is_total = np.isin(whole % 100, (0, WHOLE_YEAR))
        stamps = _stamps(np.where(is_total, whole // 100 * 100 + 1, whole), "%Y%m")
        if not stamps.hasnans:
            return found(stamps, "dates").with_lengths(np.where(is_total, 12, 1))
    if (
        low >= FIRST_YEAR * 10_000
        and high < LAST_YEAR * 10_000
        and not (stamps := _stamps(whole, "%Y%m%d")).hasnans
    ):
        return found(stamps, "dates")
    for per_second, unit in ((1, "s"), (1000, "ms")):
        in_range = _UNIX_SECONDS[0] < low / per_second and high / per_second < _UNIX_SECONDS[1]
        if in_range and _UNIX_HEADER.search(header.lower()):
            return found(pd.to_datetime(whole, unit=unit), "Unix times")
    if high < EXCEL_DAYS[1] and _CALENDAR_HEADER.search(header.lower()):
        gaps = np.diff(np.unique(numbers))
        if re.search("date|start|end", header.lower()) or (len(gaps) and gaps.min() >= DAYS["week"]):
            return found(pd.to_datetime(numbers, unit="D", origin=_EXCEL_EPOCH), "Excel dates")
    distinct = np.unique(whole)[:_LOOKED_AT]
    gaps = np.diff(distinct)
    if len(gaps) > 1 and gaps.max() > gaps.min():
        digits = len(str(distinct[-1]))
        patterns = likely_patterns([f"{number:0{digits + digits % 2}}" for number in distinct])
        if patterns:
            text = (
                f"The times in {header!r} are large and uneven numbers, such as {low:.0f}. They may be dates."
            )
            journal.doubt(text, *({"time_format": pattern} for pattern in patterns))
    return Times(numbers, numbers)


def _stamps(numbers: np.ndarray, pattern: str) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(numbers)
    return pd.to_datetime(distinct.astype(str), format=pattern, errors="coerce")[codes]


# Period labels without a calendar, such as "1-01" for the first month of the first year, "Q7" or "Jan".


def counted_periods(labels: list[str]) -> tuple[np.ndarray, str | None] | None:
    """Labels without a calendar, numbered in their order of appearance, and their unit; or else None."""
    if numbered := _all(_NUMBERED, labels):
        letters = {match[1][0] for match in numbered}
        return (
            (np.array([match[2] for match in numbered], float), _UNITS.get(letters.pop()))
            if len(letters) == 1
            else None
        )
    if paired := _all(_WITHIN_A_YEAR, labels):
        years, parts = np.array([(match[1], match[3]) for match in paired], float).T
        named = (paired[0][2] or "")[:1]
        per_year = 4 if named == "q" or (not named and parts.max() == 4 and years.max() > years.min()) else 12
        numbers = (years - (years.min() > 0)) * per_year + parts
        # Without a letter, only an unbroken run shows that the first number is the year.
        unbroken = (np.diff(np.sort(numbers)) == 1).all()
        fits = parts.min() >= 1 and parts.max() <= per_year and (bool(named) or unbroken)
        return (numbers, "quarter" if per_year == 4 else "month") if fits else None
    months = np.array([MONTH_NUMBERS.get(label.rstrip("."), np.nan) for label in labels])
    if len(months) > 2 and (np.diff(months) % 12 == 1).all():
        return months[0] + np.arange(len(months)), "month"
    return None


def _all(pattern: re.Pattern[str], labels: list[str]) -> list[re.Match[str]]:
    matches = [match for label in labels if (match := pattern.fullmatch(label))]
    return matches if len(matches) == len(labels) else []
