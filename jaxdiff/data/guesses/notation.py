"""Which mark is the decimal one, and whether the day or the month comes first."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdiff.data.dates.column import DATE_AND_CLOCK, DAY_FIRST, MANY_LABELS, either_order
from jaxdiff.data.dates.labels import EITHER_ORDER, parse_period
from jaxdiff.data.dates.wording import clean
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout.table import Table
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.tidy.columns import some_distinct
from jaxdiff.data.tidy.numbers import evident_decimal, parse_numbers, written_digits
from jaxdiff.data.tidy.rows import number_columns, time_cells, value_cells
from jaxdiff.errors import Refusal

# A thousandfold jump between neighbours is 6.9 on the log scale; real series rarely jump by 4.
_CLEAR_JUMP = 4.0
_STEADY_GAPS = 4.5  # longest over shortest. Swapping day and month makes it far larger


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
        journal.note("Read commas as decimal marks (--decimal overrides).")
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
    journal.note(f"Read dates such as {example!r} as {steady[0]} (--dates overrides).")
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
    return len(gaps) < 2 or gaps.max() <= _STEADY_GAPS * gaps.min()
