"""One series' log posterior on unconstrained coordinates: z, then the noise's own parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.dynamics.likelihood import expected, log_prior, pointwise
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.spec import Row, Spec
from jaxdiff.errors import JaxdiffError
from jaxdiff.estimation.nuts import Whitening
from jaxdiff.models.base import Array
from jaxdiff.models.parameters import Between

# Noise is expected near 5% of the largest value, within a factor of about 27 either way.
_USUAL_NOISE = (np.log(0.05), 2.0)


class NoisePrior(NamedTuple):
    """For each row: a normal prior on the log dispersion, and whether errors may be correlated."""

    centre: Any
    spread: Any
    correlated: Any


class Form(NamedTuple):
    spec: Spec
    correlated: bool  # whether any row has correlated errors


def noise_prior(problem: Problem, stated: Between | None, autocorrelated: bool | None) -> NoisePrior:
    """The priors of the usable rows."""
    noise, usable = problem.spec.noise, problem.usable
    if autocorrelated and noise.counts:
        raise JaxdiffError(
            "Counts cannot have autocorrelated noise. Use normal, lognormal or student-t noise."
        )
    correlated = (
        ~problem.seen.differenced[usable] & (not noise.counts) if autocorrelated is None else autocorrelated
    )
    centre, spread = _USUAL_NOISE
    if stated is not None:
        if not isinstance(stated, Between) or stated.lo <= 0:
            raise JaxdiffError("noise_prior must be Between(lo, hi) with positive ends.")
        centre, spread = stated.on_scale(np.log)
        if not noise.positive:
            centre = centre - np.log(problem.rows.scale[usable].max(axis=(1, 2)))
    return NoisePrior(*(np.full(len(usable), value, float) for value in (centre, spread, correlated)))


def noise_values(form: Form, prior: NoisePrior, position: Array) -> tuple[Array, Array]:
    """The dispersion, which is that of the fresh part of each error, and the correlation."""
    dispersion = jnp.exp(position[len(form.spec.free)]) if form.spec.noise.has_dispersion else jnp.zeros(())
    return dispersion, prior.correlated * jnp.tanh(position[-1]) * (
        1 - 1e-9
    ) if form.correlated else jnp.zeros(())


def log_likelihood(form: Form, row: Row, z: Array, dispersion: Array, correlation: Array) -> Array:
    mean = expected(form.spec, row, form.spec.constrain(z, row.offset, row.unit))
    return pointwise(form.spec, row, mean, dispersion, correlation if form.correlated else None).sum()


def series_density(
    form: Form, priors: tuple, data: tuple[Row, NoisePrior], position: Array
) -> tuple[Array, Array]:
    """The log density, and z followed by the dispersion and the correlation."""
    (row, prior), position = data, position.ravel()
    z = position[: len(form.spec.free)]
    dispersion, correlation = noise_values(form, prior, position)
    total = log_prior(form.spec, priors, row, z) + log_likelihood(form, row, z, dispersion, correlation)
    if form.spec.noise.has_dispersion:
        total -= ((position[len(z)] - prior.centre) / prior.spread) ** 2 / 2
    if form.correlated:
        total += 2 * (position[-1] - jax.nn.softplus(2 * position[-1]))  # uniform on -1 to 1
    return total, jnp.concatenate([z, jnp.stack([dispersion, correlation])])


def laplace(
    form: Form,
    problem: Problem,
    prior: NoisePrior,
    z: np.ndarray,
    root: np.ndarray,
    dispersion: np.ndarray,
    correlation: np.ndarray,
) -> Whitening:
    """A first whitening for each usable row, from its mode and the root of the covariance there."""
    counts, centres, widths = problem.counts[problem.usable], [], []
    correlation = prior.correlated * np.minimum(correlation, 0.9)
    if form.spec.noise.has_dispersion:
        centres.append(np.log(dispersion * np.sqrt(1 - correlation**2)))
        widths.append(1 / np.sqrt(2 * np.maximum(counts - z.shape[1], 0) + prior.spread**-2))
    if form.correlated:
        centres.append(np.arctanh(correlation))
        widths.append(np.where(prior.correlated, 2 / np.sqrt(counts + 4), 0.9))
    centre, free = np.column_stack([z, *centres]), z.shape[1]
    factor = np.eye(centre.shape[1]) * np.column_stack([0 * z, *widths])[:, None]
    factor[:, :free, :free] = root
    return Whitening(centre[:, None], factor[:, None])
