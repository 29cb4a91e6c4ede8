"""The file as a grid, with each cell marked by what reading took it for."""

import datetime as dt
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import pandas as pd

from jaxdiff.app.sources import Reading
from jaxdiff.data.columns import as_list
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.sheets import Area, Row, Sheet, cell_at, column_letters
from jaxdiff.data.sources import Cells
from jaxdiff.data.table import is_period

USUAL_ROWS = 30
_MOST_ROWS = 1000
_ROWS_AT_THE_END = 5
_ROWS_AROUND = 3  # the table's top, or a row at fault
_FIRST_COLUMNS = 80
_LAST_COLUMNS = 3
_SHOWN_CHARACTERS = 200


class Cell(NamedTuple):
    text: str
    role: str  # "time", "value", "series", "driver" or ""
    is_at_fault: bool


class Line(NamedTuple):
    number: int
    part: str  # "header", "body" or "unread"
    follows_a_gap: bool
    cells: list[Cell]


@dataclass(frozen=True, eq=False)
class Grid:
    """Columns count from 0, and rows have the numbers that a spreadsheet shows."""

    reading: Reading
    first_rows: int = USUAL_ROWS

    @property
    def recipe(self) -> Recipe:
        return self.reading.trail.recipe

    @cached_property
    def cells(self) -> Cells:
        found = self.reading.trail.cells
        return next(iter(self.reading.sheets.values())) if found is None else found

    @property
    def is_sheet(self) -> bool:
        """Otherwise the format names its own columns, and has no layout to correct."""
        return isinstance(self.cells, Sheet)

    @cached_property
    def area(self) -> Area:
        return Area.named(self.recipe.cells) if self.is_sheet else Area()

    @property
    def rows_above(self) -> int:
        return self.cells.rows_above if isinstance(self.cells, Sheet) else 0

    @cached_property
    def header_lines(self) -> range:
        top = self.rows_above + self.area.top
        return range(top, top + ((self.recipe.header or 0) if self.is_sheet else 1))

    @cached_property
    def rows(self) -> dict[int, Row]:
        """Of a long file, only the first."""
        if isinstance(self.cells, Sheet):
            return self.cells.rows
        body = self.cells.iloc[: _MOST_ROWS + 1].astype(object).to_numpy().tolist()
        return dict(enumerate([list(self.cells.columns), *body], 1))

    @property
    def is_partial(self) -> bool:
        if isinstance(self.cells, Sheet):
            return self.cells.whole_text is not None
        return len(self.cells) >= len(self.rows)

    @cached_property
    def shown_rows(self) -> list[int]:
        numbers = list(self.rows)
        shown = set(islice(numbers, min(self.first_rows, _MOST_ROWS)))
        shown.update(() if self.is_partial else numbers[-_ROWS_AT_THE_END:])
        for centre in (self.header_lines.start, self._row_at_fault):
            if centre is not None:
                shown.update(range(centre - _ROWS_AROUND, centre + _ROWS_AROUND + 1))
        return sorted(shown & self.rows.keys())

    @property
    def can_show_more(self) -> bool:
        return len(self.shown_rows) < len(self.rows) and self.first_rows < _MOST_ROWS

    @cached_property
    def columns(self) -> dict[int, str]:
        """Those that are shown, with their letters."""
        every = range(max((len(self.rows[line]) for line in self.shown_rows), default=0))
        shown = sorted({*every[:_FIRST_COLUMNS], *every[-_LAST_COLUMNS:]})
        return {column: column_letters(column + 1) for column in shown}

    @cached_property
    def roles(self) -> dict[int, str]:
        return {column: self._role_of(column) for column in self.columns}

    def lines(self) -> list[Line]:
        places = {line: place for place, line in enumerate(self.rows)}
        previous = -1
        lines = []
        for line in self.shown_rows:
            part = self.part_of(line)
            cells = [self._cell(line, column, part) for column in self.columns]
            lines.append(Line(line, part, places[line] > previous + 1, cells))
            previous = places[line]
        return lines

    def text_at(self, line: int, column: int) -> str:
        cell = cell_at(self.rows.get(line, []), column)
        if isinstance(cell, dt.datetime):
            return str(cell).removesuffix(" 00:00:00").replace("NaT", "")
        if isinstance(cell, float):
            return "" if pd.isna(cell) else f"{cell:.15g}"
        return "" if cell is None or cell is pd.NA else str(cell)

    def part_of(self, line: int) -> str:
        if line in self.header_lines:
            return "header"
        if self._read_rows is None:
            return "body" if line >= self.header_lines.stop else "unread"
        label = self.cells.index[line - 2] if isinstance(self.cells, pd.DataFrame) else line
        return "body" if label in self._read_rows else "unread"

    def name_of(self, column: int) -> Hashable | None:
        """What the table calls a column, unless it lies outside or is one of the periods that run across."""
        table = self.reading.trail.table
        if table is None or not self._is_within(column):
            return None
        if self.is_sheet and not self.recipe.across:
            return table.letters.get(column_letters(column + 1))
        if self._heads_a_period(column):
            return None
        headings = [cell_at(self.rows.get(line, []), column) for line in self.header_lines]
        name = next((heading for heading in reversed(headings) if heading != ""), "series")
        return name if name in table.frame.columns else None

    @cached_property
    def _read_rows(self) -> pd.Index | None:
        trail = self.reading.trail
        if trail.table is None:
            return None
        return (trail.table.frame.index if trail.matching_rows is None else trail.matching_rows).unique()

    @property
    def _row_at_fault(self) -> int | None:
        refusal = self.reading.refusal
        return int(refusal.row) if refusal and refusal.row is not None and self.is_sheet else None

    def _is_within(self, column: int) -> bool:
        return self.area.left <= column + 1 <= (self.area.right or column + 1)

    def _heads_a_period(self, column: int) -> bool:
        if not self.recipe.across or not self._is_within(column):
            return False
        headings = (cell_at(self.rows.get(line, []), column) for line in self.header_lines)
        return any(is_period(heading, self.recipe.notation) for heading in headings)

    def _role_of(self, column: int) -> str:
        if self._heads_a_period(column):
            return "value"
        roles = {
            "time": [*self.recipe.time_columns, *as_list(self.recipe.tenure), *as_list(self.recipe.churned)],
            "value": [*self.recipe.value_columns, *as_list(self.recipe.amount_column)],
            "series": self.recipe.name_columns,
            "driver": self.recipe.covariate_columns,
        }
        name = self.name_of(column)
        return next((role for role, names in roles.items() if name in names), "")

    def _cell(self, line: int, column: int, part: str) -> Cell:
        text = self.text_at(line, column)
        role = "" if part == "unread" else self.roles[column]
        if part == "header" and role == "value" and self.recipe.across:
            role = "time"
        elif part == "header" and role == "value" and len(self.recipe.value_columns) > 1:
            role = "series"
        refusal = self.reading.refusal
        is_at_fault = refusal is not None and line == self._row_at_fault and refusal.cell in (None, text)
        return Cell(text[:_SHOWN_CHARACTERS], role, is_at_fault)
