"""Sample paths, which every forecast is made of, and the bands and chances that are read off them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxdiff import limits
from jaxdiff.batch import memory
from jaxdiff.data.container import Data, without_gaps
from jaxdiff.errors import JaxdiffError
from jaxdiff.numerics import ROUNDING_ERROR, TINY, Stream
from jaxdiff.results.intervals import quantiles, report_failures, tails

# (which series, steps, draws, seed) -> series x draws x steps, in the data's kind. A failed path is NaN.
Simulator = Callable[[np.ndarray, int, int, int], np.ndarray]
# (which series, their times, their values as series x draws x steps) -> other values
Move = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
FloorAndCap = Callable[
    [np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]
]  # of some series at their times
USUAL_DRAWS = 1000
_COPIES = 16  # of a slab's paths, that are held while they are made
SAME_TIME = 1e-6  # of a time unit

_SOLVER_ERROR = 1e-4  # of a forecast's largest value

# With little history, assume a moderate link: series that are brought together are usually related.
_USUAL_CORRELATION = 0.25
_USUAL_WEIGHS_AS = 3  # observation times
_LARGEST_ERROR = 2.5  # in standard deviations, so that no single shock decides
_MOST_CORRELATION = 0.95
_TIME_DIGITS = 6

_MOST_SERIES = 100  # the paths of all are needed at once
_LEAST_TIMES = 3
_SAME_WHOLE = 0.02  # rounded shares miss their whole by up to this part of it
_MOVES_MORE = 4  # the shares must move this many times as much as their sum
_SWEEPS = 3


class Bands(NamedTuple):
    """Forecasts as series x steps; `bounds` has each level's lower and upper bound as its first axis."""

    times: np.ndarray
    point: np.ndarray
    bounds: np.ndarray

    @classmethod
    def blank(cls, count: int, horizon: int, levels: tuple[float, ...]) -> Bands:
        return cls(*(np.full((*lead, count, horizon), np.nan) for lead in ((), (), (2 * len(levels),))))

    def filled(self, rows: np.ndarray, part: Bands | None) -> Bands:
        for whole, array in zip(self, part or ()):
            whole[..., rows, :] = array
        return self


def band_names(levels: tuple[float, ...]) -> list[str]:
    return [f"{side}_{level:g}" for level in levels for side in ("lo", "hi")]


