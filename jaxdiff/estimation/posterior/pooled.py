"""The pooled posterior, by sweeps whose cost grows in step with the number of series.

Given the population, series are independent. So in each sweep:

1. NUTS moves every series, as rows of one batch. Those that mix slowly also jump.
2. The population is drawn given the series. This mixes well where their data are strong.
3. Another population is proposed, and the series are carried along with it as far as their data allow. This
   mixes well where the data are weak or the series alike, and Metropolis' rule keeps it exact. Warm-up finds
   which series are better left where they are, and drops this step if it does not pay.

Steps 2 and 3 interweave two parametrisations, after Yu and Meng (2011). Before a draw is kept, step 2 is
overrelaxed. Afterwards, a series that has mixed too slowly repeats step 1 from every draw that was kept.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiff.batch.memory import one_thread, slabs
from jaxdiff.batch.programs import Specialisation
from jaxdiff.batch.runner import put, take
from jaxdiff.dynamics.priors import Design, Hyperparameters, contrasts, population_of, prior_draws
from jaxdiff.dynamics.problem import Problem
from jaxdiff.errors import warn
from jaxdiff.estimation.posterior.chains import (
    MOST_JUMPING_DIMENSIONS,
    ChainDiagnostics,
    Posterior,
    Sampler,
    SamplerSettings,
    autocorrelation,
    chain_diagnostics,
    complaint,
)
from jaxdiff.estimation.posterior.gibbs import Pool, Proposer
from jaxdiff.estimation.posterior.pooled_series import Jumper, Members, Visit, learnt_guide
from jaxdiff.estimation.search import Mode
from jaxdiff.numerics import Stream
from jaxdiff.results.diagnostics import slot_label
from jaxdiff.results.inference import Inference, PopulationDraws

_LEARNING = (40, 40, 80, 120)  # sweeps, after each of which the guide and the proposals are learnt again
_TUNING = 40  # sweeps that tune only the steps
_PILOT = (30, 60)  # draws, at the least and the most, of a run that shows what mixes slowly
_PILOT_SHARE = 0.06  # of the draws that are wanted
_PILOT_SWEEPS = 4  # a draw
_STAGES = len(_LEARNING) + 2

_CARRYING_ACCEPTANCE = 0.3
_LEAST_STRIDE = 0.02
_TUNING_GAIN = 2.0  # of the log of a step, for each unit by which the acceptance is off
_FADING = 0.6  # the power of the sweeps so far by which that gain is divided
_CHOOSING_EVERY = 10  # sweeps, whom to carry
_WORTH_CARRYING = 0.6  # the jolts with it, over those without
_HOPELESS_CARRYING = 0.85  # the same, at which no better guide would make it pay

_SLOW_MIXING = 0.35  # a series whose pilot draws follow each other this closely also jumps
_CAREFUL_STEP = 0.6  # for a series that has diverged
_RARE_DIVERGENCE = 0.003
# The sweeps between draws are such that the population's draws follow each other no more closely than this.
_WANTED_CORRELATION = 0.55
_MOST_SWEEPS = 2
_KEPT_POSITIONS = 100  # of each chain

_ATTEMPTS = (SamplerSettings(0.9, 1.0, 1), SamplerSettings(0.93, 0.8, 2))
# An R-hat. Chains that agree this well only need to run on, which costs a third of a second attempt.
_NEARLY_MIXED = 1.03
# NUTS transitions from each draw, in each round for the series that still mix too slowly.
_FURTHER_MOVES = (4, 8)
_MOVING_COPIES = 12  # of a position's covariance matrix, while a move is prepared
_WARM_UP_SHARE = 0.3  # of the time, for the progress bar
_ACCURATE_SHARE = 0.95  # of the series, whose draws the integration grid must suit
_FROM_ATTRIBUTES = "There is no data yet, so everything rests on the other series and on any attributes."


# Warming a pool up, and drawing from it.


class Drawn(NamedTuple):
    recorded: np.ndarray  # series x chains x draws x (z, dispersion, correlation)
    positions: np.ndarray  # the same, in the sampler's coordinates
    diverging: np.ndarray
    hyperparameters: Hyperparameters  # chains x draws x ...
    visited: np.ndarray  # some positions, as draws x chains x series x size
    scores: np.ndarray  # the same, against what the population then implied


def warm_up(
    pool: Pool, earlier: Drawn | None, draws: int, settings: SamplerSettings, advance: Callable[[], object]
) -> int:
    """Returns the sweeps that a draw needs. `earlier` is an attempt that failed the checks."""
    may_carry = True
    for length in _LEARNING:
        visits, hyperparameters = _flat(take(_stage(pool, length, settings), np.s_[length // 4 :]))
        pool.guide = learnt_guide(visits, pool.frame(pool.hyperparameters))
        may_carry = may_carry and not _jolts_exceed(pool, _HOPELESS_CARRYING)
        pool.proposer = Proposer.fitted_to(hyperparameters, pool.population.pooled) if may_carry else None
        pool.jolts[:] = 0
        advance()
    _stage(pool, _TUNING, settings)
    if _jolts_exceed(pool, _WORTH_CARRYING):
        pool.proposer = None
    advance()

    pilot = draw(pool, int(np.clip(_PILOT_SHARE * draws, *_PILOT)), _PILOT_SWEEPS, lambda: None)
    if pool.proposer is not None:
        pool.proposer = Proposer.fitted_to(_flat(pilot.hyperparameters), pool.population.pooled)
        _stage(pool, _TUNING, settings)
    pool.step_sizes *= settings.caution * _caution(pilot)
    runs = [each for each in (pilot, earlier) if each is not None]
    is_slow = np.max([autocorrelation(each.scores).max(axis=-1) for each in runs], axis=0) > _SLOW_MIXING
    if is_slow.any() and pool.positions.shape[-1] <= MOST_JUMPING_DIMENSIONS:
        known = _flat(np.concatenate([each.visited for each in runs]))
        pool.jumper = Jumper(
            pool.members, np.flatnonzero(is_slow), visits, known, len(pool.positions), pool.rng
        )
    advance()
    slowest = max(
        autocorrelation(each[..., pool.population.pooled].swapaxes(0, 1)).max()
        for each in pilot.hyperparameters
    )
    needed = _PILOT_SWEEPS * np.log(_WANTED_CORRELATION) / np.log(np.clip(slowest, 1e-3, 0.99))
    return settings.thinning * int(np.clip(np.ceil(needed), 1, _MOST_SWEEPS))


def _caution(drawn: Drawn) -> np.ndarray:
    """What to multiply each series' step size by."""
    return np.where(drawn.diverging.mean(axis=(1, 2)) > _RARE_DIVERGENCE, _CAREFUL_STEP, 1)


