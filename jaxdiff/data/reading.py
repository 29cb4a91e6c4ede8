"""`read`: from a file, DataFrame or Series to `Data`."""

import os
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxdiff.data import columns
from jaxdiff.data.assemble import assemble, launch_times
from jaxdiff.data.clock import DAYS, Clock
from jaxdiff.data.columns import as_list, named
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.data.dates import parse_times
from jaxdiff.data.files import Sheet, open_file
from jaxdiff.data.kinds import are_percentages, check_kind, infer_kind
from jaxdiff.data.names import attributes_of, series_names
from jaxdiff.data.numbers import NumberStyle, is_missing, parse_numbers, plain
from jaxdiff.data.tables import Table, find_table, periods_start, stack_periods
from jaxdiff.errors import JaxdiffError, listing, unknown

Source: TypeAlias = str | os.PathLike | pd.DataFrame | pd.Series


@dataclass(frozen=True)
class Roles:
    time: Hashable
    values: list[Hashable]
    by: list[Hashable]
    covariates: list[Hashable]


def read(
    source: Source,
    *,
    time: Hashable | None = None,
    value: Hashable | Sequence[Hashable] | Mapping[str, Hashable] | None = None,
    by: Hashable | Sequence[Hashable] | None = None,
    kind: str | None = None,
    launch: Any = None,
    unit: str | None = None,
    covariates: Hashable | Sequence[Hashable] | None = None,
    series: Hashable | Sequence[Hashable] | None = None,
    start: Any = None,
    end: Any = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
) -> Data:
    """Read one series or many. Whatever is not given is inferred, and listed in `Data.notes`.

    Args:
        source: A CSV, TSV, Excel or Parquet file, a DataFrame, or a Series indexed by time.
        time: The column of numbers or dates.
        value: The column to fit; a list, to read each as a series; or
            `{"adopters": column, "active": column}` to observe both.
        by: The column or columns that name the series.
        kind: "cumulative", "new" or "active".
        launch: A time, a mapping from series to time, or "estimate".
            The default is one step before the first positive value.
        unit: The time unit of rates, from "hour" to "year".
        covariates: Columns of drivers, such as price, for `GeneralizedBass`.
        series, start, end: Keep only these series, and only this range of times.
        sheet: A workbook's sheet, by name or by position from 1.
        decimal: The decimal mark, "." or ",".
        dates: "day-first" or "month-first".
        encoding: The text encoding.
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
    notes: list[str] = []
    table, usual = _open(source, sheet, encoding, notes)
    frame = table.frame if time is not None else columns.join_year_and_part(table.frame, notes)
    frame, roles = _assign_roles(frame, time, as_list(value), as_list(by), as_list(covariates), notes)
    labels, times, values, drivers = _parse(
        frame, roles, both, NumberStyle(decimal, usual), dates, launch is not None, notes
    )

    clock = Clock.of(times, unit or _unit_in_header(roles.time, times))
    numbers = clock.numbers(times)
    keep = _selected(labels, numbers, clock, as_list(series), start, end)
    values = np.where(keep[:, None], values, np.nan)
    if np.isnan(values).all() and (launch is None or not keep.any()):
        raise JaxdiffError(
            "There are no values to read. Check the value column, and --series, --start and --end."
        )
    data = assemble(labels[keep], numbers[keep], values[keep], drivers[keep], clock)
    refuse_if_all_faulty(data.names, data.faults)

    data = replace(
        data, attributes=attributes_of(frame.drop(columns=[roles.time, *roles.values]), labels, data.names)
    )
    label = _label(frame, roles, both, table.title)
    texts = [" ".join(map(str, roles.values)), label, table.title]
    kind = "both" if both else check_kind(kind) if kind else infer_kind(texts, data.values, notes)
    estimate = isinstance(launch, str) and launch == "estimate"
    launches = launch_times(data, None if estimate else launch)
    path = Path(source).expanduser().resolve() if isinstance(source, str | os.PathLike) else None
    data = replace(data, kind=kind, launches=launches, estimate_launch=estimate, label=label, path=path)
    return replace(
        data, percent=are_percentages(texts, frame, roles.values), notes=tuple(dict.fromkeys(notes))
    )


def as_data(source: Data | Source) -> Data:
    """Let every entry point take what `read` takes."""
    return source if isinstance(source, Data) else read(source)


def _open(
    source: Source, sheet: str | int | None, encoding: str | None, notes: list[str]
) -> tuple[Table, str | None]:
    """The source's table, and the decimal mark that is usual for its form."""
    if isinstance(source, str | os.PathLike):
        opened = open_file(Path(source).expanduser(), encoding, notes)
        if isinstance(opened, dict):
            chosen = _choose_sheet(opened, sheet, notes)
            return find_table(chosen, notes), None if chosen.delimiter == ";" else "."
        source = opened
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if not isinstance(source, pd.DataFrame):
        raise JaxdiffError(f"Cannot read a {type(source).__name__}. Pass a path, a DataFrame or a Series.")
    if source.empty:
        raise JaxdiffError("The data is empty. It needs rows with a time and a value.")
    if source.columns.has_duplicates or source.columns.nlevels > 1:
        raise JaxdiffError("Columns must have one level of distinct names. Rename them.")
    if any(name is not None and name not in source.columns for name in source.index.names):
        source = source.reset_index()
    elif source.index.nlevels > 1 or not pd.api.types.is_numeric_dtype(source.index):
        source = source.reset_index(drop=any(name in source.columns for name in source.index.names))
    if (start := periods_start(list(source.columns), source.iloc[0, 0])) is not None:
        source = stack_periods(source, start)
    return Table(source), "."


