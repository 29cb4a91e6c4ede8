"""Cells from Excel, OpenDocument and Parquet files."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import repeat
from typing import Any, NoReturn
from xml.parsers import expat

import pandas as pd

from jaxdiff import limits
from jaxdiff.data.numbers import Percentage, Uncomputed
from jaxdiff.data.sheets import SMALLER, Row, Sheet, kept_rows

_FORMULA_WITHOUT_A_VALUE = re.compile(rb"(?:</f>|<f\b[^>]*/>)(?:<v ?/>|<v></v>)?</c>")
# In a number format, quoted or escaped text is only shown, and _ and * pad with the next character.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')

CONTENT = "content.xml"
_MOST_ROWS, _MOST_COLUMNS = 2**20, 2**14  # as in the programs that write the format
_MOST_SPACES = 10  # in a run within a cell
_CELLS = ("table-cell", "covered-table-cell")
# Comments and drawings may stand inside a cell, and their text is not the cell's.
_BESIDE_THE_CELLS = {
    "annotation",
    "frame",
    "text-box",
    "custom-shape",
    "caption",
    "rect",
    "ellipse",
    "shapes",
}
_ERROR = re.compile(r"#[A-Z][A-Z/0!?]+|Err:\d+")
_ZONE = re.compile(r"(Z|[+-]\d\d:\d\d)$")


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


# OpenDocument spreadsheets, read as a stream so that repeated blank rows and cells cost nothing.


def spreadsheet(content: bytes) -> dict[str, Sheet]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = archive.getinfo(CONTENT).file_size
        limits.at_most(size, limits.FILE_BYTES, "bytes in the unpacked spreadsheet", SMALLER)
        reader = _Reader()
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = _refuse_entities
        parser.StartElementHandler = reader.begin
        parser.EndElementHandler = reader.end
        parser.CharacterDataHandler = reader.add_text
        with archive.open(CONTENT) as stream:
            parser.ParseFile(stream)
    if not reader.sheets:
        raise ValueError("it holds no spreadsheet")
    return reader.sheets


def _refuse_entities(*_: Any) -> NoReturn:
    raise ValueError("it declares entities, which no spreadsheet does")


class _Reader:
    """Expat calls `begin`, `add_text` and `end` for each element in turn."""

    def __init__(self) -> None:
        self.sheets: dict[str, Sheet] = {}
        self._open: list[tuple[str, dict[str, str]]] = []  # the elements around this point
        self._rows: dict[int, Row] = {}
        self._row: Row = []
        self._text: list[str] = []
        self._rows_passed = 0
        self._blanks = 0  # since the row's last cell that held anything
        self._cells_kept = 0
        self._asides_open = 0

    def begin(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        own = {key.rpartition(":")[2]: value for key, value in reversed(attributes.items())}
        self._open.append((name, own))
        limits.at_most(
            len(self._open), limits.DEPTH, "levels of nesting", "Save it again from a spreadsheet program."
        )
        if self._asides_open or name in _BESIDE_THE_CELLS:
            self._asides_open += 1
        elif name in _CELLS:
            self._text = []
        elif name in ("p", "s", "tab", "line-break"):
            self.add_text(" " * min(int(own.get("c", 1)), _MOST_SPACES))

    def add_text(self, text: str) -> None:
        if not self._asides_open:
            self._text.append(text)

    def end(self, _: str) -> None:
        name, attributes = self._open.pop()
        if self._asides_open:
            self._asides_open -= 1
        elif name in _CELLS:
            self._end_cell(attributes, is_covered=name == "covered-table-cell")
        elif name == "table-row":
            self._end_row(_repeats(attributes, "number-rows-repeated"))
        elif name == "table":
            self.sheets[attributes.get("name", str(len(self.sheets) + 1))] = Sheet(self._rows)
            self._rows = {}
            self._rows_passed = 0

    def _end_cell(self, attributes: dict[str, str], is_covered: bool) -> None:
        repeats = _repeats(attributes, "number-columns-repeated")
        value = "" if is_covered else _value(attributes, "".join(self._text).strip())
        if value == "":
            self._blanks += repeats
            return
        limits.at_most(len(self._row) + self._blanks + repeats, _MOST_COLUMNS, "columns", SMALLER)
        self._row += [""] * self._blanks + [value] * repeats
        self._blanks = 0

    def _end_row(self, repeats: int) -> None:
        first = self._rows_passed + 1
        self._rows_passed += repeats
        if self._row:
            self._cells_kept += repeats * len(self._row)
            limits.at_most(self._rows_passed, _MOST_ROWS, "rows", SMALLER)
            limits.at_most(self._cells_kept, limits.NESTED_VALUES, "cells", SMALLER)
            self._rows |= dict.fromkeys(range(first, first + repeats), self._row)
        self._row = []
        self._blanks = 0


def _repeats(attributes: dict[str, str], name: str) -> int:
    return max(int(attributes.get(name, 1)), 1)


def _value(attributes: dict[str, str], text: str) -> Any:
    sort = attributes.get("value-type")
    if _ERROR.fullmatch(text):  # older programs store an error as the number 0
        return text
    if sort == "string" and "string-value" in attributes:
        return attributes["string-value"].strip() or text
    if sort == "percentage" and "value" in attributes:
        return Percentage.of(float(attributes["value"]))
    if sort in ("float", "currency") and "value" in attributes:
        number = float(attributes["value"])
        return int(number) if number.is_integer() else number
    if sort == "date":
        return dt.datetime.fromisoformat(_ZONE.sub("", attributes["date-value"]))  # as the sheet shows it
    if "formula" in attributes and not text and sort != "string":
        return Uncomputed(attributes["formula"].removeprefix("of:"))
    return text
