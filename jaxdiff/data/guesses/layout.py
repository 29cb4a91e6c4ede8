"""Where the table is: its sheet, its header rows, and which way its periods run."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.advice import excerpt
from jaxdiff.data.cells.sheets import Row, Sheet, cell_at
from jaxdiff.data.cells.sources import Cells
from jaxdiff.data.dates.labels import year_in
from jaxdiff.data.dates.parts import are_parts_of_a_year
from jaxdiff.data.guesses.header_rows import header_down
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout.applying import laid_out, rows_within
from jaxdiff.data.layout.areas import Area
from jaxdiff.data.layout.down import ROWS_LOOKED_AT
from jaxdiff.data.layout.headings import is_period, run_of_periods
from jaxdiff.data.layout.stacks import split_tables
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.tidy.columns import contents
from jaxdiff.data.tidy.notation import Notation
from jaxdiff.data.tidy.numbers import is_number, plain
from jaxdiff.data.vocabulary import words
from jaxdiff.errors import JaxdiffError, Refusal, listing

_LEAST_ROWS = 3
_ROWS_FOR_DIRECTION = 12
_MOST_TABLES_TRIED = 20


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
        journal.note(f"Read {which} of {len(tables)} tables in {name} (--sheet {other!r} reads another).")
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
                f"Read the first of the tables that stand side by side (--cells {beside} begins the next)."
            )
            return propose_layout(
                cells, replace(recipe, cells=str(_left_table(cells, left, recipe))), journal
            )
        recipe = replace(recipe, cells=str(area))
    if recipe.header is None:
        first = cells.rows_above + Area.named(recipe.cells).top
        recipe = replace(recipe, header=lines[end - 1] + 1 - first if end > top else 0)
        if not recipe.header:
            journal.note("Found no header row; columns are named 1, 2 and so on (--header overrides).")
        elif end - top > 1:
            journal.note(f"Took rows {lines[top]} to {lines[end - 1]} as the header (--header overrides).")
    if across and recipe.across is None:
        journal.note("Periods run across the columns (--no-across overrides).")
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
    journal.note(f"Read sheet {with_data[0]!r}, the only one with data (--sheet overrides).")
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
    return Header(*header_down(rows, notation), across=False)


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
