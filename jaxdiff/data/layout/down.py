"""A table whose periods run down its rows."""

from collections import Counter
from typing import NamedTuple

import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.cells.sheets import Row, cell_at
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout.areas import Area, column_letters
from jaxdiff.data.layout.headings import column_names, padded
from jaxdiff.data.layout.table import Table
from jaxdiff.data.tidy.notation import Notation
from jaxdiff.data.tidy.numbers import is_number
from jaxdiff.errors import Refusal, listing

ROWS_LOOKED_AT = 300
_ROWS_FOR_NUMBERS = 50


class DataColumns(NamedTuple):
    """Where the first rows of a table have their numbers and dates."""

    first_row: int  # the place of the first full row of data
    key: int  # the leftmost such column in most rows, which usually holds the time
    all: set[int]

    @property
    def values(self) -> set[int]:
        return self.all - {self.key} or self.all


def data_columns(rows: list[Row], notation: Notation) -> DataColumns | None:
    found = [[i for i, cell in enumerate(row) if notation.is_datum(cell)] for row in rows[:ROWS_LOOKED_AT]]
    least = 2 if sum(len(columns) > 1 for columns in found) > len(found) // _ROWS_FOR_NUMBERS else 1
    leading = Counter(columns[0] for columns in found if len(columns) >= least)
    if not leading:
        return None
    key = leading.most_common(1)[0][0]
    first = next(at for at, columns in enumerate(found) if key in columns and len(columns) >= least)
    return DataColumns(
        first, key, {i for columns in found[first : first + _ROWS_FOR_NUMBERS] for i in columns}
    )


def table_down(
    headings: list[Row], body: dict[int, Row], area: Area, notation: Notation, journal: Journal
) -> Table:
    columns = data_columns(list(body.values()), notation)
    if columns is None:
        raise Refusal("The table has no rows of data. It needs a column of times and one of numbers.")
    body = _without_notes(body, headings, columns, notation, journal)
    if headings:
        refuse_overlong(body, max(map(len, headings)), area)
    width = max(map(len, [*headings, *body.values()]))
    names = column_names(headings, width, columns.values)
    return Table(
        as_frame(body, width).set_axis(names, axis=1),
        headings={
            name: [str(cell) for row in headings if (cell := cell_at(row, column)) != ""]
            for column, name in enumerate(names)
        },
        letters={column_letters(area.left + column): name for column, name in enumerate(names)},
    )


def as_frame(body: dict[int, Row], width: int) -> pd.DataFrame:
    cells = [padded(row, width) for row in body.values()]
    return pd.DataFrame(cells, index=list(body), columns=range(width), dtype=object)


def refuse_overlong(body: dict[int, Row], width: int, area: Area) -> None:
    for line, row in body.items():
        if len(row) > width and any(map(is_number, row[width:])):
            raise Refusal(
                f"Row {line} has {len(row)} cells but the header has {width}. If a number such as 1,234 was "
                "split at its comma, put it in quotation marks. Otherwise the extra cells can be left out.",
                [{"cells": str(area._replace(right=area.left + width - 1))}],
                line,
                row[-1],
            )


def note_skipped(lines: list[int], journal: Journal) -> None:
    if lines:
        journal.note(f"Skipped {len(lines)} row(s) of totals or notes: {listing(lines, 5)}.")


def _without_notes(
    body: dict[int, Row], headings: list[Row], columns: DataColumns, notation: Notation, journal: Journal
) -> dict[int, Row]:
    def is_data(row: Row) -> bool:
        key = cell_at(row, columns.key)
        if str(key).isdigit() or notation.is_datum(key):
            return True
        # A row with a number but no readable time is kept, so that it is reported and not lost.
        label = next(cell for cell in row if cell != "")
        has_number = any(is_number(cell_at(row, column)) for column in columns.all)
        is_an_end_alone = notation.is_date(label) and row.index(label) in columns.all
        return is_an_end_alone or (has_number and not vocabulary.names_summary(label))

    kept = {line: row for line, row in body.items() if row not in headings and is_data(row)}
    note_skipped([line for line in body if line not in kept], journal)
    return kept
