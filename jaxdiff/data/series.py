"""Stage 4, series: from selected rows to the padded arrays of `Data`."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data import vocabulary
from jaxdiff.data.clock import Clock, steps_between
from jaxdiff.data.columns import CLEAR, Notation, contents, is_blank, score_columns
from jaxdiff.data.container import Covariates, Data, refuse_if_all_faulty
from jaxdiff.data.covariates import in_periods_of_the_values, note_blanks, with_blanks_as_zero
from jaxdiff.data.dates import Times
from jaxdiff.data.gathering import gathered
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.selection import Selection, clock_of
from jaxdiff.data.table import Table
from jaxdiff.data.tidy import Rows, attributes_of, label_of, latest_of, limit_columns, percentages
from jaxdiff.errors import JaxdiffError, Refusal, listing
from jaxdiff.notes import Choice, Note

_OFF_THE_CALENDAR = 0.2  # of a step

_MOST_TIES = 0.4  # of the rows of one running total
_MOST_COLUMNS_NAMED = 3
_LEAST_ROWS_A_LABEL = 2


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
        rows = _without_ties(rows, journal)
    elif recipe.absent == "zero":
        rows = _with_absent_rows(rows, clock, journal)
    note_blanks(rows, recipe, journal)
    data = _assemble(rows, clock, limit_columns(table, recipe))
    data = replace(data, kind_is_guessed=journal.kind_is_guessed)
    data = _with_duplicates_refused(data, others, rows, recipe)
    refuse_if_all_faulty(data.names, data.faults)

    estimate = isinstance(recipe.launch, str) and recipe.launch == "estimate"
    return replace(
        data,
        kind="both" if recipe.observes_both else recipe.kind or "",
        launches=_launch_times(data, None if estimate else recipe.launch),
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
        len(rows.names) * length,
        limits.CELLS,
        "series times periods",
        Note("Gather them into longer periods.", "every"),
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


# From parsed long columns to the padded arrays of `Data`.


def pad(
    codes: np.ndarray, count: int, times: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sort long rows by series and time, into series x points and series x points x columns."""
    steps = np.diff(codes)
    in_order = ((steps > 0) | ((steps == 0) & (np.diff(times) >= 0))).all()
    order = slice(None) if in_order else np.lexsort((times, codes))
    lengths = np.bincount(codes, minlength=count)
    width = int(lengths.max(initial=1))
    limits.at_most(count, limits.SERIES, "series", Note("Select some.", "series"))
    limits.at_most(
        width, limits.POINTS, "points in one series", Note("Gather it into longer periods.", "every")
    )
    limits.at_most(count * width, limits.CELLS, "series times the longest length", "Read them in groups.")
    place = codes[order], np.arange(len(codes)) - (np.cumsum(lengths) - lengths)[codes[order]]
    padded_times = np.full((count, width), np.nan)
    padded = np.full((count, width, values.shape[1]), np.nan)
    padded_times[place] = times[order]
    padded[place] = values[order]
    return padded_times, padded


def _assemble(rows: Rows, clock: Clock, limit_columns: dict[str, Hashable]) -> Data:
    """Build `Data`. The kind is provisional, and series that cannot be used carry their fault."""
    times = clock.numbers(rows.times.values)
    count = len(rows.names)
    observed = rows.has_value
    padded_times, padded = pad(rows.series[observed], count, times[observed], rows.values[observed])
    padded = np.ascontiguousarray(padded.transpose(0, 2, 1))

    def beside(columns: list[Hashable]) -> Covariates | None:
        if not columns:
            return None
        drivers = rows.drivers[columns].to_numpy(float)
        given = ~np.isnan(drivers).all(axis=1)
        return Covariates(
            tuple(map(str, columns)), *pad(rows.series[given], count, times[given], drivers[given])
        )

    return Data(
        names=rows.names,
        times=padded_times,
        values=padded,
        steps=steps_between(padded_times),
        launches=np.full(count, np.nan),
        faults=_faults(padded_times, padded, clock),
        kind="active",
        clock=clock,
        covariates=beside([name for name in rows.drivers if name not in limit_columns.values()]),
        caps=beside([name for name in rows.drivers if name == limit_columns.get("cap")]),
        floors=beside([name for name in rows.drivers if name == limit_columns.get("floor")]),
    )


def _launch_times(data: Data, launch: object) -> np.ndarray:
    """One launch for all series, or a mapping from some of their names to theirs."""
    launches = np.full(len(data), np.nan)
    if isinstance(launch, Mapping | pd.Series):
        for name, when in launch.items():
            launches[data.position(name)] = data.clock.locate(when, "launch")
    elif launch is not None:
        try:
            launches[:] = data.clock.locate(launch, "launch")
        except JaxdiffError as error:
            raise JaxdiffError(f"{error} Use 'estimate' to fit it.") from None
    return launches


