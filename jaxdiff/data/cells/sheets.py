"""Rows of raw cells, as a text file or a worksheet holds them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from jaxdiff import limits

SMALLER = "Save the part you need as a smaller file."
Row = list[Any]


@dataclass(frozen=True)
class Sheet:
    rows: dict[int, Row]  # those that hold anything, by their number from 1
    delimiter: str | None = None
    whole_text: bytes | None = None  # a long file as UTF-8, of which `rows` are only the first
    rows_above: int = 0  # for one of several tables, whose ranges count from its own first row

    @property
    def usual_decimal(self) -> str | None:
        """Semicolons are used where the comma is the decimal mark, but not only there."""
        return None if self.delimiter == ";" else "."


def kept_rows(rows: Iterable[tuple[int, Iterable[Any]]]) -> dict[int, Row]:
    kept = {}
    cells = 0
    for line, raw in rows:
        row = [cell.strip() if type(cell) is str else "" if cell is None else cell for cell in raw]
        cells += len(row) + 1
        limits.at_most(cells, limits.CELLS, "cells", SMALLER)
        while row and row[-1] == "":
            row.pop()
        limits.at_most(
            len(row), limits.COLUMNS, "columns", "Save it as a long table, with a row for each value."
        )
        if row:
            kept[line] = row
    return kept


def cell_at(row: Row, column: int) -> Any:
    """Rows end at their last cell that holds anything."""
    return row[column] if column < len(row) else ""
