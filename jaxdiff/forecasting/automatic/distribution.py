"""The predictive distribution: quantiles at any lead, and the sample paths that join them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtri

from jaxdiff.data.clock import DAYS
from jaxdiff.data.container import Data, without_gaps
from jaxdiff.forecasting.automatic import limits
from jaxdiff.forecasting.automatic.features import LEADS, Histories, exponentially_weighted_mean, frequency_of
from jaxdiff.forecasting.automatic.univariate import MEDIAN, PROBABILITIES
from jaxdiff.numerics import TINY, Stream
from jaxdiff.results.intervals import tails
from jaxdiff.results.paths import Bands, rank_probabilities

# A life cycle is followed for some years and some multiples of its age, since what has lasted tends to last.
_LEAST_YEARS = 2
_AGES = 3
_MOST_YEARS = 64
LIFE_POINTS = 28  # at which the outlook is read
# LEADS, carried on at the same spacing for as many hours as a life can have.
KNOTS = np.append(LEADS, np.outer(2 ** np.arange(1, 12), LEADS[-2:]))
_SCORES = ndtri(PROBABILITIES)
_SIDES = np.sign(_SCORES)
_LARGEST_MOVE = 25.0
_LEVEL_MEMORY = 0.97  # long enough to span the zeros of sporadic sales
_LEAST_SPREAD = 1e-12  # spreads are divided by

_GRID = np.linspace(-4, 13, 341)  # log leads
# Lasting errors are Matérn-correlated over this distance between log leads. It matches the errors on
# technologies left out of training.
_RANGE = 1.9
_NOISE_MEMORY = 0.93
_MOST_NOISE = 0.85
_LEAST_VARIANCE = 1e-20
_ALTERNATION_RANGE = (1e-9, 0.5)  # pure noise gives a half

_COLLAPSE = 0.5  # of the highest that a path has been. Finished products seldom recovered from less

_OUTLOOK_DRAWS = 200


def _life_of(past: Histories) -> np.ndarray:
    """In steps, which are at least as many as the outlook needs."""
    year = DAYS["year"] / past.days
    steps = np.minimum(_LEAST_YEARS * year + _AGES * past.age, _MOST_YEARS * year)
    # Yearly records are of technologies, which often take decades to get going.
    return np.where(frequency_of(past.days) == 0, _MOST_YEARS, np.maximum(np.round(steps), LIFE_POINTS))


def added(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The quantiles of a sum of two independent errors. Each side is treated as if it were normal."""
    medians = first[..., MEDIAN, None], second[..., MEDIAN, None]
    return sum(medians) + _SIDES * np.hypot(first - medians[0], second - medians[1])