def _jolts_exceed(pool: Pool, share: float) -> bool:
    """Whether carrying the series leaves more than this share of the jolts that proposals give them."""
    return bool(pool.jolts.min(axis=0).sum() > share * pool.jolts[0].sum())


def draw(pool: Pool, draws: int, sweeps: int, advance: Callable[[], object]) -> Drawn:
    chains, series, size = pool.recorded.shape
    recorded = np.empty((series, chains, draws, size))
    positions = np.empty((series, chains, draws, pool.positions.shape[-1]))
    diverging = np.empty((series, chains, draws), bool)
    hyperparameters = []
    visited = []
    for place in range(draws):
        # Only once for each draw, since a second overrelaxed step would undo the first.
        for _ in range(sweeps - 1):
            pool.sweep()
        diverging[:, :, place] = pool.sweep(overrelaxed=True).diverging.T
        recorded[:, :, place] = pool.recorded.swapaxes(0, 1)
        positions[:, :, place] = pool.positions.swapaxes(0, 1)
        hyperparameters.append(pool.hyperparameters)
        if place % max(draws // _KEPT_POSITIONS, 1) == 0:
            visited.append((pool.positions, pool.frame(pool.hyperparameters).scores_of(pool.positions)))
        advance()
    return Drawn(
        recorded,
        positions,
        diverging,
        jax.tree.map(lambda *each: np.stack(each, axis=1), *hyperparameters),
        *map(np.stack, zip(*visited)),
    )


def _every_second(first: Drawn, second: Drawn) -> Drawn:
    """Of the draws of two runs in turn, so that they are as many as one run has."""

    def thinned(axis: int, *runs: np.ndarray) -> np.ndarray:
        joined = np.concatenate(runs, axis=axis)
        return joined.take(np.arange(1, joined.shape[axis], 2), axis=axis)

    return second._replace(
        recorded=thinned(2, first.recorded, second.recorded),
        positions=thinned(2, first.positions, second.positions),
        diverging=thinned(2, first.diverging, second.diverging),
        hyperparameters=jax.tree.map(partial(thinned, 1), first.hyperparameters, second.hyperparameters),
    )


def move_further(pool: Pool, drawn: Drawn, series: np.ndarray, moves: int) -> None:
    """Replace each draw of these series by one that lies `moves` further on, given the same population.

    That leaves the posterior as it is, and makes neighbouring draws less alike. It costs far less than
    running every series for longer.
    """
    _, chains, draws, size = drawn.positions.shape
    hyperparameters = _flat(drawn.hyperparameters)
    for slab in slabs(len(series), _MOVING_COPIES * chains * draws * size**2):
        own = series[slab]
        part = pool.at_draws(own, hyperparameters, _flat(np.moveaxis(drawn.positions[own], 0, 2)))
        for _ in range(moves):
            _, diverging, _ = part.move_the_series()
        for whole, moved in (
            (drawn.recorded, part.recorded),
            (drawn.positions, part.positions),
            (drawn.diverging, diverging),
        ):
            whole[own] = moved.swapaxes(0, 1).reshape(whole[own].shape)


def _stage(pool: Pool, length: int, settings: SamplerSettings) -> tuple[Visit, Hyperparameters]:
    """Arrays are sweeps x chains x ... The steps are tuned by stochastic approximation."""
    seen = []
    for count in range(1, length + 1):
        sweep = pool.sweep()
        gain = _TUNING_GAIN / count**_FADING
        pool.step_sizes = pool.step_sizes * np.exp(gain * (sweep.acceptance - settings.acceptance))
        if pool.proposer is not None:
            stride = pool.stride * np.exp(gain * (sweep.carried - _CARRYING_ACCEPTANCE))
            pool.stride = float(np.clip(stride, _LEAST_STRIDE, 1))
            if count % _CHOOSING_EVERY == 0:
                pool.is_carried = pool.jolts[1] < pool.jolts[0]
        seen.append((sweep.visit, pool.hyperparameters))
    return jax.tree.map(lambda *each: np.stack(each), *seen)


def _flat(tree: Any) -> Any:
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), tree)


