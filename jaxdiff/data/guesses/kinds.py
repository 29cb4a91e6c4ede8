"""What the numbers count: the values' kind, what an absent row means, and which covariates add up."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.checks import are_even
from jaxdiff.data.container import KINDS
from jaxdiff.data.coverage import SAME_GAP
from jaxdiff.data.date_labels import looks_like_date
from jaxdiff.data.gathering import adds_up
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.series import pad
from jaxdiff.data.table import Table
from jaxdiff.data.tidy import Rows, label_of, percentages
from jaxdiff.data.vocabulary import word_set, words
from jaxdiff.errors import Refusal
from jaxdiff.notes import Choice, Note

_MONEY = word_set("revenue revenues income turnover bookings umsatz ingresos fatturato omzet")
# The first match wins, so "new subscribers" is a flow and "cumulative sales" is a total.
_CLUES = (
    ("cumulative", vocabulary.RUNNING),
    ("active", word_set("active mau dau wau")),
    ("new", word_set("new neue nuevos nouveaux nuovi additions adds gained acquired churned lost")),
    ("cumulative", word_set("adopters")),
    ("new", word_set("sales sold units shipments adoptions downloads signups installs purchases orders")),
    ("new", word_set("ventas ventes vendite vendas verkäufe absatz verkoop quantity qty") | _MONEY),
    ("active", word_set("nutzer abonnenten abonados usuarios abonnés utilisateurs utenti gebruikers")),
    ("active", word_set("users subscribers subscriptions customers members players households headcount")),
    ("active", word_set("penetration people share pct percent percentage %")),
)
_NEW_PLACES = re.compile(
    r"new[ _-]?(york|zealand|jersey|mexico|south|hampshire|caledonia|guinea|orleans|delhi|brunswick|england)",
    re.IGNORECASE,
)
_MEANINGS = (
    "cumulative is a running total, new is sales or sign-ups in each period, and active is current users"
)
_ROWS_TO_JUDGE_A_KIND = 20_000
_MANY_RISES = 3
_LEAST_CHANGES = 3
_SHOWN = 60  # characters of a header
# The median second difference over the level. It is less in most real families of users, and more in sales.
_SMOOTH_LEVEL = 0.08
_IN_WORDS = {"new": "new (each period's own)", "active": "active (a level at each time)"}

_ROWS_TO_TELL_A_LOG = 50_000

# Of the mean. Spending is turned up and down by more than this, and a price or an income seldom is.
_LEAST_SWING = 0.35


def propose_kind(table: Table, rows: Rows, recipe: Recipe, journal: Journal) -> Recipe:
    """From the header or the title, or else from the file's name and the series' shape."""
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
        journal.note(Note(f"Took the values as {kind}, {reason}.", "kind", kind="assumption"))
        return replace(recipe, kind=kind)

    names = " ".join(map(str, recipe.value_columns))
    headings = " ".join(map(table.heading, recipe.value_columns))
    for text in (names, headings, label_of(table, recipe), table.title):
        found = words(text)
        kind = _kind_named_in(text)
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
            if text == names:
                text = next(
                    (str(name) for name in recipe.value_columns if _kind_named_in(str(name)) == kind), text
                )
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
    return _likelier_kind(some, values, recipe, journal)


def _likelier_kind(rows: Rows, values: np.ndarray, recipe: Recipe, journal: Journal) -> Recipe:
    """For values that rise and fall, under a header that says nothing."""
    # In "active_campaign_signups.csv" it is the end that says what is counted.
    last_words = " ".join(re.findall(r"[^\W\d_]+", Path(journal.file_name).stem)[-2:])
    clues = {
        "their header": "active" if all(map(vocabulary.names_level, recipe.value_columns)) else None,
        "the file's name": _kind_named_in(last_words) or _kind_named_in(journal.file_name),
        "their shape": _kind_by_shape(values),
    }
    reason, kind = next((reason, kind) for reason, kind in clues.items() if kind in _IN_WORDS)
    is_short = np.isfinite(np.diff(values)).sum() < _LEAST_CHANGES
    choices: list[Choice] = [{"kind": each} for each in sorted(KINDS, key=lambda each: each != kind)]
    if (np.diff(values) < 0).any():
        choices.remove({"kind": "cumulative"})
    if kind == "new" and not recipe.gathers and _are_events(rows):
        gathered: list[Choice] = [{"every": period, "kind": "new"} for period in ("month", "week")]
        if not any(map(vocabulary.names_amount, recipe.value_columns)):
            gathered.insert(0, {"value": None, "count": True, "every": "month"})
        raise Refusal(
            "The times are uneven, so each row may be a single event and not a period's total.",
            [*gathered, *choices],
        )
    # Gathering adds up sales and keeps a level's last value, so there the kind changes every number.
    if is_short or recipe.gathers:
        raise Refusal(f"Neither the header nor the shape says what the values count: {_MEANINGS}.", choices)
    journal.note(Note(f"Took the values as {_IN_WORDS[kind]}, by {reason}.", "kind", kind="assumption"))
    journal.kind_is_guessed = True
    return replace(recipe, kind=kind)


def _are_events(rows: Rows) -> bool:
    if not rows.times.dated or rows.times.unit not in (None, "hour", "day"):
        return False
    gaps = np.diff(np.unique(rows.times.local)).astype(float)
    return len(gaps) > _LEAST_CHANGES and not are_even(gaps)


def _kind_named_in(text: str) -> str | None:
    found = words(_NEW_PLACES.sub(" ", text))
    return next((kind for kind, clues in _CLUES if found & clues), None)


def _kind_by_shape(values: np.ndarray) -> str:
    """Users come and go slowly, so their number bends less from one period to the next than sales do."""
    levels = values[:, 1:-1]
    bends = np.abs(np.diff(values, 2))[levels > 0] / levels[levels > 0]
    bends = bends[np.isfinite(bends)]
    return "new" if (values < 0).any() or not len(bends) or np.median(bends) > _SMOOTH_LEVEL else "active"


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


# Whether a period without rows had nothing in it, or is not known.


def propose_absent(rows: Rows, recipe: Recipe) -> Recipe:
    if recipe.absent is not None or not (recipe.gathers and adds_up(recipe)):
        return recipe
    return replace(recipe, absent="zero" if recipe.count or _is_log(rows) else "missing")


def _is_log(rows: Rows) -> bool:
    """Whether rows are events, and not one measurement for each step of a calendar."""
    some = pd.DataFrame(
        {"series": rows.series[:_ROWS_TO_TELL_A_LOG], "time": rows.times.local[:_ROWS_TO_TELL_A_LOG]}
    )
    gaps = np.diff(np.unique(some.time)).astype(float)
    return bool(some.duplicated().any() or (len(gaps) and np.median(gaps) > SAME_GAP * gaps.min()))


# Which covariates are flows, such as spending. Those add up over a period, where a price is averaged.


def propose_flows(rows: Rows, recipe: Recipe) -> Recipe:
    if recipe.flows is not None or not recipe.covariate_columns:
        return recipe
    flows = [name for name in recipe.covariate_columns if _is_flow(rows.drivers[name], rows)]
    return replace(recipe, flows=flows or NO_COLUMN)


def _is_flow(column: pd.Series, rows: Rows) -> bool:
    if vocabulary.names_level(column.name) or column.dropna().isin([0, 1]).all():
        return False
    if vocabulary.words(column.name) & vocabulary.FLOW:
        return True
    if (column < 0).any() or column.max() <= 1:
        return False
    # From row to row, so that a long rise does not count.
    changes = column.groupby(rows.series).diff().abs()
    return bool((column == 0).any() or changes.mean() > _LEAST_SWING * column.mean())
