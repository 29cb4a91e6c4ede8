"""From a table and the roles of its columns to long, parsed rows."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.dates.column import parse_times
from jaxdiff.data.dates.parts import ROW, joined
from jaxdiff.data.dates.times import Times
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout.table import Table
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.tidy.columns import content, is_blank
from jaxdiff.data.tidy.names import series_names
from jaxdiff.data.tidy.numbers import is_missing, parse_numbers, plain
from jaxdiff.errors import Refusal, listing

_LIMITS = ("cap", "floor")
_TICKS = dict.fromkeys(["x", "✓", "yes", "y", "true", "on"], 1) | dict.fromkeys(
    ["no", "n", "false", "off"], 0
)


class Rows(NamedTuple):
    """One row for each series and time in the source."""

    names: np.ndarray  # of the series; some may have no rows left
    series: np.ndarray  # each row's place among the names
    times: Times
    values: np.ndarray  # rows x channels
    drivers: pd.DataFrame  # the covariates, and then any cap and floor
    places: np.ndarray  # each row's place in the table

    @property
    def has_value(self) -> np.ndarray:
        return ~np.isnan(self.values).all(axis=1)

    def kept(self, keep: np.ndarray) -> "Rows":
        if keep.dtype == bool and keep.all():
            return self
        drivers = self.drivers.iloc[keep] if self.drivers.shape[1] else self.drivers
        return Rows(
            self.names,
            self.series[keep],
            self.times.kept(keep),
            self.values[keep],
            drivers,
            self.places[keep],
        )

    def without_unused_names(self) -> "Rows":
        series, used = pd.factorize(self.series)
        return self._replace(names=self.names[used], series=series)


def limit_columns(table: Table, recipe: Recipe) -> dict[str, Hashable]:
    """The columns headed "cap" and "floor", as Prophet's tables have, by those words."""
    free = [name for name in table.frame if plain(name) in _LIMITS and name not in recipe.named_columns]
    return {
        plain(name): name for name in free[::-1] if content(table.frame[name], recipe.notation) == "number"
    }


def number_columns(table: Table, recipe: Recipe) -> list[Hashable]:
    """Those that are read beside the values."""
    return [*recipe.covariate_columns, *limit_columns(table, recipe).values()]


def has_end_dates(frame: pd.DataFrame, recipe: Recipe) -> bool:
    """Whether the rows are counted from a first date until a second."""
    if not recipe.count or len(recipe.time_columns) != 2:
        return False
    start, end = (content(frame[name], recipe.notation) for name in recipe.time_columns)
    return start == "date" and end in ("date", "empty")


def time_cells(frame: pd.DataFrame, recipe: Recipe, journal: Journal) -> pd.Series:
    columns = recipe.time_columns
    if columns == [ROW]:
        return frame.index.to_series(name=ROW)
    if len(columns) == 1 or has_end_dates(frame, recipe):
        return frame[columns[0]]
    if recipe.time_format is not None:
        texts = frame[columns].astype(str).replace(r"\.0$", "", regex=True)
        return texts.iloc[:, 0].str.cat(texts.iloc[:, 1:], sep=" ").rename(" and ".join(map(str, columns)))
    return joined(frame[columns], journal)


def value_cells(frame: pd.DataFrame, columns: list[Hashable]) -> pd.Series:
    """Column after column, so that one column's 1.5 settles another's 1.234."""
    if len(columns) == 1:
        return frame[columns[0]]
    numeric = all(pd.api.types.is_numeric_dtype(frame[name]) for name in columns)
    cells = frame[columns].to_numpy(float if numeric else object).T.ravel()
    return pd.Series(cells, np.tile(frame.index, len(columns)), cells.dtype, listing(columns, 3))


