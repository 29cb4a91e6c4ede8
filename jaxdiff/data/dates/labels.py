"""One period or date, as people type it."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.dates.months import COMMON_MONTHS, MONTH_NUMBERS
from jaxdiff.data.tidy.numbers import plain

_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"(?:fy ?)?'?(?P<year>\d{4}|\d{2})"
_NAME, _GAP = r"(?P<name>[^\W\d]{3,10})\.?", r"[-/ .,_]*"
_HOUR = (
    r"(?:[t ,]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)? ?(?P<noon>[ap]m)?"
    r" ?(?:z|utc|(?P<offset>[-+]\d\d(?::?\d\d)?))?)?"
)
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_HOUR}",
        rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<then>\d\d?)[-/.]{_ANY_YEAR}{_HOUR}",
        rf"{_YEAR}(?:[-/]|[- ]?m)(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_ANY_YEAR}{_GAP}q(?P<quarter>[1-4])",
        rf"{_YEAR}{_GAP}[tk](?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4]){_GAP}{_ANY_YEAR}",
        rf"[tk](?P<quarter>[1-4]){_GAP}{_YEAR}",
        rf"(?P<quarter>[1-4])(?:t|[.º]? ?(?:quartal|trimestre|kwartaal)){_GAP}{_YEAR}",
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
_COUNTED = re.compile(r"(?:fy|cy|yr|year|month|week|day|period) ?(\d+)|(\d{4})(?: \[yr\d{4}\]|[efp])")
_SHORT_FISCAL_YEAR = re.compile(r"[fc]y ?'?(\d\d)(?:[-/]\d\d)?[aefp]?")
_SPLIT_YEAR = re.compile(r"(\d{4})[-/–](\d{4}|\d{2})")
_FOOTNOTE = re.compile(r"\s*(?:\*+|†|\[\w{1,2}\]|\([a-z]\))$")
_CENTURY_PIVOT = 50  # two-digit years from this one on are of the 1900s
_LONGEST_LABEL = 64  # longer text is no date, and could make the patterns slow


class Period(NamedTuple):
    start: dt.datetime
    months: int  # its length, or 0 for a day or less
    offset: int = 0  # minutes ahead of UTC, where the cell says


def looks_like_date(cell: object) -> bool:
    """True for a period that is more than a bare number."""
    if isinstance(cell, dt.date | pd.Period):
        return not pd.isna(cell)
    text = clean(cell)
    return bool(
        _COUNTED.fullmatch(text)
        or _SHORT_FISCAL_YEAR.fullmatch(text)
        or _SPLIT_YEAR.fullmatch(text)
        or _fields(text)
    )


def parse_period(cell: object, day_first: bool | None) -> Period | None:
    """One cell's period, or None if it is not a date when read in this order."""
    if isinstance(cell, pd.Period):
        return Period(cell.start_time, 0)
    if isinstance(cell, dt.date | np.datetime64):
        stamp = pd.Timestamp(cell)
        return Period(
            stamp.tz_localize(None), 0, (stamp.utcoffset() or dt.timedelta()) // dt.timedelta(minutes=1)
        )
    fields = _fields(clean(cell))
    if fields is None:
        return None
    number = {key: int(text) for key, text in fields.items() if text.isdigit()}
    year = number["year"]
    if len(fields["year"]) == 2:
        year = _in_full(year)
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
            dt.datetime(year, month, number.get("day", 1), *clock),
            0 if "day" in number else length,
            _minutes(fields.get("offset", "+00")),
        )
    except ValueError:
        return None


def _in_full(year: int) -> int:
    return year + (2000 if year < _CENTURY_PIVOT else 1900)


def _minutes(offset: str) -> int:
    digits = offset[1:].replace(":", "")
    return (60 * int(digits[:2]) + int(digits[2:] or 0)) * (-1 if offset[0] == "-" else 1)


def clean(cell: object) -> str:
    text = plain(cell)
    return text if len(text) > _LONGEST_LABEL else _FOOTNOTE.sub("", " ".join(text.split()))


def _fields(text: str) -> dict[str, str] | None:
    for form in _FORMS if len(text) <= _LONGEST_LABEL else ():
        if match := form.fullmatch(text):
            fields = {key: value for key, value in match.groupdict().items() if value}
            if fields.get("name", "jan") in (MONTH_NUMBERS if len(fields["year"]) == 4 else COMMON_MONTHS):
                return fields
    return None


def relabelled(labels: list) -> list:
    """Rewrite the forms that only a whole column gives away, such as 2011/12 and 03.2019."""
    if not all(isinstance(label, str) for label in labels):
        return labels
    fiscal = [_SHORT_FISCAL_YEAR.fullmatch(label) for label in labels]
    if all(fiscal):
        return [str(_in_full(int(match[1]))) for match in fiscal if match]
    labels = [label.removeprefix("fy").strip() if _SPLIT_YEAR.search(label) else label for label in labels]
    split = [_SPLIT_YEAR.fullmatch(label) for label in labels]
    if all(match and (int(match[1]) + 1 - int(match[2])) % 100 == 0 for match in split):
        return [label[:4] for label in labels]
    for dotted in (r"(0?[1-9]|1[0-2])\.(19|20)\d\d", r"(19|20)\d\d\.(0[1-9]|1[0-2])"):
        if all(re.fullmatch(dotted, label) for label in labels):
            return [label.replace(".", "-") for label in labels]
    return [(match[1] or match[2]) if (match := _COUNTED.fullmatch(label)) else label for label in labels]
