"""Each row's series name, mended where a spreadsheet leaves it out or spells it in two ways."""

import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxdiff.data.tidy.numbers import plain
from jaxdiff.errors import listing, warn

BLANK = "(blank)"


def is_blank(cells: pd.Series) -> np.ndarray:
    is_dated = cells.dtype.kind == "M"  # pandas 2 would read "" as a date
    return np.array(cells.isna() if is_dated else cells.isna() | cells.isin([""]))


def series_names(
    levels: list[pd.Series], times: np.ndarray, notes: list[str], headers: list[Hashable]
) -> pd.Series:
    """Each row's name, from its label columns.

    With `headers`, the rows are repeated once for each of those.
    """
    levels = [_spelt_alike(_filled(level, notes), times, notes).reset_index(drop=True) for level in levels]
    if headers:
        copies = np.tile(np.arange(len(times)), len(headers))
        levels = [level.iloc[copies].reset_index(drop=True) for level in levels]
        levels.append(
            pd.Series(
                pd.Categorical.from_codes(
                    np.arange(len(headers)).repeat(len(times)), pd.Index(headers, object)
                )
            )
        )
    # One name for each combination, leaving out a blank level such as a missing province.
    codes = (
        pd.DataFrame(dict(enumerate(levels)))
        .groupby(list(range(len(levels))), dropna=False, sort=False, observed=True)
        .ngroup()
    )
    examples = codes.drop_duplicates().sort_values().index
    parts = zip(*(level[examples].astype(object).mask(is_blank(level[examples]), "") for level in levels))
    names = [
        own[0] if len(own) == 1 else " / ".join(str(part) for part in own if part != "") for own in parts
    ]
    if "" in names:
        columns = listing(repr(level.name) for level in levels)
        notes.append(f"Some rows have no name in {columns}, and are read as the series {BLANK!r}.")
        warn(notes[-1])
    return pd.Series(
        np.fromiter((BLANK if name == "" else name for name in names), object)[codes], dtype=object
    )


def _filled(labels: pd.Series, notes: list[str]) -> pd.Series:
    """Spreadsheets often name a series on its first row only."""
    blank = is_blank(labels)
    if not blank.any() or blank[0] or labels[~blank].duplicated().any():
        return labels
    notes.append(f"Filled the blanks in {labels.name!r} with the name above them.")
    return labels.mask(blank).ffill()


def _spelt_alike(labels: pd.Series, times: np.ndarray, notes: list[str]) -> pd.Series:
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
        notes.append(f"Read {listing((f'{name!r} as {usual!r}' for name, usual in renamed.items()), 3)}.")
    return labels.astype(object).map(lambda name: renamed.get(name, name))


def attributes_of(others: pd.DataFrame, labels: pd.Series, names: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that have one value for each series, such as a country's region."""
    if len(names) < 2 or others.empty or not others.index.is_unique:
        return {}
    groups = (
        others.loc[labels.index].mask(lambda cells: cells.isin([""])).groupby(labels.to_numpy(), sort=False)
    )
    constant = groups.first().loc[:, groups.nunique().max() == 1].reindex(names)
    return {str(name): column.to_numpy(object, na_value=None) for name, column in constant.items()}
