"""Numbers as people type them: separators, currency signs, suffixes and missing-value marks."""

import re

import numpy as np
import pandas as pd

from jaxdiff.data.journal import Journal
from jaxdiff.errors import Refusal
from jaxdiff.notes import Choice

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "nan", "nat", "null", "none", "nil", "missing", "no data", "n.d."]
    + ["#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#null!", "<na>", "\\n", "x", "?"]
    + ["-", "--", "---", "–", "—", ".", "..", "...", "…", ":", "*", "**"]
    + ["not available", "not applicable", "not reported", "no data reported", "withheld", "suppressed"]
    + ["confidential", "n/d", "k.a.", "(na)", "(d)", "(x)", "[x]", "[c]", "[z]", "[u]", "[w]"]
)
_EXPONENTS = {
    **dict.fromkeys(["k", "thousand", "tsd"], 3),
    **dict.fromkeys(["m", "mm", "mn", "mio", "mln", "million", "millions"], 6),
    **dict.fromkeys(["b", "bn", "mrd", "billion", "billions"], 9),
    **dict.fromkeys(["tn", "trillion"], 12),
}
_CURRENCY = r"(?:(?:us|r|a|c|hk|nz)?\$|[€£¥₹₦₩₽]|usd|eur|gbp|jpy|chf|cny|inr|cad|aud|kr\.?|zł)"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<below><)?\s*(?P<sign>[-+])?\s*{_CURRENCY}?\s*(?P<late_sign>-)?"
    r"(?P<digits>\d{1,3}(?:[ ']\d{3})+(?:[.,]\d+)?|[.,]?\d[\d.,]*)(?:e(?P<power>[-+]?\d{1,3}))?"
    rf"\s*(?:(?P<suffix>{'|'.join(_EXPONENTS)})\.?)?\s*(?:%|{_CURRENCY})?(?(open)\)|(?P<last_sign>-)?)"
    r"(?:\s*(?:\*+|†|\[\w{1,3}\]|\([a-z]\))| [epr])?"
)
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_PLAIN_TEXT = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "−": "-", "’": "'", "\u200b": None})
_PLAIN_TEXT |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
_ZEROS = (0x660, 0x6F0, 0x966, 0x9E6, 0xE50)  # of Arabic, Persian, Devanagari, Bengali and Thai digits
_PLAIN_TEXT |= {zero + digit: str(digit) for zero in _ZEROS for digit in range(10)}
_INFINITE = frozenset(["inf", "+inf", "-inf", "infinity", "-infinity"])
_MOST_MARKS = 8  # a column with more kinds of word than this is not one of numbers
_LONGEST = 64
_MANY_CELLS = 100_000


class Percentage(float):
    """A spreadsheet's number that is shown as a percentage. 45% is 45, as it is once saved as CSV."""

    @classmethod
    def of(cls, fraction: float) -> Percentage:
        return cls(f"{fraction * 100:.15g}")


class Uncomputed(str):
    """A spreadsheet's formula whose value was never stored, as when a script wrote the file."""

    def error(self, line: object, column: object) -> Refusal:
        return Refusal(
            f"Row {line} of column {column!r} holds the formula {str(self)!r}, but no value for it. Open "
            f"the file in a spreadsheet program and save it, so that the values are stored.",
            row=line,
            cell=self,
        )


def plain(cell: object) -> str:
    return "" if cell is None else str(cell).translate(_PLAIN_TEXT).strip().lower()


def is_missing(cell: object) -> bool:
    return plain(cell) in MISSING


def is_number(cell: object) -> bool:
    text = plain(cell)
    return _match(text) is not None or text in _INFINITE or isinstance(cell, Uncomputed)


def parse_numbers(
    cells: pd.Series, decimal: str | None, missing: tuple[str, ...], journal: Journal
) -> np.ndarray:
    """Read a column, with NaN for what is missing. Its index names the rows in messages.

    Without a `decimal` mark, the cells must show which it is.
    """
    values = None
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(float, na_value=np.nan)
    elif len(cells) > _MANY_CELLS and decimal != ",":
        values = _all_simple(cells)
    if values is None:
        values = _parsed_text(cells, decimal, missing, journal)
    # A mark such as -999 matches however the number is written.
    marks = [_value(match, decimal or ".") for mark in missing if (match := _match(plain(mark)))]
    return np.where(np.isin(values, marks), np.nan, values) if marks else values