@dataclass(frozen=True, eq=False)
class Paths:
    """The possible futures of `data`. They are made on demand, a few series at a time."""

    data: Data
    times: np.ndarray  # series x steps, on the data's clock; NaN where there is no forecast
    simulate: Simulator
    step: np.ndarray | None  # of each series, or None if the paths cannot go on beyond `times`
    of_adopters: Callable[[], Paths] | None = None  # where these are of active users, and both were observed
    members: list[np.ndarray] | None = None  # of a total: the series that each of its own adds up
    sold_earlier: np.ndarray | None = None  # of each series, in a part of a period that `data` leaves out
    first_is_partly_known: bool = False  # whether the first period of a total holds observations too
    floor_and_cap: FloorAndCap | None = None  # where the user can set any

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

    def counting(self, cumulative: bool) -> Paths:
        """The paths that a target refers to. A `cumulative` one is for everyone who has ever adopted."""
        if cumulative and "adopters" not in self.data.channels:
            raise JaxdiffError(
                "cumulative=True needs data on sales or adopters; these data count active users."
            )
        return self.of_adopters() if cumulative and self.of_adopters else self

    def times_of(self, series: np.ndarray, steps: int) -> np.ndarray:
        if self.step is None or steps <= self.times.shape[1]:
            return self.times[series, :steps]
        return self.times[series, :1] + self.step[series, None] * np.arange(steps)

    def moved(self, move: Move) -> Paths:
        def simulate(series: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
            return move(series, self.times_of(series, steps), self.simulate(series, steps, draws, seed))

        return replace(self, simulate=simulate)

    def until(self, time: float) -> Paths:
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


# What no forecast may do, whatever made it: go below zero, or let a running total fall.


class Bounds(NamedTuple):
    """A series is held only to the bounds that its own data have kept."""

    lowest: np.ndarray  # of each series
    only_rises: np.ndarray
    are_adoptions: bool

    @classmethod
    def of(cls, data: Data) -> Bounds:
        values = data.values[:, -1]
        lowest = np.where((values < 0).any(axis=1), -np.inf, 0)
        only_rises = np.zeros(len(data), bool)
        if data.kind == "cumulative":
            tops = np.fmax.accumulate(values, axis=1)
            only_rises[:] = ~(values < tops).any(axis=1)
            lowest = np.where(only_rises, np.fmax(tops[:, -1], lowest), lowest)
        return cls(lowest, only_rises, data.kind in ("new", "cumulative"))

    def on_paths(self, series: np.ndarray | slice, paths: np.ndarray) -> np.ndarray:
        """`paths` are these series x draws x steps."""
        paths = np.maximum(paths, self.lowest[series, None, None])
        rising = self.only_rises[series]
        paths[rising] = np.maximum.accumulate(paths[rising], axis=-1)
        return paths

    def on_bands(self, bands: Bands) -> Bands:
        lines = self.on_paths(slice(None), np.stack([bands.point, *bands.bounds], axis=1))
        return Bands(bands.times, lines[:, 0], lines[:, 1:].swapaxes(0, 1))

    def runs_backwards(self, curves: np.ndarray) -> np.ndarray:
        """Which curves, as series x steps, take adopters back where their data never did."""
        slack = _SOLVER_ERROR * np.abs(curves).max(axis=1, keepdims=True)
        falls = self.only_rises & (np.diff(curves) < -slack).any(axis=1)
        return falls | (self.are_adoptions & (self.lowest == 0) & (curves < -slack).any(axis=1))


# The chance of reaching a target, and when, read off sample paths.


def check_target(target: Any) -> None:
    if isinstance(target, bool) or not isinstance(target, int | float | np.number) or np.isnan(target):
        raise JaxdiffError(f"target must be a number in the data's units, not {target!r}.")


def first_passage(paths: Paths, target: Any, cumulative: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some series, and each draw's first time at or above `target`: infinite if never, NaN if it failed.

    A time in the past counts. With `cumulative`, sales are added up first.
    """
    check_target(target)
    data = without_gaps(paths.data)
    if cumulative:
        data.warn_if_kind_is_guessed("a cumulative target")
    failures: dict[Any, float] = {}
    for series, values in paths.chunks():
        history = data.values[series, -1]
        times = paths.times[series]
        if cumulative and data.kind == "new":
            earlier = 0 if paths.sold_earlier is None else paths.sold_earlier[series, None]
            history = earlier + np.nancumsum(history, axis=1)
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
    for series, passage in first_passage(paths.counting(cumulative).until(deadline), target, cumulative):
        solved = (~np.isnan(passage)).sum(axis=1)
        chance[series] = (passage <= deadline + SAME_TIME).sum(axis=1) / np.where(solved, solved, np.nan)
    return chance


def time_of_reaching(paths: Paths, target: Any, level: float, cumulative: bool) -> pd.DataFrame:
    """The median and interval of the first time at `target`; missing if beyond the paths' end."""
    times = np.full((len(paths.data), 3), np.nan)
    chance = np.full(len(paths.data), np.nan)
    for series, passage in first_passage(paths.counting(cumulative), target, cumulative):
        solved = (~np.isnan(passage)).sum(axis=1)
        places = np.ceil(solved[:, None] * np.array([0.5, *tails([level])]) - ROUNDING_ERROR).astype(int) - 1
        times[series] = np.take_along_axis(np.sort(passage), places, axis=1)
        chance[series] = np.isfinite(passage).sum(axis=1) / np.where(solved, solved, np.nan)
    labels = paths.data.clock.labels(np.where(np.isfinite(times), times, np.nan))
    return pd.DataFrame(labels, paths.data.index, ["estimate", "lo", "hi"]).assign(chance=chance)


# How the series of a panel move together, and paths that do the same.


def common_share(errors: np.ndarray, times: np.ndarray) -> float:
    """The mean correlation between different series' errors at the same time.

    Both arrays are series x points, with NaN for what is missing. Errors are not centred, since a bias that
    all series share does not cancel in their total either.
    """
    known = np.isfinite(errors) & np.isfinite(times)
    squares = np.where(known, errors, 0) ** 2
    size = np.sqrt(squares.sum(axis=1) / np.maximum(known.sum(axis=1), 1))
    known &= size[:, None] > 0
    scores = np.clip(errors[known] / size[np.nonzero(known)[0]], -_LARGEST_ERROR, _LARGEST_ERROR)
    moment = np.unique(times[known].round(_TIME_DIGITS), return_inverse=True)[1]
    count = np.bincount(moment, None)
    total = np.bincount(moment, scores)
    power = np.bincount(moment, scores**2)
    shared = count > 1
    products = ((total**2 - power)[shared] / (count[shared] - 1)).sum()
    seen = products / max(power[shared].sum(), TINY)
    trust = shared.sum() / (shared.sum() + _USUAL_WEIGHS_AS)
    return float(np.clip(trust * seen + (1 - trust) * _USUAL_CORRELATION, 0, _MOST_CORRELATION))


def coupled(
    simulate: Simulator, correlation: Callable[[], float], data: Data, forecast_series: np.ndarray
) -> Simulator:
    """The same paths for each series, reordered so that high futures coincide (Iman and Conover 1982)."""
    correlation = cache(correlation)

    def reordered(series: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
        return iman_conover(simulate(series, steps, draws, seed), correlation(), data.seeds[series], seed)

    return as_shares(reordered, data, forecast_series)


def iman_conover(paths: np.ndarray, correlation: float, series_seeds: np.ndarray, seed: int) -> np.ndarray:
    """Iman-Conover reordering: series x draws x steps, so that the paths' heights have this correlation."""
    draws = paths.shape[1]
    common = Stream.COMMON_ORDER.generator(seed).standard_normal(draws)
    own = np.stack([Stream.OWN_ORDER.generator(seed, each).standard_normal(draws) for each in series_seeds])
    wanted = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
    height = ndtri(rank_probabilities(paths)).sum(axis=-1)
    order = np.take_along_axis(height.argsort(axis=1), wanted.argsort(axis=1).argsort(axis=1), axis=1)
    return np.take_along_axis(paths, order[..., None], axis=1)


def rank_probabilities(paths: np.ndarray) -> np.ndarray:
    """Each value's rank among the draws, which are the second axis, as an evenly spaced probability."""
    draws = paths.shape[1]
    spaced = ((np.arange(draws) + 0.5) / draws).reshape((1, -1) + (1,) * (paths.ndim - 2))
    found = np.empty(paths.shape)
    np.put_along_axis(found, paths.argsort(axis=1), spaced, axis=1)
    return found


# Series that are shares of one whole: when one does well, the others must do badly.


def as_shares(simulate: Simulator, data: Data, forecast_series: np.ndarray) -> Simulator:
    """If the series have always had the same sum, paths that have it too. Otherwise `simulate` itself."""
    whole = _constant_sum(data.take(forecast_series)) if 1 < len(forecast_series) <= _MOST_SERIES else None
    if whole is None:
        return simulate

    @lru_cache(maxsize=1)
    def of_all(steps: int, draws: int, seed: int) -> np.ndarray:
        paths = _offsetting(simulate(forecast_series, steps, draws, seed), data.seeds[forecast_series])
        totals = paths.sum(axis=0)
        return paths * np.divide(whole, totals, out=np.ones_like(totals), where=totals > 0)

    def of_some(series: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
        return of_all(steps, draws, seed)[np.searchsorted(forecast_series, series)]

    return of_some


def _constant_sum(data: Data) -> float | None:
    known = np.isfinite(data.values[:, -1])
    times, place = np.unique(data.times[known], return_inverse=True)
    end_together = np.ptp(np.fmax.reduce(data.times, axis=1)) == 0
    if data.kind == "cumulative" or len(times) < _LEAST_TIMES or not end_together:
        return None
    sums = np.bincount(place, data.values[:, -1][known])
    largest_move = (
        np.fmax.reduce(data.values[:, -1], axis=1) - np.fmin.reduce(data.values[:, -1], axis=1)
    ).max()
    is_constant = np.ptp(sums) <= _SAME_WHOLE * sums[-1] and largest_move > _MOVES_MORE * np.ptp(sums)
    return float(sums[-1]) if is_constant and sums[-1] > 0 else None


def _offsetting(paths: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Each series' own values at each step, reordered so that it is high where the others are low.

    This is the rearrangement of Puccetti and Rüschendorf (2012). It leaves little for scaling to do, so each
    series keeps nearly its own intervals.
    """
    paths = paths.copy()
    descending = np.sort(paths, axis=1)[:, ::-1]
    # The widest series keeps its paths, and the others follow it.
    followers = np.lexsort((seeds, -paths.std(axis=1).sum(axis=1).round(6)))[1:]
    for series in np.tile(followers, _SWEEPS):
        others = paths.sum(axis=0) - paths[series]
        np.put_along_axis(paths[series], others.argsort(axis=0, kind="stable"), descending[series], axis=0)
    return paths
