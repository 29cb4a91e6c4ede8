"""Stage 2, layout: from a sheet to a `Table`, as `sheet`, `cells`, `header` and `across` say."""

import re
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data import vocabulary
from jaxdiff.data.columns import Notation, content, is_blank
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import is_number, plain
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.sheets import HEAD_CHARACTERS, Area, Row, Sheet, in_full
from jaxdiff.data.sources import Cells
from jaxdiff.data.table import (
    Table,
    as_frame,
    distinct,
    is_period,
    note_skipped,
    padded,
    refuse_overlong,
    run_of_periods,
    spread,
    table_down,
)
from jaxdiff.errors import Refusal, listing, unknown

MOST_HEADER_ROWS = 12  # that are looked for above a table's first row of data

_MOST_FOOTNOTES = 20

_EUROSTAT_KEY = re.compile(r"\\time", re.IGNORECASE)
_EUROSTAT_FLAGS = re.compile(r"\s+[a-z@]{1,4}$", re.IGNORECASE)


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
            _stacked(cells, [list(cells.columns)], recipe.notation, journal) if recipe.across else cells
        )
    area = Area.named(recipe.cells)
    if cells.whole_text is not None and area == Area(area.top) and not recipe.across:
        of_head = Journal()
        head = _table_in(cells, recipe, of_head)
        if not of_head.notes and (table := _continued(head, cells, recipe.notation)):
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
    apply = _table_across if recipe.across else table_down
    table = apply(headings, body, area, recipe.notation, journal)
    above = [row for line, row in sheet.rows.items() if line < top]
    return replace(table, title=_title(above, recipe.notation), usual_decimal=sheet.usual_decimal)


def _title(above: list[Row], notation: Notation) -> str:
    """The text above a table, as far up as the data of any other."""
    rows = list(takewhile(lambda row: sum(map(notation.is_datum, row)) < 2, reversed(above)))
    return "\n".join(str(cell) for row in reversed(rows) for cell in row if cell != "")


# Several tables, one above another in a sheet.


def split_tables(sheet: Sheet, notation: Notation) -> list[Sheet]:
    """A new table begins with a new header after a gap or a title, with rows of data before and after it."""
    lines = list(sheet.rows)
    rows = list(sheet.rows.values())

    def holds_data(at: int) -> bool:
        return 0 <= at < len(rows) and len(rows[at]) > 1 and any(map(notation.is_datum, rows[at]))

    def begins_a_header(at: int) -> bool:
        if len(rows[at]) < 2 or (holds_data(at) and not run_of_periods(rows[at], notation)):
            return False
        return any(
            holds_data(below) and holds_data(below + 1) for below in range(at + 1, at + MOST_HEADER_ROWS)
        )

    starts = [0]
    for at in range(1, len(rows) - 2):
        follows_a_break = lines[at] > lines[at - 1] + 1 or len(rows[at - 1]) == 1
        if not (follows_a_break and begins_a_header(at)):
            continue
        start = starts[-1]
        end = next((before for before in range(at, start, -1) if len(rows[before - 1]) > 1), 0)
        # The same header again, with no title of its own, only continues the table on a new page.
        continued = end == at and rows[at] in rows[start : min(at, start + 2 * MOST_HEADER_ROWS)]
        has_rows = end - start > 2 or (end - start == 2 and run_of_periods(rows[start], notation))
        if holds_data(end - 1) and holds_data(end - 2) and has_rows and not continued:
            starts.append(end)
    if len(starts) == 1:
        return [sheet]
    return [
        replace(
            sheet,
            rows=dict(zip(lines[start:end], rows[start:end])),
            rows_above=lines[start] - 1 if start else sheet.rows_above,
        )
        for start, end in zip(starts, [*starts[1:], len(rows)])
    ]


# Long delimited files, read in columns by Arrow.
#
# Rows of Python cells would take too much time and memory.


