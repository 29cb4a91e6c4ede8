"""A table's columns: their names, and what each mostly holds."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from jaxdiff.data.dates.labels import looks_like_date
from jaxdiff.data.tidy.numbers import is_missing, is_number, plain
from jaxdiff.errors import unknown

_SAMPLE, _ROWS_LOOKED_AT = 200, 50_000


def words(header: object) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(header))
    return set(re.findall(r"[^\W\d_]+|%", spaced.lower()))


def named(frame: pd.DataFrame, name: Hashable) -> Hashable:
    """The column that the user means, forgiving case and stray spaces."""
    if name in frame.columns:
        return name
    matches = [column for column in frame.columns if plain(column) == plain(name)]
    if len(matches) != 1:
        raise unknown("column", name, frame.columns)
    return matches[0]


def contents(frame: pd.DataFrame) -> dict[Hashable, str]:
    """What each column mostly holds: "date", "number", "text" or "empty"."""
    return {name: _content(frame[name]) for name in frame.columns}


def as_list(names: object) -> list:
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return [] if names is None else list(names) if several else [names]  # type: ignore[call-overload]


def _content(column: pd.Series) -> str:
    if pd.api.types.is_bool_dtype(column):
        return "text"
    if pd.api.types.is_numeric_dtype(column):
        return "number" if column.notna().any() else "empty"
    distinct = column.iloc[:: max(len(column) // _ROWS_LOOKED_AT, 1)].dropna().unique()
    sample = [cell for cell in distinct[:: max(len(distinct) // _SAMPLE, 1)] if not is_missing(cell)]
    if not sample:
        return "empty"
    dated, numeric = (np.mean([test(cell) for cell in sample]) for test in (looks_like_date, is_number))
    return "date" if dated >= 0.5 else "number" if numeric >= 0.5 else "text"
