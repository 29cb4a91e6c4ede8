"""From rows of cells to a table: find the header and the body among titles and footnotes."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.cells.sheets import Sheet
from jaxdiff.data.dates.labels import looks_like_date
from jaxdiff.data.dates.wording import MONTH_NUMBERS
from jaxdiff.data.guesses import headers
from jaxdiff.data.tidy.columns import words
from jaxdiff.data.tidy.numbers import is_missing, is_number, plain
from jaxdiff.errors import JaxdiffError

_LOOK_AHEAD = 300
_SUMMARY = re.compile(r"#|(grand |sub)?(total|sum|summe|average|mean|source|sources|notes?)\b")
_EUROSTAT_KEY = re.compile(r"\\time", re.IGNORECASE)
_EUROSTAT_FLAGS = re.compile(r"\s+[a-z@]{1,4}$", re.IGNORECASE)
_FIRST_YEAR, _LAST_YEAR, _LONGEST_GAP_YEARS = 1700, 2200, 10  # for headers to be taken as years
# The body's first rows show which columns hold numbers, and which hold anything.
_ROWS_FOR_NUMBERS, _ROWS_FOR_WIDTH = 50, 5


class Table(NamedTuple):
    """Columns under their headers, indexed by line number, and any title text above them."""

    frame: pd.DataFrame
    title: str = ""
    decimal: str | None = "."  # the mark that is usual for the source's form, if any is


def split_tables(sheet: Sheet) -> list[Sheet]:
    """A new table begins with a new header after a gap, where rows of data come before and after it."""
    lines, rows = list(sheet.rows), list(sheet.rows.values())

    def holds_data(at: int) -> bool:
        return 0 <= at < len(rows) and len(rows[at]) > 1 and any(map(is_datum, rows[at]))

    starts = [0]
    # Only the rows after a gap or a title are looked at, since a long file has few of them.
    for at in (
        at for at in range(1, len(rows) - 2) if lines[at] > lines[at - 1] + 1 or len(rows[at - 1]) == 1
    ):
        across = periods_start(rows[at], rows[at + 1][0]) is not None
        heads = (
            len(rows[at]) > 1 and (across or not holds_data(at)) and holds_data(at + 1) and holds_data(at + 2)
        )
        if not heads:
            continue
        end = next((before for before in range(at, starts[-1], -1) if len(rows[before - 1]) > 1), 0)
        # The same header again, with no title of its own, only continues the table on a new page.
        continued = end == at and rows[at] in rows[starts[-1] : starts[-1] + _LOOK_AHEAD][: at - starts[-1]]
        if holds_data(end - 1) and holds_data(end - 2) and end - starts[-1] > 2 and not continued:
            starts.append(end)
    return [
        Sheet(dict(zip(lines[a:b], rows[a:b])), sheet.delimiter)
        for a, b in zip(starts, [*starts[1:], len(rows)])
    ]


def find_table(sheet: Sheet, notes: list[str]) -> Table:
    lines, rows = list(sheet.rows), list(sheet.rows.values())
    if not rows:
        raise JaxdiffError("The file is empty. It needs a column of times and a column of values.")
    limits.at_most(len(rows) * max(map(len, rows)), limits.CELLS, "cells", "Save a smaller table.")
    data_columns = [[i for i, cell in enumerate(row) if is_datum(cell)] for row in rows[:_LOOK_AHEAD]]
    for at, found in enumerate(data_columns[:-1]):
        if len(found) >= 2 and (start := periods_start(rows[at], rows[at + 1][0])) is not None:
            return _periods_across(lines, rows, at, start, notes)
        if len(found) >= 3:
            break
    return _periods_down(lines, rows, data_columns, notes)


def periods_start(header: list[Any], first_label: object) -> int | None:
    """Where a run of periods begins, if this row is the header of a table with a column a period."""
    start = next((i for i, cell in enumerate(header) if is_datum(cell)), len(header))
    periods = [cell for cell in header[start:] if is_datum(cell)]
    if len(periods) < 3 or len(periods) < len(header) - start - 1:
        return None
    # "month, 2019, 2020" above "Jan" or "1" has its periods down the rows after all.
    down = plain(first_label) in MONTH_NUMBERS or re.fullmatch(r"q?\d+", plain(first_label))
    if start and (looks_like_date(first_label) or (down and words(header[0]) <= headers.TIME | {"index"})):
        return None
    if all(map(looks_like_date, periods)):
        return start
    digits = [plain(cell).rstrip("*").removesuffix(".0") for cell in periods]
    if not all(text.isdecimal() for text in digits):
        return None
    numbers = np.array(digits, float)
    gaps = np.diff(numbers) * np.sign(numbers[-1] - numbers[0])
    in_range = numbers.min() >= _FIRST_YEAR and numbers.max() <= _LAST_YEAR
    years = in_range and gaps.min() > 0 and gaps.max() <= _LONGEST_GAP_YEARS
    counted = start > 0 and len(numbers) > 3 and (gaps == 1).all() and numbers[0] <= 1
    return start if years or counted else None


def stack_periods(frame: pd.DataFrame, start: int) -> pd.DataFrame:
    """Turn a column a period into a row a period."""
    periods = [i for i in range(start, frame.shape[1]) if is_datum(frame.columns[i])]
    labels = frame.iloc[:, :start].astype(object).fillna("").astype(str)
    labels = labels.iloc[np.repeat(np.arange(len(frame)), len(periods))]
    labels = labels.set_axis(_distinct([str(name) or "series" for name in labels.columns]), axis=1)
    times = np.tile(np.array(list(frame.columns[periods]), object), len(frame))
    return labels.assign(time=times, value=frame.iloc[:, periods].to_numpy().ravel())


def is_datum(cell: object) -> bool:
    return is_number(cell) or looks_like_date(cell)


def _periods_across(lines: list[int], rows: list[list[Any]], at: int, start: int, notes: list[str]) -> Table:
    header = rows[at]
    body = {line: row for line, row in zip(lines[at + 1 :], rows[at + 1 :]) if len(row) > start}
    _refuse_overlong(body, len(header))
    frame = _frame(body, len(header)).set_axis(header, axis=1)
    if start == 1 and _EUROSTAT_KEY.search(str(header[0])):
        keys = frame.iloc[:, 0].str.split(",", expand=True)
        keys.columns = str(header[0]).split("\\")[0].split(",")[: keys.shape[1]]
        values = frame.iloc[:, 1:].map(lambda cell: _EUROSTAT_FLAGS.sub("", str(cell)))
        frame, start = pd.concat([keys, values], axis=1), keys.shape[1]
        notes.append("Read as a Eurostat table, without its flags.")
    notes.append("Periods run across the columns.")
    return Table(stack_periods(frame, start), _title(rows[:at]))


def _periods_down(lines: list[int], rows: list[list[Any]], found: list[list[int]], notes: list[str]) -> Table:
    least = 2 if any(len(columns) > 1 for columns in found) else 1
    leading = Counter(columns[0] for columns in found if len(columns) >= least)
    if not leading:
        raise JaxdiffError("The file has no rows of data. It needs a column of times and one of numbers.")
    key = leading.most_common(1)[0][0]
    first = next(i for i, columns in enumerate(found) if key in columns and len(columns) >= least)
    numeric = {i for columns in found[first : first + _ROWS_FOR_NUMBERS] for i in columns}

    def has_words(row: list[Any]) -> bool:
        return any(not (is_missing(row[i]) or is_datum(row[i])) for i in numeric - {key} if i < len(row))

    # Rows above the first full one still belong to the body if they lack a value or have a mistyped cell.
    while first and found[first - 1]:
        above, headed = rows[first - 1], first > 1 and has_words(rows[first - 2])
        if not (headed or (key in found[first - 1] and not has_words(above))):
            break
        first -= 1
    used = sorted(
        {i for row in rows[first : first + _ROWS_FOR_WIDTH] for i, cell in enumerate(row) if cell != ""}
    )
    width = Counter(map(len, rows[first : first + _LOOK_AHEAD])).most_common(1)[0][0]

    def labelled(at: int) -> int:
        return sum(i < len(rows[at]) and rows[at][i] != "" for i in used)

    candidates = [
        at for at in range(first - 1, max(first - 3, -1), -1) if len(rows[at]) > min(max(numeric), key + 1)
    ]
    if len(used) == 1 and first:
        candidates = [first - 1]
    at = max(candidates, key=labelled, default=None)
    header = [] if at is None else rows[at]

    body, skipped = {}, 0
    for line, row in zip(lines[first:], rows[first:]):
        cell = row[key] if key < len(row) else ""
        plainly_data = len(row) == width and str(cell).isdigit()
        if plainly_data or is_datum(cell) or (row != header and _is_unlabelled_data(row, numeric)):
            body[line] = row
        else:
            skipped += 1
    if header:
        _refuse_overlong(body, len(header))
    else:
        notes.append("Found no header row; columns are named 1, 2 and so on.")
    if skipped:
        notes.append(f"Skipped {skipped} row(s) of totals or notes.")
    frame = _frame(body, max(len(header), *map(len, body.values())))
    names = [str(header[i]) if i < len(header) and header[i] != "" else str(i + 1) for i in frame.columns]
    return Table(frame.set_axis(_distinct(names), axis=1), _title(rows[: first if at is None else at]))


def _is_unlabelled_data(row: list[Any], numeric: set[int]) -> bool:
    """A row with a number but no readable time is kept, so that it is reported and not lost."""
    label = next(plain(cell) for cell in row if cell != "")
    return not _SUMMARY.match(label) and any(is_number(row[i]) for i in numeric if i < len(row))


def _refuse_overlong(body: dict[int, list[Any]], width: int) -> None:
    for line, row in body.items():
        if len(row) > width and any(map(is_number, row[width:])):
            raise JaxdiffError(
                f"Row {line} has {len(row)} cells but the header has {width}. If a number such as 1,234 was "
                "split at its comma, put it in quotation marks; otherwise give the extra column a header."
            )


def _frame(body: dict[int, list[Any]], width: int) -> pd.DataFrame:
    padded = [(row + [""] * (width - len(row)))[:width] for row in body.values()]
    return pd.DataFrame(padded, index=list(body), columns=range(width), dtype=object)


def _distinct(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return numbered


def _title(rows: list[list[Any]]) -> str:
    return "\n".join(str(cell) for row in rows for cell in row if cell != "")
