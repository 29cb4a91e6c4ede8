"""Known upper limits: one for all series, one for each, or one that moves with time."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxdiff.data.container import Covariates, Data
from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.numerics import ROUNDING_ERROR

Cap: TypeAlias = float | Mapping[Any, float] | pd.Series | bool | None
_PERCENT = 100.0
_ROUNDING = 1 + ROUNDING_ERROR


@dataclass(frozen=True, eq=False)
class Caps:
    """A moving cap is divided out of the data, so that what is forecast is a share with a cap of one."""

    fixed: np.ndarray  # of each series, after that division; infinite where there is none
    moving: tuple[np.ndarray, np.ndarray] | None = None  # series x points: the cap's times, and its values
    notes: tuple[str, ...] = ()

    def take(self, series: np.ndarray) -> "Caps":
        moving = self.moving and (self.moving[0][series], self.moving[1][series])
        return Caps(self.fixed[series], moving, self.notes)

    def scale(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The moving cap at each of these series' times, held beyond its ends; or else ones."""
        if self.moving is None:
            return np.ones(times.shape)
        knots, values = self.moving
        return np.stack([np.interp(own, knots[row], values[row]) for row, own in zip(series, times)])

    def shares(self, data: Data) -> Data:
        if self.moving is None:
            return data
        # A total's share of a growing cap can fall.
        kind = "active" if data.kind == "cumulative" else data.kind
        return replace(
            data, kind=kind, values=data.values / self.scale(np.arange(len(data)), data.times)[:, None]
        )


def caps_for(data: Data, cap: Cap, pool: bool = True) -> Caps:
    """Understand the user's `cap`, and refuse data that exceed it."""
    if cap is None:
        return _inferred(data, pool) if data.caps is None else _checked(data, _from_column(data.caps))
    if cap is False:
        return Caps(np.full(len(data), np.inf))
    if isinstance(cap, pd.Series) and not _names_series(data, cap.index):
        times = np.array([data.clock.locate(when, "Each of the cap's times") for when in cap.index])
        values = _positive(cap.tolist())
        order = np.argsort(times)
        shape = (len(data), len(cap))
        caps = Caps(
            np.ones(len(data)), (np.broadcast_to(times[order], shape), np.broadcast_to(values[order], shape))
        )
    elif isinstance(cap, Mapping | pd.Series):
        caps = Caps(np.full(len(data), np.inf))
        caps.fixed[[data.position(name) for name, _ in cap.items()]] = _positive(
            [each for _, each in cap.items()]
        )
    else:
        caps = Caps(_positive([cap]).repeat(len(data)))
    return _checked(data, caps)


def _from_column(column: Covariates) -> Caps:
    times = np.nan_to_num(column.times, nan=np.finfo(float).max)
    values = np.where(np.isnan(column.times), np.nan, column.values[..., 0])
    lowest = np.fmin.reduce(values, axis=1)
    highest = np.fmax.reduce(values, axis=1)
    _positive([1.0, *lowest[~np.isnan(lowest)]])
    note = f"Kept the forecast within the column {column.names[0]!r} (--cap overrides)."
    if not (lowest < highest).any():
        return Caps(np.nan_to_num(highest, nan=np.inf), notes=(note,))
    held = pd.DataFrame(values).ffill(axis=1).fillna(1).to_numpy()
    return Caps(np.where(np.isnan(highest), np.inf, 1), (times, held), (note,))


def _inferred(data: Data, pool: bool) -> Caps:
    if data.percentages is None:
        return Caps(np.full(len(data), np.inf))
    over = data.percentages & (data.values > _PERCENT * _ROUNDING).any(axis=(1, 2))
    # In a pool, one series that passes 100 shows that the others can too.
    capped = data.percentages & ~(over.any() if pool else over)
    notes = []
    if capped.any():
        which = "" if capped.all() else f" of {listing(data.names[capped], 3)}"
        notes.append(
            f"The values{which} are percentages, so the forecast is capped at 100 (--cap overrides)."
        )
    if over.any():
        notes.append(
            f"The values look like percentages, but {listing(data.names[over], 3)} passed 100: no cap."
        )
    return Caps(np.where(capped, _PERCENT, np.inf), notes=tuple(notes))


def _names_series(data: Data, labels: pd.Index) -> bool:
    return set(map(str, labels)) <= set(map(str, data.names)) and not set(labels) <= set(data.times[0])


def _positive(values: list[Any]) -> np.ndarray:
    for value in values or [None]:
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
            raise JaxdiffError(
                "cap must be a positive number, a mapping from series to such numbers, a Series of them by "
                f"time, or False for none. It holds {value!r}."
            )
    return np.array(values, float)


def _checked(data: Data, caps: Caps) -> Caps:
    limit = caps.fixed[:, None] * caps.scale(np.arange(len(data)), data.times)
    exceeds = (data.values[:, -1] > limit * _ROUNDING) & (data.faults == "")[:, None]
    if exceeds.any():
        row, point = np.argwhere(exceeds)[0]
        raise JaxdiffError(
            f"{data.names[row]} is {data.values[row, -1, point]:,.6g} at "
            f"{data.clock.text_at(data.times[row, point])}, above its cap of {limit[row, point]:,.6g}. "
            f"Raise the cap, check its units, or leave it out."
        )
    return caps if data.kind != "cumulative" else _never_falling(data, caps)


def _never_falling(data: Data, caps: Caps) -> Caps:
    """A running total cannot come down again, so a cap that will fall binds it already."""
    if caps.moving is None:
        return caps
    times, values = caps.moving
    least_to_come = np.minimum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
    if np.array_equal(least_to_come, values):
        return caps
    return _checked(data, replace(caps, moving=(times, least_to_come)))
