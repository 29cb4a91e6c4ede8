"""How a forecast's errors hang together over time and across series, which turns its quantiles into paths.

A path is a normal score for each lead. Part of each score lasts, and varies smoothly with the log of the
lead; the rest is noise that passes.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from jaxdiff.forecasting.automatic.answers.distribution import Distribution
from jaxdiff.forecasting.automatic.past.history import fading_mean
from jaxdiff.numerics import Stream
from jaxdiff.results.paths.dependence import rank_probabilities

_GRID = np.linspace(-4, 13, 341)  # log leads
# Lasting errors are Matérn-correlated over this distance between log leads. It matches the errors on
# technologies left out of training.
_RANGE = 1.9
_NOISE_MEMORY = 0.93
_MOST_NOISE = 0.85
_LEAST_VARIANCE = 1e-20
_ALTERNATION_RANGE = (1e-9, 0.5)  # pure noise gives a half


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
    changes -= fading_mean(changes, _NOISE_MEMORY)[:, None]
    lagged, variance = (
        fading_mean(each, _NOISE_MEMORY) for each in (changes[:, 1:] * changes[:, :-1], changes**2)
    )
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


def paths(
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
