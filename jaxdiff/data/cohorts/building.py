"""From a table whose columns have their roles to `Cohorts`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdiff.data.cohorts import lists, logs, tables
from jaxdiff.data.cohorts.container import Cohorts, Triangle
from jaxdiff.data.cohorts.lists import doubt_period
from jaxdiff.data.columns import as_list, some_distinct
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.data.dates import Times, parse_times
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import parse_numbers
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.table import Table
from jaxdiff.data.tidy import has_percent_sign, series_names, value_cells
from jaxdiff.data.vocabulary import names_monthly, names_percentage, names_total
from jaxdiff.notes import Note
from jaxdiff.numerics import TINY

_EVERYONE = "customers"

_FAR_MORE = 2  # times the losses that earlier cohorts had at the same ages
_BEYOND_CHANCE = 4  # standard deviations
_LEAST_CELLS = 3
_EXPECTED_LEAVERS = 8  # that none of so many left happens by chance once in 3,000 times


def cohorts_in(table: Table, recipe: Recipe, journal: Journal) -> tuple[Data, Recipe]:
    """The cohorts, and the recipe with their period."""
    frame = table.frame if recipe.tenure else _without_totals(table.frame, recipe, journal)
    levels = [frame[name] for name in recipe.name_columns]
    names, segments = series_names(levels, [] if levels else [_EVERYONE], np.arange(len(frame)), journal)
    if recipe.lists_customers:
        triangle, recipe = _from_customers(frame, segments, recipe, journal)
        counted = tables.Counted(triangle, triangle.calendar.unit, sizes_are_known=True)
    else:
        names, cells = _cells(replace(table, frame=frame), names, segments, recipe, journal)
        counted = tables.counted(cells, names, recipe, journal)
    data: Data = Cohorts.of(
        names, counted.triangle, counted.age_unit, sizes_are_known=counted.sizes_are_known
    )
    if as_list(recipe.series):
        data = data.take(np.array([data.position(name) for name in as_list(recipe.series)]))
    refuse_if_all_faulty(data.names, data.faults)
    _check_cohorts(counted.triangle, recipe, journal)
    return data, recipe


def _from_customers(
    frame: pd.DataFrame, segments: np.ndarray, recipe: Recipe, journal: Journal
) -> tuple[Triangle, Recipe]:
    if recipe.tenure is not None:
        return logs.snapshot_of(frame, segments, recipe, journal), recipe
    if recipe.customer is None:
        spells = lists.spells_in(frame, recipe, journal)
    else:
        customers, times = logs.events_in(frame, recipe, journal)
        if recipe.amount_column is None:
            recipe = _with_period(logs.as_spells(times), recipe, journal)
            return logs.activity_of(customers, times, segments, recipe, journal), recipe
        spells, first_rows = logs.subscriptions_of(frame, customers, times, recipe, journal)
        segments = segments[first_rows]
    recipe = _with_period(spells, recipe, journal)
    return lists.triangle_of(spells, segments, recipe, journal), recipe


def _with_period(spells: lists.Spells, recipe: Recipe, journal: Journal) -> Recipe:
    if recipe.every is None and (every := lists.usual_period(spells)):
        is_monthly = spells.dated and names_monthly(recipe.amount_column)
        recipe = replace(recipe, every="month" if is_monthly else every)
        journal.note(
            Note(f"Took a cohort to be those who joined in one {recipe.every}.", "every", kind="assumption")
        )
    if recipe.amount_column is not None:
        period = recipe.every or "period"
        journal.note(f"Took {recipe.amount_column!r} as what each customer pays a {period}.")
        doubt_period(recipe, recipe.every, journal)
    return recipe


def _without_totals(frame: pd.DataFrame, recipe: Recipe, journal: Journal) -> pd.DataFrame:
    """A pivot table has rows for all cohorts together."""
    column = recipe.time_columns[0]
    labels = [] if column == NO_COLUMN else some_distinct(frame[column])
    labels += [] if column == NO_COLUMN else [frame[column].iloc[0], frame[column].iloc[-1]]
    totals = {label for label in labels if sums_cohorts(label)}
    if not totals:
        return frame
    journal.note(f"Left out the rows of {' and '.join(map(repr, sorted(totals)))}.")
    return frame[~frame[column].isin(totals)]


def sums_cohorts(label: object) -> bool:
    return names_total(label) or str(label).casefold().startswith(("all ", "overall", "average", "mean"))


def _cells(
    table: Table, names: np.ndarray, segments: np.ndarray, recipe: Recipe, journal: Journal
) -> tuple[np.ndarray, tables.CohortCells]:
    frame = table.frame
    notation = recipe.notation
    cohort, age = recipe.time_columns
    columns = recipe.value_columns
    written = value_cells(frame, columns)
    rows = np.tile(np.arange(len(frame)), len(columns))
    column_of = np.repeat(np.arange(len(columns)), len(frame))
    cohorts: Times | None = None
    if cohort != NO_COLUMN:
        cohorts = parse_times(frame[cohort], notation, journal).kept(rows)
    if cohort == NO_COLUMN and all(map(notation.is_date, columns)):
        cohorts = parse_times(pd.Series(columns, dtype=object), notation, journal).kept(column_of)
        segments = segments[rows]
    elif len(columns) > 1 or (cohort == NO_COLUMN and not recipe.name_columns and not recipe.across):
        levels = [frame[name] for name in recipe.name_columns]
        names, segments = series_names(levels, columns, np.arange(len(frame)), journal)
    ages = parse_times(frame[age], notation, journal)
    sizes = None
    if isinstance(recipe.size, str) and recipe.size in frame:
        sizes = parse_numbers(frame[recipe.size], notation.decimal, notation.missing, journal)[rows]
    headings = [columns[0], *some_distinct(frame[age])[:1]]
    is_percent = any(map(has_percent_sign, some_distinct(written))) or any(map(names_percentage, headings))
    return names, tables.CohortCells(
        lines=frame.index.to_numpy()[rows],
        segments=segments,
        cohorts=cohorts,
        ages=ages._replace(unit=ages.unit or tables.unit_in(frame[age].iloc[0])).kept(rows),
        values=parse_numbers(written, notation.decimal, notation.missing, journal),
        sizes=sizes,
        has_percent_signs=is_percent,
    )


# What a user should know about a triangle before trusting it.


def _check_cohorts(triangle: Triangle, recipe: Recipe, journal: Journal) -> None:
    if recipe.count and recipe.since is None:
        _doubt_missing_leavers(triangle, journal)
    if recipe.lists_customers:
        return
    if rising := triangle.has_returns.sum():
        journal.doubt(
            f"The count rises in {rising:,} cohort(s), so some customers return. The fit is to the nearest "
            "curve that never rises, and so counts losses net of returns."
        )
    if not triangle.is_aligned:
        return
    cohorts = np.flatnonzero(triangle.joined.any(axis=0))
    now = triangle.now.max()
    if absent := cohorts[-1] - cohorts[0] + 1 - len(cohorts):
        journal.note(f"Took {absent:,} period(s) without a cohort as having had no sign-ups.")
    if recipe.end is not None or len(cohorts) == 1:
        return
    if np.isnan(triangle.active[:, cohorts[-1] + 1 :, 0]).any():
        journal.doubt(
            f"No cohort joins after {triangle.calendar.text_at(triangle.times(cohorts[-1]))}, so sign-ups "
            "are taken to have stopped. Later cohorts may only have been left out of the table.",
            {"end": _as_keyword(triangle, cohorts[-1])},
        )
    last_seen = np.where(triangle.active > 0, triangle.periods, 0).max(axis=(1, 2))
    is_unknown = np.isnan(triangle.active) | (triangle.periods <= last_seen[:, None, None])
    if (stops_early := (last_seen < now) & is_unknown[..., 1:].all(axis=(1, 2))).any():
        last = last_seen[stops_early].min()
        journal.doubt(
            f"The table of {stops_early.sum():,} segment(s) stops before the others', from "
            f"{triangle.calendar.text_at(triangle.times(last))}. Nobody is taken to have joined them since, "
            "though their later rows may only be missing.",
            {"end": _as_keyword(triangle, last)},
        )
    if _loses_far_more_at_the_end(triangle):
        journal.doubt(
            f"Far more customers than usual are missing in {triangle.calendar.text_at(triangle.times(now))}. "
            "That period may be unfinished.",
            {"end": _as_keyword(triangle, now - 1)},
        )


def _doubt_missing_leavers(triangle: Triangle, journal: Journal) -> None:
    """Nobody leaves at first, though later customers of the same ages did: the list is left-truncated."""
    counts = triangle.active.sum(axis=0)
    lost = np.nan_to_num(-np.diff(counts))
    lost[:, 0] -= triangle.brief.sum(axis=0) * (lost[:, 0] > 0)
    periods = triangle.periods[:, 1:]
    briefly = np.flatnonzero(triangle.brief.any(axis=0))
    first = min(periods[lost > 0].min(initial=len(counts)), briefly.min(initial=len(counts)))
    at_risk = np.nan_to_num(counts[:, :-1] + 0 * counts[:, 1:])
    later = periods >= first
    usual = lost.sum(axis=0) / np.maximum((at_risk * later).sum(axis=0), 1)
    if (at_risk * ~later * usual).sum() > _EXPECTED_LEAVERS:
        since = _as_keyword(triangle, int(first))
        journal.doubt(
            f"Nobody leaves before {since}, though customers of the same tenures have left since. The list "
            "may lack earlier leavers, which makes churn look too low.",
            {"since": since},
        )


def _loses_far_more_at_the_end(triangle: Triangle) -> bool:
    staying = triangle.staying
    lost = np.nansum(-np.diff(staying), axis=0)
    at_risk = np.nansum(staying[..., :-1] + 0 * staying[..., 1:], axis=0)
    is_last = triangle.periods[:, 1:] == triangle.now.max()
    earlier_risk = (at_risk * ~is_last).sum(axis=0)
    usual = (lost * ~is_last).sum(axis=0) / np.maximum(earlier_risk, TINY)
    judged = is_last & (at_risk > 0) & (earlier_risk > 0)
    expected = (at_risk * usual)[judged].sum()
    allowed = max(_FAR_MORE * expected, expected + _BEYOND_CHANCE * np.sqrt(expected))
    return bool(judged.sum() >= _LEAST_CELLS and lost[judged].sum() > allowed)


def _as_keyword(triangle: Triangle, period: int) -> str:
    label = triangle.calendar.labels(triangle.times([period]))[0]
    return str(np.datetime64(label, "D")) if triangle.calendar.dated else f"{label:g}"
