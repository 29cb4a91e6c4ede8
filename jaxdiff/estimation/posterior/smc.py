"""Sequential Monte Carlo, for the posteriors of a backtest's windows (Del Moral, Doucet and Jasra 2006).

A window's posterior is close to that of the window before it. So its particles are drawn from a Student's t
distribution fitted to that one's, and tempered from there to its own posterior. A series' first window starts
from its prior. Nothing passes from a later window to an earlier one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.batch.runner import Take, put, run, take, width_for
from jaxdiff.dynamics.likelihood import expected
from jaxdiff.dynamics.linalg import cholesky, solve_positive
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.spec import Row
from jaxdiff.estimation.posterior import density
from jaxdiff.estimation.posterior.chains import GRID_SLACK
from jaxdiff.estimation.posterior.density import DensitySettings, NoisePrior
from jaxdiff.estimation.search import fitted_at, grid_tolerance, relabelled
from jaxdiff.models.base import Array
from jaxdiff.numerics import Stream
from jaxdiff.results.diagnostics import UNSOLVABLE
from jaxdiff.results.inference import Draws, Estimate, Inference, scattered

# With half as many, over a tenth of real windows missed the quantiles of long NUTS runs.
PARTICLES = 2000
_FREEDOM = 4  # of the t distribution. It is even, so that its mixing variable is a sum of exponentials
_KEPT_SHARE = 0.4  # the effective share of the particles after each rise in temperature
_BISECTIONS = 14
_MOST_STAGES = 40
# A stage's moves go on until the particles are no more correlated than this with where they were resampled.
_MIXED_ON_THE_WAY = 0.35
_MIXED_AT_THE_END = 0.1
_UNMIXED = 0.75  # with more at the end, the window has not converged
_MOST_MOVES = 50
_DIFFERENCE_SCALE = 2.38  # the best for a normal target (ter Braak 2006)
_JITTER = 1e-12  # of the covariance, for particles that have all fallen on one point
_HIGHEST_CORRELATION = 1 - 1e-6
NOT_CONVERGED = "The posterior did not converge. Give the parameters priors, or use a simpler model."


class _StudentT(NamedTuple):
    centre: Array
    root: Array  # upper triangular
    precision: Array

    @classmethod
    def fitted_to(cls, positions: Array) -> _StudentT:
        centre = positions.mean(axis=0)
        centred = positions - centre[None]
        identity = jnp.eye(len(centre))
        covariance = centred.T @ centred / len(positions) + _JITTER * identity
        return cls(centre, cholesky(covariance), solve_positive(covariance, identity))

    def sample(self, key: Array) -> Array:
        normal_key, scale_key = jax.random.split(key)
        normals = jax.random.normal(normal_key, (PARTICLES, len(self.centre)), jnp.float32)
        gamma = jax.random.exponential(scale_key, (PARTICLES, _FREEDOM // 2), jnp.float32).mean(axis=1)
        return self.centre[None] + (normals / jnp.sqrt(gamma)[:, None]) @ self.root

    def log_density(self, positions: Array) -> Array:
        centred = positions - self.centre[None]
        squares = ((centred @ self.precision) * centred).sum(axis=1)
        return -(_FREEDOM + len(self.centre)) / 2 * jnp.log1p(squares / _FREEDOM)


class _Particles(NamedTuple):
    positions: Array
    log_start: Array
    log_posterior: Array

    def tempered(self, temperature: Array) -> Array:
        return (1 - temperature) * self.log_start + temperature * self.log_posterior


def sample_windows(problem: Problem) -> Inference:
    """The posterior of every usable row. Successive rows of one series are its successive windows."""
    problem = problem.for_sampling()
    usable = problem.usable
    prior = density.noise_prior(problem, None, None)
    settings = DensitySettings(
        problem.spec, bool(prior.correlated.any()), density.scaling_sizes(problem), problem.redundant_share
    )
    names = problem.data.names[usable * problem.spec.members]
    places = np.arange(len(usable))
    ages = places - np.maximum.accumulate(np.where(np.append(True, names[1:] != names[:-1]), places, 0))
    recorded = np.empty((len(usable), PARTICLES, len(problem.spec.free) + 2))
    converged = np.zeros(len(usable), bool)
    fitted = np.empty((len(usable), *problem.rows.target.shape[1:]))
    steps = np.zeros(len(usable), int)

    for age in range(ages.max() + 1):
        chosen = np.flatnonzero(ages == age)
        starts = _from_the_prior(problem, prior, chosen)
        follows = converged[chosen - 1] & (age > 0)
        starts[follows] = _carried_over(problem, chosen[follows], recorded[chosen[follows] - 1])
        grids = np.full(len(chosen), problem.spec.steps)
        is_pending = np.ones(len(chosen), bool)
        while is_pending.any():
            grid = grids[is_pending].min()
            own = is_pending & (grids == grid)
            on_grid = settings._replace(spec=problem.spec.on_grid(grid))
            put(
                (recorded, converged),
                chosen[own],
                _tempered(problem, on_grid, prior, chosen[own], starts[own]),
            )
            put((fitted, steps), chosen[own], _at_the_median(problem, chosen[own], recorded[chosen[own]]))
            is_pending[own] = steps[chosen[own]] > grid
            grids[own] = steps[chosen[own]]
    return _inference(problem, recorded, converged, fitted, steps)


def _from_the_prior(problem: Problem, prior: NoisePrior, chosen: np.ndarray) -> np.ndarray:
    """Rows x particles x (z, dispersion, correlation). They only say where the first t distribution lies."""
    rows = problem.usable[chosen]
    scores = Stream.PARTICLES.generator(0).standard_normal((PARTICLES, len(problem.spec.free) + 2))
    z = problem.rows.centre[rows, None] + problem.rows.spread[rows, None] * scores[:, :-2]
    dispersion = np.exp(prior.centre[chosen, None] + prior.spread[chosen, None] * scores[:, -2])
    correlation = np.broadcast_to(np.tanh(scores[:, -1]), dispersion.shape)
    return np.dstack([z, dispersion, correlation])


def _carried_over(problem: Problem, chosen: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The previous windows' particles, on these windows' own working scale."""
    spec = problem.spec
    rows = problem.rows
    own = problem.usable[chosen]
    before = problem.usable[chosen - 1]
    values = spec.constrain(earlier[..., :-2], rows.offset[before, None], rows.unit[before, None], np)
    z = spec.unconstrain(values, rows.offset[own, None], rows.unit[own, None])
    rescaling = 1 if spec.noise.positive else (rows.scale[before] / rows.scale[own]).mean(axis=1)
    return np.dstack([z, earlier[..., -2] * rescaling, earlier[..., -1]])