def _choose_sheet(sheets: dict[str, Sheet], wanted: str | int | None, notes: list[str]) -> Sheet:
    if wanted is not None:
        choices = {str(i): found for i, found in enumerate(sheets.values(), 1)}
        choices |= {plain(name): found for name, found in sheets.items()}
        if plain(wanted) not in choices:
            raise unknown("sheet", wanted, sheets)
        return choices[plain(wanted)]
    if len(sheets) == 1:
        return next(iter(sheets.values()))
    with_data = []
    for name, found in sheets.items():
        with suppress(JaxdiffError):
            frame = find_table(found, []).frame
            held = list(columns.contents(frame).values())
            if len(frame) >= 3 and "number" in held and held.count("number") + held.count("date") >= 2:
                with_data.append(name)
    if len(with_data) != 1:
        names = listing(map(repr, with_data or sheets))
        raise JaxdiffError(f"The workbook has sheets {names}. Choose one with --sheet (sheet= in Python).")
    notes.append(f"Read sheet {with_data[0]!r} (--sheet overrides).")
    return sheets[with_data[0]]


def _assign_roles(
    frame: pd.DataFrame, time: Hashable | None, values: list, by: list, covariates: list, notes: list[str]
) -> tuple[pd.DataFrame, Roles]:
    values, by, covariates = ([named(frame, name) for name in names] for names in (values, by, covariates))
    time = None if time is None else named(frame, time)
    taken = [*as_list(time), *values, *by, *covariates]
    if len(set(taken)) < len(taken):
        raise JaxdiffError(
            "A column is given two roles. Name different ones for time, value, by and covariates."
        )
    held = columns.contents(frame.drop(columns=taken))
    guessed = []
    if time is None:
        numeric = [name for name, content in held.items() if content in ("number", "date")]
        if (
            len(numeric)
            > (
                0
                if values
                or "empty" in held.values()
                and any(columns.words(name) & columns.TIME_WORDS for name in numeric)
                else 1
            )
            or "date" in held.values()
        ):
            time = columns.guess_time(frame, held)
        if time is not None:
            guessed.append(f"time from {time!r}")
        elif by or "text" in held.values():
            raise JaxdiffError(
                f"Found no column of times among {listing(map(repr, frame.columns))}. Name it with --time "
                "(time= in Python); it must hold numbers or dates with a year."
            )
        else:
            time, frame = "(row)", frame.assign(**{"(row)": frame.index})
            notes.append("Found no time column; took the row labels as the time.")
        held.pop(time, None)
    if not by and (by := columns.guess_series(frame, held, time)):
        guessed.append(f"series from {listing(map(repr, by))}")
    if not values:
        values = columns.guess_values(frame, {name: held[name] for name in held if name not in by}, bool(by))
        guessed.append(
            f"{'values' if len(values) == 1 else 'a series each'} from {listing(map(repr, values), 5)}"
        )
    if guessed:
        notes.append(f"Took {'; '.join(guessed)}.")
    return frame, Roles(time, values, by, covariates)


