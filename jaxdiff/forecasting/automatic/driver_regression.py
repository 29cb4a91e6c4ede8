"""The effects of covariates: a regression for each series, with empirical Bayes shrinkage over the panel.

Holt's smoothing turns the logs into surprises. It is linear, so an effect on the logs is the same effect on
the surprises, and those are nearly independent. Each series takes the smoothing that surprises it least.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxdiff.numerics import ROUNDING_ERROR

# The shares of a surprise that pass into the level and the slope: from a smooth curve to noise about a line.
_SMOOTHINGS = ((1.0, 1.0), (1.0, 0.4), (1.0, 0.08), (0.7, 0.2), (0.6, 0.04), (0.3, 0.02))
_REWEIGHTINGS = 4
_SCALE_MEMORY = 0.8  # young series are far more volatile, so each surprise is weighed against its neighbours
_FREEDOM = 4  # of Student's t, so that an unrecorded event does not decide
_LEAST_SURPRISE = 1e-3
_SPENT_POINTS = 4  # on the level, the slope, the smoothing and the weights

# An effect is a common part plus the series' own. Each row is one account of their deviations, over a
# covariate's whole range, with its chance. The first says that the covariate does nothing.
_COMMON, _OWN, _CHANCES = np.array(
    [
        (0.0, 0.0, 0.5),
        (0.1, 0.03, 0.1),
        (0.7, 0.0, 0.1),
        (0.7, 0.05, 0.1),
        (0.7, 0.15, 0.1),
        (0.7, 0.4, 0.1),
    ]
).T[:, :, None]
LARGE_EFFECT = _COMMON.max()
_LEAST_VARIANCE = 1e-10  # keeps the inverses finite
_ROUNDS = 8  # of each covariate in turn, given the others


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


# From each series' evidence to effects that lean towards the panel's, and towards none.


def shrunk(evidence: Evidence, pool: bool) -> tuple[np.ndarray, np.ndarray]:
    """The effects' means as series x covariates, and their covariance."""
    precision, score = evidence
    count = score.shape[1]
    padded = precision + np.eye(count)
    means = np.linalg.solve(padded, score[..., None])[..., 0]
    variances = np.zeros(means.shape)
    for _ in range(_ROUNDS if count > 1 else 1):
        for column in range(count):
            means[:, column] = 0
            unexplained = score[:, column] - (precision[:, column] * means).sum(axis=1)
            means[:, column], variances[:, column] = _one_effect(
                precision[:, column, column], unexplained, pool
            )
    return means, _covariance(precision, np.maximum(variances, _LEAST_VARIANCE))


def _covariance(precision: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """From each effect's variance given the others.

    Taking them in turn overlooks that covariates which move together are hard to tell apart, though their
    sum is well known.
    """
    identity = np.eye(precision.shape[-1])
    own = np.diagonal(precision, axis1=1, axis2=2)
    # What the panel adds to every effect is more evidence of the same kind.
    gain = np.maximum(1 / np.maximum((variances * own).max(axis=1), ROUNDING_ERROR), 1)
    widest = np.maximum(variances, LARGE_EFFECT**2)
    of_data = gain[:, None, None] * precision + identity / widest[:, None]
    known = np.diagonal(of_data, axis1=1, axis2=2)
    inflation = np.diagonal(np.linalg.inv(of_data), axis1=1, axis2=2) * known
    # Shrinking one effect towards none is trusted only as far as it can be told from the others.
    of_shrinking = np.maximum(1 / variances - known, 0) / inflation
    beyond_the_data = np.maximum(variances - 1 / known, 0)
    return np.linalg.inv(of_data + identity * of_shrinking[:, None]) + identity * beyond_the_data[:, None]


def _one_effect(precision: np.ndarray, score: np.ndarray, pool: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each account is a normal model, with a closed form. Arrays are accounts x series."""

    def total(each: np.ndarray) -> np.ndarray:
        return each.sum(axis=1, keepdims=True) if pool else each

    kept = 1 / (1 + _OWN**2 * precision)  # of the common part, in a series' effect
    common_precision = total(kept * precision)
    common_score = total(kept * score)
    common_variance = _COMMON**2 / (1 + _COMMON**2 * common_precision)
    twice_log_likelihood = (
        total(np.log(kept) + _OWN**2 * kept * score**2)
        + common_variance * common_score**2
        - np.log1p(_COMMON**2 * common_precision)
    )
    chances = softmax(np.log(_CHANCES) + twice_log_likelihood / 2, axis=0)
    means = kept * (common_variance * common_score + _OWN**2 * score)
    variances = kept**2 * common_variance + kept * _OWN**2
    mean = (chances * means).sum(axis=0)
    return mean, (chances * (variances + (means - mean) ** 2)).sum(axis=0)
