"""OpenDocument spreadsheets, read as a stream so that repeated blank rows and cells cost nothing."""

import datetime as dt
import io
import re
import zipfile
from typing import Any, NoReturn
from xml.parsers import expat

from jaxdiff import limits
from jaxdiff.data.cells.sheets import SMALLER, Row, Sheet
from jaxdiff.data.tidy.numbers import Percentage, Uncomputed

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
