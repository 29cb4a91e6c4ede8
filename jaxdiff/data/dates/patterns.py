"""Dates in a stated pattern: that of `strptime`, with %q for a quarter."""

import datetime as dt
import itertools
import re
from contextlib import suppress

import numpy as np

from jaxdiff.data.dates.labels import Period
from jaxdiff.errors import JaxdiffError

_DIRECTIVE = re.compile("%(.?)")
_KNOWN = set("aAbBdfGHIjmMpqSuUVwWyYzZ%")
_YEARS = set("YyG")
_WEEKS = set("UWV")
_WEEKDAYS = set("aAuw")
# What a run of digits may be, by its length.
_DIGITS = {
    1: ("%q", "%m", "%d", "%V"),
    2: ("%m", "%d", "%y", "%q", "%V"),
    4: ("%Y", "%y%m"),
    5: ("%Y%q",),
    6: ("%Y%m", "%m%Y", "%Y%V", "%y%m%d", "%d%m%y"),
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
}
_WHOLE_DATES = [set(parts) for parts in ("", "q", "m", "V", "b", "B", "md", "bd", "Bd")]  # beside the year
_MOST_PARTS = 4
_LABELS_TRIED = 200


def check_pattern(pattern: object) -> None:
    found = [each for each in _DIRECTIVE.findall(str(pattern)) if each != "%"]
    if not (isinstance(pattern, str) and _YEARS & set(found) and set(found) <= _KNOWN):
        raise JaxdiffError(
            f"time_format must be a strptime pattern with a year, such as '%d.%m.%Y' or '%Y-Q%q', "
            f"not {pattern!r}."
        )
    if len(set(found)) < len(found):
        raise JaxdiffError(f"time_format names a part of the date twice in {pattern!r}. Name each once.")


def parse_with(cell: object, pattern: str) -> Period | None:
    """One cell's period, or None if it does not fit the pattern."""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
    parts = set(_DIRECTIVE.findall(pattern))
    if "q" in parts:
        for quarter, spelling in itertools.product(range(1, 5), ("{}", "0{}")):
            if year := parse_with(text, pattern.replace("%q", spelling.format(quarter))):
                return Period(year.start.replace(month=3 * quarter - 2), 3)
        return None
    if "V" in parts:
        pattern = pattern.replace("%Y", "%G")
    if parts & _WEEKS and not parts & _WEEKDAYS:
        # Without a day of the week, strptime would ignore the week.
        text += " 7" if "U" in parts else " 1"
        pattern += " %u"
    with suppress(ValueError, re.error):
        stamp = dt.datetime.strptime(text, pattern)
        months = 0 if parts & {"d", "j", *_WEEKS} else 1 if parts & set("mbB") else 12
        offset = stamp.utcoffset() or dt.timedelta()
        return Period(stamp.replace(tzinfo=None), months, offset // dt.timedelta(minutes=1))
    return None


def likely_patterns(labels: list) -> list[str]:
    """The patterns that fit all these distinct labels, with the one that spaces them most evenly first."""
    labels = labels[:_LABELS_TRIED]
    options = [_options(piece) for piece in re.findall(r"\d+|[^\W\d]+|.", str(labels[0]))]
    if sum(len(each) > 1 for each in options) > _MOST_PARTS:
        return []
    unevenness = {}
    for pattern in map("".join, itertools.product(*options)):
        if not _is_whole_date(pattern):
            continue
        periods = list(itertools.takewhile(bool, (parse_with(label, pattern) for label in labels)))
        if len(periods) == len(labels):
            days = np.unique([period.start.toordinal() for period in periods if period])
            gaps = np.diff(days) if len(days) > 1 else np.ones(1)
            unevenness[pattern] = gaps.max() / gaps.min()
    return sorted(unevenness, key=unevenness.__getitem__)


def _options(piece: str) -> tuple[str, ...]:
    if piece.isdecimal():
        return (*_DIGITS.get(len(piece), ()), piece)
    names = [form for form in ("%b", "%B") if parse_with(f"2000 {piece}", f"%Y {form}")]
    return (*names, piece.replace("%", "%%"))


def _is_whole_date(pattern: str) -> bool:
    parts = [each for each in _DIRECTIVE.findall(pattern) if each != "%"]
    others = set(parts) - _YEARS
    return len(parts) == len(others) + 1 and bool(set(parts) & _YEARS) and others in _WHOLE_DATES
