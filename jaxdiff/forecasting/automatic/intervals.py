"""Interval widths from out-of-sample errors. A model's own intervals would assume that it is right."""

import numpy as np

from jaxdiff.forecasting.automatic.blend import blended, past_errors
from jaxdiff.forecasting.automatic.panel import Lessons
from jaxdiff.forecasting.automatic.record import Paths, Record


def usual_errors(record: Record, forecasts: np.ndarray) -> np.ndarray:
    """Each origin's recent error a pace. Half its recent movement stands in for one more error."""
    errors, count = past_errors(record, forecasts[..., None])
    return (errors[:, 0] * count + 0.5 * record.activity) / (count + 1) + 0.004


def scales(usual: np.ndarray, weights: np.ndarray, paths: Paths) -> np.ndarray:
    """The size that errors should have, from the series' own and from how far the members disagree."""
    disagreement = blended(np.abs(paths.members - blended(paths.members, weights)[..., None]), weights)
    scale = 0.7 * usual[:, None] * np.maximum(paths.leads, 1) ** 0.7 + 0.3 * disagreement
    return scale / (1 + scale / 1.5)  # very large errors do not recur in proportion


def multiples(levels: tuple[float, ...]) -> np.ndarray:
    """How many scales each interval reaches by default. Real errors are close to log-logistic."""
    share = np.array(levels) / 100
    return 0.9 * (share / (1 - share)) ** 0.5


def calibrated_multiples(levels: tuple[float, ...], misses: np.ndarray, taught: Lessons) -> np.ndarray:
    """The same, moved towards the quantiles of a panel's `misses`, which are errors over their scales."""
    used = taught.weights > 0
    order = np.argsort(misses[used])
    sizes, mass = misses[used][order], np.cumsum(taught.weights[used][order])
    share = np.array(levels) / 100
    seen = np.interp(share * mass[-1], mass, sizes)
    # Errors from one origin move together, so it takes several to make one observation of the tail.
    in_tail = mass[-1] * (1 - share) / 4
    trust = in_tail / (in_tail + 1)
    return np.maximum.accumulate(multiples(levels) ** (1 - trust) * np.maximum(seen, 1e-3) ** trust)
