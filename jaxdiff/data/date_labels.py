"""One period or date, as people type it or in a stated pattern."""

import datetime as dt
import itertools
import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.numbers import is_number, plain
from jaxdiff.errors import JaxdiffError

FIRST_YEAR, LAST_YEAR = 1700, 2200  # numbers outside these are not taken for years
NO_EXCEL_DATE = (0, 2_958_465)  # the day numbers of an empty date, and of the end of 9999
EXCEL_DAYS = (10_000, 73_000)  # 1927 to 2099. Smaller numbers are years or counts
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

_LONGEST_LABEL = 100  # longer text is no date, and could make the patterns slow

_COMMON = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_OTHERS = (
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "jänner fevrier marts april maj juni juli augusti september oktober november desember",
    "styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad grudzień",
    "ocak şubat mart nisan mayıs haziran temmuz ağustos eylül ekim kasım aralık",
    "январь февраль март апрель май июнь июль август сентябрь октябрь ноябрь декабрь",
    "января февраля марта апреля мая июня июля августа сентября октября ноября декабря",
    "ιανουάριος φεβρουάριος μάρτιος απρίλιος μάιος ιούνιος ιούλιος αύγουστος σεπτέμβριος οκτώβριος "
    "νοέμβριος δεκέμβριος",
    "يناير فبراير مارس أبريل مايو يونيو يوليو أغسطس سبتمبر أكتوبر نوفمبر ديسمبر",
)
_SHORTEST_NAME = 3
_JUNE_OR_JULY = ("jui", "ιού")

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


class DatedPeriod(NamedTuple):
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


def parse_period(cell: object, day_first: bool | None) -> DatedPeriod | None:
    """One cell's period, or None if it is not a date when read in this order."""
    if isinstance(cell, pd.Period):
        return DatedPeriod(cell.start_time, 0)
    if isinstance(cell, dt.date | np.datetime64):
        stamp = pd.Timestamp(cell)
        offset = stamp.utcoffset() or dt.timedelta()
        return DatedPeriod(stamp.tz_localize(None), 0, offset // dt.timedelta(minutes=1))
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
    for form in _FORMS if len(text) <= _LONGEST_LABEL else ():
        if match := form.fullmatch(text):
            fields = {key: value for key, value in match.groupdict().items() if value}
            months = MONTH_NUMBERS if len(fields["year"]) == 4 else _COMMON_MONTHS
            if all(fields.get(key, "jan") in months for key in ("name", "until")):
                return fields
    return None


def _period(fields: dict[str, str], day_first: bool | None) -> DatedPeriod:
    number = {key: int(text) for key, text in fields.items() if text.isdigit()}
    year = _in_full(number["year"]) if len(fields["year"]) == 2 else number["year"]
    if "first" in number:
        number["day"] = number["first" if day_first else "then"]
        number["month"] = number["then" if day_first else "first"]
    month = number.get("month", MONTH_NUMBERS.get(fields.get("name", ""), 0))
    if "week" in number:
        return DatedPeriod(dt.datetime.fromisocalendar(year, number["week"], 1), 0)
    if "day" in number:
        hour = number.get("hour", 0)
        if "noon" in fields:
            hour = hour % 12 + 12 * (fields["noon"] == "pm")
        start = dt.datetime(
            year, month, number["day"], hour, number.get("minute", 0), number.get("second", 0)
        )
        return DatedPeriod(start, 0, _minutes(fields.get("offset", "+00")))
    if "total" in fields or month == WHOLE_YEAR:
        return DatedPeriod(dt.datetime(year, 1, 1), 12)
    for key, months in (("quarter", 3), ("half", 6)):
        if key in number:
            return DatedPeriod(dt.datetime(year, months * (number[key] - 1) + 1, 1), months)
    if "until" in fields:
        last = MONTH_NUMBERS[fields["until"]]
        # The year is that of the last month, as in Nov-Jan 2020.
        return DatedPeriod(dt.datetime(year - (last < month), month, 1), (last - month) % 12 + 1)
    return DatedPeriod(dt.datetime(year, month, 1), 1)


def _in_full(year: int) -> int:
    return year + (2000 if year < _CENTURY_PIVOT else 1900)


def _minutes(offset: str) -> int:
    digits = offset[1:].replace(":", "")
    return (60 * int(digits[:2]) + int(digits[2:] or 0)) * (-1 if offset[0] == "-" else 1)


# The words around a date, in several languages and scripts, reduced to forms that `parse_period` knows.


def _numbered(languages: tuple[str, ...]) -> dict[str, int]:
    return {
        name[:length]: number
        for names in languages
        for number, name in enumerate(names.split(), 1)
        for length in range(_SHORTEST_NAME, len(name) + 1)
        if name[:length] not in _JUNE_OR_JULY
    }


# Only these count beside a two-digit year, since "Gen 10" and "Set 12" are more often products than months.
_COMMON_MONTHS = _numbered(_COMMON) | {"mrz": 3}
MONTH_NUMBERS = _numbered(_OTHERS) | {"mrt": 3, "aout": 8, "decembre": 12, "maerz": 3} | _COMMON_MONTHS

# The year before the first of each Japanese era, and of Taiwan's calendar.
_ERAS = {"令和": 2018, "平成": 1988, "昭和": 1925, "民國": 1911, "民国": 1911}
_ERA_YEAR = re.compile(rf"({'|'.join(_ERAS)}) ?(\d+|元)")
_CHINESE_DIGITS = str.maketrans("一二三四", "1234")
_PERIOD = "(?:week|month|quarter|year)"
_STATUS = r"actuals?|estimated?|est|forecast|provisional|prov|preliminary|prelim|revised|года?|г"
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"\s*(?:\*+|†|\[[^\]]*\]|\([^()]*\))$", ""),  # a footnote, or a remark in brackets
        (rf"(?<=\d) ?(?:{_STATUS})\.?$", ""),
        (rf"^(?:{_PERIOD} (?:ending|ended|beginning|commencing|starting|of|to)|w/[ec]|as (?:of|at)):? ", ""),
        (r"^(?:fiscal|financial)(?: year)? ", "fy"),
        (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? (?=.*\d.*[ /.-].*\d)", ""),
        (r"^(\d{4}-\d\d-\d\d) ?(?:[-–/]|to) ?\d{4}-\d\d-\d\d$", r"\1"),  # a span is dated by its start
        (r" (?:de|del|of) ", " "),
        (r"(\d)(?:st|nd|rd|th) (?:quarter|qtr)", r"q\1"),
        (r"(?:quarter|qtr) ?(?=\d.*\d{4})|(?<=\d{4}[ -])(?:quarter|qtr) ?", "q"),
        (r"week ?(?=\d.*\d{4})|(?<=\d{4}[ -])week ?", "w"),
        (r"^(\d{4}) ?[年년]度? ?第?(\d) ?(?:季度?|四半期|분기)$", r"\1q\2"),
        (r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]", r"\1-\2-\3"),
        (r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월]份?$", r"\1-\2"),
        (r"^(\d{4}) ?[年년]度?$", r"\1"),
    )
]
_DIGIT = re.compile(r"[\d元]")
_ALREADY_PLAIN = re.compile(r"[\d./: -]{,19}")


