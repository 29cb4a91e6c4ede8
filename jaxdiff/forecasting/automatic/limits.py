"""Caps and floors: as the user gives them, and how a forecast slows as it nears one."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.container import Covariates, Data
from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.notes import Note
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.wording import number

type Limit = float | Mapping[Any, float] | pd.Series | bool | None

_PERCENT = 100.0
_ROUNDING = 1 + ROUNDING_ERROR

# At 1 a forecast brakes from the start, and at infinity it stops dead. Chosen on the corpus's percentages.
_ABRUPTNESS = 2.0


class Knots(NamedTuple):
    """Series x points. A limit runs straight between them, and holds beyond. A series with none has NaN."""

    times: np.ndarray
    values: np.ndarray
    notes: tuple[str, ...] = ()

    @classmethod
    def given(cls, data: Data, limit: Limit, what: str) -> Knots:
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
    def of_column(cls, column: Covariates, what: str, note: str) -> Knots:
        values = np.where(np.isnan(column.times), np.nan, column.values[..., 0])
        lowest = np.fmin.reduce(values, axis=1)
        _amounts([1.0, *lowest[~np.isnan(lowest)]], what)
        times = np.nan_to_num(column.times, nan=np.finfo(float).max)
        return cls(times, pd.DataFrame(values).ffill(axis=1).to_numpy(), (note,))

    def take(self, series: np.ndarray) -> Knots:
        return Knots(self.times[series], self.values[series], self.notes)

    def at(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """`times` has a row for each of these series."""
        if self.times.shape[1] == 1:
            return np.broadcast_to(self.values[series], times.shape)
        return np.stack(
            [np.interp(own, self.times[row], self.values[row]) for row, own in zip(series, times)]
        )


def _refuse_crossing(data: Data, crosses: np.ndarray, limits: np.ndarray, what: str) -> None:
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


# Known upper limits.


def caps_for(data: Data, cap: Limit, pool: bool = True) -> Knots | None:
    """Understand the user's `cap`, and refuse data that exceed it."""
    if cap is False:
        return None
    if cap is not None:
        given = _checked(data, Knots.given(data, cap, "cap"))
        if not np.isnan(given.values).any() or (inferred := _inferred(data, pool)) is None:
            return given
        # A cap for some series does not lift the others' cap of 100%.
        return Knots(
            given.times,
            np.where(np.isnan(given.values), inferred.values, given.values),
            given.notes + inferred.notes,
        )
    if data.caps is None:
        return _inferred(data, pool)
    note = Note(f"Kept the forecast within the column {data.caps.names[0]!r}.", "cap", kind="assumption")
    return _checked(data, Knots.of_column(data.caps, "cap", note))


def _inferred(data: Data, pool: bool) -> Knots | None:
    if data.percentages is None:
        return None
    over = data.percentages & (data.values > _PERCENT * _ROUNDING).any(axis=(1, 2))
    # In a pool, one series that passes 100 shows that the others can too.
    capped = data.percentages & ~(over.any() if pool else over)
    notes: list[str] = []
    if capped.any():
        which = "" if capped.all() else f" of {listing(data.names[capped], 3)}"
        notes.append(
            Note(
                f"The values{which} are percentages, so the forecast is capped at 100.",
                "cap",
                kind="assumption",
            )
        )
    if over.any():
        notes.append(
            f"The values look like percentages, but {listing(data.names[over], 3)} passed 100: no cap."
        )
    return Knots(np.zeros((len(data), 1)), np.where(capped, _PERCENT, np.nan)[:, None], tuple(notes))


def _checked(data: Data, caps: Knots) -> Knots:
    if data.kind == "cumulative":
        # A running total cannot come down again, so a cap that will fall binds it already.
        caps = caps._replace(values=np.minimum.accumulate(caps.values[:, ::-1], axis=1)[:, ::-1])
    limits = caps.at(np.arange(len(data)), data.times)
    _refuse_crossing(data, data.values[:, -1] > limits * _ROUNDING, limits, "cap")
    return caps


# Known lower limits, such as the customers who are under contract.


def floors_for(data: Data, floor: Limit, caps: Knots | None) -> Knots | None:
    """Understand the user's `floor`, and refuse one that the data or the cap contradict."""
    if floor is False:
        return None
    if floor is not None:
        floors = Knots.given(data, floor, "floor")
    elif data.floors is not None:
        note = Note(
            f"Kept the forecast above the column {data.floors.names[0]!r}.", "floor", kind="assumption"
        )
        floors = Knots.of_column(data.floors, "floor", note)
    else:
        return None
    everyone = np.arange(len(data))
    limits = floors.at(everyone, data.times)
    _refuse_crossing(data, data.values[:, -1] < limits * (1 - ROUNDING_ERROR), limits, "floor")
    if caps is not None:
        turns = np.hstack([floors.times, caps.times])
        above_cap = (floors.at(everyone, turns) > caps.at(everyone, turns)).any(axis=1)
        if above_cap.any():
            raise JaxdiffError(
                f"The floor of {data.names[above_cap][0]} rises above its cap. Change one of the two."
            )
    return floors


# How a forecast slows as it nears a cap or a floor.
#
# A limit that the 95% interval does not reach changes nothing. Where the interval would cross it, the
# quantiles on that side are compressed until the outermost one lies on the limit. None moves towards it.


def between(moves: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """`moves` are origins x leads x quantiles of the change in the log. The limits are origins x leads."""
    return -_below(-_below(moves, highest), -lowest)


def _below(moves: np.ndarray, room: np.ndarray) -> np.ndarray:
    # A little more, so that rounding leaves the outermost quantile on the limit and not just short of it.
    room = np.maximum(room[..., None], 0) + ROUNDING_ERROR
    farthest = np.maximum(moves.max(axis=-1, keepdims=True), ROUNDING_ERROR)
    braking = np.maximum(room**-_ABRUPTNESS - farthest**-_ABRUPTNESS, 0)
    rises = np.maximum(moves, 0)
    return moves / (1 + braking * rises**_ABRUPTNESS) ** (1 / _ABRUPTNESS)
