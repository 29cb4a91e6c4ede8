"""Which columns hold the time, the values and the series' names."""

import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from jaxdiff.data.dates import MONTH_NUMBERS, looks_like_date
from jaxdiff.data.numbers import is_missing, is_number, plain
from jaxdiff.errors import JaxdiffError, listing, unknown

TIME_WORDS = {"date", "time", "timestamp", "period", "year", "quarter", "month", "week", "day", "t", "ds"}
TIME_WORDS |= {"datum", "jahr", "monat", "fecha", "año", "année"}
_SERIES_WORDS = {"series", "country", "geo", "entity", "market", "region", "product", "brand", "name", "id"}
_SERIES_WORDS |= {"firm", "company", "operator", "service", "technology", "store", "code", "generation"}
_MEASURE_WORDS = {"users", "sales", "units", "revenue", "price", "cost", "subscribers", "customers", "value"}
_MEASURE_WORDS |= {
    "adopters",
    "adoptions",
    "active",
    "new",
    "cumulative",
    "total",
    "count",
    "downloads",
    "spend",
}
_MEASURE_WORDS |= {
    "advertising",
    "profit",
    "share",
    "growth",
    "churn",
    "signups",
    "visits",
    "population",
    "amount",
}
_SAMPLE = 200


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


def join_year_and_part(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Merge a year column with a month or quarter column."""
    headers = {plain(column): column for column in frame.columns}
    for part, count in (("month", 12), ("quarter", 4)):
        if "year" in headers and part in headers and "day" not in headers:
            labels = frame[headers[part]].map(lambda cell: plain(cell).removesuffix(".0").lstrip("q0"))
            numbers = labels.map(MONTH_NUMBERS | {str(i): i for i in range(1, count + 1)})
            if numbers.notna().all():
                years = frame[headers["year"]].map(lambda cell: plain(cell).removesuffix(".0"))
                notes.append(f"Joined the year and {part} columns.")
                joined = years + ("-" if part == "month" else "q") + numbers.astype(int).astype(str)
                return frame.drop(columns=[headers["year"], headers[part]]).assign(date=joined)
    return frame


def guess_time(frame: pd.DataFrame, held: dict[Hashable, str]) -> Hashable | None:
    """The best of the columns in `held`, by content and then by header."""
    numeric = [name for name, content in held.items() if content == "number"]
    dated = [name for name, content in held.items() if content == "date"]
    titled = [
        name for name in dated + numeric if words(name) & TIME_WORDS and not words(name) & _MEASURE_WORDS
    ]
    if titled or dated:
        return max(titled or dated, key=lambda name: (name in dated, frame[name].nunique()))
    numbers = {name: pd.to_numeric(frame[name], errors="coerce") for name in numeric}
    years = [name for name in numeric if numbers[name].between(1700, 2200).all()]
    for name in [*years, *numeric[:1]]:
        rises = np.sign(numbers[name].diff().dropna())
        if not words(name) & _MEASURE_WORDS and (abs(rises.mean()) > 0.5 or numbers[name].duplicated().any()):
            return name
    return None


def guess_series(frame: pd.DataFrame, held: dict[Hashable, str], time: Hashable) -> list[Hashable]:
    """The fewest label columns that leave each series with one row a period."""
    titled = [name for name in held if words(name) & _SERIES_WORDS and not words(name) & _MEASURE_WORDS]
    labels = [
        name for name, content in held.items() if content == "text" or (name in titled and content != "empty")
    ]
    varying = [name for name in labels if frame[name].nunique() > 1]
    chosen: list[Hashable] = []
    repeats = frame.duplicated([time]).sum()
    while repeats and len(chosen) < len(varying):
        left = {name: frame.duplicated([time, *chosen, name]).sum() for name in varying if name not in chosen}
        best = min(left, key=lambda name: (left[name], name not in titled))
        if left[best] == repeats:
            break
        chosen, repeats = [*chosen, best], left[best]
    # A column that differs on every row, such as a row id, separates nothing that is worth fitting.
    if chosen and frame.duplicated(chosen).any():
        return [name for name in labels if name in chosen]
    return [name for name in labels if name in titled and frame[name].nunique() * 2 <= len(frame)][:1]


def guess_values(frame: pd.DataFrame, held: dict[Hashable, str], in_groups: bool) -> list[Hashable]:
    """The one numeric column, or several where their headers name series and not measures."""
    numeric = [name for name, content in held.items() if content == "number"]
    if len(numeric) > 1:
        numeric = [name for name in numeric if not _is_row_label(frame[name])] or numeric
    # A product that is not yet launched has a column, but nothing in it.
    numeric = numeric or [name for name, content in held.items() if content == "empty"][:1]
    if not numeric:
        raise JaxdiffError(
            f"Found no column of numbers to fit among {listing(map(repr, frame.columns))}. "
            "The data needs a time column and a value column; name them with --time and --value."
        )
    measures = {frozenset(words(name) & _MEASURE_WORDS) for name in numeric}
    unnamed = any(str(name).isdigit() for name in numeric)
    if len(numeric) > 1 and (in_groups or unnamed or len(measures) > 1 or measures == {frozenset(["value"])}):
        raise JaxdiffError(
            f"Several columns could hold the values: {listing(map(repr, numeric))}. Choose one with --value "
            "(value= in Python), or list several to read each as a series."
        )
    return numeric


def as_list(names: object) -> list:
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return [] if names is None else list(names) if several else [names]  # type: ignore[call-overload]


def joined_labels(columns: Sequence[pd.Series]) -> pd.Series:
    if len(columns) == 1:
        return columns[0]
    return columns[0].astype(str).str.cat([column.astype(str) for column in columns[1:]], sep=" / ")


def _content(column: pd.Series) -> str:
    if pd.api.types.is_bool_dtype(column):
        return "text"
    if pd.api.types.is_numeric_dtype(column):
        return "number" if column.notna().any() else "empty"
    distinct = column.dropna().unique()
    sample = [cell for cell in distinct[:: max(len(distinct) // _SAMPLE, 1)] if not is_missing(cell)]
    if not sample:
        return "empty"
    dated, numeric = (np.mean([test(cell) for cell in sample]) for test in (looks_like_date, is_number))
    return "date" if dated >= 0.5 else "number" if numeric >= 0.5 else "text"


def _is_row_label(column: pd.Series) -> bool:
    """Row numbers, and the parts of a date that another column already holds."""
    numbers = pd.to_numeric(column, errors="coerce")
    counts_rows = numbers.iloc[0] in (0, 1) and (numbers.diff().iloc[1:] == 1).all()
    return bool(counts_rows or plain(column.name) in TIME_WORDS | {"id"})
