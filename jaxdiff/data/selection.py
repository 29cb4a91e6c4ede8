"""Which rows to keep: `where`, `series`, `start` and `end`, less the totals that would count twice."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.clock import DAYS, Clock
from jaxdiff.data.columns import as_list
from jaxdiff.data.date_labels import LAST_YEAR
from jaxdiff.data.dates import Times
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import is_missing, is_number, plain
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.table import Table
from jaxdiff.data.tidy import Rows, time_cells
from jaxdiff.errors import Refusal, closest, unknown
from jaxdiff.notes import Choice, Note
from jaxdiff.numerics import ROUNDING_ERROR

_FIRST_USUAL_YEAR = 1800
_LENGTHS = {12: "year", 6: "half-year", 3: "quarter"}
_SHORTEST_MONTH = np.timedelta64(28, "D")
_BY_DAY = Clock("day", "day")

_TOTAL_TOLERANCE = 0.01


class Selection(NamedTuple):
    rows: Rows
    clock: Clock
    covered: Times  # with those of the series that were left out


def matching(table: Table, recipe: Recipe) -> Table:
    """The rows that `where` keeps. Case and spacing do not matter, and 5 matches "5"."""
    frame = table.frame
    for name, wanted in (recipe.where or {}).items():
        column = frame[table.column_named(name)]
        present = pd.Series(column.unique(), dtype=object)
        spelt = present.map(_spelling)
        for value in as_list(wanted):
            if _spelling(value) not in set(spelt):
                choices = [
                    {"where": {**(recipe.where or {}), name: each}} for each in closest(value, present)
                ]
                raise Refusal(str(unknown(f"value of {name!r}:", value, present.dropna())), choices)
        frame = frame[column.isin(present[spelt.isin(map(_spelling, as_list(wanted)))])]
    return replace(table, frame=frame)


def selected(table: Table, rows: Rows, recipe: Recipe, journal: Journal) -> Selection:
    rows = _of_one_length(rows, recipe, journal)
    if not as_list(recipe.series):
        rows = _without_total_series(rows, journal)
    # Dates that are to be gathered need only be compared, which is quick on a clock of days.
    clock = _BY_DAY if recipe.gathers and rows.times.dated else clock_of(rows.times, recipe)
    rows = rows.kept(_within_dates(rows.times, clock, recipe))
    covered = rows.times
    if as_list(recipe.series):
        rows = rows.kept(np.isin(rows.series, _series_named(table, rows, recipe)))
    if not len(rows.values) or (np.isnan(rows.values).all() and recipe.launch is None):
        raise Refusal(
            Note(
                "There are no values to read. Check which column, series and dates were asked for. A "
                "product with no data yet needs a launch.",
                "value",
                "series",
                "start",
                "end",
                "launch",
            )
        )
    return Selection(rows.without_unused_names(), clock, covered)


def clock_of(times: Times, recipe: Recipe) -> Clock:
    unit = recipe.unit or times.unit
    if unit is None and not times.dated:
        header = " ".join(map(str, recipe.time_columns))
        if vocabulary.unit_in(header) in DAYS and vocabulary.words(header) & vocabulary.TIME:
            unit = vocabulary.unit_in(header)
        elif times.values.min() >= _FIRST_USUAL_YEAR and times.values.max() <= LAST_YEAR:
            unit = "year"
    return Clock.of(times.values, unit)


def _spelling(cell: object) -> str:
    return "" if pd.isna(cell) else plain(cell).removesuffix(".0")


def _within_dates(times: Times, clock: Clock, recipe: Recipe) -> np.ndarray:
    keep = np.ones(len(times.values), bool)
    if recipe.start is not None:
        keep &= clock.numbers(times.values) >= clock.locate(recipe.start, "start") - ROUNDING_ERROR
    if recipe.end is not None:
        keep &= clock.numbers(times.values) <= clock.locate(recipe.end, "end", end=True) + ROUNDING_ERROR
    return keep


def _series_named(table: Table, rows: Rows, recipe: Recipe) -> list[int]:
    """By a series' name, or by a code that only its rows or its header have."""
    places: dict[Any, int] = {plain(name): place for place, name in enumerate(rows.names)}
    places |= {name: place for place, name in enumerate(rows.names)}
    found = []
    for name in as_list(recipe.series):
        if name in places or plain(name) in places:
            found.append(places[name if name in places else plain(name)])
            continue
        coded = {
            places[column] for column, texts in table.headings.items() if name in texts and column in places
        }
        coded = coded or set(rows.series[table.frame.isin([name]).any(axis=1).to_numpy()[rows.places]])
        if len(coded) != 1:
            choices = [{"series": each} for each in closest(name, rows.names)]
            raise Refusal(str(unknown("series", name, rows.names)), choices)
        found += coded
    return found


