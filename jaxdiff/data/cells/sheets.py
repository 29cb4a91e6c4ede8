"""Rows of raw cells, as a text file or a worksheet holds them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from jaxdiff import limits

SMALLER = "Save the part you need as a smaller file."


@dataclass(frozen=True)
class Sheet:
    """The rows that hold anything, by line number."""

    rows: dict[int, list[Any]]
    delimiter: str | None = None

    @property
    def usual_decimal(self) -> str | None:
        """Semicolons are used where the comma is the decimal mark, but not only there."""
        return None if self.delimiter == ";" else "."


def kept_rows(rows: Iterable[tuple[int, Iterable[Any]]]) -> dict[int, list[Any]]:
    kept, cells = {}, 0
    for line, raw in rows:
        row = [cell.strip() if type(cell) is str else "" if cell is None else cell for cell in raw]
        cells += len(row) + 1
        limits.at_most(cells, limits.CELLS, "cells", SMALLER)
        while row and row[-1] == "":
            row.pop()
        if row:
            kept[line] = row
    return kept
