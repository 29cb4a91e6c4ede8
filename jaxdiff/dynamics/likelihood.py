"""One row's likelihood and prior, and their Gauss-Newton expansion."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.dynamics.noise import Normal
from jaxdiff.dynamics.spec import Row, Spec
from jaxdiff.models.base import Array


class Expansion(NamedTuple):
    loss: Array  # the negative log posterior, with the dispersion profiled out
    gradient: Array
    curvature: Array  # the Fisher information, plus the priors'
    dispersion: Array
    loglik: Array


def on_fitted_scale(levels: Any, differenced: Any, opening: Any) -> Any:
    """From levels at all of a row's times to what its targets measure. Works with NumPy or JAX."""
    later = (np.arange(levels.shape[-1] - 1) > 0).reshape((1,) * (levels.ndim - 1) + (-1,))
    stepwise = differenced * later
    return levels[..., 1:] - stepwise * levels[..., :-1] - (1 - stepwise) * opening * levels[..., :1]


def expected(spec: Spec, row: Row, values: Array) -> Array:
    mean = on_fitted_scale(spec.levels(values, row.times, row.times, row.covariates), row.differenced, row.opening)
    return jnp.maximum(mean, 1e-30 * row.scale) if spec.noise.positive else mean


def pointwise(spec: Spec, row: Row, mean: Array, dispersion: Array, correlation: Array | None = None) -> Array:
    """Each observation's weighted log density, given the one before it if errors are correlated."""
    noise = spec.noise
    if correlation is None or not isinstance(noise, Normal):
        return row.weight * noise.log_density(row.target, mean, row.scale, dispersion)
    residual = noise.residual(row.target, mean, row.scale, jnp)
    follows = jnp.pad(row.weight[:, :-1] > 0, ((0, 0), (1, 0))) & (row.weight > 0)
    lag = jnp.where(follows, jnp.diff(row.times)[None] / row.step, 1)
    memory = jnp.where(follows, jnp.exp(lag * jnp.log(correlation)), 0)
    deviation = dispersion * jnp.sqrt(1 - memory**2)
    standard = (residual - memory * jnp.pad(residual[:, :-1], ((0, 0), (1, 0)))) / deviation
    return row.weight * (noise.log_standard(standard) - jnp.log(deviation) - noise.log_stretch(row.target, row.scale))


def log_prior(spec: Spec, priors: Sequence[Any], row: Row, z: Array) -> Array:
    """The log density of z, up to a constant."""
    total = -0.5 * jnp.sum(row.precision * (z - row.centre) ** 2)
    if priors:
        values, slopes = spec.constrain(z, row.offset, row.unit), spec.slope(z, row.unit)
        for j, i in enumerate(spec.free):
            if (which := spec.slots[i].prior) is not None:
                total += priors[which].log_prob(values[i]) + jnp.log(jnp.abs(slopes[j]))
    return total


def expand(spec: Spec, priors: Sequence[Any], row: Row, z: Array) -> Expansion:
    noise, count = spec.noise, len(z)
    mean, push = jax.linearize(lambda z: expected(spec, row, spec.constrain(z, row.offset, row.unit)), z)
    dispersion = noise.dispersion(row.target, mean, row.scale, row.weight, row.floor)
    root, working = noise.scoring(row.target, mean, row.scale, dispersion)
    # One matrix product gives both the information and the score.
    columns = jnp.concatenate([jax.vmap(push)(jnp.eye(count)) * root[None], working[None]])
    columns = (columns * jnp.sqrt(row.weight)[None]).reshape(count + 1, -1)
    products = columns @ columns.T

    def penalty(z: Array) -> Array:
        return -log_prior(spec, priors, row, z)

    pull, stiffness = row.precision * (z - row.centre), row.precision
    if priors:
        # Priors are independent, so one product with ones gives the Hessian's diagonal.
        pull, bend = jax.jvp(jax.grad(penalty), (z,), (jnp.ones(count),))
        stiffness = jnp.maximum(bend, 0)
    loglik = pointwise(spec, row, mean, dispersion).sum()
    curvature = products[:count, :count] + jnp.diag(stiffness)
    return Expansion(penalty(z) - loglik, pull - products[count, :count], curvature, dispersion, loglik)
