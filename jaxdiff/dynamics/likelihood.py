"""One row's likelihood and prior, and their Gauss-Newton expansion."""

from collections.abc import Callable, Sequence
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.dynamics.noise import Noise, Normal
from jaxdiff.dynamics.spec import Z_LIMIT, Row, Spec
from jaxdiff.models.base import Array, namespace
from jaxdiff.models.parameters import Size
from jaxdiff.numerics import LEAST_SHARE

_FEW_VECTORS = 8
_HIGHEST_CORRELATION = 0.95

_FACTORS = (0.05, 20)  # the range for one step


class Expansion(NamedTuple):
    z: Array  # where it holds
    loss: Array  # the negative log posterior, with the dispersion profiled out
    gradient: Array
    curvature: Array  # the Fisher information, plus the priors'
    dispersion: Array
    loglik: Array


def on_fitted_scale(levels: Any, differenced: Any, opening: Any) -> Any:
    """From levels at all of a row's times to what its targets measure. Works with NumPy or JAX."""
    if isinstance(levels, np.ndarray):  # the same, in fewer passes over what may be a large array
        found = levels[..., 1:] - opening * levels[..., :1]
        np.subtract(levels[..., 2:], levels[..., 1:-1], out=found[..., 1:], where=differenced > 0)
        return found
    stepwise = differenced * (np.arange(levels.shape[-1] - 1) > 0).reshape((1,) * (levels.ndim - 1) + (-1,))
    return levels[..., 1:] - stepwise * levels[..., :-1] - (1 - stepwise) * opening * levels[..., :1]


def expected(spec: Spec, row: Row, values: Array) -> Array:
    mean = on_fitted_scale(
        spec.levels(values, row.times, row.times, row.covariates), row.differenced, row.opening
    )
    return spec.noise.supported(mean, row.scale)


def lags(times: Any, observed: Any, step: Any, xp: ModuleType = np) -> Any:
    """Steps since each channel's previous error. Without one, count from launch, when there was no error."""
    follows = xp.pad(observed[:, :-1], ((0, 0), (1, 0)))
    return xp.maximum(xp.where(follows, xp.diff(times)[None], times[None, 1:]) / step, 1)


def persistence(correlation: Any, lags: Any, xp: ModuleType = np) -> tuple[Any, Any]:
    """How much of an error remains after `lags` steps, and the fresh error against one step's."""
    kept = correlation * xp.exp((lags - 1) * xp.log(correlation**2 + LEAST_SHARE) / 2)
    return kept, xp.sqrt((1 - kept**2) / (1 - correlation**2))


def error_correlation(noise: Noise, rows: Row, fitted: Any, free: int) -> Any:
    """Of errors one step apart, for one row or many. Fitting `free` parameters has removed some of it."""
    xp = namespace(fitted)
    if noise.counts:
        return xp.zeros_like(rows.step)
    is_observed = rows.weight > 0
    residual = noise.residual(rows.target, fitted, rows.scale, xp) * is_observed
    lagged = xp.einsum("...ct,...ct->...", residual[..., 1:], residual[..., :-1])
    total = xp.einsum("...ct,...ct->...", residual[..., 1:], residual[..., 1:])
    raw = lagged / xp.maximum(total, LEAST_SHARE)
    between_points = xp.clip(raw + free / is_observed.sum(axis=(-2, -1)), 0, _HIGHEST_CORRELATION)
    gaps = xp.diff(rows.times)
    steps_apart = gaps.sum(axis=-1) / rows.step / (gaps > 0).sum(axis=-1)
    return between_points ** (1 / steps_apart)


def pointwise(
    spec: Spec, row: Row, mean: Array, dispersion: Array, correlation: Array | None = None
) -> Array:
    """Each observation's weighted log density, given the one before it if errors are correlated."""
    noise = spec.noise
    if correlation is None or not isinstance(noise, Normal):
        return noise.weighted_density(row.target, mean, row.scale, dispersion, row.weight)
    residual = noise.residual(row.target, mean, row.scale, jnp)
    kept, growth = persistence(correlation, lags(row.times, row.weight > 0, row.step, jnp), jnp)
    deviation = dispersion * growth
    previous = jnp.pad((residual * (row.weight > 0))[:, :-1], ((0, 0), (1, 0)))
    standard = (residual - kept * previous) / deviation
    return row.weight * (
        noise.log_standard(standard) - jnp.log(deviation) - noise.log_stretch(row.target, row.scale)
    )


def log_prior(spec: Spec, priors: Sequence[Any], row: Row, z: Array) -> Array:
    """The log density, up to a constant. It is that of z if `row.jacobian` is one."""
    total = -0.5 * jnp.sum(row.precision * (z - row.centre) ** 2)
    if priors:
        values = spec.constrain(z, row.offset, row.unit)
        slopes = spec.slope(z, row.unit)
        for j, i in enumerate(spec.free):
            if (which := spec.slots[i].prior) is not None:
                total += priors[which].log_prob(values[i]) + row.jacobian * jnp.log(jnp.abs(slopes[j]))
    return total


