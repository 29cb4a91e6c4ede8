"""Where the table is and how it is written: its sheet, header, direction, decimal mark and order of dates."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.advice import excerpt
from jaxdiff.data.columns import Notation, contents, some_distinct
from jaxdiff.data.date_labels import EITHER_ORDER, clean, parse_period, year_in
from jaxdiff.data.date_parts import are_parts_of_a_year
from jaxdiff.data.dates import DATE_AND_CLOCK, DAY_FIRST, MANY_LABELS, either_order
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout import MOST_HEADER_ROWS, laid_out, rows_within, split_tables
from jaxdiff.data.numbers import evident_decimal, is_number, parse_numbers, plain, written_digits
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.sheets import Area, Row, Sheet, cell_at
from jaxdiff.data.sources import Cells
from jaxdiff.data.table import (
    ROWS_LOOKED_AT,
    DataColumns,
    Table,
    data_columns,
    gives_names,
    is_period,
    run_of_periods,
    spread,
    tells_apart,
)
from jaxdiff.data.tidy import number_columns, time_cells, value_cells
from jaxdiff.data.vocabulary import words
from jaxdiff.errors import JaxdiffError, Refusal, listing
from jaxdiff.notes import Note

_LEAST_ROWS = 3
_ROWS_FOR_DIRECTION = 12
_MOST_TABLES_TRIED = 20

_ROWS_FOR_WIDTH = 5
_ROWS_ABOVE = 2  # among which the header's last full row is sought

# A thousandfold jump between neighbours is 6.9 on the log scale; real series rarely jump by 4.
_CLEAR_JUMP = 4.0
_STEADY_GAPS = 4.5  # longest over shortest. Swapping day and month makes it far larger


class Header(NamedTuple):
    """Places among the rows that hold anything."""

    top: int
    end: int  # the first row of data
    across: bool


def propose_sheet(sheets: dict[str, Cells], recipe: Recipe, journal: Journal) -> Recipe:
    """The only sheet with data, and the first table in it that holds a series."""
    if recipe.sheet is not None:
        return recipe
    name = next(iter(sheets)) if len(sheets) == 1 else _only_sheet_with_data(sheets, recipe, journal)
    # A file's name may change from one export to the next.
    label = name if len(sheets) > 1 else ""
    tables = _tables_in(sheets[name], recipe)
    place = 1
    if len(tables) > 1:
        place = next(_places_with_data(tables, recipe), 1)
        other = f"{label}#{2 if place == 1 else 1}"
        which = "the first" if place == 1 else f"number {place}"
        journal.note(
            Note(f"Read {which} of {len(tables)} tables in {name}.", {"sheet": other}, kind="assumption")
        )
    return replace(recipe, sheet=f"{label}#{place}" if len(tables) > 1 else label or None)


def propose_layout(cells: Cells, recipe: Recipe, journal: Journal) -> Recipe:
    if isinstance(cells, pd.DataFrame):
        if recipe.across is not None:
            return recipe
        body = cells.iloc[:_ROWS_FOR_DIRECTION].astype(object).to_numpy(na_value="").tolist()
        return replace(recipe, across=_heads_periods(list(cells.columns), body, recipe))
    if None not in (recipe.cells, recipe.header, recipe.across):
        return recipe
    own = rows_within(cells, Area.named(recipe.cells), recipe.notation)[0]
    lines = list(own.rows)[:ROWS_LOOKED_AT]
    top, end, across = _header_in([own.rows[line] for line in lines], recipe)
    if recipe.cells is None:
        top = top if recipe.header is None else max(end - recipe.header, 0)
        area = Area(lines[top] - cells.rows_above)
        if not across and end > top and (left := _second_table(own.rows[lines[end - 1]])):
            beside = area._replace(left=left + 1)
            journal.note(
                Note(
                    "Read the first of the tables that stand side by side.",
                    {"cells": str(beside)},
                    kind="assumption",
                )
            )
            return propose_layout(
                cells, replace(recipe, cells=str(_left_table(cells, left, recipe))), journal
            )
        recipe = replace(recipe, cells=str(area))
    if recipe.header is None:
        first = cells.rows_above + Area.named(recipe.cells).top
        recipe = replace(recipe, header=lines[end - 1] + 1 - first if end > top else 0)
        if not recipe.header:
            journal.note(
                Note("Found no header row; columns are named 1, 2 and so on.", "header", kind="assumption")
            )
        elif end - top > 1:
            journal.note(
                Note(
                    f"Took rows {lines[top]} to {lines[end - 1]} as the header.", "header", kind="assumption"
                )
            )
    if across and recipe.across is None:
        journal.note(Note("Periods run across the columns.", {"across": False}, kind="assumption"))
    return replace(recipe, across=across)


def _second_table(header: Row) -> int | None:
    """The column at which a header begins again, after a gap."""
    first = next(cell for cell in header if cell != "")
    again = (
        column for column in range(2, len(header)) if header[column] == first and header[column - 1] == ""
    )
    return next((column for column in again if column > header.index(first)), None)


def _left_table(sheet: Sheet, width: int, recipe: Recipe) -> Area:
    area = Area(right=width - 1)
    own = rows_within(sheet, area, recipe.notation)[0]
    lines = list(own.rows)[:ROWS_LOOKED_AT]
    top = _header_in([own.rows[line] for line in lines], recipe).top
    return area._replace(top=lines[top] - sheet.rows_above)


def _tables_in(cells: Cells, recipe: Recipe) -> list[Cells]:
    if isinstance(cells, pd.DataFrame) or recipe.cells is not None:
        return [cells]
    return list(split_tables(cells, recipe.notation))


def _places_with_data(tables: list[Cells], recipe: Recipe) -> Iterator[int]:
    for place, cells in enumerate(tables[:_MOST_TABLES_TRIED], 1):
        with suppress(JaxdiffError):
            head = replace(cells, whole_text=None) if isinstance(cells, Sheet) else cells
            frame = laid_out(head, propose_layout(head, recipe, Journal()), Journal()).frame
            held = list(contents(frame, recipe.notation).values())
            has_time = held.count("number") + held.count("date") >= 2 or any(
                map(vocabulary.names_time, frame)
            )
            if len(frame) >= _LEAST_ROWS and "number" in held and has_time:
                yield place


def _only_sheet_with_data(sheets: dict[str, Cells], recipe: Recipe, journal: Journal) -> str:
    with_data = [
        name for name, cells in sheets.items() if any(_places_with_data(_tables_in(cells, recipe), recipe))
    ]
    if len(with_data) != 1:
        names = with_data or list(sheets)
        problem = f"The file has sheets {listing(map(repr, names))}. Here is {names[0]!r}."
        refusal = Refusal(problem, [{"sheet": name} for name in names])
        refusal.excerpt = excerpt(sheets[names[0]], refusal)
        raise refusal
    journal.note(Note(f"Read sheet {with_data[0]!r}, the only one with data.", "sheet", kind="assumption"))
    return with_data[0]


def _header_in(rows: list[Row], recipe: Recipe) -> Header:
    notation = recipe.notation
    for at in range(len(rows) - 1) if recipe.across is not False else ():
        if _heads_periods(rows[at], rows[at + 1 :][:_ROWS_FOR_DIRECTION], recipe):
            return _header_around(rows, at, notation)
        if sum(map(notation.is_datum, rows[at])) >= _LEAST_ROWS:
            break
    if recipe.across:
        widest = max(range(len(rows)), key=lambda at: sum(cell != "" for cell in rows[at][1:]) > 1)
        return _header_around(rows, widest, notation)
    return Header(*_header_down(rows, notation), across=False)


def _header_around(rows: list[Row], at: int, notation: Notation) -> Header:
    """A row of periods may have years or groups above it, and months or measures below."""

    def is_tier(row: Row) -> bool:
        return len(row) > 2 and not any(is_number(cell) and not year_in(cell) for cell in row[1:])

    periods = [cell for cell in rows[at][1:] if cell != ""]
    repeats = len(set(map(str, periods))) < len(periods)
    has_tier_above = at > 0 and repeats and len(rows[at - 1]) > 1
    below = rows[at + 1] if at + 2 < len(rows) else []
    headings_below = [cell for cell in below[1:] if not notation.is_missing(cell)]
    numbered_months = "" in rows[at][2:] and set(map(plain, headings_below)) <= set(map(str, range(1, 13)))
    repeats_below = len(set(map(str, headings_below))) < len(headings_below)
    has_tier_below = repeats_below and (
        (is_tier(below) and not any(map(is_number, below))) or numbered_months
    )
    return Header(at - has_tier_above, at + 1 + has_tier_below, across=True)


def _heads_periods(header: Row, body: list[Row], recipe: Recipe) -> bool:
    """Whether this row is the header of a table with a column for each period."""
    notation = recipe.notation
    labels = [row[0] for row in body if row and row[0] != "" and not vocabulary.names_total(row[0])]
    months_down = are_parts_of_a_year(header[0], labels)
    sparse = "" in header[2:] or (len(body) > 1 and len(body[0]) > len(header))
    columns = run_of_periods(header, notation, least=2 if months_down or sparse else _LEAST_ROWS)
    if not columns:
        return False
    under = [
        cell for row in body for column in columns if not notation.is_missing(cell := cell_at(row, column))
    ]
    if sum(map(is_number, under)) < len(under) / 2:
        return False
    if not columns[0] or not labels or (months_down and year_in(header[columns[0]])):
        return True
    # With periods down the first column too, the columns are series, unless they are ages or months.
    years_down = all(map(year_in, labels))
    if years_down and are_parts_of_a_year("", [header[column] for column in columns]):
        return True
    titled_as_time = words(header[0]) <= vocabulary.TIME | {"index"}
    periods_down = notation.is_date(labels[0]) or (titled_as_time and is_period(labels[0], notation))
    return not periods_down or "cohort" in words(header[0]) or _is_triangle(body, columns, notation)


def _is_triangle(body: list[Row], columns: list[int], notation: Notation) -> bool:
    """Each later cohort has been seen for fewer periods."""
    seen = [
        sum(not notation.is_missing(cell_at(row, column)) for column in columns)
        for row in body
        if len(row) > columns[0] and not vocabulary.names_total(row[0])
    ]
    return seen == sorted(seen, reverse=True) and len(set(seen)) >= _LEAST_ROWS


# Which rows are the header, in a table whose periods run down.


def _header_down(rows: list[Row], notation: Notation) -> tuple[int, int]:
    """The places of the header's first row, and of the first row of data."""
    columns = data_columns(rows, notation)
    if columns is None:
        raise Refusal("The file has no rows of data. It needs a column of times and one of numbers.")
    first = _first_row_of_data(rows, columns, notation)
    used = {i for row in rows[first : first + _ROWS_FOR_WIDTH] for i, cell in enumerate(row) if cell != ""}
    last = first
    while last > 1 and vocabulary.names_annotation(rows[last - 1][0]) and len(rows[last - 1]) == 1:
        last -= 1
    least_width = min(max(columns.all), columns.key + 1) + 1
    candidates = [
        at for at in range(last - 1, last - 1 - _ROWS_ABOVE, -1) if at >= 0 and len(rows[at]) >= least_width
    ]
    if len(used) == 1 and first:
        candidates = [first - 1]
    if not candidates:
        return first, first
    fullest = max(candidates, key=lambda at: sum(cell_at(rows[at], column) != "" for column in used))
    return _top_of_header(rows, fullest, columns), first


