"""Sample paths, which every forecast is made of, and the bands and chances that are read off them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.batch import memory
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError
from jaxdiff.numerics import TINY
from jaxdiff.results.inference.spread import quantiles, tails

# (which series, steps, draws, seed) -> series x draws x steps, in the data's kind. A failed path is NaN.
Simulator = Callable[[np.ndarray, int, int, int], np.ndarray]
USUAL_DRAWS = 1000
_COPIES = 16  # of a slab's paths, that are held while they are made
SAME_TIME = 1e-6  # of a time unit


class Bands(NamedTuple):
    """Forecasts as series x steps; `bounds` has each level's lower and upper bound as its first axis."""

    times: np.ndarray
    point: np.ndarray
    bounds: np.ndarray

    @classmethod
    def blank(cls, count: int, horizon: int, levels: tuple[float, ...]) -> "Bands":
        return cls(*(np.full((*lead, count, horizon), np.nan) for lead in ((), (), (2 * len(levels),))))

    def filled(self, rows: np.ndarray, part: "Bands | None") -> "Bands":
        for whole, array in zip(self, part or ()):
            whole[..., rows, :] = array
        return self


@dataclass(frozen=True, eq=False)
class Paths:
    """The possible futures of `data`. They are made on demand, a few series at a time."""

    data: Data
    times: np.ndarray  # series x steps, on the data's clock; NaN where there is no forecast
    simulate: Simulator
    step: np.ndarray | None  # of each series, or None if the paths cannot go on beyond `times`
    of_adopters: Callable[[], "Paths"] | None = (
        None  # where these are of active users, and both were observed
    )
    members: list[np.ndarray] | None = None  # of a total: the series that each of its own adds up
    sold_earlier: np.ndarray | None = None  # of each series, in a part of a period that `data` leaves out
    first_is_partly_known: bool = False  # whether the first period of a total holds observations too

    @property
    def forecast_series(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.times[:, 0]))

    def chunks(
        self, draws: int = USUAL_DRAWS, seed: int = 0, among: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some series and their paths, in turn. The same draw of two series belongs to the same future."""
        series = self.forecast_series if among is None else among
        steps = self.times.shape[1]
        remedy = "Take fewer series or draws, or a shorter horizon."
        limits.at_most(draws * steps, limits.CELLS, "values in one series' paths", remedy)
        limits.at_most(len(series) * draws * steps, limits.PATH_VALUES, "values in all sample paths", remedy)
        parts = (series[slab] for slab in memory.slabs(len(series), _COPIES * draws * steps))
        return ((own, self.simulate(own, steps, draws, seed)) for own in parts)

    def bands(
        self, levels: tuple[float, ...], draws: int = USUAL_DRAWS, among: np.ndarray | None = None
    ) -> Bands:
        """The paths' median and intervals."""
        found = np.full((1 + 2 * len(levels), *self.times.shape), np.nan)
        for series, values in self.chunks(draws, among=among):
            found[:, series] = quantiles(values, [0.5, *tails(levels)])
        return Bands(self.times, found[0], found[1:])

    def to_frame(self, draws: int, seed: int) -> pd.DataFrame:
        rows = int(np.count_nonzero(~np.isnan(self.times))) * draws
        limits.at_most(
            rows,
            limits.CELLS,
            "rows of sample paths",
            "Take fewer draws or series. total, probability and when need no such table.",
        )
        series = self.forecast_series
        values = np.concatenate([part for _, part in self.chunks(draws, seed)])
        row, draw, step = np.nonzero(np.broadcast_to(~np.isnan(self.times[series, None]), values.shape))
        labels = self.data.clock.labels(
            np.where(np.isnan(self.times), np.nanmax(self.times), self.times)[series]
        )
        columns = {"series": self.data.index[series][row], "draw": draw, "time": labels[row, step]}
        return pd.DataFrame(columns | {"value": values[row, draw, step]})

    def counting(self, cumulative: bool) -> "Paths":
        """The paths that a target refers to. A `cumulative` one is for everyone who has ever adopted."""
        if cumulative and "adopters" not in self.data.channels:
            raise JaxdiffError(
                "cumulative=True needs data on sales or adopters; these data count active users."
            )
        return self.of_adopters() if cumulative and self.of_adopters else self

    def until(self, time: float) -> "Paths":
        """These paths, lengthened if need be to reach `time`."""
        if self.step is None:
            # The last period lasts until the next would begin.
            if time > np.nanmax(self.times) + self.data.steps.min() - SAME_TIME:
                end = self.data.clock.text_at(np.nanmax(self.times))
                raise JaxdiffError(f"This forecast ends at {end}. Make it with a longer horizon.")
            return self
        needed = int(np.nanmax((time + SAME_TIME - self.times[:, 0]) / self.step)) + 1
        if needed <= self.times.shape[1]:
            return self
        steps = limits.horizon(needed, len(self.data))
        return replace(self, times=self.times[:, :1] + self.step[:, None] * np.arange(steps))


def adding_up(paths: np.ndarray, whole: float | None) -> np.ndarray:
    """Paths of shares, as ... x series x steps, scaled so that the series add up to the whole."""
    return paths if whole is None else whole * paths / np.maximum(paths.sum(axis=-2, keepdims=True), TINY)
