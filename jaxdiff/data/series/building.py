"""From selected rows to `Data`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.clock import Clock, steps_between
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.data.dates.times import Times
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout.table import Table
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.series.assemble import assemble, launch_times
from jaxdiff.data.series.covariates import in_periods_of_the_values, note_blanks, with_blanks_as_zero
from jaxdiff.data.series.duplicates import with_duplicates_refused, without_ties
from jaxdiff.data.series.gathering import gathered
from jaxdiff.data.tidy.measures import label_of, percentages
from jaxdiff.data.tidy.names import attributes_of, latest_of
from jaxdiff.data.tidy.rows import Rows, limit_columns
from jaxdiff.data.tidy.selection import Selection, clock_of
from jaxdiff.errors import Refusal

_OFF_THE_CALENDAR = 0.2  # of a step


def built(table: Table, selection: Selection, recipe: Recipe, journal: Journal) -> Data:
    rows, clock, _ = selection
    others = table.frame.drop(columns=[*recipe.time_columns, *recipe.value_columns], errors="ignore")
    in_percent = percentages(table, rows, recipe)
    attributes = attributes_of(others, recipe.name_columns, rows.series, rows.places)
    unused = others.drop(columns=recipe.name_columns, errors="ignore")
    latest = latest_of(unused, recipe.notation, rows.series, rows.times.values, rows.places)
    rows = with_blanks_as_zero(rows, recipe, journal)
    coarser = in_periods_of_the_values(rows, recipe, journal)
    if recipe.gathers:
        rows = gathered(selection._replace(rows=coarser), recipe, journal)
        clock = clock_of(rows.times, recipe)
    elif coarser is not rows:
        rows = coarser
        clock = clock_of(rows.times, recipe)
    elif recipe.kind == "cumulative":
        rows = without_ties(rows, journal)
    elif recipe.absent == "zero":
        rows = _with_absent_rows(rows, clock, journal)
    note_blanks(rows, recipe, journal)
    data = assemble(rows, clock, limit_columns(table, recipe))
    data = replace(data, kind_is_guessed=journal.kind_is_guessed)
    data = with_duplicates_refused(data, others, rows, recipe)
    refuse_if_all_faulty(data.names, data.faults)

    estimate = isinstance(recipe.launch, str) and recipe.launch == "estimate"
    return replace(
        data,
        kind="both" if recipe.observes_both else recipe.kind or "",
        launches=launch_times(data, None if estimate else recipe.launch),
        estimate_launch=estimate,
        label=label_of(table, recipe),
        percentages=in_percent if in_percent.any() else None,
        attributes=attributes,
        latest=latest,
    )


def _with_absent_rows(rows: Rows, clock: Clock, journal: Journal) -> Rows:
    """A zero for each step of the panel's calendar that a series lacks after its first row."""
    numbers = clock.numbers(rows.times.values)
    distinct = np.unique(numbers)
    step = steps_between(distinct[None])[0]
    steps = (numbers - distinct[0]) / step
    if np.abs(steps - steps.round()).max() > _OFF_THE_CALENDAR:
        choices = [{"every": name} for name in ("month", "week", "day")]
        raise Refusal("The times are uneven, so it is not known which rows are absent.", choices)
    length = round(steps.max()) + 1
    limits.at_most(
        len(rows.names) * length, limits.CELLS, "series times periods", "Gather them with --every."
    )
    present = np.zeros((len(rows.names), length), bool)
    present[rows.series, steps.round().astype(int)] = True
    series, absent = np.nonzero(~present & (present.cumsum(axis=1) > 0))
    if not len(series):
        return rows
    journal.note(f"Took {len(series):,} absent row(s) as zero.")
    calendar = distinct[0] + step * np.arange(length)
    calendar[steps.round().astype(int)] = numbers
    times = np.append(rows.times.values, clock.labels(calendar[absent]))
    a_row_of = np.zeros(len(rows.names), int)
    a_row_of[rows.series] = rows.places
    return Rows(
        rows.names,
        np.append(rows.series, series),
        Times(times, times, rows.times.unit),
        np.pad(rows.values, ((0, len(series)), (0, 0))),
        rows.drivers.reset_index(drop=True).reindex(pd.RangeIndex(len(times))),
        np.append(rows.places, a_row_of[series]),
    )