def tidy_rows(table: Table, recipe: Recipe, journal: Journal) -> Rows:
    notation = recipe.notation
    frame = table.frame
    columns = recipe.value_columns
    cells = time_cells(frame, recipe, journal)

    def numbers(cells: pd.Series) -> np.ndarray:
        return parse_numbers(cells, notation.decimal, notation.missing, journal)

    values = (
        numbers(value_cells(frame, columns)).reshape(len(columns), -1).T
        if columns
        else np.ones((len(frame), 1))
    )
    drivers = pd.DataFrame(
        {name: numbers(_ticks_as_numbers(frame[name])) for name in number_columns(table, recipe)}
    )
    timed = _timed(frame, cells, values, recipe, journal)
    places = np.flatnonzero(timed)
    if not timed.all():
        frame = frame.iloc[places]
        cells = cells.iloc[places]
        values = values[places]
        drivers = drivers.iloc[places] if drivers.shape[1] else drivers
    times = parse_times(cells, notation, journal)

    levels = [frame[name] for name in recipe.name_columns]
    if len(columns) > 1 and not recipe.observes_both:
        names, series = series_names(levels, columns, times.values, journal)
        copies = np.tile(np.arange(len(frame)), len(columns))
        rows = Rows(names, series[: len(frame)], times, values, drivers, places).kept(copies)
        return rows._replace(series=series, values=values.T.reshape(-1, 1))
    header = columns[-1] if columns else "count"
    lone_name = [] if levels else ["value" if str(header).isdigit() else header]
    rows = Rows(*series_names(levels, lone_name, times.values, journal), times, values, drivers, places)
    return _with_departures(rows, frame, recipe, journal) if has_end_dates(frame, recipe) else rows


def _ticks_as_numbers(cells: pd.Series) -> pd.Series:
    """An event may be marked with an x, or with yes and no."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells
    marks = {cell: _TICKS.get(plain(cell)) for cell in cells.dropna().unique()[: len(_TICKS)] if cell != ""}
    if None in marks.values() or 1 not in marks.values():
        return cells
    return cells.astype(object).map(lambda cell: marks.get(cell, cell))


def _timed(
    frame: pd.DataFrame, cells: pd.Series, values: np.ndarray, recipe: Recipe, journal: Journal
) -> np.ndarray:
    """Rows with neither a time nor a value are skipped, as are those whose time the user calls missing."""
    empty = np.isnan(values).all(axis=1) if recipe.value_columns else is_blank(cells)
    if empty.any():
        others = cells[empty].to_frame() if recipe.value_columns else frame[empty]
        empty[empty] = others.astype(object).map(is_missing).all(axis=1).to_numpy()
    # A number such as 0 may mean no value, and still be a time.
    if marks := {mark for mark in recipe.notation.own_marks if not mark.lstrip("-").isdigit()}:
        unwanted = cells.isin([cell for cell in cells.unique() if plain(cell) in marks]).to_numpy() & ~empty
        unwanted |= is_blank(cells) & ~empty & ("" in marks)
        if unwanted.any():
            journal.note(f"Left out the rows with no time: {listing(cells.index[unwanted].unique(), 5)}.")
        empty |= unwanted
    if empty.all():
        raise Refusal("The table has no rows with a time or a value. Check --time and --value.")
    return ~empty


def _with_departures(rows: Rows, frame: pd.DataFrame, recipe: Recipe, journal: Journal) -> Rows:
    """Each row that has ended is taken off again at its end."""
    if recipe.kind != "active":
        raise Refusal("Rows from a start to an end count those that are active.", [{"kind": "active"}])
    cells = frame[recipe.time_columns[1]]
    marks = [cell for cell in cells.dropna().unique() if recipe.notation.is_missing(cell)]
    ended = np.flatnonzero(~(is_blank(cells) | cells.isin(marks).to_numpy()))
    if not len(ended):
        return rows
    ends = parse_times(cells.iloc[ended], recipe.notation, journal)
    if (too_early := ends.local < rows.times.local[ended]).any():
        line = cells.index[ended[too_early][0]]
        raise Refusal(f"Row {line} ends before it starts. Correct it, or check --dates.", row=line)
    both = rows.kept(np.concatenate([np.arange(len(frame)), ended]))
    both.values[len(frame) :] = -1
    both.times.values[len(frame) :] = ends.values
    both.times.local[len(frame) :] = ends.local
    # Nothing is known of who joined after the last start, and a later end may only be planned.
    known = both.times.local <= rows.times.local.max()
    if not known.all():
        journal.note(f"Counted until the last start, and so left out {(~known).sum():,} later end(s).")
    return both.kept(known)