# From a problem to its pooled draws, with more care if the first ones fail the checks.


def pooled_posterior(
    sampler: Sampler, mode: Mode, design: Design, retries: bool
) -> tuple[Posterior, PopulationDraws]:
    problem = sampler.problem
    population = population_of(problem, design.values).among(problem.usable)
    rows = take(problem.rows, problem.usable)
    rows = rows._replace(precision=rows.precision * ~population.pooled)
    steps = sampler.first_grids(mode).max()
    whitening = sampler.whitening(mode)
    stage = partial(sampler.advance, _WARM_UP_SHARE * len(problem.usable) / _STAGES)
    each_draw = partial(sampler.advance, (1 - _WARM_UP_SHARE) * len(problem.usable) / sampler.draws)
    everyone = np.arange(len(problem.usable))

    def assessed(drawn: Drawn) -> tuple[Posterior, np.ndarray, ChainDiagnostics]:
        """The series' draws, the population's, and the diagnostics of the latter."""
        effects = contrasts(design, problem.data) @ drawn.hyperparameters.effects
        table = np.concatenate([effects, drawn.hyperparameters.deviations[:, :, None]], axis=2)
        watched = table[..., population.pooled].reshape(1, *table.shape[:2], -1)
        posterior = sampler.assess(everyone, drawn.recorded, drawn.diverging)
        return posterior, table, chain_diagnostics(watched, np.zeros((1, 1, 1)))

    drawn = None
    for settings in _ATTEMPTS[: None if retries else 1]:
        members = Members(Specialisation.of(sampler.form(steps)), problem.priors, rows, sampler.prior)
        with one_thread():
            pool = Pool(members, population, whitening, sampler.chains, sampler.rng)
            sweeps = warm_up(pool, drawn, sampler.draws, settings, stage)
            drawn = draw(pool, sampler.draws, sweeps, each_draw)
        posterior, table, found = assessed(drawn)
        needed = np.quantile(posterior.steps, _ACCURATE_SHARE, method="higher")
        if not sampler.needs_retry(found, needed, steps).any():
            break
        if retries and settings is _ATTEMPTS[0] and needed <= steps and found.r_hat.max() < _NEARLY_MIXED:
            with one_thread():
                drawn = _every_second(drawn, draw(pool, sampler.draws, sweeps, each_draw))
            posterior, table, found = assessed(drawn)
            break
        steps = max(steps, needed)
    assert drawn is not None
    for moves in _FURTHER_MOVES if retries else ():
        slow = np.flatnonzero(posterior.diagnostics.worth_retrying(sampler.chains * sampler.draws))
        if len(slow):
            pool.step_sizes[slow] *= _caution(drawn)[slow]
            move_further(pool, drawn, slow, moves)
            put(posterior, slow, sampler.assess(slow, drawn.recorded[slow], drawn.diverging[slow]))
    _report(problem, design, population.pooled, found)
    r_hat, ess = np.full((2, *table.shape[2:]), np.nan)
    for whole, figures in zip((r_hat, ess), found):
        whole[:, population.pooled] = figures.reshape(len(whole), -1)
    hyperparameters = Hyperparameters(
        *(array.reshape(-1, *array.shape[2:]) for array in drawn.hyperparameters)
    )
    return posterior, PopulationDraws(design, hyperparameters, r_hat, ess)


def with_newcomers(inference: Inference, whole: Problem) -> Inference:
    """`whole` also accepts series without data. Each of their draws comes from one of the population's."""
    learnt = inference.population
    assert learnt is not None
    assert inference.draws is not None
    pool = population_of(whole, learnt.design.values), learnt.hyperparameters
    estimate = inference.estimate
    for row in np.setdiff1d(whole.usable, inference.problem.usable):
        rng = Stream.NEWCOMERS.generator(inference.seed, whole.data.seeds[row])
        values = prior_draws(whole, row, len(learnt.hyperparameters.deviations), rng, pool)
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


def _report(problem: Problem, design: Design, pooled: np.ndarray, found: ChainDiagnostics) -> None:
    parameters = [slot_label(problem, i) for i in np.array(problem.spec.free)[pooled]]
    names = [f"{parameter}'s {term}" for term in (*design.terms, "deviation") for parameter in parameters]
    if text := complaint(found, 0, names):
        warn(f"Sampling of the population is unreliable. {text}")
