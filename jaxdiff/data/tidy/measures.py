"""What the values measure, as far as the table says: a label, and which series are percentages."""

import textwrap

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.layout.table import Table
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.tidy.numbers import Percentage
from jaxdiff.data.tidy.rows import Rows
from jaxdiff.data.vocabulary import words

_UNIT_HEADERS = {"unit", "units", "uom", "einheit", "unidad", "unité"}
_LONGEST_LABEL = 80
_CELLS_LOOKED_AT = 200


def label_of(table: Table, recipe: Recipe) -> str:
    """For axis labels."""
    columns = recipe.value_columns
    if not columns:
        return "count"
    header = str(columns[-1]) if recipe.observes_both or len(columns) == 1 else "value"
    if header != "value" and not header.isdigit():
        return header
    for name, cells in table.frame.items():
        if words(name) & vocabulary.WHAT_IS_MEASURED and cells.nunique() == 1:
            return str(cells.iloc[0])
    if header.isdigit() and table.title:
        return textwrap.shorten(table.title.split("\n")[0], _LONGEST_LABEL, placeholder="…")
    return "value"


def percentages(table: Table, rows: Rows, recipe: Recipe) -> np.ndarray:
    """For each series, by its header, its unit or its cells. Where those single out none, by the title."""
    found = np.zeros(len(rows.names), bool)
    columns = recipe.value_columns
    if not columns:
        return found
    has_value = ~np.isnan(rows.values[:, -1])
    last_place = np.full(len(rows.names), -1)
    last_place[rows.series[has_value]] = rows.places[has_value]
    series = np.flatnonzero(last_place >= 0)
    sample = table.frame.iloc[last_place[series]]
    for name in table.frame:
        if words(name) & (_UNIT_HEADERS | vocabulary.WHAT_IS_MEASURED) and name not in columns:
            marked = list(filter(vocabulary.names_percentage, sample[name].dropna().unique()))
            found[series] |= sample[name].isin(marked).to_numpy()

    side_by_side = len(columns) > 1 and not recipe.observes_both
    for column in columns:
        own = np.ones(len(series), bool)
        if side_by_side and recipe.name_columns:
            own = pd.Series(rows.names[series]).astype(str).str.endswith(str(column)).to_numpy()
        elif side_by_side:
            own = rows.names[series] == column
        if vocabulary.names_percentage(table.heading(column)):
            found[series[own]] = True
        elif not pd.api.types.is_numeric_dtype(sample[column]):
            # A zero is often written bare.
            cells = (
                sample[column][own] if recipe.name_columns else table.frame[column].iloc[:_CELLS_LOOKED_AT]
            )
            signed = np.array(list(map(has_percent_sign, cells)), bool)
            found[series[own]] |= signed if recipe.name_columns else signed.any()
    if not found.any() and any(map(vocabulary.names_percentage, (label_of(table, recipe), table.title))):
        found[:] = True
    return found


def has_percent_sign(cell: object) -> bool:
    return isinstance(cell, Percentage) or (isinstance(cell, str) and cell.endswith("%"))
