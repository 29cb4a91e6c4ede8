"""Ranges of cells, written as in a spreadsheet."""

import re
from dataclasses import replace
from typing import NamedTuple

from jaxdiff.data.cells.sheets import Sheet, kept_rows
from jaxdiff.errors import JaxdiffError

_RANGE = re.compile(r"([A-Z]{1,3})(\d{0,9})(?::([A-Z]{0,3})(\d{0,9}))?")
_LETTERS = 26


class Area(NamedTuple):
    """Rows and columns count from 1, and both ends are included. None runs to the end."""

    top: int = 1
    left: int = 1
    bottom: int | None = None
    right: int | None = None

    @classmethod
    def named(cls, cells: object) -> "Area":
        if cells is None:
            return cls()
        if match := _RANGE.fullmatch(re.sub(r"[$\s]", "", str(cells)).upper()):
            left, top, right, bottom = match.groups()
            area = cls(
                top=int(top or 1),
                left=_column_number(left),
                bottom=int(bottom) if bottom else None,
                right=_column_number(right) if right else None,
            )
            rows_in_order = area.top >= 1 and (area.bottom is None or area.top <= area.bottom)
            if rows_in_order and area.left <= (area.right or area.left):
                return area
        raise JaxdiffError(
            f"cells must run from the top left to the bottom right, as 'B5:K40', or as 'B5:' to the end, "
            f"not {cells!r}."
        )

    def __str__(self) -> str:
        return f"{column_letters(self.left)}{self.top}:{column_letters(self.right or 0)}{self.bottom or ''}"

    def cut_from(self, sheet: Sheet) -> Sheet:
        """The rows keep their numbers."""
        top = sheet.rows_above + self.top
        bottom = float("inf") if self.bottom is None else sheet.rows_above + self.bottom
        rows = {line: row for line, row in sheet.rows.items() if top <= line <= bottom}
        if self.left > 1 or self.right:
            rows = kept_rows((line, row[self.left - 1 : self.right]) for line, row in rows.items())
        return replace(sheet, rows=rows)


def column_letters(number: int) -> str:
    letters = ""
    while number:
        number, place = divmod(number - 1, _LETTERS)
        letters = chr(ord("A") + place) + letters
    return letters


def _column_number(letters: str) -> int:
    number = 0
    for letter in letters:
        number = _LETTERS * number + ord(letter) - ord("A") + 1
    return number
