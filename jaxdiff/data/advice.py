"""Making a refusal useful: the cells at fault, and ways out that have been tried."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate, islice, takewhile
from typing import NamedTuple

import pandas as pd

from jaxdiff.data.cells.sheets import Row, Sheet, cell_at
from jaxdiff.data.cells.sources import Cells
from jaxdiff.data.container import Data
from jaxdiff.data.layout.areas import Area, column_letters
from jaxdiff.data.recipe import Recipe
from jaxdiff.errors import MOST_CHOICES, Choice, JaxdiffError, Refusal
from jaxdiff.wording import printable

Reader = Callable[[dict[str, Cells], Recipe], Data]
# Advice is tried on no more than these many cells, and these many times, so that a refusal stays quick.
_CELLS_TRIED = 30_000
_MOST_TRIES = 32
_POINTS_TO_FORECAST = 3
_SHOWN_ROWS = 5
_SHOWN_COLUMNS = 7
_SHOWN_CHARACTERS = 24


def tried(refusal: Refusal, sheets: dict[str, Cells], recipe: Recipe, read: Reader) -> Refusal:
    """The refusal, with only those of its choices that work, or else with others that do."""
    heads = {name: _head(cells) for name, cells in sheets.items()}
    working, later_problems = _working(refusal.choices, heads, recipe, read)
    if not working and refusal.choices and any(heads[name] is not sheets[name] for name in sheets):
        return refusal  # the first rows alone may be why none worked
    if not working:
        without_one = [
            {name: None} for name in recipe.keywords() if name != "cohorts" or not recipe.of_cohorts
        ]
        working, later_problems = _working(without_one, heads, recipe, read)
    if not working and (above := _rows_above(refusal, recipe)):
        working, later_problems = _working(above, heads, recipe, read)
        later_problems.insert(0, "Or read only the rows above it." * bool(working))
    refusal.problem = " ".join(filter(None, [refusal.problem, *later_problems]))
    refusal.choices = working
    return refusal


def excerpt(cells: Cells, refusal: Refusal) -> list[str]:
    """The header and the rows around the one at fault, or else the first rows. Empty if it is not here."""
    if isinstance(cells, Sheet):
        lines = list(cells.rows)
        heading: Row = [column_letters(i + 1) for i in range(max(map(len, cells.rows.values()), default=0))]
    else:
        lines = list(cells.index) if refusal.row is not None else list(cells.index[:_SHOWN_ROWS])
        heading = list(cells.columns)
    if refusal.row is not None and refusal.row not in lines:
        return []
    top = lines.index(refusal.top) if refusal.top in lines else 0
    places = range(top, top + _SHOWN_ROWS)
    if refusal.row is not None:
        at = lines.index(refusal.row)
        places = range(max(at - 1, 0), at + 2)
    shown = sorted({place for place in (top, *places) if place < len(lines)})
    rows = [cells.rows[lines[at]] if isinstance(cells, Sheet) else list(cells.iloc[at]) for at in shown]
    columns = list(range(min(len(heading), _SHOWN_COLUMNS)))
    faulty = [
        i for row in rows for i, cell in enumerate(row) if isinstance(cell, str) and cell == refusal.cell
    ]
    if faulty and faulty[0] not in columns:
        columns[-1] = faulty[0]
    margins = ["", *(f"{'> ' if lines[at] == refusal.row else ''}{lines[at]}" for at in shown)]
    table = [[margin, *(cell_at(row, i) for i in columns)] for margin, row in zip(margins, [heading, *rows])]
    return _aligned(table) if rows else []


def _aligned(table: list[Row]) -> list[str]:
    def short(cell: object) -> str:
        text = printable(cell)
        return text if len(text) <= _SHOWN_CHARACTERS else text[: _SHOWN_CHARACTERS - 3] + "..."

    texts = [list(map(short, row)) for row in table]
    widths = [max(map(len, column)) for column in zip(*texts)]
    return [
        f"  {row[0].rjust(widths[0])} | " + " | ".join(map(str.ljust, row[1:], widths[1:])).rstrip()
        for row in texts
    ]


class _Attempt(NamedTuple):
    place: int  # of the first refusal's choice that it began with
    choice: Choice
    problems: tuple[str, ...] = ()  # of the further refusals that it met


def _working(
    choices: list[Choice], sheets: dict[str, Cells], recipe: Recipe, read: Reader
) -> tuple[list[Choice], list[str]]:
    """The choices that lead to data, each followed through any further refusals; and what those said."""
    waiting = deque(_Attempt(place, choice) for place, choice in enumerate(choices))
    seen = list(choices)
    long_enough: list[_Attempt] = []
    too_short: list[_Attempt] = []
    for _ in range(_MOST_TRIES):
        if not waiting or len(long_enough) == MOST_CHOICES:
            break
        attempt = waiting.popleft()
        try:
            data = read(sheets, replace(recipe, **attempt.choice).checked())
        except Refusal as refusal:
            further = [attempt.choice | each for each in refusal.choices if attempt.choice | each not in seen]
            seen += further
            followers = [
                _Attempt(attempt.place, each, (*attempt.problems, refusal.problem)) for each in further
            ]
            # One follower goes next, so that every first choice is offered before any is offered twice.
            waiting.extendleft(followers[:1])
            waiting.extend(followers[1:])
        except JaxdiffError:
            continue
        else:
            (long_enough if data.lengths.max() >= _POINTS_TO_FORECAST else too_short).append(attempt)
    found = sorted(long_enough or too_short, key=lambda attempt: attempt.place)[:MOST_CHOICES]
    return [attempt.choice for attempt in found], list(found[0].problems) if found else []


def _rows_above(refusal: Refusal, recipe: Recipe) -> list[Choice]:
    if refusal.row is None or refusal.top is None or refusal.row <= refusal.top + _POINTS_TO_FORECAST:
        return []
    area = Area.named(recipe.cells)._replace(top=refusal.top, bottom=refusal.row - 1)
    return [{"cells": str(area)}]


def _head(cells: Cells) -> Cells:
    if isinstance(cells, pd.DataFrame):
        return cells if cells.size <= _CELLS_TRIED else cells.iloc[: _CELLS_TRIED // cells.shape[1] + 1]
    sizes = accumulate(map(len, cells.rows.values()))
    count = sum(1 for _ in takewhile(lambda size: size <= _CELLS_TRIED, sizes))
    if count == len(cells.rows) and cells.whole_text is None:
        return cells
    return replace(cells, rows=dict(islice(cells.rows.items(), count)), whole_text=None)
