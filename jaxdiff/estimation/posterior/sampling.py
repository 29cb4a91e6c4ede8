"""`sample`: the posterior of any model, series by series or pooled."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxdiff import limits
from jaxdiff.batch import cluster, progress
from jaxdiff.batch.runner import put, take
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source, as_data
from jaxdiff.dynamics.evaluate import FINEST_EXPLICIT
from jaxdiff.dynamics.problem import Problem, pose
from jaxdiff.dynamics.spec import IMPLICIT
from jaxdiff.errors import JaxdiffError, unused
from jaxdiff.estimation.drift.fitting import fit_drifting
from jaxdiff.estimation.drift.options import DriftChoice, posing, wants_drift
from jaxdiff.estimation.optimise.mode import Mode, find_mode, fitted_at, grid_tolerance, relabelled
from jaxdiff.estimation.posterior import density, pooling
from jaxdiff.estimation.posterior.chains import Effort, prepare_chains, run_chains
from jaxdiff.estimation.posterior.convergence import Health, health, report_health
from jaxdiff.estimation.posterior.density import Form, NoisePrior
from jaxdiff.estimation.posterior.optima import draws_at_other_optima, whitening_at
from jaxdiff.estimation.posterior.targets import Targets, Whitening
from jaxdiff.models.base import Model
from jaxdiff.models.parameters import Between
from jaxdiff.results import diagnostics
from jaxdiff.results.estimate import Draws, Estimate, scattered
from jaxdiff.results.fit import Fit
from jaxdiff.results.spread import Inference, quantiles, robust_deviation

if TYPE_CHECKING:
    from distributed import Client

# Series whose chains mix badly are run again with smaller steps and longer, thinned chains.
_ATTEMPTS = (Effort(0.85, 1.0, 1), Effort(0.95, 0.3, 2), Effort(0.98, 0.2, 4))
_CHECKED_DRAWS = 100
_ACCURATE_SHARE = 0.9  # of those, which the integration grid must suit
# Draws scatter by the noise itself, so they bear more integration error than a point estimate.
_GRID_SLACK = 20
_SERIES_AT_ONCE = 512


class _Posterior(NamedTuple):
    """Arrays over usable rows."""

    values: np.ndarray  # chains x draws x slots
    noise: np.ndarray  # chains x draws x (dispersion, correlation)
    diverging: np.ndarray
    health: Health
    fitted: np.ndarray
    steps: np.ndarray  # the grid that nine draws in ten are accurate on


def sample(
    model: Model,
    data: Data | Source,
    *,
    on: str | None = None,
    noise: str | None = None,
    drift: DriftChoice = False,
    pool: bool = False,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    autocorrelated: bool | None = None,
    noise_prior: Between | None = None,
    client: "Client | None" = None,
) -> Fit:
    """Draw from the posterior with NUTS. Parameters without a prior get a weak default one.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        data: What `read` returns, or anything that it takes.
        on: As for `fit`.
        noise: As for `fit`.
        drift: As for `fit`.
        pool: Treat the series as a population, so that young ones borrow from mature ones. With drift,
            it is the amount of drift that they share.
        draws: Draws a chain, after warm-up.
        chains: How many to run.
        seed: The same seed gives the same result.
        autocorrelated: Whether errors persist from one point to the next. By default they may on
            levels, and do not on increments.
        noise_prior: A range for the noise's scale, in the data's units, or as a fraction for lognormal
            and negative-binomial noise.
        client: A Dask client to run on.

    Returns:
        A `Fit` with `draws`.

    Examples:
        >>> jd.sample(jd.Bass(), jd.datasets.load("televisions")).draws.shape
        (4000, 3)
    """
    draws, chains = (
        limits.count(draws, "draws", limits.DRAWS, least=20),
        limits.count(chains, "chains", limits.CHAINS),
    )
    if wants_drift(drift):
        data = as_data(data)
        keywords = posing(data.kind, noise, on=on, autocorrelated=autocorrelated, noise_prior=noise_prior)
        problem = pose_for_sampling(model, data, keywords["on"], keywords["noise"], pool)
        with cluster.using(client):
            return Fit(
                fit_drifting(
                    problem, drift, noise, pool=pool, seed=limits.seed(seed), chains=chains, draws=draws
                )
            )
    problem = pose_for_sampling(model, data, on, noise or "normal", pool)
    size = len(problem.faults) * chains * draws * len(problem.spec.slots)
    limits.at_most(size, limits.RESULT_VALUES, "values in all draws", "Ask for fewer draws or series.")
    if not problem.spec.noise.has_dispersion:
        unused(f"with {noise} noise, which has no scale", noise_prior=noise_prior)
    prior, seed = density.noise_prior(problem, noise_prior, autocorrelated), limits.seed(seed)
    with cluster.using(client), progress.bar("Sampling", 1 if pool else len(problem.usable)) as advance:
        run = _Run(
            problem,
            prior,
            density.scaling_sizes(problem),
            chains,
            draws,
            np.random.default_rng(seed),
            advance,
        )
        if model.built_in and not pool:
            run.prepare()
        mode = find_mode(problem, seed=seed, slack=_GRID_SLACK)
        posterior = run.pooled(mode, seed) if pool else run.separate(mode, seed)
        return Fit(_inference(problem, posterior, seed))


def pose_for_sampling(model: Model, data: Data | Source, on: str | None, noise: str, pool: bool) -> Problem:
    problem = pose(model, as_data(data), on=on, noise=noise, default_priors=True).checked()
    if pool and model.joint:
        raise JaxdiffError(
            f"{model.name} already fits its series together. Use its `shared` option, not pool=True."
        )
    if not problem.spec.free:
        raise JaxdiffError("Every parameter is fixed, so there is nothing to sample. Free one, or use fit().")
    return problem.for_sampling()


class _Run(NamedTuple):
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
        steps, first = self.problem.spec.steps, np.arange(min(len(self.problem.usable), _SERIES_AT_ONCE))
        prepare_chains(self.targets(steps, first), self.form(steps).dimensions, self.chains)

    def whitening(self, mode: Mode) -> Whitening:
        return whitening_at(self.form(0), self.problem, self.prior, self.problem.usable, mode)

    def first_grids(self, mode: Mode) -> np.ndarray:
        """The usual grid, which is refined if the draws need it. On a stiff field it would give no draws."""
        return np.where(mode.steps > IMPLICIT, mode.steps, self.problem.spec.steps)

    def separate(self, mode: Mode, seed: int) -> _Posterior:
        problem, count = self.problem, len(self.problem.usable)
        whitening, steps, pending = self.whitening(mode), self.first_grids(mode), np.arange(count)
        elsewhere = draws_at_other_optima(
            self.form(problem.spec.steps), problem, self.prior, mode.optimum, seed
        )
        posterior = None
        for effort in _ATTEMPTS:
            for chosen in _sharing_a_grid(pending, steps):
                targets, known = (
                    self.targets(steps[chosen[0]], chosen),
                    [elsewhere[target] for target in chosen],
                )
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

    def pooled(self, mode: Mode, seed: int) -> _Posterior:
        problem, population = self.problem, pooling.population_of(self.problem)
        rows, everyone = take(problem.rows, problem.usable), np.arange(len(problem.usable))
        mode, guide, mean, deviation = pooling.empirical_bayes(problem, population, mode, seed)
        separate = self.whitening(mode)
        guide = guide.pinned(list(self.sizes), separate)
        whitening = pooling.pooled_whitening(
            separate, population.applied(rows, mean, deviation, np), guide, mean, deviation
        )
        steps, shared = self.first_grids(mode).max(), (problem.priors, rows, self.prior, population, guide)
        for effort in _ATTEMPTS:
            targets = Targets(pooling.pooled_density, self.form(steps), shared, np.zeros(1))
            found = run_chains(
                targets, whitening, None, self.rng, self.chains, self.draws, effort, self.advance
            )
            diverging = np.repeat(found.diverging, len(everyone), axis=0)
            posterior = self.assess(everyone, np.moveaxis(found.recorded[0], 2, 0), diverging)
            if (
                posterior.steps.max() <= steps
                and not posterior.health.worth_retrying(self.chains * self.draws).any()
            ):
                break
            whitening, steps = found.whitening, max(steps, posterior.steps.max())
        return posterior

    def assess(self, chosen: np.ndarray, recorded: np.ndarray, diverging: np.ndarray) -> _Posterior:
        problem, spec = self.problem, self.problem.spec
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
        tolerance = _GRID_SLACK * grid_tolerance(problem, rows, np.median(noise[..., 0], axis=(1, 2)))
        curves, steps = fitted_at(
            problem, np.repeat(rows, _CHECKED_DRAWS), some, np.repeat(tolerance, _CHECKED_DRAWS)
        )
        needed = np.where(steps, steps, FINEST_EXPLICIT).reshape(len(rows), -1)
        steps = np.quantile(needed, _ACCURATE_SHARE, axis=1, method="higher")
        fitted = quantiles(curves.reshape(len(rows), _CHECKED_DRAWS, *curves.shape[1:]), [0.5])[0]
        return _Posterior(values, noise, diverging, health(watched, diverging), fitted, steps)


def _sharing_a_grid(pending: np.ndarray, steps: np.ndarray) -> Iterator[np.ndarray]:
    for grid in np.unique(steps[pending]):
        group = pending[steps[pending] == grid]
        yield from np.array_split(group, -(-len(group) // _SERIES_AT_ONCE))


def _inference(problem: Problem, posterior: _Posterior, seed: int) -> Inference:
    spec, usable, found = problem.spec, problem.usable, posterior.health
    values, noise, diverging = (array.reshape(len(usable), -1, *array.shape[3:]) for array in posterior[:3])
    z = spec.unconstrain(values, problem.rows.offset[usable, None], problem.rows.unit[usable, None])
    integrated = np.isfinite(posterior.fitted).all(axis=(1, 2))
    status, message = diagnostics.diagnose(
        problem, robust_deviation(z), posterior.fitted, np.full(len(usable), True), integrated
    )

    names = [*(diagnostics.slot_label(problem, i) for i in spec.free), "the noise"]
    estimate = Estimate(
        values=np.median(values, axis=1),
        factor=np.zeros((len(usable), len(spec.slots), 0)),
        dispersion=np.median(noise[..., 0], axis=1),
        fitted=posterior.fitted,
        loglik=diagnostics.score_curve(problem, usable, posterior.fitted)[1],
        steps=posterior.steps * integrated,
        status=status,
        message=message,
    )
    draws = Draws(values, noise[..., 0], noise[..., 1], diverging=diverging)
    draws = report_health(problem, found, names, estimate, draws)
    return Inference(
        problem,
        scattered(estimate, problem),
        scattered(draws, problem),
        "bayes",
        seed,
        posterior.values.shape[1],
    )
