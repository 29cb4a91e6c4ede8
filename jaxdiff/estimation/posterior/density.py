"""One series' log posterior on unconstrained coordinates: z, then the noise's own parameters."""

from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxdiff.batch.programs import stepwise
from jaxdiff.batch.runner import Take, run, take, width_for
from jaxdiff.dynamics.likelihood import expected, log_prior, pointwise
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.spec import Row, Spec
from jaxdiff.errors import JaxdiffError
from jaxdiff.estimation.search import Mode, fitted_at
from jaxdiff.models.base import Array
from jaxdiff.models.parameters import Between
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.results.diagnostics import covariance_root

# (static, shared, data, position) -> (log density, what to record). Positions are blocks x size.
Density = Callable[[Any, Any, Any, Array], tuple[Array, Array]]
_POSITIONS_A_ROW = 250
_CPU_WIDTH = 8

# Noise is expected near 5% of the largest value, within a factor of about 27 either way.
USUAL_NOISE = (np.log(0.05), 2.0)
_SCALING_TRIALS, _SCALING_REACH = 8, 5  # random shapes, each made smaller and larger by this log factor
_HIGHEST_FIRST_CORRELATION = 0.9
_PRIOR_CORRELATION_WIDTH = 0.9  # the deviation of the arctanh of a uniform correlation


# The densities to be sampled, and their values at given positions.


class Whitening(NamedTuple):
    """position = centre + factor @ whitened, block by block."""

    centre: Float[Any, "*targets blocks size"]
    factor: Float[Any, "*targets blocks size size"]


class Targets(NamedTuple):
    """One density, and the data of each posterior that has it."""

    density: Density
    static: Hashable
    shared: PyTree
    data: PyTree  # a row for each target

    def only(self, chosen: np.ndarray) -> Targets:
        return self._replace(data=take(self.data, chosen))

    def at(self, positions: Float[np.ndarray, "targets points blocks size"]) -> tuple[np.ndarray, np.ndarray]:
        """The log density and what it records, each as targets x points. Undefined counts as impossible."""
        count, points = positions.shape[:2]
        rows_each = -(-points // _POSITIONS_A_ROW)
        padded = positions[:, np.arange(rows_each * _POSITIONS_A_ROW) % points]
        rows = (
            Take(self.data, np.repeat(np.arange(count), rows_each)),
            padded.reshape(count * rows_each, _POSITIONS_A_ROW, *positions.shape[2:]),
        )
        width = _CPU_WIDTH if jax.default_backend() == "cpu" else width_for(count * rows_each, light=False)
        found = run(densities, (self.density, self.static), rows, self.shared, width=width)
        log_density, recorded = (array.reshape(count, -1, *array.shape[2:])[:, :points] for array in found)
        return np.where(np.isfinite(log_density), log_density, -np.inf), recorded


@stepwise
def densities(
    static: tuple[Density, Hashable], shared: PyTree, row: tuple[PyTree, Array]
) -> tuple[Array, Array]:
    (density, form) = static
    (data, positions) = row
    return jax.lax.map(lambda position: density(form, shared, data, position), positions)


class NoisePrior(NamedTuple):
    """For each row: a normal prior on the log dispersion, and whether errors may be correlated."""

    centre: Float[Any, "*rows"]
    spread: Float[Any, "*rows"]
    correlated: Float[Any, "*rows"]


class DensitySettings(NamedTuple):
    spec: Spec
    correlated: bool  # whether any row has correlated errors
    sizes: tuple[int, ...] = ()  # the free parameters that together only scale the curve
    redundant_share: float = 0.0  # of the observations, which tell nothing new about the noise

    @property
    def dimensions(self) -> int:
        return len(self.spec.free) + self.spec.noise.has_dispersion + self.correlated

    @property
    def scaling(self) -> np.ndarray:
        return np.isin(np.arange(len(self.spec.free)), self.sizes).astype(float)


def noise_prior(problem: Problem, stated: Between | None, autocorrelated: bool | None) -> NoisePrior:
    """The priors of the usable rows."""
    noise = problem.spec.noise
    usable = problem.usable
    if autocorrelated and noise.counts:
        raise JaxdiffError(
            "Counts cannot have autocorrelated noise. Use normal, lognormal or student-t noise."
        )
    correlated = (
        ~problem.seen.differenced[usable] & (not noise.counts) if autocorrelated is None else autocorrelated
    )
    centre, spread = USUAL_NOISE
    if stated is not None:
        if not isinstance(stated, Between) or stated.lo <= 0:
            raise JaxdiffError("noise_prior must be Between(lo, hi) with positive ends.")
        centre, spread = stated.on_scale(np.log)
        if not noise.positive:
            centre = centre - np.log(problem.rows.scale[usable].max(axis=(1, 2)))
    return NoisePrior(*(np.full(len(usable), value, float) for value in (centre, spread, correlated)))


def scaling_sizes(problem: Problem) -> tuple[int, ...]:
    """The sizes, if scaling them scales the curve exactly. A model is free to use them in other ways."""
    spec = problem.spec
    own = problem.rows
    sizes = tuple(j for j, i in enumerate(spec.free) if spec.slots[i].proportional)
    chosen = np.resize(problem.usable, max(len(problem.usable), _SCALING_TRIALS))
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, own.centre[chosen].shape)
    z = own.centre[chosen] + own.spread[chosen] * jitter
    scaling = DensitySettings(spec, False, sizes).scaling

    def scaled_back(log_factor: float) -> np.ndarray:
        values = spec.constrain(z + log_factor * scaling, own.offset[chosen], own.unit[chosen], np)
        curves, _ = fitted_at(problem, chosen, values)
        return curves * np.exp(-log_factor)

    small = scaled_back(-_SCALING_REACH)
    large = scaled_back(_SCALING_REACH)
    gaps = np.abs(small - large) / own.scale[chosen]
    return sizes if np.isfinite(gaps).any() and not (gaps > ROUNDING_ERROR).any() else ()


