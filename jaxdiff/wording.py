"""Numbers and text for people to read."""

import math
import re


def number(value: float, digits: int = 4) -> str:
    """A number to `digits` significant figures, with M and bn in place of long runs of zeros."""
    if math.isnan(value):
        return ""
    if math.isinf(value) or abs(value) >= 1e15 or 0 < abs(value) < 1e-4:
        return f"{value:.{min(digits, 3)}g}"
    value = float(f"{value:.{digits}g}")
    for size, suffix in ((1e12, "tn"), (1e9, "bn"), (1e6, "M")):
        if abs(value) >= size:
            return f"{value / size:g}{suffix}"
    return f"{value + 0.0:,.{max(digits, 7)}g}"


def measure(label: str) -> str:
    """A column's name as words: active_users_millions is "active users (millions)"."""
    return re.sub(r" (?:in )?((?:usd )?(?:thousands|millions|billions))$", r" (\1)", label.replace("_", " "))


def printable(text: object) -> str:
    """Users' text without the control characters that a terminal would act on."""
    return "".join(char if char.isprintable() else " " for char in str(text))


def chance(share: float) -> str:
    """Paths cannot show that anything is certain."""
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"
