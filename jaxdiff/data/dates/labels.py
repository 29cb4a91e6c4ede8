"""One period or date, as people type it."""

import datetime as dt
import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.dates.wording import COMMON_MONTHS, LONGEST_LABEL, MONTH_NUMBERS, clean
from jaxdiff.data.tidy.numbers import is_number

FIRST_YEAR, LAST_YEAR = 1700, 2200  # numbers outside these are not taken for years
WHOLE_YEAR = 13  # the month that statistical offices give to a year's total
_YEAR = r"(?P<year>\d{4})"
_ANY_YEAR = r"(?:fy ?)?'?(?P<year>\d{4}|\d{2})"
_SECOND_YEAR = r"(?:[-/–]\d\d(?:\d\d)?)?"  # as in the fiscal year 2019/20
_NAME = r"(?P<name>[^\W\d]{3,12})\.?"
_GAP = r"[-/ .,_]*"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_HOUR = (
    r"(?:[t ,]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)? ?(?P<noon>[ap]m)?"
    r" ?(?:z|utc|gmt)? ?(?P<offset>[-+]\d\d(?::?\d\d)?)?(?: ?(?:utc|[a-z]{2,3}t))?)?"
)
_DAY_AND_MONTH = rf"(?P<first>\d\d?)[-/.](?P<then>\d\d?)[-/.]{_ANY_YEAR}{_HOUR}"
EITHER_ORDER = re.compile(_DAY_AND_MONTH)
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_HOUR}",
        _DAY_AND_MONTH,
        rf"{_YEAR}(?:[-/]|[- ]?m)(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_ANY_YEAR}{_SECOND_YEAR}{_GAP}q(?P<quarter>[1-4])",
        rf"{_YEAR}{_GAP}[tk](?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4]){_GAP}{_ANY_YEAR}{_SECOND_YEAR}",
        rf"[tk](?P<quarter>[1-4]){_GAP}{_YEAR}",
        rf"(?P<quarter>[1-4])(?:t|[.º]? ?(?:quartal|trimestre|kwartaal|квартал)){_GAP}{_YEAR}",
        rf"(?P<quarter>[1-4])q{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}[hs](?P<half>[12])",
        rf"h(?P<half>[12]){_GAP}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}w(?P<week>\d\d?)",
        rf"w(?P<week>\d\d?)[-/ ,]+{_YEAR}",
        rf"{_YEAR}{_GAP}(?P<total>total|annual|year)(?: total| average)?",
        rf"(?P<total>total|annual){_GAP}{_YEAR}",
        rf"{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}",
        rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}",
        rf"{_NAME} ?(?:[-–]|to) ?(?P<until>[^\W\d]{{3,12}})\.?{_GAP}{_YEAR}",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}{_HOUR}",
        rf"{_NAME} {_DAY},? {_ANY_YEAR}{_HOUR}",
    )
]
_COUNTED = re.compile(r"(?:fy|cy|yr|year|month|week|day|period) ?(\d+)|(\d{4})[aefp]")
_SHORT_FISCAL_YEAR = re.compile(r"[fc]y ?'?(\d\d)(?:[-/]\d\d)?[aefp]?")
SPLIT_YEAR = re.compile(r"(?:fy ?)?(\d{4})[-/–](\d{4}|\d{2})")
_BARE_YEAR = re.compile(r"(\d{4})(?:\.0)?")
_LABELS_REMEMBERED = 2**14  # each stage of reading looks at the same ones
_CENTURY_PIVOT = 50  # two-digit years from this one on are of the 1900s


class Period(NamedTuple):
    start: dt.datetime
    months: int  # its length, or 0 for a week or less
    offset: int = 0  # minutes ahead of UTC, where the cell says


def year_in(cell: object) -> int | None:
    """The year, if the cell is nothing more than one."""
    match = _BARE_YEAR.fullmatch(clean(cell))
    return int(match[1]) if match and FIRST_YEAR <= int(match[1]) <= LAST_YEAR else None


