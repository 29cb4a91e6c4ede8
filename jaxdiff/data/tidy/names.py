"""Each row's series name, mended where a spreadsheet leaves it out or spells it in two ways."""

import unicodedata
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxdiff.data.journal import Journal
from jaxdiff.data.tidy.columns import is_blank
from jaxdiff.data.tidy.notation import Notation
from jaxdiff.data.tidy.numbers import parse_numbers, plain
from jaxdiff.errors import JaxdiffError, listing

BLANK = "(blank)"
_ROWS_TO_RULE_OUT = 2000


def series_names(
    levels: list[pd.Series], headers: list[Hashable], times: np.ndarray, journal: Journal
) -> tuple[np.ndarray, np.ndarray]:
    """The names that the label columns give, and each row's place among them.

    With `headers`, the rows are repeated once for each of those.
    """
    codes = np.zeros(len(times), "int64")
    parts: list[tuple] = [()]
    for level in levels:
        own, labels = pd.factorize(_spelt_alike(_filled(level, journal), times, journal))
        labels = [*labels.tolist(), ""]  # for code -1, a null
        codes, pairs = pd.factorize(codes * len(labels) + own % len(labels))
        parts = [(*parts[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs.tolist()]
    if headers:
        codes = (codes + len(parts) * np.arange(len(headers))[:, None]).ravel()
        parts = [(*own, header) for header in headers for own in parts]
    # A blank level, such as a missing province, is left out of the name.
    names = [
        own[0] if len(own) == 1 else " / ".join(str(part) for part in own if part != "") for own in parts
    ]
    if "" in names:
        columns = listing(repr(level.name) for level in levels)
        journal.doubt(f"Some rows have no name in {columns}, and are read as the series {BLANK!r}.")
    places, distinct = pd.factorize(np.fromiter((BLANK if name == "" else name for name in names), object))
    return distinct, places[codes]


def _filled(labels: pd.Series, journal: Journal) -> pd.Series:
    """Spreadsheets often name a series on its first row only."""
    blank = is_blank(labels)
    if not blank.any() or blank[0] or labels[~blank].duplicated().any():
        return labels
    journal.note(f"Filled the blanks in {labels.name!r} with the name above them.")
    return labels.mask(blank).ffill()


def _spelt_alike(labels: pd.Series, times: np.ndarray, journal: Journal) -> pd.Series:
    """Join names that differ only in case, spacing or the form of a character, unless they share a time."""
    spellings = pd.Series([name for name in labels.unique() if isinstance(name, str)], dtype=object)
    keys = spellings.map(
        lambda name: unicodedata.normalize("NFC", " ".join(plain(name).replace("\ufffd", "").split()))
    )
    if not keys.duplicated().any():
        return labels
    rows = pd.DataFrame({"name": labels.to_numpy(object), "time": times})
    rows = rows.assign(key=rows.name.map(dict(zip(spellings, keys))))
    rows = rows[rows.key.isin(keys[keys.duplicated()])]
    pairs = rows.drop_duplicates()
    rows = rows[~rows.key.isin(pairs.key[pairs.duplicated(["key", "time"])])]
    counts = rows.groupby(["key", "name"], sort=False).size().sort_values(ascending=False, kind="stable")
    commonest: dict[str, str] = {}
    renamed = {
        name: usual for key, name in counts.index if (usual := commonest.setdefault(key, name)) != name
    }
    if renamed:
        journal.note(f"Read {listing((f'{name!r} as {usual!r}' for name, usual in renamed.items()), 3)}.")
    return labels.astype(object).map(lambda name: renamed.get(name, name))


def attributes_of(
    others: pd.DataFrame, by: list[Hashable], series: np.ndarray, places: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns that have one value for each series, such as a country's region."""
    count = series.max() + 1
    attributes = {}
    a_row_of = np.zeros(count, int)
    a_row_of[series] = places
    for name, column in others.items() if count > 1 else ():
        if name in by and not is_blank(labels := column.iloc[a_row_of]).any():
            attributes[str(name)] = labels.to_numpy(object)
            continue
        if _differs_within(column, series[:_ROWS_TO_RULE_OUT], places[:_ROWS_TO_RULE_OUT]):
            continue
        codes, labels = pd.factorize(column.mask(is_blank(column)))
        codes = codes[places]
        own = np.full(count, -1)
        own[series[codes >= 0]] = codes[codes >= 0]
        if len(labels) and ((codes < 0) | (codes == own[series])).all():
            attributes[str(name)] = np.fromiter([*labels.tolist(), None], object)[own]
    return attributes


def latest_of(
    others: pd.DataFrame, notation: Notation, series: np.ndarray, times: np.ndarray, places: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns of numbers, such as a country's population, as each series' latest row has them."""
    count = series.max() + 1
    if count == 1 or not others.shape[1]:
        return {}
    order = times.astype("int64") if times.dtype.kind == "M" else times
    last_time = np.full(count, order.min())
    np.maximum.at(last_time, series, order)
    is_last = order == last_time[series]
    last_place = np.zeros(count, int)
    last_place[series[is_last]] = places[is_last]
    found = {}
    for name, cells in others.iloc[last_place].items():
        with suppress(JaxdiffError):
            found[str(name)] = parse_numbers(cells, notation.decimal, notation.missing, Journal())
    return {name: numbers for name, numbers in found.items() if not np.isnan(numbers).all()}


def _differs_within(column: pd.Series, series: np.ndarray, places: np.ndarray) -> bool:
    cells = column.iloc[places]
    return bool(cells.mask(is_blank(cells)).groupby(series).nunique().max() > 1)
