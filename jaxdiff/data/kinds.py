"""Whether values are cumulative adopters, new adopters or active users."""

import numpy as np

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