def _without_total_series(rows: Rows, journal: Journal) -> Rows:
    """Leave out a series called "Total" that is the sum of the others, or it would count twice."""
    named = [place for place, name in enumerate(rows.names) if vocabulary.TOTAL.fullmatch(plain(name))]
    for place in named if len(rows.names) > 2 else ():
        own = rows.series == place
        total, others = (
            pd.Series(rows.values[part, -1]).groupby(rows.times.values[part]).sum() for part in (own, ~own)
        )
        if np.allclose(total, others.reindex(total.index), rtol=_TOTAL_TOLERANCE):
            name = rows.names[place]
            journal.note(
                Note(
                    f"Left out {name!r}, which is the sum of the other series.",
                    {"series": name},
                    kind="assumption",
                    series=[name],
                )
            )
            return rows.kept(~own)
    return rows


def _of_one_length(rows: Rows, recipe: Recipe, journal: Journal) -> Rows:
    """Years may stand among dates a year apart. Among shorter periods they are totals, or another table."""
    for length, name in _LENGTHS.items():
        months = rows.times.months
        if months is None or length not in months or months.min() == length:
            continue
        gaps = np.diff(np.unique(rows.times.values[months < length]))
        if not len(gaps) or gaps.min() >= length * _SHORTEST_MONTH:
            continue
        wanted = _within_dates(rows.times, _BY_DAY, recipe)
        longer = wanted & (months == length)
        shorter = wanted & (months < length)
        if not longer.any() or not shorter.any():
            rows = rows.kept(wanted) if wanted.any() else rows
        elif recipe.every == name and _repeats(rows, longer, shorter, length):
            journal.note(f"Read only the rows of whole {name}s.")
            rows = rows.kept(longer)
        elif _repeats(rows, longer, shorter, length) and shorter.sum() > longer.sum():
            journal.note(
                f"Left out {longer.sum():,} value(s) for whole {name}s, which stand among shorter periods."
            )
            rows = rows.kept(months != length)
        else:
            raise _mixed_lengths(rows.times.values, longer, shorter, name)
    return rows


def _repeats(rows: Rows, longer: np.ndarray, shorter: np.ndarray, length: int) -> bool:
    """Whether every series with longer periods also has some of those in shorter ones."""
    periods = rows.times.values.astype("datetime64[M]").astype(int) // length
    long = set(zip(rows.series[longer], periods[longer]))
    short = set(zip(rows.series[shorter], periods[shorter]))
    return {series for series, _ in long & short} == {series for series, _ in long}


def _mixed_lengths(stamps: np.ndarray, longer: np.ndarray, shorter: np.ndarray, name: str) -> Refusal:
    first_long = pd.Timestamp(stamps[longer].min())
    first_short = pd.Timestamp(stamps[shorter].min())
    later = max(first_long, first_short)
    before = later.year - 1 if name == "year" else f"{later - pd.Timedelta(days=1):%Y-%m-%d}"
    start = later.year if name == "year" and first_long > first_short else f"{later:%Y-%m-%d}"
    choices: list[Choice] = [{"start": start}, {"end": before}]
    if name in DAYS and stamps[longer].max() >= first_short >= first_long:
        choices.append({"every": name})
    return Refusal(
        f"Some rows are whole {name}s and others shorter periods, and only one sort can be read.", choices
    )


# A last row that adds up the others.


def without_closing_total(table: Table, recipe: Recipe, journal: Journal) -> Table:
    frame = table.frame
    if not _closes_with_a_total(frame, time_cells(frame, recipe, Journal()), recipe.value_columns):
        return table
    journal.note(f"Skipped row {frame.index[-1]}, a closing total.")
    return replace(table, frame=frame.iloc[:-1])


def _closes_with_a_total(frame: pd.DataFrame, times: pd.Series, value_columns: list[Hashable]) -> bool:
    """A last row without a time is a total if it says so, or if it is too large to be one more value."""
    time = times.iloc[-1]
    has_no_time = is_missing(time) or "total" in plain(time) or vocabulary.TOTAL.fullmatch(plain(time))
    if len(frame) < 3 or not has_no_time:
        return False
    if any(vocabulary.TOTAL.fullmatch(plain(cell)) for cell in frame.iloc[-1]):
        return True
    if not value_columns or not is_number(frame[value_columns[0]].iloc[-1]):
        return False
    text = frame[value_columns[0]].astype(str)
    digits = text.str.replace(r"[, '](?=\d{3}\b)", "", regex=True).str.replace(",", ".")
    sizes = pd.to_numeric(digits.str.extract(r"([\d.]+)")[0], errors="coerce")
    last = sizes.iloc[-1]
    others = sizes.iloc[:-1]
    with_thousands = last * 1000 if "." in digits.iloc[-1] else last
    return bool(
        last > others.max() + others.median() or np.isclose(with_thousands, others.sum(), _TOTAL_TOLERANCE)
    )