def _tempered(
    problem: Problem, settings: DensitySettings, prior: NoisePrior, chosen: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows = problem.usable[chosen]
    seeds = np.column_stack([problem.data.seeds[rows * problem.spec.members], problem.counts[rows]])
    inputs = Take(problem.rows, rows), take(prior, chosen), starts, seeds.astype(np.uint32)
    # On a CPU, a row's particles already fill the vector instructions.
    width = 1 if jax.default_backend() == "cpu" else width_for(len(rows), light=False)
    return run(_temper, settings, inputs, problem.priors, width=width)


def _temper(
    settings: DensitySettings, priors: tuple, inputs: tuple[Row, NoisePrior, Array, Array]
) -> tuple[Array, Array]:
    """One window's particles as (z, dispersion, correlation), and whether they converged."""
    row, prior, earlier, seed = inputs
    at = jax.vmap(lambda position: density.series_density(settings, priors, (row, prior), position))
    first_key, key = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    start = _StudentT.fitted_to(_as_positions(settings, row, prior, earlier, first_key))

    def weighed(positions: Array) -> _Particles:
        log_posterior = at(positions)[0]
        log_posterior = jnp.where(jnp.isfinite(log_posterior), log_posterior, -jnp.inf)
        return _Particles(positions, start.log_density(positions), log_posterior)

    def stage(so_far: tuple[_Particles, Array, Array, Array]) -> tuple[_Particles, Array, Array, Array]:
        particles, temperature, count, _ = so_far
        resampling_key, moving_key = jax.random.split(jax.random.fold_in(key, count))
        gains = particles.log_posterior - particles.log_start
        raised = _next_temperature(gains, temperature)
        picked = _systematic(resampling_key, jax.nn.softmax((raised - temperature) * gains))
        particles, correlation = _moved(moving_key, take(particles, picked), raised, weighed)
        return particles, raised, count + 1, correlation

    first = weighed(start.sample(first_key)), jnp.zeros(()), jnp.zeros((), int), jnp.ones(())
    particles, temperature, _, correlation = jax.lax.while_loop(
        lambda so_far: (so_far[1] < 1) & (so_far[2] < _MOST_STAGES), stage, first
    )
    is_possible = jnp.isfinite(particles.log_posterior).all()
    return at(particles.positions)[1], (temperature == 1) & (correlation < _UNMIXED) & is_possible


def _as_positions(
    settings: DensitySettings, row: Row, prior: NoisePrior, recorded: Array, key: Array
) -> Array:
    """The inverse of what `series_density` records."""
    spec = settings.spec
    z = recorded[:, :-2]
    if settings.sizes:
        curves = jax.vmap(lambda own: expected(spec, row, spec.constrain(own, row.offset, row.unit)))(z)
        heights = jax.vmap(lambda curve: density.log_height(row, curve, jnp))(curves)
        first = settings.sizes[0]
        z = z - z[:, first, None] * settings.scaling[None]
        z = z.at[:, first].set(jnp.where(jnp.isfinite(heights), heights, 0))
    columns = [z, jnp.log(recorded[:, -2:-1])] if spec.noise.has_dispersion else [z]
    if settings.correlated:
        correlation = jnp.arctanh(recorded[:, -1:].clip(-_HIGHEST_CORRELATION, _HIGHEST_CORRELATION))
        # A window with independent errors records no correlation, but the coordinate must still have a
        # spread.
        unused = jax.random.normal(key, correlation.shape)
        columns.append(jnp.where(correlation.std() > 0, correlation, unused))
    return jnp.hstack(columns)


def _next_temperature(gains: Array, temperature: Array) -> Array:
    """The highest, up to one, at which the particles' effective share stays large enough."""

    def is_gentle(rise: Array) -> Array:
        weights = jnp.exp(rise * (gains - gains.max()))
        return weights.sum() ** 2 / (weights**2).sum() >= _KEPT_SHARE * jnp.isfinite(gains).sum()

    def bisect(i: Array, log_rise: Array) -> Array:
        half = -np.log(_JITTER) * 0.5 ** (i + 2)
        return log_rise + jnp.where(is_gentle((1 - temperature) * jnp.exp(log_rise)), half, -half)

    share = jnp.exp(jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.full((), np.log(_JITTER) / 2)))
    return jnp.where(is_gentle(1 - temperature), 1, temperature + (1 - temperature) * share)


