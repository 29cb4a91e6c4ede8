"""Periods as people type them, read as plain numbers or as timestamps."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.numbers import NumberStyle, is_number, parse_numbers, plain
from jaxdiff.errors import JaxdiffError

# English, German, French and Spanish names, each of which may be cut to three letters or more.
_MONTHS = (
    "january januar janvier enero", "february februar février febrero", "march märz mrz mars marzo",
    "april avril abril", "may mai mayo", "june juni juin junio", "july juli juillet julio",
    "august août agosto", "september septembre septiembre", "october oktober octobre octubre",
    "november novembre noviembre", "december dezember décembre diciembre",
)  # fmt: skip
MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"(?:fy ?)?'?(?P<year>\d{4}|\d{2})"
_NAME, _GAP = r"(?P<name>[^\W\d]{3,10})\.?", r"[-/ .,_]*"
_HOUR = (
    r"(?:[t ,]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)? ?(?P<noon>[ap]m)?"
    r" ?(?:z|utc|[-+]\d\d:?\d\d)?)?"
)
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_HOUR}",
        rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<then>\d\d?)[-/.]{_ANY_YEAR}{_HOUR}",
        rf"{_YEAR}(?:[-/]|[- ]?m)(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_ANY_YEAR}{_GAP}q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4]){_GAP}{_ANY_YEAR}",
        rf"(?P<quarter>[1-4])q{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}[hs](?P<half>[12])",
        rf"h(?P<half>[12]){_GAP}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}w(?P<week>\d\d?)",
        rf"{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}",
        rf"(?:[a-z]+day,? )?(?P<day>\d\d?)(?:st|nd|rd|th)?{_GAP}{_NAME}{_GAP}{_ANY_YEAR}{_HOUR}",
        rf"(?:[a-z]+day,? )?{_NAME} (?P<day>\d\d?)(?:st|nd|rd|th)?,? {_ANY_YEAR}{_HOUR}",
    )
]
_COUNTED = re.compile(r"(?:fy|yr|year|month|week|day|period) ?(\d+)|(\d{4})(?: \[yr\d{4}\]|[efp])")
_SPLIT_YEAR = re.compile(r"(\d{4})[-/–](\d{4}|\d{2})")
_FOOTNOTE = re.compile(r"\s*(?:\*+|†|\[\w{1,2}\]|\([a-z]\))$")
_EXCEL_EPOCH = "1899-12-30"


class Period(NamedTuple):
    start: dt.datetime
    months: int  # its length, or 0 for a day or less


def looks_like_date(cell: object) -> bool:
    """True for a period that is more than a bare number."""
    if isinstance(cell, dt.date | pd.Period):
        return not pd.isna(cell)
    text = _clean(cell)
    return bool(_COUNTED.fullmatch(text) or _SPLIT_YEAR.fullmatch(text) or _fields(text))


def parse_period(cell: object, day_first: bool | None) -> Period | None:
    """One cell's period, or None if it is not a date when read in this order."""
    if isinstance(cell, pd.Period):
        return Period(cell.start_time, 0)
    if isinstance(cell, dt.date | np.datetime64):
        return Period(pd.Timestamp(cell).tz_localize(None), 0)
    fields = _fields(_clean(cell))
    if fields is None:
        return None
    number = {key: int(text) for key, text in fields.items() if text.isdigit()}
    year = number["year"]
    if len(fields["year"]) == 2:
        year += 2000 if year < 50 else 1900
    if "first" in number:
        order = ("first", "then") if day_first else ("then", "first")
        number["day"], number["month"] = (number[key] for key in order)
    month, length = number.get("month", MONTH_NUMBERS.get(fields.get("name", ""), 0)), 1
    for key, months in (("quarter", 3), ("half", 6)):
        if key in number:
            month, length = months * (number[key] - 1) + 1, months
    hour = number.get("hour", 0)
    if "noon" in fields:
        hour = hour % 12 + 12 * (fields["noon"] == "pm")
    try:
        if "week" in number:
            return Period(dt.datetime.fromisocalendar(year, number["week"], 1), 0)
        clock = (hour, number.get("minute", 0), number.get("second", 0))
        return Period(
            dt.datetime(year, month, number.get("day", 1), *clock), 0 if "day" in number else length
        )
    except ValueError:
        return None


