"""`sample`: the posterior of any model, series by series or pooled."""

from typing import TYPE_CHECKING

import numpy as np

from jaxdiff import limits
from jaxdiff.batch import cluster, progress
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source, as_data
from jaxdiff.dynamics.posing.problem import Problem, pose
from jaxdiff.errors import JaxdiffError, unused
from jaxdiff.estimation.drift.fitting import fit_drifting
from jaxdiff.estimation.drift.options import DriftChoice, posing, wants_drift
from jaxdiff.estimation.optimise.mode import find_mode
from jaxdiff.estimation.posterior import density
from jaxdiff.estimation.posterior.convergence import report_health
from jaxdiff.estimation.posterior.retries import GRID_SLACK, Posterior, Sampler
from jaxdiff.models.base import Model
from jaxdiff.models.parameters import Between
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import diagnostics
from jaxdiff.results.inference.arrays import Draws, Estimate, scattered
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.inference.spread import robust_deviation

if TYPE_CHECKING:
    from distributed import Client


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
    draws = limits.count(draws, "draws", limits.DRAWS, least=20)
    chains = limits.count(chains, "chains", limits.CHAINS)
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
    prior = density.noise_prior(problem, noise_prior, autocorrelated)
    seed = limits.seed(seed)
    with cluster.using(client), progress.bar("Sampling", 1 if pool else len(problem.usable)) as advance:
        sampler = Sampler(
            problem,
            prior,
            density.scaling_sizes(problem),
            chains,
            draws,
            np.random.default_rng(seed),
            advance,
        )
        if model.built_in and not pool:
            sampler.prepare()
        mode = find_mode(problem, seed=seed, slack=GRID_SLACK)
        posterior = sampler.pooled(mode, seed) if pool else sampler.separate(mode, seed)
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


def _inference(problem: Problem, posterior: Posterior, seed: int) -> Inference:
    spec = problem.spec
    usable = problem.usable
    found = posterior.health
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