def clean(cell: object) -> str:
    """A cell in lower case, without the words that do not change which period it means."""
    text = " ".join(plain(cell).split())
    if len(text) > _LONGEST_LABEL or _ALREADY_PLAIN.fullmatch(text) or not _DIGIT.search(text):
        return text
    if not text.isascii():
        text = _ERA_YEAR.sub(_western_year, text).translate(_CHINESE_DIGITS)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    return text


def _western_year(match: re.Match[str]) -> str:
    return str(_ERAS[match[1]] + (1 if match[2] == "元" else int(match[2])))


# Dates in a stated pattern: that of `strptime`, with %q for a quarter.


def check_pattern(pattern: object) -> None:
    found = [each for each in _DIRECTIVE.findall(str(pattern)) if each != "%"]
    if not (isinstance(pattern, str) and _YEARS & set(found) and set(found) <= _KNOWN):
        raise JaxdiffError(
            f"time_format must be a strptime pattern with a year, such as '%d.%m.%Y' or '%Y-Q%q', "
            f"not {pattern!r}."
        )
    if len(set(found)) < len(found):
        raise JaxdiffError(f"time_format names a part of the date twice in {pattern!r}. Name each once.")


def parse_with(cell: object, pattern: str) -> DatedPeriod | None:
    """One cell's period, or None if it does not fit the pattern."""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
    parts = set(_DIRECTIVE.findall(pattern))
    if "q" in parts:
        for quarter, spelling in itertools.product(range(1, 5), ("{}", "0{}")):
            if year := parse_with(text, pattern.replace("%q", spelling.format(quarter))):
                return DatedPeriod(year.start.replace(month=3 * quarter - 2), 3)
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
        return DatedPeriod(stamp.replace(tzinfo=None), months, offset // dt.timedelta(minutes=1))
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
