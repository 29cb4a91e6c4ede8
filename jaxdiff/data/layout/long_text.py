"""Long delimited files, read in columns by Arrow.

Rows of Python cells would take too much time and memory.
"""

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxdiff.data.cells.sheets import Sheet
from jaxdiff.data.cells.text import HEAD_CHARACTERS
from jaxdiff.data.layout.table import Table
from jaxdiff.data.tidy.notation import Notation

_MOST_FOOTNOTES = 20


def continued(head: Table, sheet: Sheet, notation: Notation) -> Table | None:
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