def _continued(head: Table, sheet: Sheet, notation: Notation) -> Table | None:
    """The whole table, if the file goes on as plainly as its `head` begins.

    Otherwise it must be read row by row.
    """
    import pyarrow
    from pyarrow import compute, csv

    utf8 = sheet.whole_text
    names = list(head.frame.columns)
    first_line = int(head.frame.index[0])
    # Arrow counts the lines to skip, and not the rows.
    lines_differ = any("\n" in cell for line, row in sheet.rows.items() if line < first_line for cell in row)
    key = next((name for name in names if notation.is_datum(head.frame[name].iloc[0])), None)
    if utf8 is None or key is None or sheet.delimiter == " " or lines_differ:
        return None
    footnotes = []

    def odd_row(row: Any) -> str:
        footnotes.append(row.text)
        is_note = row.actual_columns == 1 and not notation.is_datum(row.text)
        return "skip" if is_note and len(footnotes) < _MOST_FOOTNOTES else "error"

    try:
        table = csv.read_csv(
            pyarrow.BufferReader(utf8),
            csv.ReadOptions(skip_rows=first_line - 1, column_names=names),
            csv.ParseOptions(delimiter=sheet.delimiter, invalid_row_handler=odd_row),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string())),
        )
    except pyarrow.ArrowInvalid:
        return None
    padded = re.search(rb"[ \t][,;|\r\n]|[,;|\n][ \t]", utf8[:HEAD_CHARACTERS] + utf8[-HEAD_CHARACTERS:])
    columns = {name: compute.utf8_trim_whitespace(table[name]) if padded else table[name] for name in names}
    # Subtotals and repeated headers show as words in the first column that otherwise holds data.
    body = columns[key][:-1]
    wordy = body.filter(compute.or_(compute.less(body, "0"), compute.greater_equal(body, ":")))
    if not all(map(notation.is_datum, filter(None, compute.unique(wordy).to_pylist()))):
        return None
    frame = pd.DataFrame({name: pd.arrays.ArrowStringArray(column) for name, column in columns.items()})
    return replace(head, frame=frame.set_axis(frame.index + first_line))


# A table with a column for each period, turned into one with a row for each.


def _table_across(
    headings: list[Row], body: dict[int, Row], area: Area, notation: Notation, journal: Journal
) -> Table:
    if not headings:
        raise Refusal("Periods that run across need a header row that holds them.", [{"header": 1}])
    width = max(map(len, headings))
    frame = as_frame(body, width)
    if _EUROSTAT_KEY.search(str(headings[0][0])) and len(headings) == 1:
        journal.note("Read as a Eurostat table, without its flags.")
        frame, header = _unpacked_eurostat(frame, headings[0])
        return Table(_stacked(frame, [header], notation, journal))

    start = _period_columns(frame, _as_columns(headings, width), notation)[0]

    def is_data(row: Row) -> bool:
        is_newest_cohort = notation.is_date(row[0]) and any(
            map(is_number, row[1:start])
        )  # with only its size
        return is_newest_cohort or any(
            is_number(cell) or notation.is_missing(cell) for cell in row[start:] if cell != ""
        )

    kept = {line: row for line, row in body.items() if row not in headings and is_data(row)}
    note_skipped([line for line in body if line not in kept], journal)
    refuse_overlong(kept, width, area)
    if not kept:
        raise Refusal("The table has no rows of numbers under its periods.")
    # A row with nothing but a label may head the rows below it.
    sections = pd.Series({line: row[0] for line, row in body.items() if len(row) == 1}, dtype=object)
    sections = sections.reindex(frame.index).ffill().loc[list(kept)]
    frame = frame.loc[list(kept)]
    if sections.nunique() > 1 and frame.iloc[:, : max(start, 1)].duplicated().any():
        frame = pd.concat([sections, frame], axis=1, ignore_index=True)
        headings = [["section", *row] for row in headings]
    return Table(_stacked(frame, headings, notation, journal))