def _systematic(key: Array, weights: Array) -> Array:
    """Systematic resampling."""
    marks = (jax.random.uniform(key) + jnp.arange(PARTICLES)) / PARTICLES
    return jnp.minimum(jnp.searchsorted(jax.lax.associative_scan(jnp.add, weights), marks), PARTICLES - 1)


def _moved(
    key: Array, particles: _Particles, temperature: Array, weighed: Callable[[Array], _Particles]
) -> tuple[_Particles, Array]:
    """Metropolis-Hastings moves, and the particles' largest correlation with where they began.

    Independent proposals from a t distribution mix at once where the posterior is nearly normal. They take
    turns with differential evolution, whose steps follow a bent ridge.
    """
    independent = _StudentT.fitted_to(particles.positions)
    began = particles.positions - independent.centre[None]
    wanted = jnp.where(temperature < 1, _MIXED_ON_THE_WAY, _MIXED_AT_THE_END)
    scale = _DIFFERENCE_SCALE / np.sqrt(2 * began.shape[1])

    def move(so_far: tuple[_Particles, Array, Array]) -> tuple[_Particles, Array, Array]:
        now, count, _ = so_far
        proposal_key, acceptance_key = jax.random.split(jax.random.fold_in(key, count))

        def from_t() -> tuple[Array, Array]:
            positions = independent.sample(proposal_key)
            return positions, independent.log_density(now.positions) - independent.log_density(positions)

        def by_difference() -> tuple[Array, Array]:
            one, other, length = jax.random.uniform(proposal_key, (3, PARTICLES), jnp.float32)
            difference = began[(one * PARTICLES).astype(int)] - began[(other * PARTICLES).astype(int)]
            return now.positions + scale * length[:, None] * difference, jnp.zeros(PARTICLES)

        positions, log_correction = jax.lax.cond(count % 2 == 0, from_t, by_difference)
        proposed = weighed(positions)
        log_ratio = proposed.tempered(temperature) - now.tempered(temperature) + log_correction
        accepted = -jax.random.exponential(acceptance_key, (PARTICLES,), jnp.float32) < log_ratio
        now = jax.tree.map(
            lambda new, old: jnp.where(accepted.reshape(-1, *[1] * (new.ndim - 1)), new, old), proposed, now
        )
        centred = now.positions - now.positions.mean(axis=0, keepdims=True)
        spreads = jnp.sqrt((centred**2).sum(axis=0) * (began**2).sum(axis=0))
        return now, count + 1, jnp.nan_to_num((centred * began).sum(axis=0) / spreads, nan=1).max()

    first = particles, jnp.zeros((), int), jnp.ones(())
    particles, _, correlation = jax.lax.while_loop(
        lambda so_far: (so_far[2] > wanted) & (so_far[1] < _MOST_MOVES), move, first
    )
    return particles, correlation


