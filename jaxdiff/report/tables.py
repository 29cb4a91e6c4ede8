"""Tables as text for people, and as CSV and workbooks that a spreadsheet will not run."""

import io
import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.report import sentences
from jaxdiff.report.findings import Findings
from jaxdiff.wording import number, printable

_TIMES = ("time", "cutoff", "peak", "date")

_ROWS_A_SHEET = 1_048_575  # Excel's limit, less the header
_SENTENCE_WIDTH = 120  # characters
_COLUMN_WIDTH = 18
_MOST_CAUTIONS = 100
_FIRST_YEAR = 1900  # of Excel's calendar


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


# The forecast as an Excel workbook. Text is stored as text, so no name can become a formula.


def workbook(findings: Findings, title: str) -> bytes:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    _add_summary(book.create_sheet("Summary"), findings, title)
    for name, table in _tables(findings).items():
        rows = flat(table)
        for part, start in enumerate(range(0, len(rows), _ROWS_A_SHEET), 1):
            sheet = book.create_sheet(name if part == 1 else f"{name} {part}")
            _add_table(sheet, rows[start : start + _ROWS_A_SHEET])
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _tables(findings: Findings) -> dict[str, pd.DataFrame]:
    fit = findings.own_fit
    tables = {
        "Forecast": findings.table,
        "Total": findings.total.table if findings.total else None,
        "Target": findings.asked.arrivals,
        "Outlook": findings.outlook,
        "Parameters": fit and sentences.with_meanings(fit.summary().reset_index(), fit.model),
        "Effects": findings.effects,
        "Data": findings.history,
        "Existing and new": findings.customers and findings.customers.parts,
        "Revenue": findings.revenue and findings.revenue.table,
        "Value": findings.money and findings.money.value,
        "Cohorts": findings.customers and findings.customers._cohorts.to_frame(),
    }
    return {name: table for name, table in tables.items() if table is not None}


def _add_summary(sheet: Any, findings: Findings, title: str) -> None:
    from openpyxl.styles import Alignment

    forecast = findings.forecast
    sheet.column_dimensions["A"].width = _SENTENCE_WIDTH
    sheet.append(_bold(sheet, [f"Forecast: {title}"]))
    lines = [
        f"{forecast.data.describe()}. Method: {forecast.method}. {forecast.data.source}",
        *(f"Check the data. {doubt.text}" for doubt in forecast.data.doubts),
        *findings.asked.answer,
        *findings.asked.target_lines,
        *findings.money_lines,
        *sentences.cautions(forecast.status, _MOST_CAUTIONS),
        *findings.notes,
    ]
    for line in lines:
        cell = _cell(sheet, line)
        cell.alignment = Alignment(wrap_text=True)
        sheet.append([cell])


def _add_table(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.utils import get_column_letter

    sheet.freeze_panes = "A2"
    for column in range(1, table.shape[1] + 1):
        sheet.column_dimensions[get_column_letter(column)].width = _COLUMN_WIDTH
    sheet.append(_bold(sheet, map(str, table.columns)))
    for row in table.itertuples(index=False):
        sheet.append([_cell(sheet, value) for value in row])


def _bold(sheet: Any, texts: Iterable[str]) -> list[Any]:
    from openpyxl.styles import Font

    cells = [_cell(sheet, text) for text in texts]
    for cell in cells:
        cell.font = Font(bold=True)
    return cells


def _cell(sheet: Any, value: Any) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if pd.isna(value):
        return None
    if isinstance(value, pd.Timestamp) and value.year >= _FIRST_YEAR:
        return value.date() if value == value.normalize() else value.to_pydatetime()
    if isinstance(value, int | float) and math.isfinite(value):
        return value
    cell = WriteOnlyCell(sheet, printable(value))
    cell.data_type = "s"
    return cell
