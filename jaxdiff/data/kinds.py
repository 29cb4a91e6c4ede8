"""Whether values are cumulative adopters, new adopters or active users."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxdiff.data.columns import words
from jaxdiff.errors import JaxdiffError, unknown, warn

KINDS = ("cumulative", "new", "active")
# The first match wins, so "new subscribers" is a flow and "cumulative sales" is a total.
_CLUES = (
    ("cumulative", {"cumulative", "cumulated", "cum", "accumulated", "lifetime"}),
    ("active", {"active", "mau", "dau", "wau"}),
    ("new", {"new", "additions", "adds"}),
    ("cumulative", {"adopters"}),
    (
        "new",
        {"sales", "sold", "units", "shipments", "adoptions", "downloads", "signups", "installs", "purchases"},
    ),
    ("active", {"users", "subscribers", "subscriptions", "customers", "members", "players", "households"}),
    ("active", {"penetration", "people", "share", "pct", "percent", "percentage", "%"}),
)
PERCENT_WORDS = {"%", "pct", "percent", "percentage", "share", "prozent", "porcentaje", "pourcentage"}
_NOT_A_PART = {"price", "growth", "change", "yoy", "earnings"}
_UNIT_HEADERS = {"unit", "units", "einheit", "unidad", "unité"}
_SAMPLE = 200
_CHOICES = (
    "Say which with --kind (kind= in Python): cumulative for a running total, new for sales or sign-ups in "
    "each period, active for current users."
)


def check_kind(kind: str) -> str:
    if str(kind).lower() not in KINDS:
        raise unknown("kind", kind, KINDS)
    return kind.lower()


def infer_kind(texts: list[str], values: np.ndarray, notes: list[str]) -> str:
    """Infer from the header or title in `texts`, and failing that from the series' shape."""
    changes = np.diff(values, axis=-1)
    never_falls = not (changes < 0).any() and np.isfinite(changes).sum() >= 3
    for text in texts:
        found = words(text)
        kind = next((kind for kind, clues in _CLUES if found & clues), None)
        if kind == "new" and "total" in found and never_falls:
            raise JaxdiffError(f"{text!r} could be a running total or each period's total. {_CHOICES}")
        if kind:
            notes.append(f"Took the values as {kind}, from {text.splitlines()[0][:60]!r} (--kind overrides).")
            return kind
    if not never_falls:
        raise JaxdiffError(f"Neither the header nor the shape says what the values count. {_CHOICES}")
    notes.append("Took the values as cumulative, because they never fall (--kind overrides).")
    warn(notes[-1])
    return "cumulative"


def are_percentages(texts: list[str], frame: pd.DataFrame, values: list[Hashable]) -> bool:
    """By the header or title in `texts`, by a column that names the unit, or by % signs in the cells."""
    units = [frame[name].dropna().unique() for name in frame.columns if words(name) & _UNIT_HEADERS]
    texts = [*texts, *(str(unit[0]) for unit in units if len(unit) == 1)]
    cells = (cell for name in values for cell in frame[name].iloc[:_SAMPLE])
    named = any(words(text) & PERCENT_WORDS and not words(text) & _NOT_A_PART for text in texts)
    return named or any(isinstance(cell, str) and cell.endswith("%") for cell in cells)
