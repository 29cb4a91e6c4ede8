"""Several tables, one above another in a sheet."""

from dataclasses import replace

from jaxdiff.data.cells.sheets import Sheet
from jaxdiff.data.layout.headings import run_of_periods
from jaxdiff.data.tidy.notation import Notation

MOST_HEADER_ROWS = 12  # that are looked for above a table's first row of data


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
