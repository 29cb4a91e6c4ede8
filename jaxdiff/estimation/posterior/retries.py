"""Running chains for a problem, and again with more care for the series whose draws fail the checks."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxdiff.batch import memory
from jaxdiff.batch.runner import put, take
from jaxdiff.dynamics.evaluate import FINEST_EXPLICIT
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.spec import IMPLICIT
from jaxdiff.estimation.optimise.mode import Mode, fitted_at, grid_tolerance, relabelled
from jaxdiff.estimation.posterior import density
from jaxdiff.estimation.posterior.convergence import Health, health
from jaxdiff.estimation.posterior.density import Form, NoisePrior
from jaxdiff.estimation.posterior.optima import draws_at_other_optima, whitening_at
from jaxdiff.estimation.posterior.schedule import Effort, prepare_chains, run_chains
from jaxdiff.estimation.posterior.targets import Targets, Whitening
from jaxdiff.results.inference.diagnostics import scoring_job
from jaxdiff.results.inference.spread import quantiles

# Series whose chains mix badly are run again with smaller steps and longer, thinned chains.
_ATTEMPTS = (Effort(0.85, 1.0, 1), Effort(0.95, 0.3, 2), Effort(0.98, 0.2, 4))
_CHECKED_DRAWS = 100
_ACCURATE_SHARE = 0.9  # of those, which the integration grid must suit
# Draws scatter by the noise itself, so they bear more integration error than a point estimate.
GRID_SLACK = 20
_VALUES_A_SERIES = 62_500  # its chains' draws, and the jumps that they are offered


class Posterior(NamedTuple):
    """Arrays over usable rows."""

    values: np.ndarray  # chains x draws x slots
    noise: np.ndarray  # chains x draws x (dispersion, correlation)
    diverging: np.ndarray
    health: Health
    fitted: np.ndarray
    steps: np.ndarray  # the grid that nine draws in ten are accurate on


class Sampler(NamedTuple):
    problem: Problem
    prior: NoisePrior
    sizes: tuple[int, ...]
    chains: int
    draws: int
    rng: np.random.Generator
    advance: Callable[[float], object]

    def form(self, steps: int) -> Form:
        return Form(
            self.problem.spec.on_grid(steps),
            bool(self.prior.correlated.any()),
            self.sizes,
            self.problem.redundant_share,
        )

    def targets(self, steps: int, chosen: np.ndarray) -> Targets:
        data = take(self.problem.rows, self.problem.usable[chosen]), take(self.prior, chosen)
        return Targets(density.series_density, self.form(steps), self.problem.priors, data)

    def prepare(self) -> None:
        steps = self.problem.spec.steps
        first = np.arange(min(len(self.problem.usable), memory.at_once(_VALUES_A_SERIES)))
        prepare_chains(self.targets(steps, first), self.form(steps).dimensions, self.chains)
        usable = self.problem.usable
        scoring_job(self.problem, usable, self.problem.rows.target[usable]).prepare()

    def whitening(self, mode: Mode) -> Whitening:
        return whitening_at(self.form(0), self.problem, self.prior, self.problem.usable, mode)

    def first_grids(self, mode: Mode) -> np.ndarray:
        """The usual grid, which is refined if the draws need it. On a stiff field it would give no draws."""
        return np.where(mode.steps > IMPLICIT, mode.steps, self.problem.spec.steps)

    def separate(self, mode: Mode, seed: int) -> Posterior:
        problem = self.problem
        count = len(self.problem.usable)
        whitening = self.whitening(mode)
        steps = self.first_grids(mode)
        pending = np.arange(count)
        elsewhere = draws_at_other_optima(
            self.form(problem.spec.steps), problem, self.prior, mode.optimum, seed
        )
        posterior = None
        for effort in _ATTEMPTS:
            for chosen in _sharing_a_grid(pending, steps):
                targets = self.targets(steps[chosen[0]], chosen)
                known = [elsewhere[target] for target in chosen]
                found = run_chains(
                    targets,
                    take(whitening, chosen),
                    known,
                    self.rng,
                    self.chains,
                    self.draws,
                    effort,
                    self.advance,
                )
                part = self.assess(chosen, found.recorded, found.diverging)
                if posterior is None:
                    posterior = jax.tree.map(
                        lambda array: np.empty((count, *array.shape[1:]), array.dtype), part
                    )
                put((posterior, whitening), chosen, (part, found.whitening))
                for target, visited in zip(chosen, found.visited):
                    elsewhere[target] = np.concatenate([elsewhere[target], visited])
            assert posterior is not None
            needs_finer_grid = posterior.steps > steps
            pending = np.flatnonzero(
                posterior.health.worth_retrying(self.chains * self.draws) | needs_finer_grid
            )
            steps = np.maximum(steps, posterior.steps)
        assert posterior is not None
        return posterior

    def assess(self, chosen: np.ndarray, recorded: np.ndarray, diverging: np.ndarray) -> Posterior:
        problem = self.problem
        spec = self.problem.spec
        rows = problem.usable[chosen]
        offset, unit = (array[rows, None, None] for array in (problem.rows.offset, problem.rows.unit))
        values = relabelled(problem, spec.constrain(recorded[..., :-2], offset, unit, np))
        noise = recorded[..., -2:]
        watched = np.concatenate(
            [values[..., spec.free], noise[..., : int(spec.noise.has_dispersion)]], axis=-1
        )

        flat = values.reshape(len(rows), -1, values.shape[-1])
        checked = np.linspace(0, flat.shape[1] - 1, _CHECKED_DRAWS).astype(int)
        some = flat[:, checked].reshape(-1, flat.shape[-1])
        tolerance = GRID_SLACK * grid_tolerance(problem, rows, np.median(noise[..., 0], axis=(1, 2)))
        curves, steps = fitted_at(
            problem, np.repeat(rows, _CHECKED_DRAWS), some, np.repeat(tolerance, _CHECKED_DRAWS)
        )
        needed = np.where(steps, steps, FINEST_EXPLICIT).reshape(len(rows), -1)
        steps = np.quantile(needed, _ACCURATE_SHARE, axis=1, method="higher")
        fitted = quantiles(curves.reshape(len(rows), _CHECKED_DRAWS, *curves.shape[1:]), [0.5])[0]
        return Posterior(values, noise, diverging, health(watched, diverging), fitted, steps)


def _sharing_a_grid(pending: np.ndarray, steps: np.ndarray) -> Iterator[np.ndarray]:
    for grid in np.unique(steps[pending]):
        group = pending[steps[pending] == grid]
        yield from np.array_split(group, -(-len(group) // memory.at_once(_VALUES_A_SERIES)))
