"""Known upper limits."""

from dataclasses import dataclass, replace

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.errors import listing
from jaxdiff.forecasting.automatic.knowledge.given_limits import Knots, Limit, refuse_crossing
from jaxdiff.numerics import ROUNDING_ERROR

_PERCENT = 100.0
_ROUNDING = 1 + ROUNDING_ERROR


@dataclass(frozen=True, eq=False)
class Caps:
    """A moving cap is divided out of the data, so that what is forecast is a share with a cap of one."""

    fixed: np.ndarray  # of each series, after that division; infinite where there is none
    moving: Knots | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, knots: Knots, notes: tuple[str, ...] = ()) -> "Caps":
        if not knots.moves:
            return cls(np.nan_to_num(knots.values[:, 0], nan=np.inf), notes=notes)
        uncapped = np.isnan(knots.values[:, 0])
        return cls(
            np.where(uncapped, np.inf, 1), knots._replace(values=np.nan_to_num(knots.values, nan=1)), notes
        )

    def take(self, series: np.ndarray) -> "Caps":
        return Caps(self.fixed[series], self.moving and self.moving.take(series), self.notes)

    def scale(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The moving cap at each of these series' times, or else ones."""
        return np.ones(times.shape) if self.moving is None else self.moving.at(series, times)

    def shares(self, data: Data) -> Data:
        if self.moving is None:
            return data
        # A total's share of a growing cap can fall.
        kind = "active" if data.kind == "cumulative" else data.kind
        return replace(
            data, kind=kind, values=data.values / self.scale(np.arange(len(data)), data.times)[:, None]
        )


def caps_for(data: Data, cap: Limit, pool: bool = True) -> Caps:
    """Understand the user's `cap`, and refuse data that exceed it."""
    if cap is False:
        return Caps(np.full(len(data), np.inf))
    if cap is not None:
        return _checked(data, Caps.of(Knots.given(data, cap, "cap")))
    if data.caps is None:
        return _inferred(data, pool)
    note = f"Kept the forecast within the column {data.caps.names[0]!r} (--cap overrides)."
    return _checked(data, Caps.of(Knots.of_column(data.caps, "cap"), (note,)))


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


def _checked(data: Data, caps: Caps) -> Caps:
    limits = caps.fixed[:, None] * caps.scale(np.arange(len(data)), data.times)
    refuse_crossing(data, data.values[:, -1] > limits * _ROUNDING, limits, "cap")
    return caps if data.kind != "cumulative" else _never_falling(data, caps)


def _never_falling(data: Data, caps: Caps) -> Caps:
    """A running total cannot come down again, so a cap that will fall binds it already."""
    if caps.moving is None:
        return caps
    times, values = caps.moving
    least_to_come = np.minimum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
    if np.array_equal(least_to_come, values):
        return caps
    return _checked(data, replace(caps, moving=Knots(times, least_to_come)))
