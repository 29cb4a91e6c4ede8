"""Numbers as people type them: 20,000, 20 000, 1.5M, $20 or 1,5."""

import re
from decimal import Decimal
from typing import Any

from jaxdiff.errors import JaxdiffError

_MULTIPLES = {"": 1, "k": 10**3, "m": 10**6, "million": 10**6, "bn": 10**9, "billion": 10**9}
_NUMBER = re.compile(rf"([-+]?)[$€£¥]?([\d.,]*\d[.,]?)(e[-+]?\d{{1,2}})?({'|'.join(_MULTIPLES)})[$€£¥]?")
_COMMA_GROUPS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_POINT_GROUPS = re.compile(r"[1-9]\d{0,2}((\.\d{3})+,\d*|(\.\d{3}){2,})")
_PLAIN = re.compile(r"\d*[.,]?\d*")
_EXACT_WHOLE = 2**53


def number_in(text: Any, what: str) -> Any:
    """None if nothing was typed, and a whole number where it is one."""
    if text is None or not str(text).strip():
        return None
    if (value := _parsed(str(text))) is None:
        raise JaxdiffError(f"The {what} must be a number, such as 20,000 or 1.5M, not {text!r}.")
    return value


def future_in(text: Any, horizon: int) -> str:
    """A driver's future as the command spells it: a number, one for each period, or a change in words."""
    text = str(text or "").strip()
    parts = re.split(r"\s*;\s*|,\s+", text)
    by_comma = text.split(",")
    has_one_a_period = len(by_comma) == horizon and not any(re.match(r"0\d", part) for part in by_comma)
    if len(parts) == 1 and (_parsed(text) is None or has_one_a_period):
        parts = by_comma
    values = [_parsed(part) for part in parts]
    return text if None in values else ",".join(map(str, values))


def _parsed(text: str) -> int | float | None:
    if not (found := _NUMBER.fullmatch(re.sub(r"[\s_']", "", text.lower()).replace("−", "-"))):
        return None
    sign, digits, exponent, multiple = found.groups("")
    if _COMMA_GROUPS.fullmatch(digits):
        digits = digits.replace(",", "")
    elif _POINT_GROUPS.fullmatch(digits):
        digits = digits.replace(".", "")
    elif not _PLAIN.fullmatch(digits):
        return None
    value = float(Decimal(sign + digits.replace(",", ".") + exponent) * _MULTIPLES[multiple])
    return int(value) if value.is_integer() and abs(value) < _EXACT_WHOLE else value
