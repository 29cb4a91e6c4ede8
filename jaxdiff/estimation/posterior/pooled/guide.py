"""A normal approximation to each series given the population. It shapes the moves, and not the posterior."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdiff.estimation.posterior.targets import Whitening
from jaxdiff.results.inference.covariance import by_elimination

# Against the draws' own spread. A precision beyond these is the regression's noise.
_PRECISION_RANGE = (0.5, 1.6)
_LEAST_VARIANCE = 1e-3  # against the old guide, in a direction in which the chains did not move
_LEAST_PRECISION = 1e-4


class Frame(NamedTuple):
    """position = centre + root @ scores. Arrays are chains x series x ..."""

    centre: np.ndarray
    root: np.ndarray  # triangular
    precision: np.ndarray

    def scores_of(self, positions: np.ndarray) -> np.ndarray:
        return times(self.root.swapaxes(-1, -2), times(self.precision, positions - self.centre))

    def positions_of(self, scores: np.ndarray) -> np.ndarray:
        return self.centre + times(self.root, scores)

    @property
    def log_volume(self) -> np.ndarray:
        return np.log(np.diagonal(self.root, axis1=-1, axis2=-2)).sum(axis=-1)


class Guide(NamedTuple):
    """About `middle`, a series' own log density is quadratic in its position, and its z is linear."""

    middle: Float[Any, "series size"]
    slope: Float[Any, "series size"]
    curvature: Float[Any, "series size size"]
    z: Float[Any, "series free"]
    z_slopes: Float[Any, "series free size"]

    @classmethod
    def ignoring_the_population(cls, whitening: Whitening, free: int) -> "Guide":
        middle = whitening.centre[:, 0]
        inverse = np.linalg.inv(whitening.factor[:, 0])
        count, size = middle.shape
        curvature = inverse.swapaxes(1, 2) @ inverse
        return cls(middle, 0 * middle, curvature, np.zeros((count, free)), np.zeros((count, free, size)))

    def given(self, centre: np.ndarray, precision: np.ndarray) -> Frame:
        """With this normal prior on each series' z, as chains x series x free."""
        weighted = self.z_slopes.swapaxes(1, 2) * precision[:, :, None]
        total = self.curvature + weighted @ self.z_slopes
        root = by_elimination(total.reshape(-1, *total.shape[2:])).reshape(total.shape)
        pull = self.slope + times(weighted, centre - self.z)
        return Frame(self.middle + times(root, times(root.swapaxes(-1, -2), pull)), root, total)


class Visit(NamedTuple):
    """What NUTS found in some sweeps, as draws x series x ..."""

    positions: np.ndarray
    slopes: np.ndarray  # of the log density given the population
    z: np.ndarray
    centre: np.ndarray  # of the population's prior on z
    precision: np.ndarray


def learnt_guide(visits: Visit, old: Frame) -> Guide:
    """The curvature is a regression of slopes on positions, which is exact for a normal density."""
    positions, slopes, z, centre, precision = (array.swapaxes(0, 1) for array in visits)
    count, size = positions.shape[1:]
    middle = positions.mean(axis=1)
    offsets = positions - middle[:, None]
    old_covariance = old.root[0] @ old.root[0].swapaxes(1, 2)
    spread = np.linalg.cholesky(offsets.swapaxes(1, 2) @ offsets / count + _LEAST_VARIANCE * old_covariance)
    whitener = np.linalg.inv(spread)
    scores = offsets @ whitener.swapaxes(1, 2)

    z_slopes = (z - z.mean(axis=1, keepdims=True)).swapaxes(1, 2) @ scores / count
    own_slopes = slopes @ spread + (precision * (z - centre)) @ z_slopes
    curvature = -(own_slopes - own_slopes.mean(axis=1, keepdims=True)).swapaxes(1, 2) @ scores / count
    usual = z_slopes.swapaxes(1, 2) * np.median(precision, axis=1)[:, None] @ z_slopes
    curvature = _clipped((curvature + curvature.swapaxes(1, 2)) / 2, _LEAST_PRECISION, _PRECISION_RANGE[1])
    curvature = _clipped(
        _clipped(curvature + usual, _PRECISION_RANGE[0], np.inf) - usual, _LEAST_PRECISION, np.inf
    )
    # The mean slope is noisy on a ridge. It must offset the population's mean pull, which is not.
    slope = ((precision * (z - centre)) @ z_slopes).mean(axis=1)
    back = whitener.swapaxes(1, 2)
    return Guide(middle, times(back, slope), back @ curvature @ whitener, z.mean(axis=1), z_slopes @ whitener)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _clipped(matrices: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    strengths, axes = np.linalg.eigh(matrices)
    return axes * np.clip(strengths, lowest, highest)[:, None] @ axes.swapaxes(1, 2)
