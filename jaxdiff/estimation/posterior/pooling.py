"""A population over series: each parameter is normal, on its working scale, around a shared mean."""

from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxdiff.dynamics.posing.problem import Problem
from jaxdiff.dynamics.posing.spec import Row
from jaxdiff.estimation.optimise.mode import Mode, find_mode
from jaxdiff.estimation.posterior.density import Form, series_density
from jaxdiff.estimation.posterior.targets import Whitening
from jaxdiff.models.base import Array
from jaxdiff.models.parameters import Size
from jaxdiff.results.inference.covariance import covariance_root

_PINNED_VARIANCE = 1e-6
_MEAN_WIDENING = 1.5  # the population's mean is less sure than one series' default prior
_ROUNDS, _LEAST_VARIANCE = 3, 0.01  # of the search for a start


class Population(NamedTuple):
    """`shift + stretch * z` puts every series on one scale, whatever its length and size."""

    shift: Float[Any, "series free"]
    stretch: Float[Any, "series free"]
    pooled: Bool[Any, " free"]  # one with the user's own prior keeps that instead
    mean_centre: Float[Any, " free"]  # the mean is normal around this
    mean_spread: Float[Any, " free"]
    deviation_scale: Float[Any, " free"]  # the deviation between series is half-normal with this scale

    def applied(self, rows: Row, mean: Any, deviation: Any, xp: ModuleType = jnp) -> Row:
        """The rows, with this population as their prior."""
        pooled = self.pooled[None]
        spread = deviation[None] / self.stretch
        return rows._replace(
            centre=xp.where(pooled, (mean[None] - self.shift) / self.stretch, rows.centre),
            precision=xp.where(pooled, spread**-2, rows.precision),
        )


class Guide(NamedTuple):
    """What each series says on its own. It only shapes the coordinates, not the posterior."""

    z: Float[Any, "series free"]
    variance: Float[Any, "series free"]

    def pinned(self, sizes: list[int], separate: Whitening) -> "Guide":
        """Sizes are sampled as the curve's height, which a series' own data settle."""
        z = self.z.copy()
        variance = self.variance.copy()
        z[:, sizes] = separate.centre[:, 0, sizes]
        variance[:, sizes] = _PINNED_VARIANCE
        return Guide(z, variance)

    def conditional(self, rows: Row, xp: ModuleType = jnp) -> tuple[Any, Any]:
        """Roughly z's mean and deviation given the population.

        Sampling z relative to these is centred where a series' data are strong and non-centred where
        they are weak, which avoids the funnel either way.
        """
        precision = 1 / self.variance + rows.precision
        return (self.z / self.variance + rows.centre * rows.precision) / precision, 1 / xp.sqrt(precision)


def population_of(problem: Problem) -> Population:
    spec = problem.spec
    rows = problem.rows
    usable = problem.usable
    offset, unit = (array[usable][:, spec.free] for array in (rows.offset, rows.unit))
    links = np.array([spec.slots[i].link for i in spec.free])
    usual = np.abs(unit).mean(axis=0)
    shift = np.where(links == "log", np.log(np.abs(unit)), np.where(links == "identity", offset / usual, 0))
    stretch = np.where(links == "identity", unit / usual, 1)
    centres = shift + stretch * rows.centre[usable]
    spread = rows.spread[usable].mean(axis=0)
    # Markets may differ in size by orders of magnitude.
    sizes = np.array([isinstance(spec.model.parameters.get(spec.slots[i].name), Size) for i in spec.free])
    scale = np.where(sizes, np.hypot(spread, centres.std(axis=0)), spread)
    return Population(shift, stretch, ~problem.stated, centres.mean(axis=0), _MEAN_WIDENING * scale, scale)


def pooled_density(form: Form, shared: tuple, _: tuple, position: Array) -> tuple[Array, Array]:
    """The first two blocks are the population's means and log deviations; the rest are the series."""
    priors, rows, noise, population, guide = shared
    free = len(form.spec.free)
    mean = position[0, :free]
    log_deviation = position[1, :free]
    rows = population.applied(rows, mean, jnp.exp(log_deviation))
    centre, spread = guide.conditional(rows)
    own = position[2:].at[:, :free].set(centre + spread * position[2:, :free])
    each, recorded = jax.vmap(lambda data, own: series_density(form, priors, data, own))((rows, noise), own)
    total = each.sum() + jnp.log(spread).sum() - len(own) * jnp.sum(population.pooled * log_deviation)
    total -= jnp.sum(((mean - population.mean_centre) / population.mean_spread) ** 2) / 2
    total += jnp.sum(log_deviation - (jnp.exp(log_deviation) / population.deviation_scale) ** 2 / 2)
    return total - jnp.sum(position[:2, free:] ** 2) / 2, recorded


def empirical_bayes(
    problem: Problem, population: Population, mode: Mode, seed: int
) -> tuple[Mode, Guide, np.ndarray, np.ndarray]:
    """Alternate between the series' modes and the population, to find where sampling should start."""

    def variances(mode: Mode) -> np.ndarray:
        return (covariance_root(mode.optimum.curvature)[0] ** 2).sum(axis=-1)

    guide = Guide(mode.optimum.z, variances(mode))
    usable = problem.usable
    for _ in range(_ROUNDS):
        common = population.shift + population.stretch * mode.optimum.z
        mean = common.mean(axis=0)
        deviation = np.sqrt(
            common.var(axis=0) + (population.stretch**2 * variances(mode)).mean(axis=0) + _LEAST_VARIANCE
        )
        rows = problem.rows._replace(
            centre=problem.rows.centre.copy(), precision=problem.rows.precision.copy()
        )
        own = population.applied(
            rows._replace(centre=rows.centre[usable], precision=rows.precision[usable]), mean, deviation, np
        )
        rows.centre[usable], rows.precision[usable] = own.centre, own.precision
        mode = find_mode(replace(problem, rows=rows), seed=seed)
    return mode, guide, mean, deviation


def pooled_whitening(
    separate: Whitening, rows: Row, guide: Guide, mean: np.ndarray, deviation: np.ndarray
) -> Whitening:
    """Turn the series' whitenings into one for the whole position. `rows` have the population as prior."""
    centre = separate.centre[:, 0].copy()
    factor = separate.factor[:, 0].copy()
    free = len(mean)
    middle, spread = guide.conditional(rows, np)
    centre[:, :free] = (centre[:, :free] - middle) / spread
    factor[:, :free] /= spread[..., None]
    top = np.zeros((2, centre.shape[1]))
    widths = np.ones((2, centre.shape[1]))
    top[:, :free] = mean, np.log(deviation)
    widths[:, :free] = deviation / np.sqrt(len(centre)), np.full(free, 1 / np.sqrt(2 * len(centre)))
    return Whitening(
        np.vstack([top, centre])[None], np.vstack([widths[:, None] * np.eye(top.shape[1]), factor])[None]
    )
