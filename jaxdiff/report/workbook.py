"""The forecast as an Excel workbook. Text is stored as text, so no name can become a formula."""

import io
import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxdiff.notes import for_command
from jaxdiff.report import sentences, updates
from jaxdiff.report.findings import Findings
from jaxdiff.report.tables import flat
from jaxdiff.wording import printable

_ROWS_A_SHEET = 1_048_575  # Excel's limit, less the header
_SENTENCE_WIDTH = 120  # characters
_COLUMN_WIDTH = 18
_MOST_CAUTIONS = 100
_FIRST_YEAR = 1900  # of Excel's calendar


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
        "Order": findings.asked.orders,
        **{
            name.replace("_", " ").capitalize(): table
            for name, table in updates.tables(findings.forecast).items()
        },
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
    sheet.append(_bold(sheet, [findings.title or f"Forecast: {title}"]))
    lines = [
        f"{forecast.data.describe()}. Method: {forecast.method}. {forecast.data.source}",
        *(f"Check the data. {doubt.text}" for doubt in forecast.data.doubts),
        *(note.text for note in forecast._history.news),
        *updates.record_sentences(forecast),
        *findings.asked.answer,
        *findings.asked.target_lines,
        *findings.asked.order_lines,
        *findings.money_lines,
        *sentences.cautions(forecast.status, _MOST_CAUTIONS),
        *map(for_command, findings.notes),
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
