"""Which rows are the header, in a table whose periods run down."""

from jaxdiff.data import vocabulary
from jaxdiff.data.cells.sheets import Row, cell_at
from jaxdiff.data.layout.down import DataColumns, data_columns
from jaxdiff.data.layout.headings import gives_names, spread, tells_apart
from jaxdiff.data.layout.stacks import MOST_HEADER_ROWS
from jaxdiff.data.tidy.notation import Notation
from jaxdiff.errors import Refusal

_ROWS_FOR_WIDTH = 5
_ROWS_ABOVE = 2  # among which the header's last full row is sought


def header_down(rows: list[Row], notation: Notation) -> tuple[int, int]:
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
