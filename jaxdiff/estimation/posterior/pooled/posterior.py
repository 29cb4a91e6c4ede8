"""From a problem to its pooled draws, with more care if the first ones fail the checks."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxdiff.batch import memory
from jaxdiff.batch.memory import one_thread
from jaxdiff.batch.programs import Specialisation
from jaxdiff.batch.runner import put, take
from jaxdiff.dynamics.priors import Design, Traits, contrasts, population_of, prior_draws
from jaxdiff.dynamics.problem import Problem
from jaxdiff.errors import warn
from jaxdiff.estimation.optimise.mode import Mode
from jaxdiff.estimation.posterior.convergence import Health, complaint, health
from jaxdiff.estimation.posterior.pooled import schedule
from jaxdiff.estimation.posterior.pooled.series import Members
from jaxdiff.estimation.posterior.pooled.sweeps import Pool
from jaxdiff.estimation.posterior.retries import Posterior, Sampler
from jaxdiff.estimation.posterior.schedule import Effort
from jaxdiff.numerics import Stream
from jaxdiff.results.inference.arrays import PopulationDraws
from jaxdiff.results.inference.diagnostics import slot_label
from jaxdiff.results.inference.inference import Inference

_ATTEMPTS = (Effort(0.9, 1.0, 1), Effort(0.93, 0.8, 2))
_WARM_UP_SHARE = 0.3  # of the time, for the progress bar
_COPIES = 16  # of a series' draws, while their health is worked out
_ACCURATE_SHARE = 0.95  # of the series, whose draws the integration grid must suit
_FROM_ATTRIBUTES = "There is no data yet, so everything rests on the other series and on any attributes."


def pooled_posterior(
    sampler: Sampler, mode: Mode, design: Design, retries: bool
) -> tuple[Posterior, PopulationDraws]:
    problem = sampler.problem
    population = population_of(problem, design.values).among(problem.usable)
    rows = take(problem.rows, problem.usable)
    rows = rows._replace(precision=rows.precision * ~population.pooled)
    steps = sampler.first_grids(mode).max()
    whitening = sampler.whitening(mode)
    stage = partial(sampler.advance, _WARM_UP_SHARE * len(problem.usable) / schedule.STAGES)
    each_draw = partial(sampler.advance, (1 - _WARM_UP_SHARE) * len(problem.usable) / sampler.draws)
    drawn = None
    for effort in _ATTEMPTS[: None if retries else 1]:
        members = Members(Specialisation.of(sampler.form(steps)), problem.priors, rows, sampler.prior)
        with one_thread():
            pool = Pool(members, population, whitening, sampler.chains, sampler.rng)
            sweeps = schedule.warm_up(pool, drawn, sampler.draws, effort, stage)
            drawn = schedule.draw(pool, sampler.draws, sweeps, each_draw)
        posterior = _assessed(sampler, drawn)
        effects = contrasts(design, problem.data) @ drawn.traits.effects
        table = np.concatenate([effects, drawn.traits.deviations[:, :, None]], axis=2)
        found = health(table[..., population.pooled].reshape(1, *table.shape[:2], -1), np.zeros((1, 1, 1)))
        needed = np.quantile(posterior.steps, _ACCURATE_SHARE, method="higher")
        if needed <= steps and not found.worth_retrying(sampler.chains * sampler.draws).any():
            break
        steps = max(steps, needed)
    assert drawn is not None
    _report(problem, design, population.pooled, found)
    r_hat, ess = np.full((2, *table.shape[2:]), np.nan)
    for whole, figures in zip((r_hat, ess), found):
        whole[:, population.pooled] = figures.reshape(len(whole), -1)
    traits = Traits(*(array.reshape(-1, *array.shape[2:]) for array in drawn.traits))
    return posterior, PopulationDraws(design, traits, r_hat, ess)


def with_newcomers(inference: Inference, whole: Problem) -> Inference:
    """`whole` also accepts series without data. Each of their draws comes from one of the population's."""
    learnt = inference.population
    assert learnt is not None
    assert inference.draws is not None
    pool = population_of(whole, learnt.design.values), learnt.traits
    estimate = inference.estimate
    for row in np.setdiff1d(whole.usable, inference.problem.usable):
        rng = Stream.NEWCOMERS.generator(inference.seed, whole.data.seeds[row])
        values = prior_draws(whole, row, len(learnt.traits.deviations), rng, pool)
        put(inference.draws[:3], row, (values, 0, 0))
        own = (
            np.median(values, axis=0),
            0,
            0,
            0,
            0,
            estimate.steps.max(),
            "weakly_identified",
            _FROM_ATTRIBUTES,
        )
        put(estimate, row, own)
    return replace(inference, problem=whole)


def _assessed(sampler: Sampler, drawn: schedule.Drawn) -> Posterior:
    everyone = np.arange(len(drawn.recorded))
    posterior = None
    for slab in memory.slabs(len(everyone), _COPIES * drawn.recorded[0].size):
        part = sampler.assess(everyone[slab], drawn.recorded[slab], drawn.diverging[slab])
        if posterior is None:
            posterior = jax.tree.map(
                lambda array: np.empty((len(everyone), *array.shape[1:]), array.dtype), part
            )
        put(posterior, slab, part)
    assert posterior is not None
    return posterior


def _report(problem: Problem, design: Design, pooled: np.ndarray, found: Health) -> None:
    parameters = [slot_label(problem, i) for i in np.array(problem.spec.free)[pooled]]
    names = [f"{parameter}'s {term}" for term in (*design.terms, "deviation") for parameter in parameters]
    if text := complaint(found, 0, names):
        warn(f"Sampling of the population is unreliable. {text}")
