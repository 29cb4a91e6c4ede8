"""Excel workbooks and Parquet files."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import repeat
from typing import Any

import pandas as pd

from jaxdiff import limits
from jaxdiff.data.cells.sheets import SMALLER, Sheet, kept_rows
from jaxdiff.data.tidy.numbers import Percentage, Uncomputed

_FORMULA_WITHOUT_A_VALUE = re.compile(rb"(?:</f>|<f\b[^>]*/>)(?:<v ?/>|<v></v>)?</c>")
# In a number format, quoted or escaped text is only shown, and _ and * pad with the next character.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


def workbook(content: bytes) -> dict[str, Sheet]:
    import openpyxl

    # zipfile never reads past a member's declared size, so the declared sizes bound the work.
    archive = zipfile.ZipFile(io.BytesIO(content))
    unpacked = sum(member.file_size for member in archive.infolist())
    limits.at_most(unpacked, limits.FILE_BYTES, "bytes in the unpacked workbook", SMALLER)

    def shown(cell: Any, written: Any) -> Any:
        # A formula that gave empty text has a stored value, and is of type "str".
        if written is not None and written.data_type == "f" and cell.value is None and cell.data_type == "n":
            return Uncomputed(written.value)
        return _as_shown(cell.value, cell.number_format) if cell.value else cell.value

    def rows(sheet: Any, formulas: Any) -> Iterator[tuple[int, list[Any]]]:
        for each in filter(None, (sheet, formulas)):
            each.reset_dimensions()  # the recorded size is often wrong
        as_written = formulas.iter_rows() if formulas else repeat(repeat(None))
        for line, (row, written) in enumerate(zip(sheet.iter_rows(), as_written), 1):
            limits.at_most(line, limits.ROWS, "rows", SMALLER)
            yield line, list(map(shown, row, written))

    parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
    uncomputed = any(map(_FORMULA_WITHOUT_A_VALUE.search, parts))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not affect values
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True) if uncomputed else None
        return {
            sheet.title: Sheet(kept_rows(rows(sheet, formulas and formulas[sheet.title])))
            for sheet in book.worksheets
        }


def old_workbook(content: bytes) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        form = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        return None if cell.ctype == xlrd.XL_CELL_ERROR else _as_shown(cell.value, form)

    return {
        sheet.name: Sheet(kept_rows((line, map(value, row)) for line, row in enumerate(sheet.get_rows(), 1)))
        for sheet in book.sheets()
    }


def _as_shown(value: Any, number_format: str | None) -> Any:
    """A cell shown as 45% is 45, as it is once the sheet is saved as CSV."""
    percent = "%" in _LITERAL.sub("", number_format or "").split(";")[0]
    return Percentage.of(value) if percent and isinstance(value, int | float) else value


def parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    size = file.metadata
    limits.at_most(size.num_rows, limits.ROWS, "rows", SMALLER)
    limits.at_most(size.num_rows * size.num_columns, limits.CELLS, "cells", SMALLER)
    unpacked = sum(size.row_group(group).total_byte_size for group in range(size.num_row_groups))
    limits.at_most(unpacked, limits.FILE_BYTES, "bytes in the unpacked file", SMALLER)
    return file.read().to_pandas()