def _values(problem: Problem, chosen: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    rows = problem.usable[chosen]
    values = problem.spec.constrain(
        recorded[..., :-2], problem.rows.offset[rows, None], problem.rows.unit[rows, None], np
    )
    return relabelled(problem.model, problem.spec, values)


def _at_the_median(
    problem: Problem, chosen: np.ndarray, recorded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The curve there, and the integration grid that it needs."""
    rows = problem.usable[chosen]
    tolerance = GRID_SLACK * grid_tolerance(problem, rows, np.median(recorded[..., -2], axis=1))
    return fitted_at(problem, rows, np.median(_values(problem, chosen, recorded), axis=1), tolerance)


def _inference(
    problem: Problem, recorded: np.ndarray, converged: np.ndarray, fitted: np.ndarray, steps: np.ndarray
) -> Inference:
    values = _values(problem, np.arange(len(recorded)), recorded)
    is_sound = converged & (steps > 0)
    estimate = Estimate(
        values=np.median(values, axis=1),
        factor=np.zeros((len(values), values.shape[-1], 0)),
        dispersion=np.median(recorded[..., -2], axis=1),
        fitted=fitted,
        loglik=np.full(len(values), np.nan),
        steps=steps * is_sound,
        status=np.where(is_sound, "ok", "not_converged").astype(object),
        message=np.select([~converged, steps == 0], [NOT_CONVERGED, UNSOLVABLE], "").astype(object),
    )
    draws = Draws(values, recorded[..., -2], recorded[..., -1])
    return Inference(problem, scattered(estimate, problem), scattered(draws, problem), "bayes")
