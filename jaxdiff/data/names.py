"""Each row's series name, mended where a spreadsheet leaves it out or spells it in two ways."""

import unicodedata

import numpy as np
import pandas as pd

from jaxdiff.data.numbers import plain
from jaxdiff.errors import JaxdiffError, listing


def series_names(labels: pd.Series, times: np.ndarray, notes: list[str]) -> pd.Series:
    return _spelt_alike(_filled(labels, notes), times, notes)


def _filled(labels: pd.Series, notes: list[str]) -> pd.Series:
    """Spreadsheets often name a series on its first row only."""
    blank = (labels.isna() | labels.isin([""])).to_numpy()
    if not blank.any():
        return labels
    if blank[0] or labels[~blank].duplicated().any():
        raise JaxdiffError(
            f"Row {labels.index[blank][0]} has no name in column {labels.name!r}. Fill it in. (pandas "
            "reads the name NA as missing; pass the file's path instead, or use keep_default_na=False.)"
        )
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
    if len(names) < 2 or not others.index.is_unique:
        return {}
    groups = (
        others.loc[labels.index].mask(lambda cells: cells.isin([""])).groupby(labels.to_numpy(), sort=False)
    )
    constant = groups.first().loc[:, groups.nunique().max() == 1].reindex(names)
    return {str(name): column.to_numpy(object, na_value=None) for name, column in constant.items()}
