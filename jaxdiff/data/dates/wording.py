"""The words around a date, in several languages and scripts, reduced to forms that `labels` knows."""

import re

from jaxdiff.data.tidy.numbers import plain

LONGEST_LABEL = 100  # longer text is no date, and could make the patterns slow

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


def _numbered(languages: tuple[str, ...]) -> dict[str, int]:
    return {
        name[:length]: number
        for names in languages
        for number, name in enumerate(names.split(), 1)
        for length in range(_SHORTEST_NAME, len(name) + 1)
        if name[:length] not in _JUNE_OR_JULY
    }


# Only these count beside a two-digit year, since "Gen 10" and "Set 12" are more often products than months.
COMMON_MONTHS = _numbered(_COMMON) | {"mrz": 3}
MONTH_NUMBERS = _numbered(_OTHERS) | {"mrt": 3, "aout": 8, "decembre": 12, "maerz": 3} | COMMON_MONTHS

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
    if len(text) > LONGEST_LABEL or _ALREADY_PLAIN.fullmatch(text) or not _DIGIT.search(text):
        return text
    if not text.isascii():
        text = _ERA_YEAR.sub(_western_year, text).translate(_CHINESE_DIGITS)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    return text


def _western_year(match: re.Match[str]) -> str:
    return str(_ERAS[match[1]] + (1 if match[2] == "元" else int(match[2])))
