"""Whether values are cumulative adopters, new adopters or active users."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxdiff.data.tidy.columns import words
from jaxdiff.errors import AmbiguityError, unknown, warn

KINDS = ("cumulative", "new", "active")
_MONEY = {"revenue", "revenues", "income", "turnover", "bookings", "umsatz", "ingresos", "fatturato", "omzet"}
# The first match wins, so "new subscribers" is a flow and "cumulative sales" is a total.
_CLUES = (
    (
        "cumulative",
        {
            "kumuliert",
            "acumulado",
            "acumuladas",
            "cumulé",
            "cumulées",
            "cumulative",
            "cumulated",
            "cum",
            "running",
            "accumulated",
            "lifetime",
        },
    ),
    ("active", {"active", "mau", "dau", "wau"}),
    ("new", {"neue", "nuevos", "nouveaux", "nuovi", "new", "additions", "adds"}),
    ("cumulative", {"adopters"}),
    (
        "new",
        {"sales", "sold", "units", "shipments", "adoptions", "downloads", "signups", "installs", "purchases"},
    ),
    (
        "new",
        {
            "ventas",
            "ventes",
            "vendite",
            "vendas",
            "verkäufe",
            "absatz",
            "verkoop",
            "orders",
            "quantity",
            "qty",
        },
    ),
    ("new", _MONEY),
    (
        "active",
        {"nutzer", "abonnenten", "abonados", "usuarios", "abonnés", "utilisateurs", "utenti", "gebruikers"},
    ),
    ("active", {"users", "subscribers", "subscriptions", "customers", "members", "players", "households"}),
    ("active", {"penetration", "people", "share", "pct", "percent", "percentage", "%"}),
)
PERCENT_WORDS = {"%", "pct", "percent", "percentage", "share", "prozent", "porcentaje", "pourcentage"}
_NOT_A_PART = {"price", "growth", "change", "yoy", "earnings"}
_UNIT_HEADERS = {"unit", "units", "einheit", "unidad", "unité"}
_SAMPLE = 200
_MANY_RISES = 3
_MEANINGS = (
    "cumulative is a running total, new is sales or sign-ups in each period, and active is current users"
)
_RISES_TO_LEVEL_OFF = 7  # among fewer, two small ones may be chance


def check_kind(kind: str) -> str:
    if str(kind).lower() not in KINDS:
        raise unknown("kind", kind, KINDS)
    return kind.lower()


def infer_kind(texts: list[str], values: np.ndarray, percent: bool, notes: list[str]) -> str:
    """Infer from the header or title in `texts`, checked against the series' shape; or else from that alone.

    `values` are series x points, in order of time.
    """
    changes = np.diff(values)
    never_falls = not (changes < 0).any() and np.isfinite(changes).sum() >= 3
    for text in texts:
        found, source = words(text), repr(text.splitlines()[0][:60]) if text else ""
        kind = next((kind for kind, clues in _CLUES if found & clues), None)
        if kind == "new" and percent:
            break
        if (
            kind == "new"
            and never_falls
            and "total" in found
            and not (found & _MONEY and _starts_high(values))
        ):
            raise AmbiguityError(
                f"{text!r} could be a running total or each period's total.", _choices("cumulative", "new")
            )
        if kind:
            notes.append(f"Took the values as {kind}, from {source} (--kind overrides).")
            if kind == "new" and never_falls and _levels_off(changes):
                warn(
                    f"{source} reads as each period's, but it rises and levels off like a running total. If "
                    f"it is one, use --kind cumulative."
                )
            return kind
    if percent:
        # A percentage is a level, whatever the header says it is a percentage of.
        kind = "cumulative" if never_falls else "active"
        notes.append(f"Took the values as {kind}, because they are percentages (--kind overrides).")
        return kind
    if not never_falls:
        raise AmbiguityError(
            f"Neither the header nor the shape says what the values count: {_MEANINGS}.", _choices(*KINDS)
        )
    notes.append("Took the values as cumulative, because they never fall (--kind overrides).")
    warn(notes[-1])
    return "cumulative"


def _choices(*kinds: str) -> list[dict[str, str]]:
    return [{"kind": kind} for kind in kinds]


def _starts_high(values: np.ndarray) -> bool:
    """A running total starts with one period's takings, which are about as large as its later rises."""
    return bool(np.nanmedian(values[:, 0]) > _MANY_RISES * np.nanmedian(np.diff(values)))


def _levels_off(changes: np.ndarray) -> bool:
    rises = changes[0][~np.isnan(changes[0])]
    return len(rises) >= _RISES_TO_LEVEL_OFF and rises[-2:].max() < rises.max() / _MANY_RISES


def are_percentages(texts: list[str], frame: pd.DataFrame, values: list[Hashable]) -> bool:
    """By the header or title in `texts`, by a column that names the unit, or by % signs in the cells."""
    units = [frame[name].dropna().unique() for name in frame.columns if words(name) & _UNIT_HEADERS]
    texts = [*texts, *(str(unit[0]) for unit in units if len(unit) == 1)]
    cells = (cell for name in values for cell in frame[name].iloc[:_SAMPLE])
    named = any(words(text) & PERCENT_WORDS and not words(text) & _NOT_A_PART for text in texts)
    return named or any(isinstance(cell, str) and cell.endswith("%") for cell in cells)
