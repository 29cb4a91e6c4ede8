"""A table's columns: their names, and what each mostly holds."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from jaxdiff.data.dates.labels import looks_like_date
from jaxdiff.data.tidy.notation import Notation
from jaxdiff.data.tidy.numbers import is_number

_SAMPLE = 200
_ROWS_LOOKED_AT = 50_000


def as_list(names: object) -> list:
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return [] if names is None else list(names) if several else [names]  # type: ignore[call-overload]


def is_blank(cells: pd.Series) -> np.ndarray:
    is_dated = cells.dtype.kind == "M"  # pandas 2 would read "" as a date
    return np.array(cells.isna() if is_dated else cells.isna() | cells.isin([""]))


def contents(frame: pd.DataFrame, notation: Notation) -> dict[Hashable, str]:
    return {name: content(frame[name], notation) for name in frame.columns}


def content(column: pd.Series, notation: Notation) -> str:
    """What a column mostly holds: "date", "number", "text" or "empty"."""
    if pd.api.types.is_bool_dtype(column):
        return "text"
    if pd.api.types.is_numeric_dtype(column) and not notation.time_format:
        return "number" if column.notna().any() else "empty"
    sample = [cell for cell in some_distinct(column) if not notation.is_missing(cell)]
    if not sample:
        return "empty"
    # A few numbers may fit a pattern such as %Y by chance.
    if np.mean(list(map(looks_like_date, sample))) >= 0.5 or all(map(notation.is_date, sample)):
        return "date"
    if np.mean(list(map(is_number, sample))) >= 0.5:
        return "number"
    return "date" if np.mean(list(map(notation.is_date, sample))) >= 0.5 else "text"


def some_distinct(column: pd.Series) -> list:
    """A few hundred different cells, from all along the column."""
    distinct = column.iloc[:: max(len(column) // _ROWS_LOOKED_AT, 1)].dropna().unique()
    return list(distinct[:: max(len(distinct) // _SAMPLE, 1)])
