"""Sample paths, which every forecast is made of, and the bands and chances that are read off them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError
from jaxdiff.numerics import ROUNDING_ERROR, TINY
from jaxdiff.results.spread import quantiles, report_failures, tails

# (which series, steps, draws, seed) -> series x draws x steps, in the data's kind. A failed path is NaN.
Simulator = Callable[[np.ndarray, int, int, int], np.ndarray]
USUAL_DRAWS = 1000
_VALUES_AT_ONCE = 2_000_000
_SAME_TIME = 1e-6  # of a time unit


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

    @property
    def forecast_series(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.times[:, 0]))

    def chunks(
        self, draws: int = USUAL_DRAWS, seed: int = 0, among: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some series and their paths, in turn. The same draw of two series belongs to the same future."""
        series, steps = self.forecast_series if among is None else among, self.times.shape[1]
        remedy = "Take fewer series or draws, or a shorter horizon."
        limits.at_most(draws * steps, limits.CELLS, "values in one series' paths", remedy)
        limits.at_most(len(series) * draws * steps, limits.PATH_VALUES, "values in all sample paths", remedy)
        at_once = max(_VALUES_AT_ONCE // (draws * steps), 1)
        parts = (series[start : start + at_once] for start in range(0, len(series), at_once))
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

    def until(self, time: float) -> "Paths":
        """These paths, lengthened if need be to reach `time`."""
        if self.step is None:
            if time > np.nanmax(self.times) + _SAME_TIME:
                end = self.data.clock.text_at(np.nanmax(self.times))
                raise JaxdiffError(f"This forecast ends at {end}. Make it with a longer horizon.")
            return self
        needed = int(np.nanmax((time + _SAME_TIME - self.times[:, 0]) / self.step)) + 1
        if needed <= self.times.shape[1]:
            return self
        steps = limits.horizon(needed, len(self.data))
        return replace(self, times=self.times[:, :1] + self.step[:, None] * np.arange(steps))


def adding_up(paths: np.ndarray, whole: float | None) -> np.ndarray:
    """Paths of shares, as ... x series x steps, scaled so that the series add up to the whole."""
    return paths if whole is None else whole * paths / np.maximum(paths.sum(axis=-2, keepdims=True), TINY)


def first_passage(paths: Paths, target: Any, cumulative: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some series, and each draw's first time at or above `target`: infinite if never, NaN if it failed.

    A time in the past counts. With `cumulative`, sales are added up first.
    """
    if isinstance(target, bool) or not isinstance(target, int | float | np.number) or np.isnan(target):
        raise JaxdiffError(f"target must be a number in the data's units, not {target!r}.")
    data = paths.data
    failures: dict[Any, float] = {}
    if cumulative and "adopters" not in data.channels:
        raise JaxdiffError("cumulative=True needs data on sales or adopters; these data count active users.")
    for series, values in paths.chunks():
        history, times = data.values[series, -1], paths.times[series]
        if cumulative and data.kind == "new":
            history = np.nancumsum(history, axis=1)
            values = history[:, None, -1:] + np.cumsum(values, axis=-1)
        already = np.where(history >= target, data.times[series], np.inf)
        ahead = np.where(values >= target, times[:, None], np.inf)
        passage = np.fmin(np.fmin.reduce(already, axis=1)[:, None], np.fmin.reduce(ahead, axis=-1))
        failed = (np.isnan(values) & ~np.isnan(times)[:, None]).any(axis=-1)
        failures |= dict(zip(data.names[series], failed.mean(axis=1)))
        yield series, np.where(failed, np.nan, passage)
    report_failures(failures)


def chance_of_reaching(paths: Paths, target: Any, by: Any, cumulative: bool) -> np.ndarray:
    """For each series, the share of paths at or above `target` at some time up to the date `by`."""
    deadline = paths.data.clock.locate(by, "by", end=True)
    chance = np.full(len(paths.data), np.nan)
    for series, passage in first_passage(paths.until(deadline), target, cumulative):
        solved = (~np.isnan(passage)).sum(axis=1)
        chance[series] = (passage <= deadline + _SAME_TIME).sum(axis=1) / np.where(solved, solved, np.nan)
    return chance


def time_of_reaching(paths: Paths, target: Any, level: float, cumulative: bool) -> pd.DataFrame:
    """The median and interval of the first time at `target`; missing if beyond the paths' end."""
    times, chance = np.full((len(paths.data), 3), np.nan), np.full(len(paths.data), np.nan)
    for series, passage in first_passage(paths, target, cumulative):
        solved = (~np.isnan(passage)).sum(axis=1)
        places = np.ceil(solved[:, None] * np.array([0.5, *tails([level])]) - ROUNDING_ERROR).astype(int) - 1
        times[series] = np.take_along_axis(np.sort(passage), places, axis=1)
        chance[series] = np.isfinite(passage).sum(axis=1) / np.where(solved, solved, np.nan)
    labels = paths.data.clock.labels(np.where(np.isfinite(times), times, np.nan))
    return pd.DataFrame(labels, paths.data.index, ["estimate", "lo", "hi"]).assign(chance=chance)