def written_digits(cell: object) -> str | None:
    """The digits and marks of a number that is written as text."""
    match = _match(plain(cell)) if isinstance(cell, str) else None
    return match["digits"] if match else None


def _parsed_text(
    cells: pd.Series, decimal: str | None, missing: tuple[str, ...], journal: Journal
) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    values = np.full(len(distinct) + 1, np.nan)  # the extra slot is for code -1, a null
    marks = MISSING | set(map(plain, missing))
    written: dict[int, re.Match[str]] = {}
    unreadable = []

    def line_of(position: int) -> object:
        return cells.index[np.argmax(codes == position)]

    def refusal(position: int, problem: str, choices: list[Choice]) -> Refusal:
        line = line_of(position)
        cell = distinct[position]
        return Refusal(f"Row {line} of column {cells.name!r} holds {cell!r}, {problem}", choices, line, cell)

    for position, cell in enumerate(distinct):
        text = plain(cell)
        if isinstance(cell, Uncomputed):
            raise cell.error(line_of(position), cells.name)
        if text in marks:
            continue
        if isinstance(cell, int | float) or text in _INFINITE:
            values[position] = float(cell)
        elif match := _match(text):
            written[position] = match
        else:
            unreadable.append(position)
    if unreadable:
        more_marks = [*missing, *(str(distinct[position]) for position in unreadable)]
        choices = [{"missing": more_marks}] if len(unreadable) <= _MOST_MARKS else []
        raise refusal(
            unreadable[0], "which is not a number. Correct it, or say that it means no value.", choices
        )

    mark = decimal or evident_decimal([match["digits"] for match in written.values()])
    for position, match in written.items():
        if mark is None and not match["digits"].isdigit():
            raise refusal(
                position, "which could have decimals or thousands.", [{"decimal": each} for each in ".,"]
            )
        values[position] = _value(match, mark or ".")
        if np.isnan(values[position]):
            remedies: list[Choice] = [
                {"decimal": _OTHER[mark or "."]},
                {"missing": [*missing, distinct[position]]},
            ]
            raise refusal(position, f"which does not fit {mark!r} as the decimal mark.", remedies)
    if any(match["below"] for match in written.values()):
        journal.note("Read values such as '<1' as half of their bound.")
    return values[codes]


def _all_simple(cells: pd.Series) -> np.ndarray | None:
    """A long column at Arrow's speed, if every cell is empty or a number as programs write them."""
    import pyarrow
    from pyarrow import compute

    try:
        text = pyarrow.array(cells, pyarrow.large_string())
        values = compute.cast(compute.if_else(compute.equal(text, ""), None, text), pyarrow.float64())
    except pyarrow.ArrowInvalid, pyarrow.ArrowTypeError:
        return None
    return np.asarray(values.to_numpy(zero_copy_only=False))


def _match(text: str) -> re.Match[str] | None:
    match = _NUMBER.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None or match["digits"].isdigit():
        return match
    return match if _digits(match["digits"], ".") or _digits(match["digits"], ",") else None


def _digits(text: str, decimal: str) -> str | None:
    """The digits in Python's spelling, or None if they cannot be read with this decimal mark."""
    whole, _, fraction = text.replace(" ", "").replace("'", "").partition(decimal)
    group = _OTHER[decimal]
    if (fraction and not fraction.isdigit()) or (group in whole and not _GROUPED[group].fullmatch(whole)):
        return None
    return f"{whole.replace(group, '') or 0}.{fraction}"


def _value(match: re.Match[str], decimal: str) -> float:
    digits = _digits(match["digits"], decimal)
    if digits is None:
        return np.nan
    # Scaling in the text keeps 1.2M exactly equal to 1200000.
    value = float(f"{digits}e{int(match['power'] or 0) + _EXPONENTS.get(match['suffix'], 0)}")
    negative = match["open"] or "-" in (match["sign"], match["late_sign"], match["last_sign"])
    return (-value if negative else value) / (2 if match["below"] else 1)


def evident_decimal(numbers: list[str]) -> str | None:
    """The decimal mark that most cells prove; None if some depend on it and none proves it."""
    votes = {".": 0, ",": 0}
    depends = False
    for digits in numbers:
        if "." in digits or "," in digits:
            depends = True
            possible = [mark for mark in ".," if _digits(digits, mark)]
            if len(possible) == 1 or " " in digits or "'" in digits:
                votes[possible[0] if len(possible) == 1 else "." if "." in digits else ","] += 1
    if depends and not any(votes.values()):
        return None
    return max(votes, key=votes.__getitem__)
