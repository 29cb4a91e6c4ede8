"""From a table with its roles to long, parsed rows; and which of them to keep."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.data.dates.column import Times, parse_times
from jaxdiff.data.guesses.roles import Roles
from jaxdiff.data.tidy.columns import as_list, named
from jaxdiff.data.tidy.names import is_blank, series_names
from jaxdiff.data.tidy.numbers import NumberStyle, is_missing, is_number, parse_numbers, plain
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.numerics import ROUNDING_ERROR

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|insgesamt|totale|totaal|all)\W*")
_MOST_ROWS_WITH_A_TOTAL = 1_000_000
_TOTAL_TOLERANCE = 0.01


class Rows(NamedTuple):
    """One row for each series and time in the source."""

    labels: pd.Series  # indexed by the row's place in the table
    times: Times
    values: np.ndarray  # rows x channels
    drivers: pd.DataFrame  # the covariates, and then any cap

    def kept(self, keep: np.ndarray) -> "Rows":
        if keep.all():
            return self
        return Rows(self.labels[keep], self.times.kept(keep), self.values[keep], self.drivers[keep])


def matching(frame: pd.DataFrame, where: Mapping[Hashable, Any] | None) -> pd.DataFrame:
    """The rows that `where` keeps. Case and spacing do not matter, and 5 matches "5"."""
    if where is not None and not isinstance(where, Mapping):
        raise JaxdiffError(
            f"where must map columns to the values to keep, as in {{'mode': 'Cars'}}, not {where!r}."
        )
    for name, wanted in (where or {}).items():
        column = frame[named(frame, name)]
        present = pd.Series(column.unique(), dtype=object)
        spelt = present.map(_spelling)
        for value in as_list(wanted):
            if _spelling(value) not in set(spelt):
                raise unknown(f"value of {name!r}:", value, present.dropna())
        frame = frame[column.isin(present[spelt.isin(map(_spelling, as_list(wanted)))])]
    return frame


def parsed(
    frame: pd.DataFrame, roles: Roles, both: bool, style: NumberStyle, dates: str | None, notes: list[str]
) -> Rows:
    frame = _without_closing_total(frame, roles, notes)
    values = _values(frame, roles.values, style, notes)
    extra = roles.covariates + [roles.cap] * (roles.cap is not None)
    drivers = pd.DataFrame(
        {name: parse_numbers(frame[name], style, notes) for name in extra}, range(len(frame))
    )
    # Skip rows with neither a time nor a value. Where rows are counted, skip only empty ones.
    timeless = is_blank(frame[roles.time]) if not roles.values else np.isnan(values).all(axis=1)
    if timeless.any():
        cells = frame[timeless] if not roles.values else frame.loc[timeless, [roles.time]]
        timeless[timeless] = cells.astype(object).map(is_missing).all(axis=1).to_numpy()
    places = np.flatnonzero(~timeless)
    if not len(places):
        raise JaxdiffError("The table has no rows with a time or a value. Check --time and --value.")
    if timeless.any():
        frame, values, drivers = frame.iloc[places], values[places], drivers.iloc[places]
    times = parse_times(frame[roles.time], dates, style, notes)

    levels = [frame[name] for name in roles.by]
    if len(roles.values) > 1 and not both:
        copies = np.tile(np.arange(len(frame)), len(roles.values))
        labels = series_names(levels, times.values, notes, roles.values)
        return Rows(
            labels.set_axis(frame.index[copies]),
            times.kept(copies),
            values.T.reshape(-1, 1),
            drivers.iloc[copies],
        )
    header = roles.values[-1] if roles.values else "count"
    labels = series_names(
        levels, times.values, notes, [] if levels else ["value" if str(header).isdigit() else header]
    )
    return Rows(labels.set_axis(frame.index), times, values, drivers)


def selected(rows: Rows, clock: Clock, series: list, start: Any, end: Any) -> np.ndarray:
    keep = np.ones(len(rows.values), bool)
    if series:
        names = rows.labels.unique().tolist()
        lookup = {plain(name): name for name in names} | {name: name for name in names}
        for name in series:
            if name not in lookup and plain(name) not in lookup:
                raise unknown("series", name, names)
        keep &= rows.labels.isin(
            [lookup[name if name in lookup else plain(name)] for name in series]
        ).to_numpy()
    if start is not None:
        keep &= clock.numbers(rows.times.values) >= clock.locate(start, "start") - ROUNDING_ERROR
    if end is not None:
        keep &= clock.numbers(rows.times.values) <= clock.locate(end, "end", end=True) + ROUNDING_ERROR
    return keep


def without_total_series(rows: Rows, notes: list[str]) -> Rows:
    """Leave out a series called "Total" that is the sum of the others, or it would count twice."""
    names = rows.labels.unique() if len(rows.labels) < _MOST_ROWS_WITH_A_TOTAL else ()
    for name in (name for name in names if len(names) > 2 and _TOTAL.fullmatch(plain(name))):
        own = (rows.labels == name).to_numpy()
        total, others = (
            pd.Series(rows.values[part, -1]).groupby(rows.times.values[part]).sum() for part in (own, ~own)
        )
        if np.allclose(total, others.reindex(total.index), rtol=_TOTAL_TOLERANCE):
            notes.append(
                f"Left out {name!r}, which is the sum of the other series (--series '{name}' reads it)."
            )
            return rows.kept(~own)
    return rows


def _spelling(cell: object) -> str:
    return "" if pd.isna(cell) else plain(cell).removesuffix(".0")


def _values(frame: pd.DataFrame, columns: list[Hashable], style: NumberStyle, notes: list[str]) -> np.ndarray:
    if not columns:
        return np.ones((len(frame), 1))
    if len(columns) > 1 and not all(pd.api.types.is_numeric_dtype(frame[name]) for name in columns):
        # Together, so that one column's 1.5 settles another's 1.234.
        stacked = pd.concat([frame[name].astype(object) for name in columns]).rename(listing(columns, 3))
        return parse_numbers(stacked, style, notes).reshape(len(columns), -1).T
    return np.column_stack([parse_numbers(frame[name], style, notes) for name in columns])


def _without_closing_total(frame: pd.DataFrame, roles: Roles, notes: list[str]) -> pd.DataFrame:
    """A last row without a time is a total if it says so, or if it is too large to be one more value."""
    last = frame.iloc[-1]
    time = last[roles.time]
    has_no_time = is_missing(time) or "total" in plain(time) or _TOTAL.fullmatch(plain(time))
    if len(frame) < 3 or not has_no_time:
        return frame
    closing = any(_TOTAL.fullmatch(plain(cell)) for cell in last)
    if not closing and roles.values and is_number(last[roles.values[0]]):
        digits = (
            frame[roles.values[0]]
            .astype(str)
            .str.replace(r"[, '](?=\d{3}\b)", "", regex=True)
            .str.replace(",", ".")
        )
        sizes = pd.to_numeric(digits.str.extract(r"([\d.]+)")[0], errors="coerce")
        others = sizes.iloc[:-1]
        thousands = sizes.iloc[-1] * 1000 if "." in digits.iloc[-1] else sizes.iloc[-1]
        closing = sizes.iloc[-1] > others.max() + others.median() or np.isclose(
            thousands, others.sum(), rtol=_TOTAL_TOLERANCE
        )
    if closing:
        notes.append(f"Skipped row {frame.index[-1]}, a closing total.")
    return frame.iloc[:-1] if closing else frame
