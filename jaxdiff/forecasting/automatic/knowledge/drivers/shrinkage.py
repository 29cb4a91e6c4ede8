"""From each series' evidence to effects that lean towards the panel's, and towards none."""

import numpy as np
from scipy.special import softmax

from jaxdiff.forecasting.automatic.knowledge.drivers.regression import Evidence
from jaxdiff.numerics import ROUNDING_ERROR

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