def _faults(times: np.ndarray, values: np.ndarray, clock: Clock) -> np.ndarray:
    faults = np.full(len(times), "", object)
    infinite = np.isinf(values).any(axis=1)
    for row in np.flatnonzero(infinite.any(axis=1)):
        when = clock.text_at(times[row, infinite[row].argmax()])
        faults[row] = Note(
            f"The value at {when} is not finite. Correct it, or mark it as missing.", {"missing": "inf"}
        )
    return faults


# Rows of one series that share a time.


def _without_ties(rows: Rows, journal: Journal) -> Rows:
    """In a running total, events at the same time leave the last and largest value."""
    table = pd.DataFrame({"series": rows.series, "time": rows.times.values, "value": rows.values[:, 0]})
    if not table.duplicated(["series", "time"]).any():
        return rows
    table = table.dropna().sort_values(["series", "time", "value"])
    tied = table.duplicated(["series", "time"], keep="last")
    # Two series in one column would tie at most times, and would not rise throughout.
    if not tied.any() or tied.mean() > _MOST_TIES or (table.groupby("series").value.diff() < 0).any():
        return rows
    journal.note(f"Kept the last running total at each of {tied.sum():,} repeated time(s).")
    return rows.kept(~np.isin(np.arange(len(rows.values)), table.index[tied]))


def _with_duplicates_refused(data: Data, others: pd.DataFrame, rows: Rows, recipe: Recipe) -> Data:
    """A series that repeats a time gets a fault. `others` are the columns that might tell its rows apart."""
    repeated = np.diff(data.times, axis=1) == 0
    faulty = np.flatnonzero(repeated.any(axis=1))
    if not len(faulty):
        return data
    rows = rows.kept(rows.has_value)
    numbers = data.clock.numbers(rows.times.values)
    is_level = recipe.kind == "active" and not data.kind_is_guessed
    labels, are_series = _what_separates(others.iloc[rows.places], [rows.series, numbers], is_level)
    choices = _ways_out(labels, are_series, data, recipe)
    advice = "Keep one row a period, or add up the rows of each."
    if are_series:
        differences = listing(f"{name!r} ({listing(values, 6)})" for name, values in labels.items())
        advice = f"The rows differ in {differences}. Keep one of each, or let those name the series too."
    faults = data.faults.copy()
    for series in faulty:
        when = data.clock.text_at(data.times[series, repeated[series].argmax()])
        faults[series] = f"The time {when} is a duplicate. {advice}"
    if len(faulty) < len(data):
        return replace(data, faults=faults)
    twins = np.flatnonzero((rows.series == 0) & (numbers == data.times[0, repeated[0].argmax()]))
    prefix = f"No series can be used. {data.names[0]}: " if len(data) > 1 else ""
    raise Refusal(prefix + faults[0], choices, others.index[rows.places[twins[1]]])


def _what_separates(
    others: pd.DataFrame, keys: list[np.ndarray], with_ids: bool
) -> tuple[dict[Hashable, np.ndarray], bool]:
    """The labels in which rows of one time differ, with their values; and whether that is all rows."""
    held = contents(others, Notation())
    scores = score_columns(others, held)
    groups = others.groupby(keys)
    labels: dict[Hashable, np.ndarray] = {}
    for name in others:
        own = scores[name]
        if (own.identifier >= CLEAR and not with_ids) or own.outcome or own.driver or held[name] == "date":
            continue
        values = others[name][~is_blank(others[name])].unique()
        is_label = 0 < len(values) <= len(others) / _LEAST_ROWS_A_LABEL
        if is_label and len(labels) < _MOST_COLUMNS_NAMED and groups[name].nunique(dropna=False).max() > 1:
            labels[name] = values
    return labels, bool(labels) and others.groupby([*keys, *labels], dropna=False).size().max() == 1


def _ways_out(
    labels: dict[Hashable, np.ndarray], are_series: bool, data: Data, recipe: Recipe
) -> list[Choice]:
    apart: list[Choice] = []
    for name, values in islice(labels.items(), 1):
        apart = [{"by": [*recipe.name_columns, name]}, {"where": {**(recipe.where or {}), name: values[0]}}]
    # Each customer's level is no sale, and must not be added up over time.
    if not data.unit or (are_series and recipe.kind == "active" and not data.kind_is_guessed):
        return apart
    summing = {} if recipe.kind == "new" and not data.kind_is_guessed else {"kind": "new"}
    if data.unit not in ("hour", "day"):
        added_up = [{"every": data.unit} | summing]
        return apart + added_up if are_series else added_up + apart
    monthly = {"every": "month"} | summing
    weekly = {"every": "week"} | summing
    daily = {"every": "day"} | summing
    if are_series and len(labels) == 1:
        return [*apart, daily]
    # The rows are single events.
    added_up = [monthly, weekly, *(monthly | each for each in apart[:1]), daily]
    if not summing or any(map(vocabulary.names_amount, recipe.value_columns)):
        return added_up
    return [{"value": None, "count": True, "every": "month"}, *added_up]