def _parse(
    frame: pd.DataFrame,
    roles: Roles,
    both: bool,
    style: NumberStyle,
    dates: str | None,
    may_be_empty: bool,
    notes: list[str],
) -> tuple[pd.Series, np.ndarray, np.ndarray, pd.DataFrame]:
    """Long columns: series label, time, observed channels and covariates."""
    if len(roles.values) > 1 and not all(pd.api.types.is_numeric_dtype(frame[name]) for name in roles.values):
        # Together, so that one column's 1.5 settles another's 1.234.
        stacked = pd.concat([frame[name].astype(object) for name in roles.values]).rename(
            listing(roles.values, 3)
        )
        values = parse_numbers(stacked, style, notes).reshape(len(roles.values), -1).T
    else:
        values = np.column_stack([parse_numbers(frame[name], style, notes) for name in roles.values])
    drivers = pd.DataFrame({name: parse_numbers(frame[name], style, notes) for name in roles.covariates})
    drivers = drivers.reindex(range(len(frame)))
    empty = np.isnan(values).all(axis=1)
    keep = np.ones(len(frame), bool)
    keep[empty] = ~frame[roles.time][empty].map(is_missing).to_numpy(bool)
    if empty.all() and not may_be_empty:
        raise JaxdiffError(
            f"Column {roles.values[0]!r} is empty. Choose another with --value, or for a product that has "
            f"no data yet give --launch."
        )
    frame, values, drivers = frame[keep], values[keep], drivers[keep]
    times = parse_times(frame[roles.time], dates, style, notes)

    groups = [series_names(frame[name], times, notes) for name in roles.by]
    if both or len(roles.values) == 1:
        header = "value" if str(roles.values[-1]).isdigit() else roles.values[-1]
        labels = columns.joined_labels(groups or [pd.Series([header] * len(frame))])
        return labels.set_axis(frame.index), times, values, drivers
    rows = np.tile(np.arange(len(frame)), len(roles.values))
    headers = pd.Series(np.repeat(np.array(roles.values, object), len(frame)))
    labels = columns.joined_labels([*(group.iloc[rows].reset_index(drop=True) for group in groups), headers])
    return labels.set_axis(frame.index[rows]), times[rows], values.T.reshape(-1, 1), drivers.iloc[rows]


def _selected(
    labels: pd.Series, times: np.ndarray, clock: Clock, series: list, start: Any, end: Any
) -> np.ndarray:
    keep = np.ones(len(times), bool)
    if series:
        names = labels.unique().tolist()
        lookup = {plain(name): name for name in names} | {name: name for name in names}
        for name in series:
            if name not in lookup and plain(name) not in lookup:
                raise unknown("series", name, names)
        keep &= labels.isin([lookup[name if name in lookup else plain(name)] for name in series]).to_numpy()
    if start is not None:
        keep &= times >= clock.locate(start, "start") - 1e-9
    if end is not None:
        keep &= times <= clock.locate(end, "end", end=True) + 1e-9
    return keep


def _unit_in_header(header: Hashable, times: np.ndarray) -> str | None:
    if times.dtype.kind == "M":
        return None
    units = [unit for unit in DAYS if columns.words(header) & {unit, f"{unit}s"}]
    return units[0] if units else "year" if times.min() >= 1800 and times.max() <= 2200 else None


def _label(frame: pd.DataFrame, roles: Roles, both: bool, title: str) -> str:
    """What the values measure, for axis labels."""
    header = str(roles.values[-1]) if both or len(roles.values) == 1 else "value"
    if header != "value" and not header.isdigit():
        return header
    for name in frame.columns:
        if columns.words(name) & {"indicator", "measure", "metric"} and frame[name].nunique() == 1:
            return str(frame[name].iloc[0])
    return (
        textwrap.shorten(title.split("\n")[0], 80, placeholder="…") if header.isdigit() and title else "value"
    )
