"""Sign-ups as a level that wanders, trends and now and then jumps, seen through noise.

A Kalman filter runs on the log scale for each setting of how much of each there is, and the settings are
weighed by how well they predicted. A surprise may be a jump or a freak period, and the filter keeps the mean
and the variance of those stories together. The learnt forecaster is slower to follow a jump.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxdiff.numerics import ROUNDING_ERROR

# Deviations on the log scale, for one period. Together they span calm and wild businesses evenly.
_NOISES = (0.01, 0.03, 0.06, 0.1, 0.15, 0.25, 0.4)
_WANDERINGS = (0.003, 0.015, 0.03, 0.05, 0.08, 0.13, 0.22)
_TRENDS = ((0.0, 0.0), (0.03, 0.0), (0.03, 0.004), (0.08, 0.015))  # of the first slope, and of its changes
_DAMPING = 0.95  # no trend goes on for ever. It was chosen on monthly car sales and prescriptions
_SETTINGS = np.array(
    [(noise, wandering, *trend) for noise, wandering, trend in product(_NOISES, _WANDERINGS, _TRENDS)]
)
# What a period may bring: its chance, and the deviations that it adds to the level and to that period alone.
_STORIES = np.array([(0.972, 0, 0), (0.016, 0.7, 0), (0.004, 4, 0), (0.008, 0, 0.7)])
# The filter must be ready to see a jump. As many in the future made those series' intervals too wide.
_FUTURE_JUMP_CHANCE = 0.004
_JUMP = _STORIES[1, 1]
_HALF = 0.5  # of a customer, so that none has a logarithm
_HIGHEST_LOG = 30
_UNKNOWN_LEVEL = 100.0  # a variance


class Filtered(NamedTuple):
    """A row for each setting."""

    means: np.ndarray  # of the level and the slope
    covariances: np.ndarray
    weights: np.ndarray


def filtered(counts: np.ndarray, seasons: np.ndarray) -> Filtered:
    """`seasons` are the logs of each period's seasonal factor."""
    noise, wandering, first_slope, bending = _SETTINGS.T
    onward = np.array([[1, _DAMPING], [0, _DAMPING]])
    logs = np.log(counts + _HALF) - seasons
    means = np.tile([logs[0], 0], (len(_SETTINGS), 1))
    covariances = _diagonal(_UNKNOWN_LEVEL + 0 * noise, first_slope**2)
    evidence = np.zeros(len(_SETTINGS))
    chance, jump, freak = _STORIES.T[..., None]
    for count, log in zip(counts, logs):
        means = means @ onward.T
        stories = onward @ covariances @ onward.T + _diagonal(wandering**2 + jump**2, bending**2 + 0 * jump)
        variance = stories[..., 0, 0] + noise**2 + freak**2 + 1 / (count + 1)
        surprise = log - means[:, 0]
        scores = np.log(chance) - (np.log(variance) + surprise**2 / variance) / 2
        evidence += logsumexp(scores, axis=0)
        likely = softmax(scores, axis=0)[..., None]
        gains = stories[..., 0] / variance[..., None]
        moves = gains * surprise[:, None]
        move = (likely * moves).sum(axis=0)
        within = stories - _outer(gains) * variance[..., None, None]
        covariances = (likely[..., None] * (within + _outer(moves - move))).sum(axis=0)
        means = means + move
    return Filtered(means, covariances, softmax(evidence))


def paths(found: Filtered, seasons: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws x steps of sign-ups, for as many steps as there are `seasons`."""
    chosen = rng.choice(len(_SETTINGS), draws, p=found.weights)
    noise, wandering, _, bending = _SETTINGS[chosen].T
    roots = np.linalg.cholesky(found.covariances + ROUNDING_ERROR * np.eye(2))[chosen]
    level, slope = (found.means[chosen] + (roots @ rng.standard_normal((draws, 2, 1)))[..., 0]).T
    rates = np.empty((draws, len(seasons)))
    for step, season in enumerate(seasons):
        shocks = rng.standard_normal((4, draws))
        slope = _DAMPING * slope + bending * shocks[0]
        level = (
            level
            + slope
            + wandering * shocks[1]
            + _JUMP * shocks[2] * (rng.random(draws) < _FUTURE_JUMP_CHANCE)
        )
        rates[:, step] = np.exp(np.minimum(level + season + noise * shocks[3], _HIGHEST_LOG))
    return rng.poisson(np.maximum(rates - _HALF, 0)).astype(float)


def _diagonal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack([first, second], axis=-1)[..., None] * np.eye(2)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., None] * vectors[..., None, :]
