"""What each series' own past says about its covariates' effects, apart from a trend that may bend.

Holt's smoothing turns the logs into surprises. It is linear, so an effect on the logs is the same effect on
the surprises, and those are nearly independent. Each series takes the smoothing that surprises it least.
"""

from typing import NamedTuple

import numpy as np

# The shares of a surprise that pass into the level and the slope: from a smooth curve to noise about a line.
_SMOOTHINGS = ((1.0, 1.0), (1.0, 0.4), (1.0, 0.08), (0.7, 0.2), (0.6, 0.04), (0.3, 0.02))
_REWEIGHTINGS = 4
_SCALE_MEMORY = 0.8  # young series are far more volatile, so each surprise is weighed against its neighbours
_FREEDOM = 4  # of Student's t, so that an unrecorded event does not decide
_LEAST_SURPRISE = 1e-3
_SPENT_POINTS = 4  # on the level, the slope, the smoothing and the weights


class Evidence(NamedTuple):
    """A normal likelihood for the effects: the precision, and its product with the best estimate."""

    precision: np.ndarray  # series x covariates x covariates
    score: np.ndarray  # series x covariates


def evidence_of(logs: np.ndarray, covariates: np.ndarray) -> Evidence:
    """`logs` are series x points, after any NaN; `covariates` have a further axis, and vary by about one."""
    both = np.dstack([logs, covariates])
    found = [_regressed(_surprises(both, *smoothing)) for smoothing in _SMOOTHINGS]
    precision, score, roughness = map(np.stack, zip(*found))
    best = roughness.argmin(axis=0), np.arange(len(logs))
    return Evidence(precision[best], score[best])


def _surprises(both: np.ndarray, to_level: float, to_slope: float) -> np.ndarray:
    """NaN for a series' first two points, which only set the level and the slope."""
    seen = np.cumsum(~np.isnan(both[..., :1]), axis=1)
    level = slope = np.zeros(both[:, 0].shape)
    found = np.full(both.shape, np.nan)
    for point in range(both.shape[1]):
        count = np.maximum(seen[:, point], 1)
        surprise = np.where(seen[:, point] > 0, both[:, point] - level - slope, 0)
        found[:, point] = np.where(count > 2, surprise, np.nan)
        # At first these shares are those of a least-squares line through all the points so far.
        level = level + slope + surprise * np.maximum(to_level, 2 * (2 * count - 1) / (count * (count + 1)))
        slope = slope + surprise * np.maximum(to_slope, 6 / (count * (count + 1))) * (count > 1)
    return found


def _regressed(surprises: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    known = ~np.isnan(surprises[..., 0])
    own = np.nan_to_num(surprises[..., 0])
    covariates = np.nan_to_num(surprises[..., 1:])
    count = covariates.shape[-1]
    weights = known / (_nearby_mean(own**2, known) + _LEAST_SURPRISE**2)
    for _ in range(_REWEIGHTINGS):
        precision = np.einsum("sp,spi,spj->sij", weights, covariates, covariates)
        score = np.einsum("sp,spi,sp->si", weights, covariates, own)
        effects = np.linalg.solve(precision + np.eye(count), score[..., None])
        misses = own - (covariates @ effects)[..., 0]
        variance = np.pi / 2 * _nearby_mean(np.abs(misses), known) ** 2 + _LEAST_SURPRISE**2
        weights = known * (_FREEDOM + 1) / (_FREEDOM * variance + misses**2)
    roughness = (known * (np.log(variance) + (_FREEDOM + 1) * np.log1p(misses**2 / variance / _FREEDOM))).sum(
        axis=1
    )
    points = known.sum(axis=1)
    # Student's t holds less information than its weights suggest, and a short series spends much on the fit.
    trust = (_FREEDOM + 1) / (_FREEDOM + 3) * np.maximum(points - count, 0) / (points + _SPENT_POINTS)
    return trust[:, None, None] * precision, trust[:, None] * score, roughness


def _nearby_mean(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    from scipy.signal import lfilter  # slow to import, and most forecasts have no drivers

    def summed(each: np.ndarray) -> np.ndarray:
        forwards = lfilter([1], [1, -_SCALE_MEMORY], each)
        return forwards + lfilter([1], [1, -_SCALE_MEMORY], each[:, ::-1])[:, ::-1] - each

    return summed(values * known) / np.maximum(summed(1.0 * known), 1)
