"""Numbers as people type them: separators, currency signs, suffixes and missing-value marks."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxdiff.errors import AmbiguityError, JaxdiffError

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
# A thousandfold jump between neighbours is 6.9 on the log scale; real series rarely jump by 4.
_CLEAR_JUMP = 4.0
_LONGEST = 64
_MANY_CELLS = 100_000


@dataclass(frozen=True)
class NumberStyle:
    """`decimal` is the user's choice; `usual` is what the file's form suggests, if anything."""

    decimal: str | None = None
    usual: str | None = "."


class Uncomputed(str):
    """A spreadsheet's formula whose value was never stored, as when a script wrote the file."""

    def error(self, line: object, column: object) -> JaxdiffError:
        return JaxdiffError(
            f"Row {line} of column {column!r} holds the formula {str(self)!r}, but no value for it. Open "
            f"the file in a spreadsheet program and save it, so that the values are stored."
        )


def plain(cell: object) -> str:
    return "" if cell is None else str(cell).translate(_PLAIN_TEXT).strip().lower()


def is_missing(cell: object) -> bool:
    return plain(cell) in MISSING


def is_number(cell: object) -> bool:
    text = plain(cell)
    return _match(text) is not None or text in _INFINITE or isinstance(cell, Uncomputed)


def parse_numbers(cells: pd.Series, style: NumberStyle, notes: list[str]) -> np.ndarray:
    """Read a column, with NaN for what is missing. Its index names the rows in messages."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan)
    if (
        len(cells) > _MANY_CELLS
        and (style.decimal or style.usual) == "."
        and (simple := _all_simple(cells)) is not None
    ):
        return simple
    codes, distinct = pd.factorize(cells)
    known = np.full(len(distinct) + 1, np.nan)  # the extra slot is for code -1, a null
    found: dict[int, re.Match[str]] = {}

    def refuse(position: int, problem: str) -> JaxdiffError:
        line = cells.index[np.argmax(codes == position)]
        return JaxdiffError(f"Row {line} of column {cells.name!r} holds {distinct[position]!r}, {problem}")

    for position, cell in enumerate(distinct):
        text = plain(cell)
        if isinstance(cell, Uncomputed):
            raise cell.error(cells.index[np.argmax(codes == position)], cells.name)
        if isinstance(cell, int | float) or text in _INFINITE:
            known[position] = float(cell)
        elif text not in MISSING:
            if not (match := _match(text)):
                raise refuse(position, "which is not a number. Correct it, or leave the cell empty.")
            found[position] = match

    def reading(decimal: str) -> np.ndarray:
        values = known.copy()
        values[list(found)] = [_value(match, decimal) for match in found.values()]
        return values

    decimal = style.decimal or _marked_decimal([match["digits"] for match in found.values()])
    unclear = [position for position, match in found.items() if not match["digits"].isdigit()]
    if decimal is None:
        mark = found[unclear[0]]["digits"].strip("0123456789")[0]
        decimal = _likelier_decimal(mark, reading(mark)[codes], reading(_OTHER[mark])[codes], style)
        if decimal is None:
            example = next(position for position in unclear if mark in found[position]["digits"])
            doubt = refuse(example, f"where {mark!r} could mark decimals or thousands.")
            raise AmbiguityError(str(doubt), [{"decimal": each} for each in ".,"])
    values = reading(decimal)
    for position in unclear:
        if np.isnan(values[position]):
            raise refuse(
                position,
                f"which does not fit {decimal!r} as the decimal mark. Correct it, or set --decimal.",
            )
    if decimal == ",":
        notes.append("Read commas as decimal marks (--decimal overrides).")
    if any(match["below"] for match in found.values()):
        notes.append("Read values such as '<1' as half of their bound.")
    return values[codes]


def _all_simple(cells: pd.Series) -> np.ndarray | None:
    """A long column at Arrow's speed, if every cell is empty or a number as programs write them."""
    import pyarrow
    from pyarrow import compute

    try:
        text = pyarrow.array(cells, pyarrow.large_string())
        values = compute.cast(compute.if_else(compute.equal(text, ""), None, text), pyarrow.float64())
    except (pyarrow.ArrowInvalid, pyarrow.ArrowTypeError):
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


def _marked_decimal(numbers: list[str]) -> str | None:
    """The decimal mark that most cells prove; None if some depend on it and none proves it."""
    votes, depends = {".": 0, ",": 0}, False
    for digits in numbers:
        if "." in digits or "," in digits:
            depends = True
            possible = [mark for mark in ".," if _digits(digits, mark)]
            if len(possible) == 1 or " " in digits or "'" in digits:
                votes[possible[0] if len(possible) == 1 else "." if "." in digits else ","] += 1
    if depends and not any(votes.values()):
        return None
    return max(votes, key=votes.__getitem__)


def _likelier_decimal(
    mark: str, as_decimal: np.ndarray, as_group: np.ndarray, style: NumberStyle
) -> str | None:
    """Settle 1,234 by its neighbours: after 950 it is a thousand and more."""

    def roughness(values: np.ndarray) -> float:
        return float(np.abs(np.diff(np.log(values[np.isfinite(values) & (values > 0)]))).sum())

    groups_are_smoother = roughness(as_decimal) - roughness(as_group) > _CLEAR_JUMP
    if mark == style.usual:
        return None if groups_are_smoother else mark
    return _OTHER[mark] if groups_are_smoother else None
