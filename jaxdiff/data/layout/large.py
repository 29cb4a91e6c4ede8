"""Long delimited files, read in columns by Arrow.

Rows of Python cells would take too much time and memory.
"""

import re
from typing import Any

import pandas as pd

from jaxdiff.data.cells.sheets import Sheet
from jaxdiff.data.layout.tables import Table, find_table, is_datum, split_tables
from jaxdiff.errors import JaxdiffError

LARGE_BYTES = 4_000_000
HEAD_CHARACTERS = 100_000
_MOST_ODD_ROWS = 20


def large_table(utf8: bytes, head: Sheet) -> Table | None:
    """The table, if the file goes on as plainly as its `head` begins.

    Otherwise it must be read row by row.
    """
    import pyarrow
    from pyarrow import compute, csv

    notes: list[str] = []
    try:
        sample = find_table(head, notes)
    except JaxdiffError:
        return None
    if notes or head.delimiter == " " or len(split_tables(head)) > 1:
        return None
    names, first_line = list(sample.frame.columns), int(sample.frame.index[0])
    footnotes = []

    def odd_row(row: Any) -> str:
        footnotes.append(row.text)
        return (
            "skip"
            if row.actual_columns == 1 and not is_datum(row.text) and len(footnotes) < _MOST_ODD_ROWS
            else "error"
        )

    try:
        table = csv.read_csv(
            pyarrow.BufferReader(utf8),
            csv.ReadOptions(skip_rows=first_line - 1, column_names=names),
            csv.ParseOptions(delimiter=head.delimiter, invalid_row_handler=odd_row),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string())),
        )
    except pyarrow.ArrowInvalid:
        return None
    padded = re.search(rb"[ \t][,;|\r\n]|[,;|\n][ \t]", utf8[:HEAD_CHARACTERS] + utf8[-HEAD_CHARACTERS:])
    columns = {name: compute.utf8_trim_whitespace(table[name]) if padded else table[name] for name in names}
    # Subtotals and repeated headers show as words in the first column that otherwise holds data.
    key = next(name for name in names if is_datum(sample.frame[name].iloc[0]))
    body = columns[key][:-1]
    wordy = compute.unique(
        body.filter(compute.or_(compute.less(body, "0"), compute.greater_equal(body, ":")))
    ).to_pylist()
    if not all(map(is_datum, filter(None, wordy))):
        return None
    frame = pd.DataFrame({name: pd.arrays.ArrowStringArray(column) for name, column in columns.items()})
    return Table(frame.set_axis(frame.index + first_line), sample.title)
