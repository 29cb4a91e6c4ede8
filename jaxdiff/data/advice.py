"""Making a refusal useful: the cells at fault, and ways out that have been tried."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate, islice, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.data.recipe import Recipe, for_json
from jaxdiff.data.sheets import Area, Row, Sheet, cell_at, column_letters
from jaxdiff.data.sources import Cells
from jaxdiff.errors import JaxdiffError, Refusal
from jaxdiff.notes import MOST_CHOICES, Choice, joined
from jaxdiff.wording import printable

Reader = Callable[[dict[str, Cells], Recipe], Data]
# So that a refusal stays quick, advice is tried on no more than so many cells, at a time and in all.
_CELLS_TRIED = 500_000
_CELLS_IN_ALL = 6_000_000
_CELLS_A_COLUMN_COSTS = 200
_MOST_TRIES = 32
_POINTS_TO_FORECAST = 3
_FEW_SERIES = 20  # more, and all too short, are a table split by the wrong column
_MOSTLY_FILLED = 0.5  # of the periods between a series' first value and its last
_SHOWN_ROWS = 5
_SHOWN_COLUMNS = 7
_SHOWN_CHARACTERS = 24


def tried(refusal: Refusal, sheets: dict[str, Cells], recipe: Recipe, read: Reader) -> Refusal:
    """The refusal, with the best of its choices that work, or else with others that do."""
    heads = {name: _head(cells) for name, cells in sheets.items()}
    is_cut = any(heads[name] is not sheets[name] for name in sheets)
    tries = min(_MOST_TRIES, _CELLS_IN_ALL // max(map(_cost, heads.values()), default=1))
    working = _working(refusal.choices, heads, recipe, read, tries)
    if not working and refusal.choices and (is_cut or not tries):  # the first rows alone may be to blame
        refusal.choices = refusal.choices[:MOST_CHOICES]
        return refusal
    if not working:
        without_one: list[Choice] = [{name: None} for name in recipe.keywords() if name != "cohorts"]
        if recipe.cohorts is True and not recipe.of_cohorts:
            without_one.append({"cohorts": False})
        working = _working(without_one, heads, recipe, read, tries)
    if not working and (working := _working(_rows_above(refusal, recipe), heads, recipe, read, tries)):
        refusal.problem = joined(refusal.problem, "Or read only the rows above it.")
    problems = [refusal.problem, *(working[0].problems if working else ())]
    refusal.problem = joined(*dict.fromkeys(problems))
    refusal.choices = [for_json(attempt.choice) for attempt in working]
    refusal.outcomes = [attempt.outcome + " in the first rows" * is_cut for attempt in working]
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
    choice: Choice
    problems: tuple[str, ...] = ()  # of the further refusals that it met
    outcome: str = ""


def _working(
    choices: list[Choice], sheets: dict[str, Cells], recipe: Recipe, read: Reader, tries: int
) -> list[_Attempt]:
    """The best choices that lead to data, each followed through any further refusals."""
    waiting = deque(map(_Attempt, choices[:tries]))
    seen = choices[:tries]
    long_enough: list[_Attempt] = []
    too_short: list[_Attempt] = []
    for _ in range(tries):
        if not waiting or len(long_enough) == MOST_CHOICES:
            break
        attempt = waiting.popleft()
        try:
            data = read(sheets, replace(recipe, **attempt.choice).checked())
        except Refusal as refusal:
            next_steps = refusal.choices[:tries]
            problems = (*attempt.problems, refusal.problem)
        except JaxdiffError:
            continue
        else:
            next_steps = _ways_to_gather(data)
            problems = attempt.problems
            if not next_steps:
                attempt = attempt._replace(outcome=_outcome(data))
                is_usable = data.faults == ""
                if (is_usable & (data.lengths >= _POINTS_TO_FORECAST)).mean() >= 0.5:
                    long_enough.append(attempt)
                elif is_usable.all() and len(data) <= _FEW_SERIES:
                    too_short.append(attempt)
        further = [attempt.choice | each for each in next_steps if attempt.choice | each not in seen]
        seen += further
        followers = [_Attempt(each, problems) for each in further]
        # One follower goes next, so that every first choice is offered before any is offered twice.
        waiting.extendleft(followers[:1])
        waiting.extend(followers[1:])
    return (long_enough or too_short)[:MOST_CHOICES]


def _ways_to_gather(data: Data) -> list[Choice]:
    """Where the rows seem to be single events, which are not worth forecasting one by one."""
    return [remedy for doubt in data.doubts for remedy in doubt.remedies if "every" in remedy]


def _outcome(data: Data) -> str:
    """As in "3 series, 18 months"."""
    if isinstance(data, Cohorts):
        return data.describe()
    longest = int(data.lengths.argmax())
    count = data.lengths[longest]
    span = (np.nanmax(data.times[longest], initial=0) - data.times[longest, 0]) / data.steps[longest] + 1
    period = data.clock.period(data.steps[longest]) if count > _MOSTLY_FILLED * span else "value"
    most = "up to " if data.lengths.min() < count else ""
    return f"{len(data):,} series, {most}{count:,} {period}{'s' * int(count != 1)}"


def _cost(cells: Cells) -> int:
    """Of reading them once, in cells."""
    if isinstance(cells, pd.DataFrame):
        return 1 + cells.size + _CELLS_A_COLUMN_COSTS * cells.shape[1]
    widths = list(map(len, cells.rows.values()))
    return 1 + sum(widths) + _CELLS_A_COLUMN_COSTS * max(widths, default=0)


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
