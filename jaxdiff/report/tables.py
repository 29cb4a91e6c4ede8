"""Tables as text for people, and as CSV that a spreadsheet will not run."""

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
        return column.map(number) if column.dtype.kind == "f" else column.fillna("").map(str)

    return pd.DataFrame({name: cells(column) for name, column in flat(table).items()})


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
