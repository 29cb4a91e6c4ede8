"""From parsed long columns to the padded arrays of `Data`."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.clock import Clock, steps_between
from jaxdiff.data.container import Covariates, Data
from jaxdiff.data.tidy.rows import Rows
from jaxdiff.errors import JaxdiffError


def pad(
    codes: np.ndarray, count: int, times: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sort long rows by series and time, into series x points and series x points x columns."""
    steps = np.diff(codes)
    in_order = ((steps > 0) | ((steps == 0) & (np.diff(times) >= 0))).all()
    order = slice(None) if in_order else np.lexsort((times, codes))
    lengths = np.bincount(codes, minlength=count)
    width = int(lengths.max(initial=1))
    limits.at_most(count, limits.SERIES, "series", "Select some with --series.")
    limits.at_most(
        width, limits.POINTS, "points in one series", "Gather it into longer periods with --every."
    )
    limits.at_most(count * width, limits.CELLS, "series times the longest length", "Read them in groups.")
    place = codes[order], np.arange(len(codes)) - (np.cumsum(lengths) - lengths)[codes[order]]
    padded_times = np.full((count, width), np.nan)
    padded = np.full((count, width, values.shape[1]), np.nan)
    padded_times[place] = times[order]
    padded[place] = values[order]
    return padded_times, padded


def assemble(rows: Rows, clock: Clock, limit_columns: dict[str, Hashable]) -> Data:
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


def launch_times(data: Data, launch: object) -> np.ndarray:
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
        faults[row] = f"The value at {when} is not finite. Correct it, or leave it out with --missing inf."
    return faults
