"""Observations drawn around a curve, as the likelihood says that they arise."""

import numpy as np

from jaxdiff.dynamics.posing.spec import Row
from jaxdiff.dynamics.scoring.likelihood import lags, persistence
from jaxdiff.dynamics.scoring.noise import Noise, Normal


def observations(
    noise: Noise,
    row: Row,
    curves: np.ndarray,
    dispersion: np.ndarray,
    correlation: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws x channels x points, for one row. The other arrays have a first axis of draws."""
    dispersion = dispersion[:, None, None]
    if not isinstance(noise, Normal):
        return noise.replicate(rng, curves, row.scale, dispersion, row.weight)
    is_observed = row.weight > 0
    kept, growth = persistence(correlation[:, None, None], lags(row.times, is_observed, row.step))
    errors = dispersion * growth * noise.innovations(rng, curves.shape)
    for point in range(1, errors.shape[-1]):
        errors[..., point] += (kept * np.roll(is_observed, 1, axis=-1))[..., point] * errors[..., point - 1]
    return noise.perturb(curves, errors, row.scale)