def looks_like_date(cell: object) -> bool:
    """True for a period that is more than a bare number."""
    if isinstance(cell, dt.date | pd.Period):
        return not pd.isna(cell)
    if isinstance(cell, int | float):
        return False
    text = clean(cell)
    if text.isdecimal():
        return year_in(text) is not None and not is_number(cell)
    patterns = (_COUNTED, _SHORT_FISCAL_YEAR, SPLIT_YEAR)
    return any(pattern.fullmatch(text) for pattern in patterns) or _fields(text) is not None


def parse_period(cell: object, day_first: bool | None) -> Period | None:
    """One cell's period, or None if it is not a date when read in this order."""
    if isinstance(cell, pd.Period):
        return Period(cell.start_time, 0)
    if isinstance(cell, dt.date | np.datetime64):
        stamp = pd.Timestamp(cell)
        offset = stamp.utcoffset() or dt.timedelta()
        return Period(stamp.tz_localize(None), 0, offset // dt.timedelta(minutes=1))
    fields = _fields(clean(cell))
    try:
        return None if fields is None else _period(fields, day_first)
    except ValueError:  # such as a 31st of February
        return None


def relabelled(labels: list) -> list:
    """Rewrite the forms that only a whole column gives away, such as 2011/12 and 03.2019."""
    if not all(isinstance(label, str) for label in labels):
        return labels
    fiscal = [_SHORT_FISCAL_YEAR.fullmatch(label) for label in labels]
    if all(fiscal):
        return [str(_in_full(int(match[1]))) for match in fiscal if match]
    split = [SPLIT_YEAR.fullmatch(label) for label in labels]
    if all(match and (int(match[1]) + 1 - int(match[2])) % 100 == 0 for match in split):
        return [match[1] for match in split if match]
    for dotted in (r"(0?[1-9]|1[0-2])\.(19|20)\d\d", r"(19|20)\d\d\.(0[1-9]|1[0-2])"):
        if all(re.fullmatch(dotted, label) for label in labels):
            return [label.replace(".", "-") for label in labels]
    return [(match[1] or match[2]) if (match := _COUNTED.fullmatch(label)) else label for label in labels]


@lru_cache(maxsize=_LABELS_REMEMBERED)
def _fields(text: str) -> dict[str, str] | None:
    for form in _FORMS if len(text) <= LONGEST_LABEL else ():
        if match := form.fullmatch(text):
            fields = {key: value for key, value in match.groupdict().items() if value}
            months = MONTH_NUMBERS if len(fields["year"]) == 4 else COMMON_MONTHS
            if all(fields.get(key, "jan") in months for key in ("name", "until")):
                return fields
    return None


def _period(fields: dict[str, str], day_first: bool | None) -> Period:
    number = {key: int(text) for key, text in fields.items() if text.isdigit()}
    year = _in_full(number["year"]) if len(fields["year"]) == 2 else number["year"]
    if "first" in number:
        number["day"] = number["first" if day_first else "then"]
        number["month"] = number["then" if day_first else "first"]
    month = number.get("month", MONTH_NUMBERS.get(fields.get("name", ""), 0))
    if "week" in number:
        return Period(dt.datetime.fromisocalendar(year, number["week"], 1), 0)
    if "day" in number:
        hour = number.get("hour", 0)
        if "noon" in fields:
            hour = hour % 12 + 12 * (fields["noon"] == "pm")
        start = dt.datetime(
            year, month, number["day"], hour, number.get("minute", 0), number.get("second", 0)
        )
        return Period(start, 0, _minutes(fields.get("offset", "+00")))
    if "total" in fields or month == WHOLE_YEAR:
        return Period(dt.datetime(year, 1, 1), 12)
    for key, months in (("quarter", 3), ("half", 6)):
        if key in number:
            return Period(dt.datetime(year, months * (number[key] - 1) + 1, 1), months)
    if "until" in fields:
        last = MONTH_NUMBERS[fields["until"]]
        # The year is that of the last month, as in Nov-Jan 2020.
        return Period(dt.datetime(year - (last < month), month, 1), (last - month) % 12 + 1)
    return Period(dt.datetime(year, month, 1), 1)


def _in_full(year: int) -> int:
    return year + (2000 if year < _CENTURY_PIVOT else 1900)


def _minutes(offset: str) -> int:
    digits = offset[1:].replace(":", "")
    return (60 * int(digits[:2]) + int(digits[2:] or 0)) * (-1 if offset[0] == "-" else 1)
