"""Rows of one series that share a time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.tidy.columns import is_blank
from jaxdiff.data.tidy.rows import Rows
from jaxdiff.errors import Choice, Refusal, listing

_MOST_TIES = 0.4  # of the rows of one running total
_MOST_COLUMNS_NAMED = 3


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
    advice, choices, are_series = _what_separates(others.iloc[rows.places], [rows.series, numbers], recipe)
    if rows.times.dated or data.unit:
        period = data.unit if data.unit != "hour" else "day"
        adding_up = {"every": period} if recipe.kind == "new" else {"every": period, "kind": "new"}
        # Where no one column tells the rows apart, they are more likely single events.
        choices.insert(len(choices) if are_series else 0, adding_up)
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
    others: pd.DataFrame, keys: list[np.ndarray], recipe: Recipe
) -> tuple[str, list[Choice], bool]:
    """Advice in words and as keywords, and whether the columns that it names tell all the rows apart."""
    groups = others.groupby(keys)
    differing = {
        name: others[name][~is_blank(others[name])].unique()
        for name in others
        if groups[name].nunique(dropna=False).max() > 1
    }
    labels = [name for name, values in differing.items() if len(values) <= len(others) / 2][
        :_MOST_COLUMNS_NAMED
    ]
    if not labels:
        return (
            "Keep one row a period, or add up the rows of each with --every, such as --every day.",
            [],
            False,
        )
    advice = [
        f"{name!r} ({listing(differing[name], 6)}): keep one with --where '{name}={differing[name][0]}', "
        f"or add --by '{name}'"
        for name in labels
    ]
    choices: list[Choice] = [
        {"by": [*recipe.name_columns, labels[0]]},
        {"where": {**(recipe.where or {}), labels[0]: differing[labels[0]][0]}},
    ]
    are_series = others.groupby([*keys, *labels], dropna=False).size().max() == 1
    return f"The rows differ in {'; and in '.join(advice)}.", choices, are_series