def parse_times(cells: pd.Series, dates: str | None, style: NumberStyle, notes: list[str]) -> np.ndarray:
    """Read a column as floats or as datetime64. `dates` is "day-first", "month-first" or None."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if (blank := cells.isna()).any():
        raise JaxdiffError(f"Row {cells.index[blank][0]} has a value but no time. Fill it in or remove it.")
    if pd.api.types.is_datetime64_any_dtype(cells):
        return cells.dt.tz_localize(None).to_numpy("datetime64[us]")
    if pd.api.types.is_numeric_dtype(cells):
        return _dates_in_disguise(cells.to_numpy(float), str(cells.name), notes)
    codes, distinct = pd.factorize(cells.astype(object))
    labels = _relabelled(
        [cell if isinstance(cell, dt.date | pd.Period) else _clean(cell) for cell in distinct]
    )
    lines = cells.index[np.unique(codes, return_index=True)[1]]
    numeric = [isinstance(label, str) and is_number(label) for label in labels]
    if all(numeric):
        numbers = parse_numbers(pd.Series(labels, index=lines, name=cells.name, dtype=object), style, notes)
        return _dates_in_disguise(numbers[codes], str(cells.name), notes)

    orders = {"day-first": True, "month-first": False}
    readings = {
        order: [parse_period(label, day_first) for label in labels]
        for order, day_first in orders.items()
        if dates in (None, order)
    }
    valid = {
        order: np.array([period.start for period in periods if period], "datetime64[us]")
        for order, periods in readings.items()
        if all(periods)
    }
    if not valid:
        best = min(readings.values(), key=lambda periods: periods.count(None))
        bad = numeric.index(False) if np.mean(numeric) > 0.5 else best.index(None)
        raise JaxdiffError(
            f"Row {lines[bad]} of column {cells.name!r} holds {distinct[bad]!r}, which is not a period like "
            "the others. Write it as 2019, 2019Q3, 2019-03 or 2019-03-31, or check --time and --dates."
        )
    return _choose_order(valid, labels, notes)[codes]


def _clean(cell: object) -> str:
    text = plain(cell)
    return text if len(text) > 64 else _FOOTNOTE.sub("", " ".join(text.split()))


def _fields(text: str) -> dict[str, str] | None:
    for form in _FORMS if len(text) <= 64 else ():
        if match := form.fullmatch(text):
            fields = {key: value for key, value in match.groupdict().items() if value}
            if fields.get("name", "jan") in MONTH_NUMBERS:
                return fields
    return None


def _relabelled(labels: list) -> list:
    """Rewrite the forms that only a whole column gives away, such as 2011/12 and 03.2019."""
    if not all(isinstance(label, str) for label in labels):
        return labels
    split = [_SPLIT_YEAR.fullmatch(label) for label in labels]
    if all(match and (int(match[1]) + 1 - int(match[2])) % 100 == 0 for match in split):
        return [label[:4] for label in labels]
    for dotted in (r"(0?[1-9]|1[0-2])\.(19|20)\d\d", r"(19|20)\d\d\.(0[1-9]|1[0-2])"):
        if all(re.fullmatch(dotted, label) for label in labels):
            return [label.replace(".", "-") for label in labels]
    return [(match[1] or match[2]) if (match := _COUNTED.fullmatch(label)) else label for label in labels]


def _dates_in_disguise(numbers: np.ndarray, header: str, notes: list[str]) -> np.ndarray:
    """Turn 20190331, 201903 and Excel's day counts into dates; leave other numbers alone."""
    if not np.isfinite(numbers).all():
        raise JaxdiffError(f"Column {header!r} has a time that is not finite. Correct or remove that row.")
    low, high = numbers.min(), numbers.max()
    if low < 10_000 or (numbers % 1).any():
        return numbers
    for size, form in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        if low >= 1800 * size and high < 2200 * size:
            stamps = pd.to_datetime(numbers.astype(int).astype(str), format=form, errors="coerce")
            if not stamps.isna().any():
                notes.append(f"Read numbers such as {low:.0f} in {header!r} as dates.")
                return stamps.to_numpy("datetime64[us]")
    if high < 73_000 and re.search(r"date|month|quarter|year|week", header.lower()):
        gaps = np.diff(np.unique(numbers))
        if "date" in header.lower() or (len(gaps) and gaps.min() >= 7):
            notes.append(f"Read numbers such as {low:.0f} in {header!r} as Excel dates.")
            return pd.to_datetime(numbers, unit="D", origin=_EXCEL_EPOCH).to_numpy("datetime64[us]")
    return numbers


def _choose_order(readings: dict[str, np.ndarray], labels: list, notes: list[str]) -> np.ndarray:
    first, *others = readings.values()
    if not others or (first == others[0]).all():
        return first
    example = labels[np.argmax(first != others[0])]
    # Dots are a day-first custom. Otherwise only one order giving a steady calendar settles it.
    steady = ["day-first"] if "." in example[:3] else [key for key in readings if _steady(readings[key])]
    if len(steady) != 1:
        raise JaxdiffError(
            f"Dates such as {example!r} could have the day or the month first. "
            "Say which with --dates day-first or --dates month-first (dates= in Python)."
        )
    notes.append(f"Read dates such as {example!r} as {steady[0]} (--dates overrides).")
    return readings[steady[0]]


def _steady(stamps: np.ndarray) -> bool:
    gaps = np.diff(np.unique(stamps)) / np.timedelta64(1, "D")
    return len(gaps) < 2 or gaps.max() <= 4.5 * gaps.min()