def _stacked(frame: pd.DataFrame, headings: list[Row], notation: Notation, journal: Journal) -> pd.DataFrame:
    """The label columns, then `time` and `value`. Other header rows that are needed become columns too."""
    frame = frame.set_axis(range(frame.shape[1]), axis=1)
    above = _as_columns(headings, frame.shape[1])
    periods = _period_columns(frame, above, notation)
    others = frame.columns.difference(periods)

    def is_label(column: int) -> bool:
        names_size = vocabulary.words(" ".join(map(str, above.loc[column]))) & vocabulary.COHORT_SIZE
        is_kept_after = bool(names_size) or content(frame[column], notation) == "text"
        return column < periods[0] or (column > periods[-1] and is_kept_after)

    labels = list(filter(is_label, others))
    _note_unread(above.loc[others.difference(labels)], periods[-1], journal)

    tiers = _needed_tiers(above.loc[periods], notation)
    names = [
        next((str(cell) for cell in above.loc[column][::-1] if cell != ""), "series") for column in labels
    ]
    names = distinct(["time", "value", *tiers.columns[:-1], *names])[len(tiers.columns) + 1 :]
    long = _with_outer_labels(frame[labels].astype(object).fillna("").astype(str)).set_axis(names, axis=1)
    long = long.iloc[np.repeat(np.arange(len(frame)), len(periods))]
    columns = {name: np.tile(tier.to_numpy(object), len(frame)) for name, tier in tiers.items()}
    return long.assign(**columns, value=frame[periods].to_numpy().ravel())


def _as_columns(headings: list[Row], width: int) -> pd.DataFrame:
    """A row for each of the table's columns, with a column for each header row."""
    rows = [padded(row, width) for row in headings]
    last_full = max(range(len(rows)), key=lambda at: (width - rows[at][1:].count(""), at))
    rows[:last_full] = [spread(row, width) for row in rows[:last_full]]
    return pd.DataFrame(rows, dtype=object).T


def _time_tier(above: pd.DataFrame, notation: Notation) -> tuple[int, pd.Series]:
    """The header row with the most different periods, and which of its cells are periods."""
    found = above.map(lambda cell: is_period(cell, notation)).astype(bool)
    # Of a year above its quarters, the quarters tell the columns apart.
    tier = max(above.columns, key=lambda at: (found[at].sum() > len(found) / 2 - 1, at * found[at].any()))
    return tier, found[tier]


def _period_columns(frame: pd.DataFrame, above: pd.DataFrame, notation: Notation) -> list[int]:
    tier, is_time = _time_tier(above, notation)
    columns = list(above.index[is_time])
    if len(columns) < 2:  # the user says that they are periods, so a label that is not will be reported
        columns = [column for column in frame if above[tier][column] != ""]
    while columns and content(frame[columns[0]], notation) in ("text", "date"):
        del columns[0]
    if not columns:
        raise Refusal("Found no columns of numbers under the header.", [{"across": False}])
    return columns


def _needed_tiers(above: pd.DataFrame, notation: Notation) -> pd.DataFrame:
    """The periods, after any other header rows that tell apart columns of the same period."""
    time = _time_tier(above, notation)[0]
    needed = [time]
    for tier in above.columns.drop(time):
        if above.duplicated([*needed, tier]).sum() < above.duplicated(needed).sum():
            needed.insert(-1, tier)
    return above[needed].set_axis([*distinct(["heading"] * (len(needed) - 1)), "time"], axis=1)


def _note_unread(above: pd.DataFrame, last_period: int, journal: Journal) -> None:
    names = above.apply(lambda cells: " ".join(map(str, cells)).strip(), axis=1, result_type="reduce")
    names = names[names != ""]
    if len(names):
        journal.note(f"Did not read the columns {listing(map(repr, names), 5)}, which are not periods.")
    among = [
        name for column, name in names.items() if column < last_period and not vocabulary.names_total(name)
    ]
    if among:
        journal.doubt(
            f"{listing(map(repr, among), 3)} stood among the periods, and was left out as not being one. If "
            "it is one, write it like the others."
        )


def _with_outer_labels(labels: pd.DataFrame) -> pd.DataFrame:
    """An outer label is often given only on the first of its rows."""
    for place, column in enumerate(labels.columns[:-1]):
        blank = is_blank(labels[column])
        if blank.any() and not blank[0] and labels.iloc[:, place + 1 :].duplicated().any():
            labels = labels.copy()
            labels[column] = labels[column].mask(blank).ffill()
    return labels


def _unpacked_eurostat(frame: pd.DataFrame, header: Row) -> tuple[pd.DataFrame, Row]:
    """Its first column packs several labels, and its values carry flags."""
    keys = frame[0].str.split(",", expand=True)
    names = padded(str(header[0]).split("\\")[0].split(","), keys.shape[1])
    values = frame.iloc[:, 1:].map(lambda cell: _EUROSTAT_FLAGS.sub("", str(cell)))
    return pd.concat([keys, values], axis=1), [*names, *header[1:]]
