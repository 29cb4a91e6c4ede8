"""Schemes that turn one row's residuals into replicate errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdiff.dynamics.likelihood import persistence
from jaxdiff.numerics import TINY

_CORRELATIONS = np.linspace(-0.98, 0.98, 50)
_INDEPENDENT = 1e-7  # a singular value: a weaker direction repeats the others
_LEAST_LEFT = 0.05  # of an error's variance after fitting. A point with less is not scaled up any further


class Errors(NamedTuple):
    residuals: np.ndarray  # replicates x channels x points
    fresh: np.ndarray  # the size of the new part of each error, against the estimate's dispersion
    correlation: np.ndarray


class _Evidence(NamedTuple):
    """What the residuals say about the errors, for each correlation in a grid."""

    probability: np.ndarray
    squares: np.ndarray
    innovations: np.ndarray  # at the likeliest correlation, with a mean square of one


@dataclass(frozen=True, eq=False)
class Residuals:
    """One row's residuals and the fitted curve's derivatives, both on the noise's own scale."""

    values: np.ndarray  # channels x points
    observed: np.ndarray
    slopes: np.ndarray  # parameters x channels x points
    lags: np.ndarray  # steps since the previous point
    correlation: float
    differenced: bool

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal directions in which fitting has removed error."""
        flat = np.nan_to_num(self.slopes * self.observed).reshape(len(self.slopes), -1)
        flat = flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), TINY)
        _, strengths, directions = np.linalg.svd(flat, full_matrices=False)
        return directions[strengths > _INDEPENDENT][: self.observed.sum() - 1].reshape(-1, *self.values.shape)

    @property
    def freedom(self) -> int:
        return int(self.observed.sum()) - len(self.basis)

    @cached_property
    def restored(self) -> np.ndarray:
        """Residuals scaled back up by what fitting took from each."""
        return self.values / np.sqrt(np.maximum(1 - (self.basis**2).sum(axis=0), _LEAST_LEFT))

    @cached_property
    def recursion(self) -> tuple[np.ndarray, np.ndarray]:
        """For each correlation, the weights of the previous error and of the innovation in each error."""
        kept, growth = persistence(_CORRELATIONS[:, None, None], self.lags)
        return kept * np.pad(self.observed[:, :-1], ((0, 0), (1, 0))) * self.observed, np.where(
            self.observed, growth, 1
        )

    @cached_property
    def evidence(self) -> _Evidence:
        """The restricted likelihood of the correlation. Plain residuals understate it badly."""
        kept, growth = (weights[:, None] for weights in self.recursion)
        stacked = np.concatenate([self.basis, self.values[None]])
        white = (stacked - kept * np.roll(stacked, 1, axis=-1)) / growth
        orthogonal, triangle = np.linalg.qr(white.reshape(*white.shape[:2], -1).transpose(0, 2, 1))
        pivots = np.maximum(np.abs(np.diagonal(triangle, axis1=1, axis2=2)), TINY**0.5)
        log = -np.log(growth).sum(axis=(1, 2, 3)) - np.log(pivots[:, :-1]).sum(axis=1)
        log -= self.freedom * np.log(pivots[:, -1])
        # Differencing has already removed persistence, so there the prior leans against much more.
        log += 2 * self.differenced * np.log1p(-(_CORRELATIONS**2))
        probability = np.exp(log - log.max())
        best = orthogonal[log.argmax()]
        leverage = (best[:, :-1] ** 2).sum(axis=1)
        innovations = (best[:, -1] / np.sqrt(np.maximum(1 - leverage, _LEAST_LEFT))).reshape(
            self.values.shape
        )
        innovations *= self.observed / np.sqrt(np.mean(innovations[self.observed] ** 2) + TINY)
        return _Evidence(probability / probability.sum(), pivots[:, -1] ** 2, innovations)

    def with_usual_noise(self, rng: np.random.Generator, residuals: np.ndarray) -> Errors:
        spread = np.sqrt(self.freedom / rng.chisquare(self.freedom, len(residuals)))
        return Errors(
            residuals, spread * np.sqrt(1 - self.correlation**2), np.full(len(spread), self.correlation)
        )


def autoregressive(own: Residuals, rng: np.random.Generator, count: int) -> Errors:
    """Flip the signs of the innovations, and rebuild errors with a drawn correlation and noise level."""
    probability, squares, innovations = own.evidence
    which = rng.choice(len(probability), count, p=probability)
    deviation = np.sqrt(squares[which] / rng.chisquare(own.freedom, count))
    # Points lead the axes here, so that the recursion runs over contiguous memory.
    kept, growth = (weights.T for weights in own.recursion)
    errors = (growth * innovations.T[..., None]).take(which, axis=-1)
    errors *= _signs(rng, errors.shape)
    for point in range(1, len(errors)):
        errors[point] += kept[point].take(which, axis=-1) * errors[point - 1]
    errors *= deviation
    fresh = deviation / max(np.sqrt((own.values**2).sum() / own.freedom), TINY**0.5)
    return Errors(errors.T, fresh, _CORRELATIONS[which])


def residual(own: Residuals, rng: np.random.Generator, count: int) -> Errors:
    pool = own.restored[own.observed]
    return own.with_usual_noise(rng, rng.choice(pool - pool.mean(), (count, *own.values.shape)))


def wild(own: Residuals, rng: np.random.Generator, count: int) -> Errors:
    return own.with_usual_noise(rng, own.restored * _signs(rng, (count, *own.values.shape)))


def block(own: Residuals, rng: np.random.Generator, count: int) -> Errors:
    """Moving blocks within each channel, longer the more persistent the residuals are."""
    errors = np.zeros((count, *own.values.shape))
    for channel, observed in enumerate(own.observed):
        pool = own.restored[channel, observed]
        if size := len(pool):
            # The length that is best for first-order autoregressive errors.
            best = (6**0.5 * own.correlation / (1 - own.correlation**2)) ** (2 / 3) * size ** (1 / 3)
            length = int(np.clip(round(best), 2, max(size // 3, 1)))
            starts = rng.integers(size, size=(count, -(-size // length), 1))
            index = (starts + np.arange(length)).reshape(count, -1)[:, :size] % size
            errors[:, channel, observed] = (pool - pool.mean())[index]
    return own.with_usual_noise(rng, errors)


def _signs(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    size = int(np.prod(shape))
    bits = np.unpackbits(np.frombuffer(rng.bytes(-(-size // 8)), np.uint8), count=size)
    return (2 * bits.view(np.int8) - 1).reshape(shape)


SCHEMES: dict[str, Callable[[Residuals, np.random.Generator, int], Errors]] = {
    scheme.__name__: scheme for scheme in (autoregressive, residual, wild, block)
}
