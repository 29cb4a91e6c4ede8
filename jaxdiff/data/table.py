"""`Table`: cells under the names of their columns, with a row for each period."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.columns import Notation
from jaxdiff.data.date_labels import looks_like_date, relabelled, year_in
from jaxdiff.data.date_parts import names_a_part
from jaxdiff.data.dates import counted_periods
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import is_number, plain
from jaxdiff.data.sheets import Area, Row, cell_at, column_letters
from jaxdiff.errors import Refusal, listing, unknown

_IN_BRACKETS = re.compile(r"[(\[].*[)\]]")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-3])([0-3]\d)?")
_LEAST_PERIODS = 3
_LONGEST_GAP_YEARS = 10

ROWS_LOOKED_AT = 300
_ROWS_FOR_NUMBERS = 50


@dataclass(frozen=True, eq=False)
class Table:
    frame: pd.DataFrame  # indexed by the sheet's row numbers
    title: str = ""  # any text above the header
    usual_decimal: str | None = "."  # the mark that is usual for the source's form, if any is
    headings: Mapping[Hashable, list[str]] = field(default_factory=dict)  # all that stands above a column
    letters: Mapping[str, Hashable] = field(default_factory=dict)  # the column at each letter of the sheet

    def column_named(self, name: Hashable) -> Hashable:
        """The column that the user means: by its name in any case, its other headings, or its letter."""
        columns = self.frame.columns
        if name in columns:
            return name
        by_name = [column for column in columns if plain(column) == plain(name)]
        by_heading = [column for column, texts in self.headings.items() if plain(name) in map(plain, texts)]
        by_letter = [column for letter, column in self.letters.items() if letter == name]
        matches = by_name or by_heading or by_letter
        if len(matches) != 1:
            raise unknown("column", name, columns)
        return matches[0]

    def heading(self, column: Hashable) -> str:
        return " ".join(dict.fromkeys([str(column), *self.headings.get(column, ())]))


# What header rows say: the names of columns, or the periods that run across them.


def gives_names(row: Row, columns: Collection[int]) -> bool:
    """Whether a header row names each of these columns in words, and not by a code or a unit."""
    texts = [str(cell_at(row, column)) for column in columns]
    if not tells_apart(row, columns) or vocabulary.names_annotation(row[0]) or any(map(is_number, texts)):
        return False
    return not vocabulary.are_codes(texts) and not all(map(_IN_BRACKETS.fullmatch, texts))


def tells_apart(row: Row, columns: Collection[int]) -> bool:
    texts = {str(cell_at(row, column)) for column in columns}
    return "" not in texts and len(texts) == len(columns)


def _column_names(headings: list[Row], width: int, value_columns: Collection[int]) -> list[str]:
    """From the first row that names the columns of values, or else from all the rows together."""
    naming = [row for test in (gives_names, tells_apart) for row in headings if test(row, value_columns)]
    if naming or len(headings) < 2:
        columns = zip(*(padded(row, width) for row in [*naming[:1], *headings, []]))
        names = [next((str(cell) for cell in cells if cell != ""), "") for cells in columns]
    else:
        rows = [*(spread(row, width) for row in headings[:-1]), padded(headings[-1], width)]
        names = [" / ".join(dict.fromkeys(str(cell) for cell in cells if cell != "")) for cells in zip(*rows)]
    return distinct([name or str(place) for place, name in enumerate(names, 1)])


def padded(row: Row, width: int) -> Row:
    return (row + [""] * (width - len(row)))[:width]


def spread(row: Row, width: int) -> Row:
    """A merged cell is stored in its first column only, and stands for the blanks to its right."""
    cells = padded(row, width)
    for column in range(1, width):
        if cells[column] == "":
            cells[column] = cells[column - 1]
    return cells


def distinct(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return numbered


def is_period(cell: object, notation: Notation) -> bool:
    """Whether a heading could be a period, with or without its year."""
    return notation.is_datum(cell) or names_a_part(cell) or bool(counted_periods([plain(cell)]))


def run_of_periods(row: Row, notation: Notation, least: int = _LEAST_PERIODS) -> list[int]:
    """The columns that a row heads with periods, if most of it is a run of them."""
    columns = [column for column, cell in enumerate(row) if is_period(cell, notation)]
    if len(columns) < least:
        return []
    others = [cell for cell in row[columns[0] :] if cell != "" and not vocabulary.names_total(cell)]
    if len(others) - len(columns) > len(columns) // 2:
        return []
    periods = [row[column] for column in columns]
    numbers = [cell for cell in periods if is_number(cell) and not notation.is_date(cell)]
    if len(numbers) < len(periods):
        # Years may stand among shorter periods, as their totals.
        return columns if len(numbers) < len(periods) / 2 and all(map(year_in, numbers)) else []
    return columns if _run_like_periods(numbers, has_labels=columns[0] > 0) else []


def _run_like_periods(cells: Row, has_labels: bool) -> bool:
    """Years, dates such as 201903, or ages from 0 or 1."""
    digits = [str(year_in(cell) or plain(cell).removesuffix(".0")) for cell in cells]
    if not all(text.isdecimal() for text in digits):
        return all(map(looks_like_date, relabelled(digits)))
    numbers = np.array(digits, float)
    gaps = np.diff(numbers) * np.sign(numbers[-1] - numbers[0])
    if gaps.min() <= 0:
        return False
    if all(map(year_in, digits)):
        return bool(gaps.max() <= _LONGEST_GAP_YEARS)
    counted = has_labels and len(numbers) > _LEAST_PERIODS and (gaps == 1).all() and numbers[0] <= 1
    return bool(counted) or all(map(_COMPACT_DATE.fullmatch, digits))


# A table whose periods run down its rows.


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
    names = _column_names(headings, width, columns.values)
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
        journal.note(
            f"Skipped {len(lines)} row(s) that hold totals, notes or no values: {listing(lines, 5)}."
        )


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
