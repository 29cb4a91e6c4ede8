"""Whether values are cumulative adopters, new adopters or active users."""

from dataclasses import replace

import numpy as np

from jaxdiff.data import vocabulary
from jaxdiff.data.container import KINDS
from jaxdiff.data.dates.labels import looks_like_date
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout.table import Table
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.series.assemble import pad
from jaxdiff.data.tidy.measures import label_of, percentages
from jaxdiff.data.tidy.rows import Rows
from jaxdiff.data.vocabulary import word_set, words
from jaxdiff.errors import Refusal

_MONEY = word_set("revenue revenues income turnover bookings umsatz ingresos fatturato omzet")
# The first match wins, so "new subscribers" is a flow and "cumulative sales" is a total.
_CLUES = (
    ("cumulative", vocabulary.RUNNING),
    ("active", word_set("active mau dau wau")),
    ("new", word_set("new neue nuevos nouveaux nuovi additions adds gained")),
    ("cumulative", word_set("adopters")),
    ("new", word_set("sales sold units shipments adoptions downloads signups installs purchases orders")),
    ("new", word_set("ventas ventes vendite vendas verkäufe absatz verkoop quantity qty") | _MONEY),
    ("active", word_set("nutzer abonnenten abonados usuarios abonnés utilisateurs utenti gebruikers")),
    ("active", word_set("users subscribers subscriptions customers members players households")),
    ("active", word_set("penetration people share pct percent percentage %")),
)
_MEANINGS = (
    "cumulative is a running total, new is sales or sign-ups in each period, and active is current users"
)
_ROWS_TO_JUDGE_A_KIND = 20_000
_MANY_RISES = 3
_LEAST_CHANGES = 3
_SHOWN = 60  # characters of a header
_NOISE_IN_A_TOTAL = 0.1  # a running total ends no further below its top than this share


def propose_kind(table: Table, rows: Rows, recipe: Recipe, journal: Journal) -> Recipe:
    """From the header or the title, or else from the series' shape."""
    if recipe.kind is not None or recipe.observes_both:
        return recipe
    if recipe.count:
        return replace(recipe, kind="new")
    some = rows.kept(np.arange(min(len(rows.values), _ROWS_TO_JUDGE_A_KIND)))
    values = _in_order(some)
    changes = np.diff(values)
    enough = np.isfinite(changes).sum() >= _LEAST_CHANGES
    never_falls = bool(enough and not (changes < 0).any())
    percent = percentages(table, some.without_unused_names(), recipe).all()

    def taken(kind: str, reason: str) -> Recipe:
        journal.note(f"Took the values as {kind}, {reason} (--kind overrides).")
        return replace(recipe, kind=kind)

    names = " ".join(map(str, recipe.value_columns))
    headings = " ".join(map(table.heading, recipe.value_columns))
    for text in (names, headings, label_of(table, recipe), table.title):
        found = words(text)
        kind = next((kind for kind, clues in _CLUES if found & clues), None)
        if kind == "new" and percent:
            break
        if (
            kind == "new"
            and never_falls
            and "total" in found
            and not (found & _MONEY and _starts_high(values))
        ):
            choices = [{"kind": "cumulative"}, {"kind": "new"}]
            raise Refusal(f"{text[:_SHOWN]!r} could be a running total or each period's total.", choices)
        if kind:
            return taken(kind, f"from {text.splitlines()[0][:_SHOWN]!r}")
    if percent:
        # A percentage is a level, whatever the header says it is a percentage of.
        return taken("cumulative" if never_falls else "active", "because they are percentages")
    if enough and not (changes > 0).any() and len(rows.names) > 1 and all(map(looks_like_date, rows.names)):
        return taken("active", "because they are cohorts that only shrink")
    if never_falls:
        journal.doubt(
            "Took the values as cumulative, because they never fall. They may be sales, or current users.",
            {"kind": "new"},
            {"kind": "active"},
        )
        return replace(recipe, kind="cumulative")
    falls = np.nansum(changes, axis=1) + values[:, 0] < (1 - _NOISE_IN_A_TOTAL) * np.fmax.reduce(
        values, axis=1
    )
    choices = [{"kind": kind} for kind in (KINDS[1:] if falls.mean() > 0.5 else KINDS)]
    raise Refusal(f"Neither the header nor the shape says what the values count: {_MEANINGS}.", choices)


def _in_order(rows: Rows) -> np.ndarray:
    """The values as series x points, to judge their shape by."""
    known = np.flatnonzero(~np.isnan(rows.values[:, -1]))
    times = rows.times.values[known].astype(float)
    values = rows.values[known, -1:]
    order = np.lexsort((values[:, 0], times))
    series = rows.series[known][order]
    return pad(series, series.max(initial=0) + 1, times[order], values[order])[1][..., 0]


def _starts_high(values: np.ndarray) -> bool:
    """A running total starts with one period's takings, which are about as large as its later rises."""
    return bool(np.nanmedian(values[:, 0]) > _MANY_RISES * np.nanmedian(np.diff(values)))
