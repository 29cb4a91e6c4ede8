"""Stage 3, tidy rows: from a table and the roles of its columns to series' names, times and numbers."""

import textwrap
import unicodedata
from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.columns import Notation, content, is_blank
from jaxdiff.data.date_parts import ROW, joined
from jaxdiff.data.dates import Times, parse_times
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import Percentage, is_missing, parse_numbers, plain
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.table import Table
from jaxdiff.data.vocabulary import words
from jaxdiff.errors import JaxdiffError, Refusal, listing
from jaxdiff.notes import Note

_LIMITS = ("cap", "floor")
_TICKS = dict.fromkeys(["x", "✓", "yes", "y", "true", "on"], 1) | dict.fromkeys(
    ["no", "n", "false", "off"], 0
)

BLANK = "(blank)"
_ROWS_TO_RULE_OUT = 2000

_UNIT_HEADERS = {"unit", "units", "uom", "einheit", "unidad", "unité"}
_LONGEST_LABEL = 80
_CELLS_LOOKED_AT = 200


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

    def kept(self, keep: np.ndarray) -> Rows:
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

    def without_unused_names(self) -> Rows:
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
        raise Refusal(
            Note(
                "The table has no rows with a time or a value. Check which columns those are.",
                "time",
                "value",
            )
        )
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
        raise Refusal(
            Note(
                f"Row {line} ends before it starts. Correct it, or check the order of day and month.", "dates"
            ),
            row=line,
        )
    both = rows.kept(np.concatenate([np.arange(len(frame)), ended]))
    both.values[len(frame) :] = -1
    both.times.values[len(frame) :] = ends.values
    both.times.local[len(frame) :] = ends.local
    # Nothing is known of who joined after the last start, and a later end may only be planned.
    known = both.times.local <= rows.times.local.max()
    if not known.all():
        journal.note(f"Counted until the last start, and so left out {(~known).sum():,} later end(s).")
    return both.kept(known)


# Each row's series name, mended where a spreadsheet leaves it out or spells it in two ways.