def _first_row_of_data(rows: list[Row], columns: DataColumns, notation: Notation) -> int:
    """Rows above the first full one still are data if they lack a value or have a mistyped cell."""

    def has_words(row: Row) -> bool:
        cells = (cell_at(row, column) for column in columns.all - {columns.key})
        return any(not (notation.is_missing(cell) or notation.is_datum(cell)) for cell in cells)

    first = columns.first_row
    while first and any(map(notation.is_datum, rows[first - 1])):
        above = rows[first - 1]
        is_headed = first > 1 and has_words(rows[first - 2])
        lacks_values = notation.is_datum(cell_at(above, columns.key)) and not has_words(above)
        # As in a list that begins with its end dates, which are empty for those who are still there.
        lacks_key = cell_at(above, columns.key) == "" and not has_words(above)
        key = cell_at(above, columns.key)
        lacks_values |= key != "" and notation.is_missing(key) and not has_words(above)
        is_headed |= lacks_key and any(map(has_words, rows[: first - 1]))
        if vocabulary.names_annotation(above[0]) or not (is_headed or lacks_values):
            break
        first -= 1
    return first


def _top_of_header(rows: list[Row], lowest: int, columns: DataColumns) -> int:
    """Codes, units and repeated words are no names, so the header then begins higher up."""
    key_names_time = vocabulary.names_time(cell_at(rows[lowest], columns.key))
    for at in range(lowest, max(lowest - MOST_HEADER_ROWS, -1), -1):
        key = cell_at(rows[at], columns.key)
        is_other_text = key_names_time and key != "" and not vocabulary.names_time(key)
        if is_other_text or (len(rows[at]) == 1 and not vocabulary.names_annotation(rows[at][0])):
            break
        if gives_names(rows[at], columns.values):
            return at
    has_groups = lowest > 0 and len(set(spread(rows[lowest - 1], len(rows[lowest]))[1:])) > 1
    return lowest - 1 if has_groups and not tells_apart(rows[lowest], columns.values) else lowest


