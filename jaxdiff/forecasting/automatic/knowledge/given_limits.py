"""A cap or a floor as the user gives it: one for all series, one for each, or one that moves with time."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxdiff.data.container import Covariates, Data
from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.wording import number

Limit: TypeAlias = float | Mapping[Any, float] | pd.Series | bool | None


class Knots(NamedTuple):
    """Series x points. A limit runs straight between them, and holds beyond. A series with none has NaN."""

    times: np.ndarray
    values: np.ndarray
    notes: tuple[str, ...] = ()

    @classmethod
    def given(cls, data: Data, limit: Limit, what: str) -> "Knots":
        if isinstance(limit, pd.Series) and not _names_series(data, limit.index):
            times = np.array([data.clock.locate(when, f"Each of the {what}'s times") for when in limit.index])
            order = np.argsort(times)
            values = _amounts(limit.tolist(), what)[order]
            course = [
                f"{number(value)} in {data.clock.text_at(at)}" for at, value in zip(times[order], values)
            ]
            shape = len(data), len(limit)
            return cls(
                np.broadcast_to(times[order], shape), np.broadcast_to(values, shape), _told(what, course)
            )
        values = np.full((len(data), 1), np.nan)
        if isinstance(limit, Mapping | pd.Series):
            rows = [data.position(name) for name, _ in limit.items()]
            values[rows, 0] = _amounts([each for _, each in limit.items()], what)
            amounts = [f"{number(values[row, 0])} for {data.names[row]}" for row in rows]
        else:
            values[:] = _amounts([limit], what)
            amounts = [number(values[0, 0]) + " for each series" * (len(data) > 1)]
        return cls(np.zeros_like(values), values, _told(what, amounts))

    @classmethod
    def of_column(cls, column: Covariates, what: str, note: str) -> "Knots":
        values = np.where(np.isnan(column.times), np.nan, column.values[..., 0])
        lowest = np.fmin.reduce(values, axis=1)
        _amounts([1.0, *lowest[~np.isnan(lowest)]], what)
        times = np.nan_to_num(column.times, nan=np.finfo(float).max)
        return cls(times, pd.DataFrame(values).ffill(axis=1).to_numpy(), (note,))

    def take(self, series: np.ndarray) -> "Knots":
        return Knots(self.times[series], self.values[series], self.notes)

    def at(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """`times` has a row for each of these series."""
        if self.times.shape[1] == 1:
            return np.broadcast_to(self.values[series], times.shape)
        return np.stack(
            [np.interp(own, self.times[row], self.values[row]) for row, own in zip(series, times)]
        )


def refuse_crossing(data: Data, crosses: np.ndarray, limits: np.ndarray, what: str) -> None:
    """`crosses` and `limits` are series x points."""
    crosses = crosses & (data.faults == "")[:, None]
    if crosses.any():
        row, point = np.argwhere(crosses)[0]
        side, remedy = ("above", "Raise") if what == "cap" else ("below", "Lower")
        raise JaxdiffError(
            f"{data.names[row]} is {data.values[row, -1, point]:,.6g} at "
            f"{data.clock.text_at(data.times[row, point])}, {side} its {what} of {limits[row, point]:,.6g}. "
            f"{remedy} the {what}, check its units, or leave it out."
        )


def _told(what: str, amounts: list[str]) -> tuple[str]:
    return (f"Took the {what} to be {listing(amounts)}.",)


def _names_series(data: Data, labels: pd.Index) -> bool:
    return set(map(str, labels)) <= set(map(str, data.names)) and not set(labels) <= set(data.times[0])


def _amounts(values: list[Any], what: str) -> np.ndarray:
    for value in values or [None]:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not is_number or not 0 <= float(value) < np.inf or (value == 0 and what == "cap"):  # type: ignore[arg-type]
            raise JaxdiffError(
                f"{what} must be a positive number, a mapping from series to such numbers, a Series of them "
                f"by time, or False for none. It holds {value!r}."
            )
    return np.array(values, float)
