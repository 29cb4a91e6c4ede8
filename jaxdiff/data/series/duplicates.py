"""Rows of one series that share a time."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.container import Data
from jaxdiff.data.guesses.scores import CLEAR, score_columns
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.tidy.columns import contents, is_blank
from jaxdiff.data.tidy.notation import Notation
from jaxdiff.data.tidy.rows import Rows
from jaxdiff.errors import Choice, Refusal, listing

_MOST_TIES = 0.4  # of the rows of one running total
_MOST_COLUMNS_NAMED = 3
_LEAST_ROWS_A_LABEL = 2


def without_ties(rows: Rows, journal: Journal) -> Rows:
    """In a running total, events at the same time leave the last and largest value."""
    table = pd.DataFrame({"series": rows.series, "time": rows.times.values, "value": rows.values[:, 0]})
    if not table.duplicated(["series", "time"]).any():
        return rows
    table = table.dropna().sort_values(["series", "time", "value"])
    tied = table.duplicated(["series", "time"], keep="last")
    # Two series in one column would tie at most times, and would not rise throughout.
    if not tied.any() or tied.mean() > _MOST_TIES or (table.groupby("series").value.diff() < 0).any():
        return rows
    journal.note(f"Kept the last running total at each of {tied.sum():,} repeated time(s).")
    return rows.kept(~np.isin(np.arange(len(rows.values)), table.index[tied]))


def with_duplicates_refused(data: Data, others: pd.DataFrame, rows: Rows, recipe: Recipe) -> Data:
    """A series that repeats a time gets a fault. `others` are the columns that might tell its rows apart."""
    repeated = np.diff(data.times, axis=1) == 0
    faulty = np.flatnonzero(repeated.any(axis=1))
    if not len(faulty):
        return data
    rows = rows.kept(rows.has_value)
    numbers = data.clock.numbers(rows.times.values)
    is_level = recipe.kind == "active" and not data.kind_is_guessed
    labels, are_series = _what_separates(others.iloc[rows.places], [rows.series, numbers], is_level)
    choices = _ways_out(labels, are_series, data, recipe)
    advice = "Keep one row a period, or add up the rows of each with --every."
    if are_series:
        differences = [
            f"{name!r} ({listing(values, 6)}): keep one with --where '{name}={values[0]}', "
            f"or add --by '{name}'"
            for name, values in labels.items()
        ]
        advice = f"The rows differ in {'; and in '.join(differences)}."
    faults = data.faults.copy()
    for series in faulty:
        when = data.clock.text_at(data.times[series, repeated[series].argmax()])
        faults[series] = f"The time {when} is a duplicate. {advice}"
    if len(faulty) < len(data):
        return replace(data, faults=faults)
    twins = np.flatnonzero((rows.series == 0) & (numbers == data.times[0, repeated[0].argmax()]))
    prefix = f"No series can be used. {data.names[0]}: " if len(data) > 1 else ""
    raise Refusal(prefix + faults[0], choices, others.index[rows.places[twins[1]]])


def _what_separates(
    others: pd.DataFrame, keys: list[np.ndarray], with_ids: bool
) -> tuple[dict[Hashable, np.ndarray], bool]:
    """The labels in which rows of one time differ, with their values; and whether that is all rows."""
    held = contents(others, Notation())
    scores = score_columns(others, held)
    groups = others.groupby(keys)
    labels: dict[Hashable, np.ndarray] = {}
    for name in others:
        own = scores[name]
        if (own.identifier >= CLEAR and not with_ids) or own.outcome or own.driver or held[name] == "date":
            continue
        values = others[name][~is_blank(others[name])].unique()
        is_label = 0 < len(values) <= len(others) / _LEAST_ROWS_A_LABEL
        if is_label and len(labels) < _MOST_COLUMNS_NAMED and groups[name].nunique(dropna=False).max() > 1:
            labels[name] = values
    return labels, bool(labels) and others.groupby([*keys, *labels], dropna=False).size().max() == 1


def _ways_out(
    labels: dict[Hashable, np.ndarray], are_series: bool, data: Data, recipe: Recipe
) -> list[Choice]:
    apart: list[Choice] = []
    for name, values in islice(labels.items(), 1):
        apart = [{"by": [*recipe.name_columns, name]}, {"where": {**(recipe.where or {}), name: values[0]}}]
    # Each customer's level is no sale, and must not be added up over time.
    if not data.unit or (are_series and recipe.kind == "active" and not data.kind_is_guessed):
        return apart
    summing = {} if recipe.kind == "new" and not data.kind_is_guessed else {"kind": "new"}
    if data.unit not in ("hour", "day"):
        added_up = [{"every": data.unit} | summing]
        return apart + added_up if are_series else added_up + apart
    monthly, weekly, daily = ({"every": period} | summing for period in ("month", "week", "day"))
    if are_series and len(labels) == 1:
        return [*apart, daily]
    # The rows are single events.
    added_up = [monthly, weekly, *(monthly | each for each in apart[:1]), daily]
    if not summing or any(map(vocabulary.names_amount, recipe.value_columns)):
        return added_up
    return [{"value": None, "count": True, "every": "month"}, *added_up]