# Which mark is the decimal one, and whether the day or the month comes first.


def propose_decimal(table: Table, recipe: Recipe, journal: Journal) -> Recipe:
    """Nothing is chosen where no number has a mark, or where columns show different ones."""
    if recipe.decimal is not None:
        return recipe
    columns = [table.frame[name] for name in number_columns(table, recipe)]
    columns += [table.frame[name] for name in (recipe.amount_column, recipe.tenure) if name is not None]
    if recipe.value_columns:
        columns.append(value_cells(table.frame, recipe.value_columns))
    marked = [(cells, digits) for cells in columns if (digits := _with_marks(cells))]
    shown = {evident_decimal(digits) for _, digits in marked} - {None}
    if not marked or len(shown) > 1:
        return recipe
    decimal = shown.pop() if shown else _by_neighbours(*marked[-1], table.usual_decimal, recipe)
    if decimal == ",":
        journal.note(Note("Read commas as decimal marks.", "decimal", kind="assumption"))
    return replace(recipe, decimal=decimal)


def propose_date_order(table: Table, recipe: Recipe, journal: Journal) -> Recipe:
    if recipe.dates is not None or recipe.time_format is not None:
        return recipe
    if recipe.cohorts:
        columns = [table.frame[name] for name in recipe.time_columns if name in table.frame]
    else:
        columns = [time_cells(table.frame, recipe, Journal())]
    labels = [label for cells in columns for label in _dates_in_either_order(cells)]
    readings = {order: [parse_period(label, first) for label in labels] for order, first in DAY_FIRST.items()}
    starts = {
        order: [each.start for each in found if each] for order, found in readings.items() if all(found)
    }
    if not starts:
        _refuse_mixed_orders(columns, labels, readings)
    if len(starts) < len(DAY_FIRST):
        return replace(recipe, dates=next(iter(starts), None))
    example = next((label for label, one, other in zip(labels, *starts.values()) if one != other), None)
    if example is None:
        return recipe
    # Dots are a day-first custom. Otherwise only one order giving a steady calendar settles it.
    steady = ["day-first"] if "." in example[:3] else [order for order in starts if _is_steady(starts[order])]
    if len(steady) != 1:
        raise either_order(example)
    journal.note(Note(f"Read dates such as {example!r} as {steady[0]}.", "dates", kind="assumption"))
    return replace(recipe, dates=steady[0])


