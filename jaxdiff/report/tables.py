"""Tables as text for people, and as CSV that a spreadsheet will not run."""

from typing import Any

import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.wording import number

_TIMES = ("time", "cutoff", "peak", "date")


def flat(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index() if any(table.index.names) else table


def as_text(table: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    def cells(column: pd.Series) -> pd.Series:
        if column.dtype.kind == "M" or (column.dtype.kind in "fi" and str(column.name).startswith(_TIMES)):
            return column.map(clock.text)
        return column.map(number) if column.dtype.kind == "f" else column.astype(object).fillna("").map(str)

    return pd.DataFrame({name: cells(column) for name, column in flat(table).items()})


def for_page(table: pd.DataFrame, clock: Clock) -> dict[str, Any]:
    """What the template's `table` draws."""
    text = as_text(table, clock)
    words = {"lo": "low", "hi": "high", "se": "standard error", "r_hat": "R-hat", "ess": "effective draws"}

    def heading(name: str) -> str:
        side, _, level = name.partition("_")
        return f"{level}% {words[side]}" if side in ("lo", "hi") and level else words.get(name, name)

    numeric = [name in table and table[name].dtype.kind == "f" for name in text]
    # Each cell's place in its column, so that the page can sort numbers and dates that it only has as text.
    ranks = flat(table).apply(_sortable)
    ranks = ranks.rank(method="dense").fillna(0).astype(int)
    return {
        "columns": list(zip(map(heading, text), numeric)),
        "rows": [list(zip(row, numeric, order)) for row, order in zip(text.to_numpy(), ranks.to_numpy())],
    }


def _sortable(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes
    return column if column.dtype.kind in "fiM" else column.map(str).str.casefold()


def as_csv(table: pd.DataFrame) -> str:
    table = flat(table)
    safe = {name: column.map(_inert) for name, column in table.items() if column.dtype.kind not in "fiubM"}
    return table.assign(**safe).rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _inert(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from reading text as a formula."""
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r", " ")  # an unquoted one would start a new row
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith("\t") else cell