def expander(spec: Spec, priors: Sequence[Any], row: Row, resize: bool) -> Callable[[Array], Expansion]:
    """The expansion as a function of z. What does not depend on z is computed once, outside any loop.

    With `resize` it is taken at the best size for z's shape, where that can be solved for.
    """
    resize = resize and _can_resize(spec)
    noise = spec.noise
    count = len(spec.free)
    one = jnp.ones(())
    root_weight = jnp.sqrt(row.weight)
    observations = row.weight.sum()
    if isinstance(noise, Normal):
        constant = jnp.sum(
            row.weight * (noise.log_standard(0 * one) - noise.log_stretch(row.target, row.scale))
        )

    def penalty(z: Array) -> Array:
        return -log_prior(spec, priors, row, z)

    def expand(z: Array) -> Expansion:
        mean, push = jax.linearize(lambda z: expected(spec, row, spec.constrain(z, row.offset, row.unit)), z)
        dispersion = (
            one
            if noise.least_squares
            else noise.dispersion(row.target, mean, row.scale, row.weight, row.floor)
        )
        root, working = noise.scoring(row.target, mean, row.scale, dispersion)
        slopes = noise.scored_jacobian(mean, jax.vmap(push)(np.eye(count)))
        jacobian = (slopes * (root * root_weight)[None]).reshape(count, -1)
        products = _inner_products(jnp.concatenate([jacobian, (working * root_weight).reshape(1, -1)]))
        if resize:
            z, products = _at_best_size(spec, row, z, products)
        information = products[:-1, :-1]
        score = products[-1, :-1]
        squares = products[-1, -1]
        if noise.least_squares:
            variance = jnp.maximum(squares / observations, row.floor**2)
            information = information / variance
            score = score / variance
            dispersion = jnp.sqrt(variance)
            loglik = constant - (observations * jnp.log(variance) + squares / variance) / 2
        else:
            loglik = pointwise(spec, row, mean, dispersion).sum()

        pull = row.precision * (z - row.centre)
        stiffness = row.precision
        if priors:
            # Priors are independent, so one product with ones gives the Hessian's diagonal.
            pull, bend = jax.jvp(jax.grad(penalty), (z,), (jnp.ones(count),))
            stiffness = jnp.maximum(bend, 0)
        curvature = information + np.eye(count) * stiffness[None]
        return Expansion(z, penalty(z) - loglik, pull - score, curvature, dispersion, loglik)

    return expand


def _inner_products(vectors: Array) -> Array:
    """`vectors @ vectors.T`.

    A CPU kernel vectorises matrix-vector products, and not a small matrix product.
    """
    if len(vectors) > _FEW_VECTORS:
        return vectors @ vectors.T
    return jax.lax.map(lambda own: vectors @ own, vectors)


# Solving for a curve's size at each step of least squares (variable projection; Golub and Pereyra 1973).
#
# Size trades off against shape along a bent ridge, on which an optimiser crawls. With the size solved for, it
# only has to find the shape.


def _can_resize(spec: Spec) -> bool:
    """Whether scaling all sizes scales the curve. A user's own model may use its sizes in other ways."""
    free = [spec.slots[i] for i in _sizes(spec) if i in spec.free]
    unconstrained = all(slot.proportional and slot.prior is None for slot in free)
    return spec.model.built_in and spec.noise.name == "normal" and bool(free) and unconstrained


def _at_best_size(spec: Spec, row: Row, z: Array, products: Array) -> tuple[Array, Array]:
    """`products` are the inner products of the curve's slopes and, last, its residuals.

    The slopes in the logs of the sizes add up to the curve itself, so it need not be evaluated again.
    """
    is_size = np.isin(spec.free, _sizes(spec))
    places = np.flatnonzero(is_size)
    with_curve = reduce(jnp.add, [products[i] for i in places])
    of_curve = reduce(jnp.add, [with_curve[i] for i in places])
    factor = jnp.clip(1 + with_curve[-1] / of_curve, *_FACTORS)
    is_allowed = _is_scalable(spec, row) & (jnp.abs(is_size * (z + jnp.log(factor))) < Z_LIMIT).all()
    factor = jnp.where(is_allowed, factor, 1)

    # Slopes are multiplied by the factor, and the residuals lose what the curve gains.
    is_residual = np.arange(len(products)) == len(z)
    scales = jnp.where(is_residual, 1, factor)
    gains = is_residual * (1 - factor)
    cross = jnp.outer(gains, scales * with_curve)
    resized = jnp.outer(scales, scales) * products + cross + cross.T + jnp.outer(gains, gains) * of_curve
    return z + is_size * jnp.log(factor), resized


def _sizes(spec: Spec) -> list[int]:
    return [i for i, slot in enumerate(spec.slots) if isinstance(spec.model.parameters.get(slot.name), Size)]


def _is_scalable(spec: Spec, row: Row) -> Array:
    """No size has a prior, or is fixed at anything but zero."""
    has_prior = np.isin(spec.free, _sizes(spec)) & (row.precision > 0)
    is_size_slot = np.isin(np.arange(len(spec.slots)), _sizes(spec))
    return ~has_prior.any() & (is_size_slot * row.offset == 0).all()


# Observations drawn around a curve, as the likelihood says that they arise.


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
