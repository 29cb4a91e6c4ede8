"""What header rows say: the names of columns, or the periods that run across them."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from jaxdiff.data import vocabulary
from jaxdiff.data.cells.sheets import Row, cell_at
from jaxdiff.data.dates.counted import counted_periods
from jaxdiff.data.dates.labels import looks_like_date, relabelled, year_in
from jaxdiff.data.dates.parts import names_a_part
from jaxdiff.data.tidy.notation import Notation
from jaxdiff.data.tidy.numbers import is_number, plain

_IN_BRACKETS = re.compile(r"[(\[].*[)\]]")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-3])([0-3]\d)?")
_LEAST_PERIODS = 3
_LONGEST_GAP_YEARS = 10


def gives_names(row: Row, columns: Collection[int]) -> bool:
    """Whether a header row names each of these columns in words, and not by a code or a unit."""
    texts = [str(cell_at(row, column)) for column in columns]
    if not tells_apart(row, columns) or vocabulary.names_annotation(row[0]) or any(map(is_number, texts)):
        return False
    return not vocabulary.are_codes(texts) and not all(map(_IN_BRACKETS.fullmatch, texts))


def tells_apart(row: Row, columns: Collection[int]) -> bool:
    texts = {str(cell_at(row, column)) for column in columns}
    return "" not in texts and len(texts) == len(columns)


def column_names(headings: list[Row], width: int, value_columns: Collection[int]) -> list[str]:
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
