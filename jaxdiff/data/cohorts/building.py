"""From a table whose columns have their roles to `Cohorts`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdiff.data.cohorts import lists, logs, snapshots, tables
from jaxdiff.data.cohorts.amounts import doubt_period
from jaxdiff.data.cohorts.checks import check_cohorts
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.cohorts.triangle import Triangle
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.data.dates.column import parse_times
from jaxdiff.data.dates.times import Times
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout.table import Table
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.tidy.columns import as_list, some_distinct
from jaxdiff.data.tidy.measures import has_percent_sign
from jaxdiff.data.tidy.names import series_names
from jaxdiff.data.tidy.numbers import parse_numbers
from jaxdiff.data.tidy.rows import value_cells
from jaxdiff.data.vocabulary import names_monthly, names_percentage, names_total

_EVERYONE = "customers"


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
    check_cohorts(counted.triangle, recipe, journal)
    return data, recipe


def _from_customers(
    frame: pd.DataFrame, segments: np.ndarray, recipe: Recipe, journal: Journal
) -> tuple[Triangle, Recipe]:
    if recipe.tenure is not None:
        return snapshots.snapshot_of(frame, segments, recipe, journal), recipe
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
        journal.note(f"Took a cohort to be those who joined in one {recipe.every} (--every overrides).")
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
) -> tuple[np.ndarray, tables.Cells]:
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
    return names, tables.Cells(
        lines=frame.index.to_numpy()[rows],
        segments=segments,
        cohorts=cohorts,
        ages=ages._replace(unit=ages.unit or tables.unit_in(frame[age].iloc[0])).kept(rows),
        values=parse_numbers(written, notation.decimal, notation.missing, journal),
        sizes=sizes,
        has_percent_signs=is_percent,
    )
