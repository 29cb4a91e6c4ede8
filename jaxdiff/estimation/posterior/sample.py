"""`sample`: the posterior of any model, series by series or pooled."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxdiff import limits
from jaxdiff.batch import cluster, memory, progress
from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source, as_data
from jaxdiff.dynamics.noise import NoiseName
from jaxdiff.dynamics.observations import On
from jaxdiff.dynamics.priors import Attributes, Design, design_of
from jaxdiff.dynamics.problem import Problem, pose
from jaxdiff.errors import JaxdiffError, listing, unused, warn
from jaxdiff.estimation.drift import DriftChoice, fit_drifting, posing, wants_drift
from jaxdiff.estimation.posterior import density
from jaxdiff.estimation.posterior.chains import GRID_SLACK, Posterior, Sampler, report_diagnostics
from jaxdiff.estimation.posterior.density import NoisePrior
from jaxdiff.estimation.posterior.pooled import pooled_posterior, with_newcomers
from jaxdiff.estimation.search import find_mode
from jaxdiff.models.base import Model
from jaxdiff.models.parameters import Between
from jaxdiff.notes import Note
from jaxdiff.results.diagnostics import diagnose, score_curve, slot_label, warn_of_prior_conflicts
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Draws, Estimate, Inference, scattered
from jaxdiff.results.intervals import robust_deviation

if TYPE_CHECKING:
    from distributed import Client

_COPIES = 8  # of the draws, while their spread is found


def sample(
    model: Model,
    data: Data | Source,
    *,
    on: On | None = None,
    noise: NoiseName | None = None,
    drift: DriftChoice = False,
    pool: bool = False,
    attributes: Attributes = None,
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
        attributes: With `pool`, columns with one value a series, which shift each parameter's mean. Each
            holds numbers or categories, and `Log(name)` takes a number's logarithm.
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
    check_attributes(attributes, pool, drift)
    data = as_data(data)
    data.warn_if_kind_is_guessed("what the model is matched to")
    again = partial(
        sample,
        on=on,
        noise=noise,
        drift=drift,
        pool=pool,
        attributes=attributes,
        draws=draws,
        chains=chains,
        seed=seed,
        autocorrelated=autocorrelated,
        noise_prior=noise_prior,
    )
    if wants_drift(drift):
        keywords = posing(data.kind, noise, on=on, autocorrelated=autocorrelated, noise_prior=noise_prior)
        problem = pose_for_sampling(model, data, keywords["on"], keywords["noise"], pool)
        with cluster.using(client):
            inference = fit_drifting(
                problem, drift, noise, pool=pool, seed=limits.seed(seed), chains=chains, draws=draws
            )
        warn_of_prior_conflicts(inference)
        return Fit(replace(inference, calls=(again,)))
    data = _with_launches_for_newcomers(data) if pool else data
    problem = pose_for_sampling(model, data, on, noise or "normal", pool)
    size = len(problem.faults) * chains * draws * len(problem.spec.slots)
    limits.at_most(size, limits.RESULT_VALUES, "values in all draws", "Ask for fewer draws or series.")
    if not problem.spec.noise.has_dispersion:
        unused(f"with {noise} noise, which has no scale", noise_prior=noise_prior)
    prior = density.noise_prior(problem, noise_prior, autocorrelated)
    design = design_of(problem.data, attributes, problem.usable) if pool else None
    with cluster.using(client):
        inference = sampled(problem, prior, design, chains, draws, limits.seed(seed))
    if inference.population is not None and (problem.seen.lengths == 0).any():
        whole = pose(model, problem.data, **problem.settings, newcomers=True)
        inference = with_newcomers(inference, whole)
    warn_of_prior_conflicts(inference)
    return Fit(replace(inference, calls=(again,)))


def sampled(
    problem: Problem,
    prior: NoisePrior,
    design: Design | None,
    chains: int,
    draws: int,
    seed: int,
    retries: bool = True,
) -> Inference:
    """With a `design`, the series are pooled."""
    if design is not None and problem.stated.all():
        warn("Every free parameter has a prior of its own, so nothing is pooled.")
        design = None
    with progress.bar("Sampling", len(problem.usable)) as advance:
        rng = np.random.default_rng(seed)
        sampler = Sampler(problem, prior, density.scaling_sizes(problem), chains, draws, rng, advance)
        if problem.model.built_in and design is None:
            sampler.prepare()
        mode = find_mode(problem, seed=seed, slack=GRID_SLACK)
        if design is None:
            return _inference(problem, sampler.separate(mode, seed), seed)
        posterior, population = pooled_posterior(sampler, mode, design, retries)
        return replace(_inference(problem, posterior, seed), population=population)


def _with_launches_for_newcomers(data: Data) -> Data:
    """A series with neither values nor a launch is taken to launch when the others' data end."""
    is_empty = (data.lengths == 0) & np.isnan(data.launches)
    if not is_empty.any() or is_empty.all():
        return data
    end = np.nanmax(data.times)
    note = (
        f"With no data, {listing(data.names[is_empty], 4)} is taken to launch at {data.clock.text_at(end)}."
    )
    return replace(data, launches=np.where(is_empty, end, data.launches), notes=(*data.notes, note))


def check_attributes(attributes: Attributes, pool: bool, drift: DriftChoice = False) -> None:
    if as_list(attributes) and (not pool or wants_drift(drift)):
        raise JaxdiffError(
            Note(
                "Attributes explain why pooled series differ. Use them with pooling, and without drift.",
                {"pool": True},
            )
        )


def refuse_pooling(model: Model) -> None:
    if model.joint:
        raise JaxdiffError(
            f"{model.name} already fits its series together. Use its `shared` option, not pool=True."
        )


def pose_for_sampling(model: Model, data: Data | Source, on: str | None, noise: str, pool: bool) -> Problem:
    problem = pose(model, as_data(data), on=on, noise=noise, default_priors=True).checked()
    if pool:
        refuse_pooling(model)
    if not problem.spec.free:
        raise JaxdiffError("Every parameter is fixed, so there is nothing to sample. Free one, or use fit().")
    return problem.for_sampling()


def _inference(problem: Problem, posterior: Posterior, seed: int) -> Inference:
    spec = problem.spec
    usable = problem.usable
    found = posterior.diagnostics
    values, noise, diverging = (array.reshape(len(usable), -1, *array.shape[3:]) for array in posterior[:3])
    offset = problem.rows.offset[usable, None]
    unit = problem.rows.unit[usable, None]
    slabs = memory.slabs(len(usable), _COPIES * values[0].size)
    deviation = np.concatenate(
        [robust_deviation(spec.unconstrain(values[own], offset[own], unit[own])) for own in slabs]
    )
    integrated = np.isfinite(posterior.fitted).all(axis=(1, 2))
    status, message = diagnose(problem, deviation, posterior.fitted, np.full(len(usable), True), integrated)

    names = [*(slot_label(problem, i) for i in spec.free), "the noise"]
    estimate = Estimate(
        values=np.median(values, axis=1),
        factor=np.zeros((len(usable), len(spec.slots), 0)),
        dispersion=np.median(noise[..., 0], axis=1),
        fitted=posterior.fitted,
        loglik=score_curve(problem, usable, posterior.fitted)[1],
        steps=posterior.steps * integrated,
        status=status,
        message=message,
    )
    draws = Draws(values, noise[..., 0], noise[..., 1], diverging=diverging)
    draws = report_diagnostics(problem, found, names, estimate, draws)
    return Inference(
        problem,
        scattered(estimate, problem),
        scattered(draws, problem),
        "bayes",
        seed,
        posterior.values.shape[1],
    )
