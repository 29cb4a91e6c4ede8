"""Mixtures of Student-t distributions, which can follow a bent ridge or cover several optima."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdiff.numerics import ROUNDING_ERROR, TINY

# Tails heavier than a normal's, so that the posterior's own tails are proposed often enough.
_DEGREES_OF_FREEDOM = 5.0
_EM_STEPS = 4
_LEAST_VARIANCE = 1e-12  # for points that all coincide
# Each component's spread is pulled towards its previous one with the weight of this many points a dimension.
_INERTIA = 0.5


class Mixture(NamedTuple):
    weights: Float[Any, "*targets components"]
    centres: Float[Any, "*targets components size"]
    # Lower triangular. Multiplied by an offset from the centre, it gives independent standard errors.
    whiteners: Float[Any, "*targets components size size"]

    @classmethod
    def of(cls, weights: np.ndarray, centres: np.ndarray, covariances: np.ndarray) -> "Mixture":
        # The diagonal's share keeps a very thin ridge positive definite through rounding.
        padded = covariances * (1 + ROUNDING_ERROR * np.eye(centres.shape[-1]))
        return cls(weights / weights.sum(), centres, np.linalg.inv(np.linalg.cholesky(padded)))

    @classmethod
    def spread_over(cls, points: np.ndarray, count: int, rng: np.random.Generator) -> "Mixture":
        """A start for `refitted`.

        Each centre is a point likely to be far from the others, as in k-means++.
        """
        centres = []
        gaps = np.full(len(points), 1 / (TINY * len(points)))
        for _ in range(count):
            centres.append(points[rng.choice(len(points), p=gaps / gaps.sum())])
            gaps = np.minimum(gaps, ((points - centres[-1]) ** 2).sum(axis=1) + _LEAST_VARIANCE)
        covariance = np.atleast_2d(np.cov(points.T)) + _LEAST_VARIANCE * np.eye(points.shape[1])
        return cls.of(np.ones(count), np.array(centres), np.tile(covariance / 2, (count, 1, 1)))

    @property
    def covariances(self) -> np.ndarray:
        roots = np.linalg.inv(self.whiteners)
        return roots @ roots.swapaxes(-1, -2)

    def log_joint(self, squared_distances: Any, xp: ModuleType = np) -> Any:
        """Each component's log weight and density, up to a constant, from distances to their centres."""
        size = self.centres.shape[-1]
        log_heights = xp.log(self.weights) + xp.log(xp.diagonal(self.whiteners, axis1=1, axis2=2)).sum(axis=1)
        decay = (_DEGREES_OF_FREEDOM + size) / 2 * xp.log1p(squared_distances / _DEGREES_OF_FREEDOM)
        return log_heights[:, None] - decay

    def squared_distances(
        self, points: Float[np.ndarray, "points size"]
    ) -> Float[np.ndarray, "components points"]:
        distances = np.empty((len(self.weights), len(points)))
        for own, centre, whitener in zip(distances, self.centres, self.whiteners):
            standard = (points - centre) @ whitener.T
            np.einsum("ps,ps->p", standard, standard, out=own)
        return distances

    def log_density(self, points: Float[np.ndarray, "points size"]) -> np.ndarray:
        return log_sum(self.log_joint(self.squared_distances(points)))

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count size"]:
        stretch = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        points = stretch * rng.standard_normal((count, self.centres.shape[-1]))
        components = rng.choice(len(self.weights), count, p=self.weights)
        for component, (centre, root) in enumerate(zip(self.centres, np.linalg.inv(self.whiteners))):
            own = components == component
            points[own] = centre + points[own] @ root.T
        return points

    def refitted(self, points: Float[np.ndarray, "points size"], counts: np.ndarray) -> "Mixture":
        """Moved towards the points by expectation-maximisation. `counts` says what each point is worth."""
        mixture = self
        size = points.shape[1]
        inertia = _INERTIA * size
        previous = self.covariances
        for _ in range(_EM_STEPS):
            distances = mixture.squared_distances(points)
            joint = mixture.log_joint(distances)
            shares = counts * np.exp(joint - log_sum(joint))
            # A distant point says less about a t distribution's centre and spread.
            pulls = shares * (_DEGREES_OF_FREEDOM + size) / (_DEGREES_OF_FREEDOM + distances)
            centres = (pulls @ points + self.centres) / (pulls.sum(axis=1, keepdims=True) + 1)
            scatter = np.stack(
                [(pull * (points - centre).T) @ (points - centre) for pull, centre in zip(pulls, centres)]
            )
            members = shares.sum(axis=1)
            covariances = (scatter + inertia * previous) / (members + inertia)[:, None, None]
            mixture = Mixture.of(members + 1, centres, covariances)
        return mixture


def log_sum(logs: Any, xp: ModuleType = np) -> Any:
    """The log of the sum of the exponentials along the first axis, at least one of which is finite."""
    top = logs.max(axis=0, keepdims=True)
    return top[0] + xp.log(xp.exp(logs - top).sum(axis=0))
