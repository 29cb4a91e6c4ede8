"""Applying a layout, guessed or given: `sheet`, `cells`, `header` and `across`."""

from dataclasses import replace
from itertools import takewhile

import pandas as pd

from jaxdiff import limits
from jaxdiff.data.cells.sheets import Row, Sheet
from jaxdiff.data.cells.sources import Cells
from jaxdiff.data.cells.text import in_full
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout import long_text
from jaxdiff.data.layout.across import stacked, table_across
from jaxdiff.data.layout.areas import Area
from jaxdiff.data.layout.down import table_down
from jaxdiff.data.layout.stacks import split_tables
from jaxdiff.data.layout.table import Table
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.tidy.notation import Notation
from jaxdiff.data.tidy.numbers import plain
from jaxdiff.errors import Refusal, unknown


def sheet_named(sheets: dict[str, Cells], recipe: Recipe) -> Cells:
    """A sheet or a file in an archive, by name or by place from 1. "name#2" is the second table in it."""
    names = {str(place): name for place, name in enumerate(sheets, 1)} | {
        plain(name): name for name in sheets
    }
    label = plain(recipe.sheet)
    place = ""
    if "#" in label and label not in names:
        label, _, place = label.rpartition("#")
    elif len(sheets) == 1 and label.isdecimal() and label != plain(next(iter(sheets))):
        place = label
        label = ""
    if (label or "1") not in names:
        raise Refusal(str(unknown("sheet", recipe.sheet, sheets)), [{"sheet": name} for name in sheets])
    name = names[label or "1"]
    cells = sheets[name]
    if not place:
        return cells
    tables = split_tables(in_full(cells), recipe.notation) if isinstance(cells, Sheet) else [cells]
    if place not in map(str, range(1, len(tables) + 1)):
        raise Refusal(f"Unknown sheet {recipe.sheet!r}: {name} holds {len(tables)} table(s).")
    return tables[int(place) - 1]


def laid_out(cells: Cells, recipe: Recipe, journal: Journal) -> Table:
    if isinstance(cells, pd.DataFrame):
        if recipe.cells is not None or recipe.header is not None:
            journal.doubt("cells and header have no effect on a table that names its own columns.")
        return Table(
            stacked(cells, [list(cells.columns)], recipe.notation, journal) if recipe.across else cells
        )
    area = Area.named(recipe.cells)
    if cells.whole_text is not None and area == Area(area.top) and not recipe.across:
        of_head = Journal()
        head = _table_in(cells, recipe, of_head)
        if not of_head.notes and (table := long_text.continued(head, cells, recipe.notation)):
            return table
    return _table_in(in_full(cells), recipe, journal)


def rows_within(sheet: Sheet, area: Area, notation: Notation) -> list[Sheet]:
    """The area's cells, and then any further tables that it stops short of because it has no last row."""
    within = area.cut_from(sheet)
    if not within.rows:
        raise Refusal(
            f"The cells {area} are empty."
            if sheet.rows
            else "The file is empty. It needs a column of times and a column of values."
        )
    widest = max(map(len, within.rows.values()))
    limits.at_most(len(within.rows) * widest, limits.CELLS, "cells", "Save a smaller table.")
    return [within] if area.bottom else split_tables(within, notation)


def _table_in(sheet: Sheet, recipe: Recipe, journal: Journal) -> Table:
    area = Area.named(recipe.cells)
    own, *later = rows_within(sheet, area, recipe.notation)
    if later:
        journal.note(f"Stopped at row {max(own.rows)}, because another table begins below it.")
    top = sheet.rows_above + area.top
    header = recipe.header or 0
    if min(own.rows) >= top + header:  # a header cannot be blank
        top = min(own.rows)
    headings = [own.rows[line] for line in range(top, top + header) if line in own.rows]
    body = {line: row for line, row in own.rows.items() if line >= top + header}
    apply = table_across if recipe.across else table_down
    table = apply(headings, body, area, recipe.notation, journal)
    above = [row for line, row in sheet.rows.items() if line < top]
    return replace(table, title=_title(above, recipe.notation), usual_decimal=sheet.usual_decimal)


def _title(above: list[Row], notation: Notation) -> str:
    """The text above a table, as far up as the data of any other."""
    rows = list(takewhile(lambda row: sum(map(notation.is_datum, row)) < 2, reversed(above)))
    return "\n".join(str(cell) for row in reversed(rows) for cell in row if cell != "")
