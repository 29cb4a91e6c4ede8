"""`read`: from a file, DataFrame or Series to `Data`."""

import os
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.cells.sources import open_table
from jaxdiff.data.clock import DAYS, Clock
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.data.dates.periods import period_named
from jaxdiff.data.guesses import headers
from jaxdiff.data.guesses.kinds import are_percentages, check_kind, infer_kind
from jaxdiff.data.guesses.roles import Roles, Stated, assign_roles
from jaxdiff.data.guesses.series import what_separates
from jaxdiff.data.series.assemble import assemble, launch_times, pad
from jaxdiff.data.series.gathering import gathered, without_ties
from jaxdiff.data.tidy.columns import as_list, words
from jaxdiff.data.tidy.names import attributes_of
from jaxdiff.data.tidy.numbers import NumberStyle
from jaxdiff.data.tidy.rows import Rows, matching, parsed, selected, without_total_series
from jaxdiff.errors import AmbiguityError, JaxdiffError, unknown

Source: TypeAlias = str | os.PathLike | pd.DataFrame | pd.Series  # or a table of Polars or PyArrow
_YEARS = (1800, 2200)
_ROWS_TO_JUDGE_A_KIND = 20_000


def read(
    source: Source,
    *,
    time: Hashable | Sequence[Hashable] | None = None,
    value: Hashable | Sequence[Hashable] | Mapping[str, Hashable] | None = None,
    by: Hashable | Sequence[Hashable] | None = None,
    kind: str | None = None,
    launch: Any = None,
    unit: str | None = None,
    covariates: Hashable | Sequence[Hashable] | None = None,
    series: Hashable | Sequence[Hashable] | None = None,
    start: Any = None,
    end: Any = None,
    every: str | None = None,
    count: bool = False,
    where: Mapping[Hashable, Any] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
) -> Data:
    """Read one series or many. Whatever is not given is inferred, and listed in `Data.notes`.

    Args:
        source: A CSV, TSV, Excel or Parquet file, which may be compressed; a table from pandas, Polars or
            PyArrow; or a Series indexed by time.
        time: The column of numbers or dates, or a list such as a year's and a month's.
        value: The column to fit; a list, to read each as a series; or
            `{"adopters": column, "active": column}` to observe both.
        by: The column or columns that name the series.
        kind: "cumulative", "new" or "active".
        launch: A time, a mapping from series to time, or "estimate".
            The default is one step before the first positive value.
        unit: The time unit of rates, from "hour" to "year".
        covariates: Columns of drivers, such as price, for `GeneralizedBass`.
        series: Keep only these series, and only this range of times.
        start: Keep only these series, and only this range of times.
        end: Keep only these series, and only this range of times.
        every: Gather rows into each "hour", "day", "week", "month", "quarter" or "year". Sales add up, and a
            level takes its last value.
        count: Count the rows, as for a log with one row a sign-up.
        where: Keep only rows whose columns hold these values, as in `{"mode": "Cars"}`.
        sheet: A workbook's sheet, an archive's file or a file's table, by name or by position from 1.
        decimal: The decimal mark, "." or ",".
        dates: "day-first" or "month-first".
        encoding: The text encoding.

    Returns:
        `Data`, whose `notes` say what was inferred.

    Examples:
        >>> jd.read(pd.DataFrame({"year": [2021, 2022, 2023], "sales": [4, 9, 7]})).kind
        'new'
    """
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, ["'.'", "','"])
    if dates not in (None, "day-first", "month-first"):
        raise unknown("date order", dates, ["day-first", "month-first"])
    both = isinstance(value, Mapping)
    if isinstance(value, Mapping):
        if set(value) != {"adopters", "active"} or kind is not None:
            raise JaxdiffError(
                "To observe both, pass value={'adopters': column, 'active': column} and no kind."
            )
        value = [value["adopters"], value["active"]]
    if limits.flag(count, "count") and value is not None:
        raise JaxdiffError("count counts rows, and needs no value. Leave one of the two out.")
    every, kind = every and period_named(every), "both" if both else kind and check_kind(kind)
    gathering, notes = count or every is not None, list[str]()

    table = open_table(source, sheet, encoding, notes)
    stated = Stated(as_list(time), as_list(value), as_list(by), as_list(covariates))
    frame, roles = assign_roles(matching(table.frame, where), stated, count, gathering, notes)
    rows = parsed(frame, roles, both, NumberStyle(decimal, table.decimal), dates, notes)
    rows = _with_one_frequency(rows if series else without_total_series(rows, notes), start, end)
    # Dates that are to be gathered need only be compared, which is quick on a clock of days.
    clock = (
        Clock("day", "day")
        if gathering and rows.times.values.dtype.kind == "M"
        else _clock_of(rows, roles, unit)
    )
    rows = rows.kept(selected(rows, clock, [], start, end))
    covered, rows = rows.times, rows.kept(selected(rows, clock, as_list(series), None, None))
    if not len(rows.values) or (np.isnan(rows.values).all() and launch is None):
        raise JaxdiffError(
            "There are no values to read. Check --value, --series, --start and --end, or for a product that "
            "has no data yet give --launch."
        )

    label = _label(frame, roles, both, table.title)
    texts = [" ".join(map(str, roles.values)), label, table.title]
    percent = not count and are_percentages(texts, frame, roles.values)
    kind = kind or ("new" if count else infer_kind(texts, _in_order(rows), percent, notes))
    others = frame.drop(columns=[roles.time, *roles.values])
    if gathering:
        rows = rows._replace(times=rows.times._replace(unit=clock.unit))
        rows, others = gathered(rows, every, count, kind, covered, notes), others.iloc[:0, :0]
        clock = _clock_of(rows, roles, unit)
    elif kind == "cumulative":
        rows = without_ties(rows, notes)
    data = assemble(rows, clock, roles.cap, partial(_advice_on_duplicates, others, rows))
    refuse_if_all_faulty(data.names, data.faults)

    estimate = isinstance(launch, str) and launch == "estimate"
    return replace(
        data,
        kind=kind,
        launches=launch_times(data, None if estimate else launch),
        estimate_launch=estimate,
        label=label,
        notes=tuple(dict.fromkeys(notes)),
        path=Path(source).expanduser().resolve() if isinstance(source, str | os.PathLike) else None,
        percent=percent,
        attributes=attributes_of(others, rows.labels, data.names),
    )


