"""A last row that adds up the others."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout.table import Table
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.tidy.numbers import is_missing, is_number, plain
from jaxdiff.data.tidy.rows import time_cells

TOTAL_TOLERANCE = 0.01


def without_closing_total(table: Table, recipe: Recipe, journal: Journal) -> Table:
    frame = table.frame
    if not _closes_with_a_total(frame, time_cells(frame, recipe, Journal()), recipe.value_columns):
        return table
    journal.note(f"Skipped row {frame.index[-1]}, a closing total.")
    return replace(table, frame=frame.iloc[:-1])


def _closes_with_a_total(frame: pd.DataFrame, times: pd.Series, value_columns: list[Hashable]) -> bool:
    """A last row without a time is a total if it says so, or if it is too large to be one more value."""
    time = times.iloc[-1]
    has_no_time = is_missing(time) or "total" in plain(time) or vocabulary.TOTAL.fullmatch(plain(time))
    if len(frame) < 3 or not has_no_time:
        return False
    if any(vocabulary.TOTAL.fullmatch(plain(cell)) for cell in frame.iloc[-1]):
        return True
    if not value_columns or not is_number(frame[value_columns[0]].iloc[-1]):
        return False
    text = frame[value_columns[0]].astype(str)
    digits = text.str.replace(r"[, '](?=\d{3}\b)", "", regex=True).str.replace(",", ".")
    sizes = pd.to_numeric(digits.str.extract(r"([\d.]+)")[0], errors="coerce")
    last = sizes.iloc[-1]
    others = sizes.iloc[:-1]
    with_thousands = last * 1000 if "." in digits.iloc[-1] else last
    return bool(
        last > others.max() + others.median() or np.isclose(with_thousands, others.sum(), TOTAL_TOLERANCE)
    )
