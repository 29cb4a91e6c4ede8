"""How the series of a panel move together, and paths that do the same."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtri

from jaxdiff.data.container import Data
from jaxdiff.numerics import TINY, Stream
from jaxdiff.results.paths.paths import Simulator
from jaxdiff.results.paths.shares import as_shares

# With little history, assume a moderate link: series that are brought together are usually related.
_USUAL_CORRELATION = 0.25
_USUAL_WEIGHS_AS = 3  # observation times
_LARGEST_ERROR = 2.5  # in standard deviations, so that no single shock decides
_MOST_CORRELATION = 0.95
_TIME_DIGITS = 6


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
    count, total, power = (np.bincount(moment, weights) for weights in (None, scores, scores**2))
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
        return in_step(simulate(series, steps, draws, seed), correlation(), data.seeds[series], seed)

    return as_shares(reordered, data, forecast_series)


def in_step(paths: np.ndarray, correlation: float, series_seeds: np.ndarray, seed: int) -> np.ndarray:
    """Series x draws x steps, in an order that gives the paths' heights this correlation."""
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
