"""Series that are shares of one whole: when one does well, the others must do badly."""

from functools import lru_cache

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.results.paths.paths import Simulator

_MOST_SERIES = 100  # the paths of all are needed at once
_LEAST_TIMES = 3
_SAME_WHOLE = 0.02  # rounded shares miss their whole by up to this part of it
_MOVES_MORE = 4  # the shares must move this many times as much as their sum
_SWEEPS = 3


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