def noise_values(form: DensitySettings, prior: NoisePrior, position: Array) -> tuple[Array, Array]:
    """The dispersion, which is that of the fresh part of each error, and the correlation."""
    dispersion = jnp.exp(position[len(form.spec.free)]) if form.spec.noise.has_dispersion else jnp.zeros(())
    if not form.correlated:
        return dispersion, jnp.zeros(())
    return dispersion, prior.correlated * jnp.tanh(position[-1]) * (1 - ROUNDING_ERROR)


def log_likelihood(
    form: DensitySettings, row: Row, mean: Array, dispersion: Array, correlation: Array
) -> Array:
    total = pointwise(form.spec, row, mean, dispersion, correlation if form.correlated else None).sum()
    if form.redundant_share and not form.spec.noise.counts:
        total += form.redundant_share * row.weight.sum() * jnp.log(dispersion)
    return total


def located(form: DensitySettings, row: Row, position: Array) -> tuple[Array, Array]:
    """The z at a position, and its curve.

    The data fix the curve's height far better than its ceiling, which trades off against the shape along a
    bent ridge. So the first size's place holds the height, and other sizes count from the first. This only
    shears the space, so densities keep their value.
    """
    z = position.at[form.sizes[0]].set(0) if form.sizes else position
    mean = expected(form.spec, row, form.spec.constrain(z, row.offset, row.unit))
    if not form.sizes:
        return z, mean
    shift = position[form.sizes[0]] - log_height(row, mean, jnp)
    return z + shift * form.scaling, mean * jnp.exp(shift)


def log_height(row: Row, mean: Any, xp: ModuleType) -> Any:
    return xp.log((row.weight * (mean / row.scale) ** 2).sum(axis=(-2, -1))) / 2


def as_positions(
    form: DensitySettings, rows: Row, mode: Mode, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mode in the coordinates of `located`, and a root of the covariance there."""
    z = mode.optimum.z.copy()
    root = covariance_root(curvature)[0]
    if form.sizes:
        first = form.sizes[0]
        pull = curvature @ form.scaling
        height = np.einsum("rj,rjk->rk", pull / (pull @ form.scaling)[:, None], root)
        z -= z[:, [first]] * form.scaling
        root -= root[:, [first]] * form.scaling[:, None]
        z[:, first] = np.nan_to_num(log_height(rows, mode.fitted, np))
        root[:, first] = height
    return z, root


def series_density(
    form: DensitySettings, priors: tuple, data: tuple[Row, NoisePrior], position: Array
) -> tuple[Array, Array]:
    """The log density, and z followed by the dispersion and the correlation."""
    (row, prior) = data
    position = position.ravel()
    z, mean = located(form, row, position[: len(form.spec.free)])
    dispersion, correlation = noise_values(form, prior, position)
    total = log_prior(form.spec, priors, row, z) + log_likelihood(form, row, mean, dispersion, correlation)
    if form.spec.noise.has_dispersion:
        total -= ((position[len(z)] - prior.centre) / prior.spread) ** 2 / 2
    if form.correlated:
        total += 2 * (position[-1] - jax.nn.softplus(2 * position[-1]))  # uniform on -1 to 1
    return total, jnp.concatenate([z, jnp.stack([dispersion, correlation])])


def laplace(
    form: DensitySettings,
    counts: np.ndarray,
    prior: NoisePrior,
    z: np.ndarray,
    root: np.ndarray,
    dispersion: np.ndarray,
    correlation: np.ndarray,
) -> Whitening:
    """A first whitening for each row, from its mode and the root of the covariance there."""
    centres = []
    widths = []
    correlation = prior.correlated * np.minimum(correlation, _HIGHEST_FIRST_CORRELATION)
    if form.spec.noise.has_dispersion:
        centres.append(np.log(dispersion * np.sqrt(1 - correlation**2)))
        widths.append(1 / np.sqrt(2 * np.maximum(counts - z.shape[1], 0) + prior.spread**-2))
    if form.correlated:
        centres.append(np.arctanh(correlation))
        widths.append(np.where(prior.correlated, 2 / np.sqrt(counts + 4), _PRIOR_CORRELATION_WIDTH))
    centre = np.column_stack([z, *centres])
    free = z.shape[1]
    factor = np.eye(centre.shape[1]) * np.column_stack([0 * z, *widths])[:, None]
    factor[:, :free, :free] = root
    return Whitening(centre[:, None], factor[:, None])