@dataclass(frozen=True, eq=False)
class Distribution:
    """Arrays have a row for each origin. Leads are counted in the origin's intervals."""

    past: Histories
    moves: np.ndarray  # origins x knots x PROBABILITIES, on the log scale and without seasons
    cumulative: bool
    scatter: np.ndarray | None = None  # like `moves`: of single values about the trend, where that is apart
    doubt: Callable[[np.ndarray], np.ndarray] | None = None  # the variance that drivers add, at some leads
    limits: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None  # floor and cap, likewise

    @cached_property
    def life(self) -> np.ndarray:
        """The lead beyond which the forecast holds its last value."""
        return _life_of(self.past)

    @property
    def knots(self) -> np.ndarray:
        """The leads that `moves` are given for. Beyond the last, it holds."""
        return KNOTS[: self.moves.shape[1]]

    @property
    def trend(self) -> Distribution:
        """The mean level, without the scatter of single values or their rounding to no sales."""
        return replace(self, scatter=None, past=self.past._replace(sparse=np.zeros(len(self.life), bool)))

    def moves_at(self, leads: np.ndarray) -> np.ndarray:
        """Origins x leads x PROBABILITIES."""
        moves = np.maximum.accumulate(np.maximum(self.moves, 0), axis=1) if self.cumulative else self.moves
        moves = self.interpolated(moves, leads)
        if self.scatter is not None:
            moves = added(moves, self.interpolated(self.scatter, leads) * self._share_left(moves))
        if self.doubt is not None:
            # Drivers move only the gains of a running total.
            moved_share = -np.expm1(-moves[..., MEDIAN, None]) if self.cumulative else 1
            moves = added(moves, moved_share * np.sqrt(self.doubt(leads))[..., None] * _SCORES)
        return moves

    def interpolated(self, at_knots: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """On straight lines between the knots, from zero at the origin."""
        knots = np.append(0, self.knots)
        at_knots = np.pad(at_knots, ((0, 0), (1, 0), (0, 0)))
        place = np.interp(np.minimum(leads, self.life[:, None]), knots, np.arange(len(knots)))
        before = np.minimum(place.astype(int), len(knots) - 2)
        rows = np.arange(len(at_knots))[:, None]
        part = (place - before)[..., None]
        return (1 - part) * at_knots[rows, before] + part * at_knots[rows, before + 1]

    def _share_left(self, moves: np.ndarray) -> np.ndarray:
        """Of today's scatter. It fades once the series is no more than its offset, as when sales end."""
        past = self.past
        offset = past.offset[:, None]
        recent = exponentially_weighted_mean(np.exp(past.logs), _LEVEL_MEMORY)[:, None]
        later = np.exp(past.logs[:, -1:] + np.minimum(moves[..., MEDIAN + 1], _LARGEST_MOVE))
        return np.clip((1 - offset / later) / np.maximum(1 - offset / recent, TINY), 0, 1)[..., None]

    def spread_at(self, leads: np.ndarray) -> np.ndarray:
        """The width of the 80% interval, on the log scale."""
        moves = self.moves_at(leads)
        return moves[..., MEDIAN + 2] - moves[..., MEDIAN - 2] + _LEAST_SPREAD

    def values(self, leads: np.ndarray, scores: np.ndarray, seasonal: bool = True) -> np.ndarray:
        """Origins x draws x leads: the values at these normal scores, which broadcast to that shape."""
        past = self.past
        moves = self.moves_at(leads)
        season = past.pattern.effect(leads) if seasonal else np.zeros(leads.shape)
        if self.limits is not None:
            start = past.logs[:, -1:] + season
            floor, cap = self.limits(leads)
            lowest = np.where(floor > 0, np.log(floor + past.offset[:, None]) - start, -np.inf)
            moves = limits.between(moves, lowest, np.log(cap + past.offset[:, None]) - start)
        moves = moves + season[..., None]
        # Linear in the score between the quantiles. Beyond them it goes on at the mean slope of that side.
        outer = (moves[..., [0, -1]] - moves[..., MEDIAN, None]) / _SCORES[[0, -1]]
        slopes = np.dstack([outer[..., :1], np.diff(moves) / np.diff(_SCORES), outer[..., 1:]])
        intercepts = np.dstack([moves[..., :1], moves]) - slopes * np.append(_SCORES[0], _SCORES)
        first_piece = np.arange(0, slopes.size, slopes.shape[-1]).reshape(len(moves), 1, -1)
        piece = first_piece + sum((scores > knot).view(np.int8) for knot in _SCORES)
        logs = np.minimum(intercepts.take(piece) + slopes.take(piece) * scores, _LARGEST_MOVE)
        if self.cumulative:
            logs = np.maximum.accumulate(np.maximum(logs, 0), axis=-1)
        offset = past.offset[:, None, None]
        values = np.exp(past.logs[:, -1, None, None]) * np.exp(logs) - offset
        # Where sales come in whole counts, less than half of one is none.
        return values * (values > past.sparse[:, None, None] * offset) + 0.0

    def quantiles(self, leads: np.ndarray, probabilities: list[float]) -> np.ndarray:
        """Probabilities x origins x leads."""
        return self.values(leads, ndtri(probabilities)[None, :, None]).swapaxes(0, 1)


# How a forecast's errors hang together over time and across series, which turns its quantiles into paths.
#
# A path is a normal score for each lead. Part of each score lasts, and varies smoothly with the log of the
# lead; the rest is noise that passes.


def lasting_scores(forecast: Distribution, leads: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """Origins x draws x leads. Every origin has the same draws, so none depends on its neighbours."""
    clock = np.log(np.minimum(leads, forecast.life[:, None]))
    if forecast.cumulative:
        # A running total's errors stop changing when it stops growing.
        spread = np.maximum.accumulate(forecast.spread_at(leads), axis=1)
        clock = np.log(spread / forecast.spread_at(np.ones((len(spread), 1))))
    place = np.interp(clock, _GRID, np.arange(len(_GRID)))
    before = np.minimum(place.astype(int), len(_GRID) - 2)
    process = _smooth_process(draws, seed)
    part = (place - before)[..., None]
    return ((1 - part) * process[before] + part * process[before + 1]).swapaxes(1, 2)


def noise_share(forecast: Distribution, leads: np.ndarray) -> np.ndarray:
    """Origins x 1 x leads: the share of the error's variance that does not last.

    Noise on a random walk makes successive changes alternate, and their correlation tells how much there is.
    """
    changes = np.diff(forecast.past.logs)
    changes -= exponentially_weighted_mean(changes, _NOISE_MEMORY)[:, None]
    lagged = exponentially_weighted_mean(changes[:, 1:] * changes[:, :-1], _NOISE_MEMORY)
    variance = exponentially_weighted_mean(changes**2, _NOISE_MEMORY)
    alternation = np.clip(-lagged / np.maximum(variance, _LEAST_VARIANCE), *_ALTERNATION_RANGE) * (
        not forecast.cumulative
    )
    at_first = np.minimum(2 * alternation / (1 + np.sqrt(1 - 4 * alternation**2)), _MOST_NOISE)[:, None]
    spread = forecast.spread_at(leads)
    share = at_first / np.maximum(spread / forecast.spread_at(np.ones_like(at_first)), 1) ** 2
    if forecast.scatter is not None:
        # What a longer period's mean does not show cannot last.
        share = np.maximum(share, 1 - (forecast.trend.spread_at(leads) / spread) ** 2)
    return share[:, None]


def with_noise(lasting: np.ndarray, share: np.ndarray, seed: int) -> np.ndarray:
    draws, steps = lasting.shape[1:]
    passing = Stream.PASSING_ERRORS.generator(seed).standard_normal((steps, draws)).T
    return np.sqrt(1 - share) * lasting + np.sqrt(share) * passing


def _paths(
    forecast: Distribution, leads: np.ndarray, seeds: np.ndarray, correlation: float, draws: int, seed: int
) -> np.ndarray:
    """Origins x draws x leads, with this correlation between the scores of different series."""

    def scores(own_seed: int) -> np.ndarray:
        return with_noise(lasting_scores(forecast, leads, draws, own_seed), share, own_seed)

    share = noise_share(forecast, leads)
    orders = np.stack([Stream.SHUFFLE.generator(seed, each).permutation(draws) for each in seeds])
    common = scores(2 * seed)
    own = np.take_along_axis(scores(2 * seed + 1), orders[..., None], axis=1)
    mixed = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
    # Evenly spaced scores, in the order drawn, make the paths' quantiles the forecast's own.
    even = ndtri(rank_probabilities(mixed))
    values = forecast.values(leads, even)
    if forecast.scatter is not None and forecast.past.sparse.any():
        values *= _to_the_mean_rate(forecast, values, forecast.trend.values(leads, even))
    return values


def _to_the_mean_rate(forecast: Distribution, values: np.ndarray, trend: np.ndarray) -> np.ndarray:
    """A few quantiles say little about the mean of sporadic sales, so their trend sets it."""
    means = values.mean(axis=1, keepdims=True)
    wanted = trend.mean(axis=1, keepdims=True)
    applies = forecast.past.sparse[:, None, None] & (means > wanted)
    return np.divide(wanted, means, out=np.ones(means.shape), where=applies)


@lru_cache(maxsize=4)
def _smooth_process(draws: int, seed: int) -> np.ndarray:
    """Grid x draws: a Matérn-3/2 process, as its state-space recursion (Hartikainen and Särkkä 2010)."""
    step = np.sqrt(3) * (_GRID[1] - _GRID[0]) / _RANGE
    move = np.exp(-step) * np.array([[1 + step, step], [-step, 1 - step]])
    root = np.linalg.cholesky(np.eye(2) - move @ move.T)
    shocks = Stream.LASTING_ERRORS.generator(seed).standard_normal((len(_GRID), 2, -(-draws // 2)))
    states = [shocks[0]]
    for shock in shocks[1:]:
        states.append(np.einsum("ij,jd->id", move, states[-1]) + np.einsum("ij,jd->id", root, shock))
    half = np.array(states)[:, 0]
    half /= np.sqrt((half**2).mean(axis=1, keepdims=True))
    return np.hstack([half, -half])[:, :draws]


# A forecast followed over the whole life cycle, on a few leads.


@dataclass(frozen=True, eq=False)
class LifeCycle:
    """Scores and values are origins x draws x leads."""

    data: Data  # a series for each origin, which ends there
    forecast: Distribution
    restore: Callable[[np.ndarray, np.ndarray], np.ndarray]  # (times, values) to the data's units

    @cached_property
    def leads(self) -> np.ndarray:
        """Every step at first, and then ever more sparsely."""
        spread_out = np.round(self.forecast.life[:, None] ** np.linspace(0, 1, LIFE_POINTS))
        return np.maximum(spread_out, np.arange(1, LIFE_POINTS + 1))

    @cached_property
    def times(self) -> np.ndarray:
        past = self.forecast.past
        return past.time[:, None] + past.interval[:, None] * self.leads

    @cached_property
    def reached(self) -> np.ndarray:
        """The highest level so far, or for sales the total."""
        if self.data.kind == "new":
            return np.nansum(without_gaps(self.data).values[:, -1], axis=1)
        return np.nanmax(self.data.values[:, -1], axis=1)

    def restored(self, values: np.ndarray) -> np.ndarray:
        return self.restore(self.times, values)

    def trends(self, lasting: np.ndarray) -> np.ndarray:
        """Without noise and seasons, since neither makes a peak."""
        scores = lasting * np.sqrt(1 - self._noise_in_the_trend)
        return self.restored(self.forecast.trend.values(self.leads, scores, seasonal=False))

    def tops(self, lasting: np.ndarray, trends: np.ndarray | None = None) -> np.ndarray:
        """Origins x draws: the highest level to come, or for sales the lifetime total."""
        forecast = self.forecast
        pattern = forecast.past.pattern
        if self.data.kind != "new" and not forecast.cumulative:
            noisy = forecast.values(self.leads, with_noise(lasting, self._noise, 0), seasonal=False)
            in_season = noisy * np.exp(pattern.factors.max(axis=1))[:, None, None]
            return self.restored(in_season).max(axis=-1)
        trends = self.trends(lasting) if trends is None else trends
        if forecast.cumulative:
            return trends.max(axis=-1)
        trends = _without_revivals(trends, self._is_still_rising)
        periods = np.diff(self.times, prepend=forecast.past.time[:, None]) / self.data.steps[:, None]
        # Each lead stands for the periods since the one before, whose sales lie between the two.
        sold = (trends[..., 1:] + trends[..., :-1]) / 2 * periods[:, None, 1:]
        ahead = trends[..., 0] * periods[:, :1] + sold.sum(axis=-1)
        return self.reached[:, None] + pattern.mean[:, None] * ahead

    @cached_property
    def _is_still_rising(self) -> np.ndarray:
        """Origins x 1 x leads: whether sales have yet to reach half of the peak that is forecast."""
        median = self.trends(np.zeros((1, 1, 1)))
        seen = np.nanmax(self.data.values[:, -1], axis=1)[:, None, None]
        highest_so_far = np.maximum(seen, np.maximum.accumulate(median, axis=-1))
        return highest_so_far < _COLLAPSE * median.max(axis=-1, keepdims=True)

    @cached_property
    def _noise(self) -> np.ndarray:
        return noise_share(self.forecast, self.leads)

    @cached_property
    def _noise_in_the_trend(self) -> np.ndarray:
        is_apart = self.forecast.scatter is not None
        return noise_share(self.forecast.trend, self.leads) if is_apart else self._noise


def _without_revivals(sales: np.ndarray, is_early: np.ndarray) -> np.ndarray:
    """A product whose sales have collapsed does not come back. An early dip is no collapse."""
    has_dipped = sales < _COLLAPSE * np.maximum.accumulate(sales, axis=-1)
    has_collapsed = np.logical_or.accumulate(has_dipped & ~is_early, axis=-1)
    return np.where(
        has_collapsed, np.minimum.accumulate(np.where(has_collapsed, sales, np.inf), axis=-1), sales
    )


# All that is asked of a forecast's distribution. A belief about the ceiling changes how it is answered.


@dataclass(frozen=True, eq=False)
class Futures:
    """Values are origins x draws x leads. Only `bands` and `simulated` are in the data's units."""

    life: LifeCycle

    def bands(self, steps: np.ndarray, horizon: int, levels: tuple[float, ...]) -> Bands:
        times, leads = self._ahead(steps, horizon)
        lines = self.life.restore(times, self.quantiles(leads, [0.5, *tails(levels)]))
        return Bands(times, lines[:, 0], lines[:, 1:].swapaxes(0, 1))

    def simulated(
        self, steps: np.ndarray, horizon: int, correlation: float, draws: int, seed: int
    ) -> np.ndarray:
        times, leads = self._ahead(steps, horizon)
        return self.life.restore(times, self.paths(leads, correlation, draws, seed))

    def quantiles(self, leads: np.ndarray, probabilities: list[float]) -> np.ndarray:
        return self.life.forecast.quantiles(leads, probabilities).swapaxes(0, 1)

    def paths(self, leads: np.ndarray, correlation: float, draws: int, seed: int) -> np.ndarray:
        return _paths(self.life.forecast, leads, self.life.data.seeds, correlation, draws, seed)

    def life_scores(self) -> tuple[np.ndarray, np.ndarray]:
        """The lasting scores over the life cycle: of some draws, and of the median."""
        draws = lasting_scores(self.life.forecast, self.life.leads, _OUTLOOK_DRAWS, 0)
        return draws, np.zeros((1, 1, 1))

    def extreme_totals(self) -> np.ndarray:
        """Origins x 2: the lifetime total if sales ran along either end of the 95% interval."""
        return self.life.tops(ndtri(tails((95,)))[None, :, None])

    def warnings(self) -> list[str]:
        return []

    def _ahead(self, steps: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """The times of the next steps, and how many of the history's own intervals ahead they are."""
        past = self.life.forecast.past
        ahead = steps[:, None] * np.arange(1, horizon + 1)
        return past.time[:, None] + ahead, ahead / past.interval[:, None]