def series_names(
    levels: list[pd.Series], headers: list[Hashable], times: np.ndarray, journal: Journal
) -> tuple[np.ndarray, np.ndarray]:
    """The names that the label columns give, and each row's place among them.

    With `headers`, the rows are repeated once for each of those.
    """
    codes = np.zeros(len(times), "int64")
    parts: list[tuple] = [()]
    for level in levels:
        own, labels = pd.factorize(_spelt_alike(_filled(level, journal), times, journal))
        labels = [*labels.tolist(), ""]  # for code -1, a null
        codes, pairs = pd.factorize(codes * len(labels) + own % len(labels))
        parts = [(*parts[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs.tolist()]
    if headers:
        codes = (codes + len(parts) * np.arange(len(headers))[:, None]).ravel()
        parts = [(*own, header) for header in headers for own in parts]
    # A blank level, such as a missing province, is left out of the name.
    names = [
        own[0] if len(own) == 1 else " / ".join(str(part) for part in own if part != "") for own in parts
    ]
    if "" in names:
        columns = listing(repr(level.name) for level in levels)
        journal.doubt(f"Some rows have no name in {columns}, and are read as the series {BLANK!r}.")
    places, distinct = pd.factorize(np.fromiter((BLANK if name == "" else name for name in names), object))
    return distinct, places[codes]


def _filled(labels: pd.Series, journal: Journal) -> pd.Series:
    """Spreadsheets often name a series on its first row only."""
    blank = is_blank(labels)
    if not blank.any() or blank[0] or labels[~blank].duplicated().any():
        return labels
    journal.note(f"Filled the blanks in {labels.name!r} with the name above them.")
    return labels.mask(blank).ffill()


def _spelt_alike(labels: pd.Series, times: np.ndarray, journal: Journal) -> pd.Series:
    """Join names that differ only in case, spacing or the form of a character, unless they share a time."""
    spellings = pd.Series([name for name in labels.unique() if isinstance(name, str)], dtype=object)
    keys = spellings.map(
        lambda name: unicodedata.normalize("NFC", " ".join(plain(name).replace("\ufffd", "").split()))
    )
    if not keys.duplicated().any():
        return labels
    rows = pd.DataFrame({"name": labels.to_numpy(object), "time": times})
    rows = rows.assign(key=rows.name.map(dict(zip(spellings, keys))))
    rows = rows[rows.key.isin(keys[keys.duplicated()])]
    pairs = rows.drop_duplicates()
    rows = rows[~rows.key.isin(pairs.key[pairs.duplicated(["key", "time"])])]
    counts = rows.groupby(["key", "name"], sort=False).size().sort_values(ascending=False, kind="stable")
    commonest: dict[str, str] = {}
    renamed = {
        name: usual for key, name in counts.index if (usual := commonest.setdefault(key, name)) != name
    }
    if renamed:
        journal.note(f"Read {listing((f'{name!r} as {usual!r}' for name, usual in renamed.items()), 3)}.")
    return labels.astype(object).map(lambda name: renamed.get(name, name))


def attributes_of(
    others: pd.DataFrame, by: list[Hashable], series: np.ndarray, places: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns that have one value for each series, such as a country's region."""
    count = series.max() + 1
    attributes = {}
    a_row_of = np.zeros(count, int)
    a_row_of[series] = places
    for name, column in others.items() if count > 1 else ():
        if name in by and not is_blank(labels := column.iloc[a_row_of]).any():
            attributes[str(name)] = labels.to_numpy(object)
            continue
        if _differs_within(column, series[:_ROWS_TO_RULE_OUT], places[:_ROWS_TO_RULE_OUT]):
            continue
        codes, labels = pd.factorize(column.mask(is_blank(column)))
        codes = codes[places]
        own = np.full(count, -1)
        own[series[codes >= 0]] = codes[codes >= 0]
        if len(labels) and ((codes < 0) | (codes == own[series])).all():
            attributes[str(name)] = np.fromiter([*labels.tolist(), None], object)[own]
    return attributes


def latest_of(
    others: pd.DataFrame, notation: Notation, series: np.ndarray, times: np.ndarray, places: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns of numbers, such as a country's population, as each series' latest row has them."""
    count = series.max() + 1
    if count == 1 or not others.shape[1]:
        return {}
    order = times.astype("int64") if times.dtype.kind == "M" else times
    last_time = np.full(count, order.min())
    np.maximum.at(last_time, series, order)
    is_last = order == last_time[series]
    last_place = np.zeros(count, int)
    last_place[series[is_last]] = places[is_last]
    found = {}
    for name, cells in others.iloc[last_place].items():
        with suppress(JaxdiffError):
            found[str(name)] = parse_numbers(cells, notation.decimal, notation.missing, Journal())
    return {name: numbers for name, numbers in found.items() if not np.isnan(numbers).all()}


def _differs_within(column: pd.Series, series: np.ndarray, places: np.ndarray) -> bool:
    cells = column.iloc[places]
    return bool(cells.mask(is_blank(cells)).groupby(series).nunique().max() > 1)


# What the values measure, as far as the table says: a label, and which series are percentages.


def label_of(table: Table, recipe: Recipe) -> str:
    """For axis labels."""
    columns = recipe.value_columns
    if not columns:
        return "count"
    header = str(columns[-1]) if recipe.observes_both or len(columns) == 1 else "value"
    if header != "value" and not header.isdigit():
        return header
    for name, cells in table.frame.items():
        if words(name) & vocabulary.WHAT_IS_MEASURED and cells.nunique() == 1:
            return str(cells.iloc[0])
    if header.isdigit() and table.title:
        return textwrap.shorten(table.title.split("\n")[0], _LONGEST_LABEL, placeholder="…")
    return "value"


def percentages(table: Table, rows: Rows, recipe: Recipe) -> np.ndarray:
    """For each series, by its header, its unit or its cells. Where those single out none, by the title."""
    found = np.zeros(len(rows.names), bool)
    columns = recipe.value_columns
    if not columns:
        return found
    has_value = ~np.isnan(rows.values[:, -1])
    last_place = np.full(len(rows.names), -1)
    last_place[rows.series[has_value]] = rows.places[has_value]
    series = np.flatnonzero(last_place >= 0)
    sample = table.frame.iloc[last_place[series]]
    for name in table.frame:
        if words(name) & (_UNIT_HEADERS | vocabulary.WHAT_IS_MEASURED) and name not in columns:
            marked = list(filter(vocabulary.names_percentage, sample[name].dropna().unique()))
            found[series] |= sample[name].isin(marked).to_numpy()

    side_by_side = len(columns) > 1 and not recipe.observes_both
    for column in columns:
        own = np.ones(len(series), bool)
        if side_by_side and recipe.name_columns:
            own = pd.Series(rows.names[series]).astype(str).str.endswith(str(column)).to_numpy()
        elif side_by_side:
            own = rows.names[series] == column
        if vocabulary.names_percentage(table.heading(column)):
            found[series[own]] = True
        elif not pd.api.types.is_numeric_dtype(sample[column]):
            # A zero is often written bare.
            cells = (
                sample[column][own] if recipe.name_columns else table.frame[column].iloc[:_CELLS_LOOKED_AT]
            )
            signed = np.array(list(map(has_percent_sign, cells)), bool)
            found[series[own]] |= signed if recipe.name_columns else signed.any()
    if not found.any() and any(map(vocabulary.names_percentage, (label_of(table, recipe), table.title))):
        found[:] = True
    return found


def has_percent_sign(cell: object) -> bool:
    return isinstance(cell, Percentage) or (isinstance(cell, str) and cell.endswith("%"))