def as_data(source: Data | Source) -> Data:
    """Let every entry point take what `read` takes."""
    return source if isinstance(source, Data) else read(source)


def _clock_of(rows: Rows, roles: Roles, unit: str | None) -> Clock:
    times = rows.times.values
    if times.dtype.kind == "M":
        return Clock.of(times, unit or rows.times.unit)
    years = "year" if _YEARS[0] <= times.min() and times.max() <= _YEARS[1] else None
    return Clock.of(times, unit or rows.times.unit or _unit_in(roles.time) or years)


def _unit_in(header: Hashable) -> str | None:
    unit = headers.unit_in(header)
    return unit if unit in DAYS and words(header) & headers.TIME else None


def _with_one_frequency(rows: Rows, start: Any, end: Any) -> Rows:
    """Bare years may stand among dates that are a year apart. Among shorter periods they must be left out."""
    years, stamps = rows.times.whole_years, rows.times.values
    if years is None or len(np.unique(stamps[~years].astype("datetime64[M]").astype(int) % 12)) == 1:
        return rows
    wanted = selected(rows, Clock("day", "day"), [], start, end)
    if (wanted & years).any() and (wanted & ~years).any():
        first_finer, first_year = (pd.Timestamp(stamps[part].min()) for part in (~years, years))
        choices = [{"start": f"{first_finer:%Y-%m-%d}"}, {"end": first_finer.year - 1}]
        if first_year > first_finer:
            choices = [{"end": first_year.year - 1}, {"start": first_year.year}]
        raise AmbiguityError(
            "Some rows are whole years and others shorter periods, and only one sort can be read.", choices
        )
    return rows.kept(wanted) if wanted.any() else rows


def _in_order(rows: Rows) -> np.ndarray:
    """Some of the values as series x points, to judge their shape by."""
    some = slice(_ROWS_TO_JUDGE_A_KIND)
    codes = pd.factorize(rows.labels.iloc[some])[0]
    known = ~np.isnan(rows.values[some, -1])
    times, values = rows.times.values[some][known].astype(float), rows.values[some][known, -1:]
    order = np.lexsort((values[:, 0], times))
    return pad(codes[known][order], codes.max() + 1, times[order], values[order])[1][..., 0]


def _advice_on_duplicates(others: pd.DataFrame, rows: Rows) -> str:
    beside = (
        others.loc[rows.labels.index]
        if others.index.is_unique and len(others)
        else pd.DataFrame(index=rows.labels.index)
    )
    return what_separates(beside, [rows.labels, pd.Series(rows.times.values)])


def _label(frame: pd.DataFrame, roles: Roles, both: bool, title: str) -> str:
    """What the values measure, for axis labels."""
    if not roles.values:
        return "count"
    header = str(roles.values[-1]) if both or len(roles.values) == 1 else "value"
    if header != "value" and not header.isdigit():
        return header
    for name in frame.columns:
        if words(name) & headers.WHAT_IS_MEASURED and frame[name].nunique() == 1:
            return str(frame[name].iloc[0])
    return (
        textwrap.shorten(title.split("\n")[0], 80, placeholder="…") if header.isdigit() and title else "value"
    )