def _refuse_mixed_orders(columns: list[pd.Series], labels: list[str], readings: dict[str, list]) -> None:
    """If each date is possible in some order, name the first that goes against most of the others."""
    usual, other = sorted(readings, key=lambda order: readings[order].count(None))
    place = readings[usual].index(None)
    if readings[other][place] is None:
        return
    for cells in columns:
        for line, cell in cells.drop_duplicates().items():
            if isinstance(cell, str) and clean(cell).startswith(labels[place]):
                raise Refusal(
                    f"Row {line} of column {cells.name!r} holds {cell!r}, which is {other}, but other dates "
                    f"such as {labels[readings[other].index(None)]!r} are {usual}. Write all in one way.",
                    row=line,
                    cell=cell,
                )


def _with_marks(cells: pd.Series) -> list[str]:
    """The digits of the numbers that have a point or a comma; of only some, if those show which is which."""

    def digits(some: list) -> list[str]:
        return [text for text in map(written_digits, some) if text and ("." in text or "," in text)]

    if pd.api.types.is_numeric_dtype(cells):
        return []
    if (some := digits(some_distinct(cells))) and evident_decimal(some):
        return some
    return digits([cell for cell in cells.unique().tolist() if isinstance(cell, str) and not cell.isdigit()])


def _by_neighbours(cells: pd.Series, digits: list[str], usual: str | None, recipe: Recipe) -> str:
    """Settle 1,234 by the values beside it: after 950 it is a thousand and more."""

    def roughness(decimal: str) -> float:
        values = parse_numbers(cells, decimal, recipe.notation.missing, Journal())
        return float(np.abs(np.diff(np.log(values[np.isfinite(values) & (values > 0)]))).sum())

    mark = digits[0].strip("0123456789")[0]
    other = "," if mark == "." else "."
    groups_are_smoother = roughness(mark) - roughness(other) > _CLEAR_JUMP
    if groups_are_smoother != (mark == usual):
        return other if groups_are_smoother else mark
    line, cell = next((line, cell) for line, cell in cells.items() if written_digits(cell) == digits[0])
    raise Refusal(
        f"Row {line} of column {cells.name!r} holds {cell!r}, where {mark!r} could mark decimals or "
        "thousands.",
        [{"decimal": each} for each in ".,"],
        line,
        cell,
    )


def _dates_in_either_order(cells: pd.Series) -> list[str]:
    def matching(labels: list) -> list[str]:
        return [
            text
            for label in labels
            if isinstance(label, str) and EITHER_ORDER.fullmatch(text := clean(label))
        ]

    if len(cells) > MANY_LABELS:
        if not (some := matching(some_distinct(cells))):
            return []
        if re.match(DATE_AND_CLOCK, some[0]):
            cells = cells.astype("string[pyarrow]").str.replace(r"[Tt ,]+\d{1,2}:\d\d.*", "", regex=True)
    return matching(list(cells.dropna().unique())) if cells.dtype.kind not in "fiuMm" else []


def _is_steady(starts: list) -> bool:
    gaps = np.diff(np.unique(np.array(starts, "datetime64[us]"))) / np.timedelta64(1, "D")
    return len(gaps) < 2 or bool(gaps.max() <= _STEADY_GAPS * gaps.min())
