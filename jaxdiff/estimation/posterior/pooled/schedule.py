"""Warming a pool up, and drawing from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiff.batch.runner import take
from jaxdiff.dynamics.priors import Traits
from jaxdiff.estimation.posterior.pooled.guide import Visit, learnt_guide
from jaxdiff.estimation.posterior.pooled.jumping import Jumper
from jaxdiff.estimation.posterior.pooled.sweeps import Pool
from jaxdiff.estimation.posterior.pooled.traits import Proposer
from jaxdiff.estimation.posterior.schedule import MOST_JUMPING_DIMENSIONS, Effort

_LEARNING = (40, 40, 80, 120)  # sweeps, after each of which the guide and the proposals are learnt again
_TUNING = 40  # sweeps that tune only the steps
_PILOT = (30, 120)  # draws, at the least and the most, of a run that shows what mixes slowly
_PILOT_SHARE = 0.12  # of the draws that are wanted
_PILOT_SWEEPS = 4  # a draw
STAGES = len(_LEARNING) + 2

_CARRYING_ACCEPTANCE = 0.3
_LEAST_STRIDE = 0.02
_TUNING_GAIN = 2.0  # of the log of a step, for each unit by which the acceptance is off
_FADING = 0.6  # the power of the sweeps so far by which that gain is divided
_CHOOSING_EVERY = 10  # sweeps, whom to carry
_WORTH_CARRYING = 0.6  # the jolts with it, over those without

_SLOW_MIXING = 0.35  # a series whose pilot draws follow each other this closely also jumps
_CAREFUL_STEP = 0.6  # for a series that diverged in the pilot
_RARE_DIVERGENCE = 0.003
# The sweeps between draws are such that the population's draws follow each other no more closely than this.
_WANTED_CORRELATION = 0.55
_MOST_SWEEPS = 2
_KEPT_POSITIONS = 100  # of each chain


class Drawn(NamedTuple):
    recorded: np.ndarray  # series x chains x draws x (z, dispersion, correlation)
    diverging: np.ndarray
    traits: Traits  # chains x draws x ...
    visited: np.ndarray  # some positions, as draws x chains x series x size
    scores: np.ndarray  # the same, against what the population then implied


def warm_up(
    pool: Pool, earlier: Drawn | None, draws: int, effort: Effort, advance: Callable[[], object]
) -> int:
    """Returns the sweeps that a draw needs. `earlier` is an attempt that failed the checks."""
    for length in _LEARNING:
        visits, traits = _flat(take(_stage(pool, length, effort), np.s_[length // 4 :]))
        pool.guide = learnt_guide(visits, pool.frame(pool.traits))
        pool.proposer = Proposer.fitted_to(traits, pool.population.pooled)
        pool.jolts[:] = 0
        advance()
    _stage(pool, _TUNING, effort)
    if pool.jolts.min(axis=0).sum() > _WORTH_CARRYING * pool.jolts[0].sum():
        pool.proposer = None
    advance()

    pilot = draw(pool, int(np.clip(_PILOT_SHARE * draws, *_PILOT)), _PILOT_SWEEPS, lambda: None)
    if pool.proposer is not None:
        pool.proposer = Proposer.fitted_to(_flat(pilot.traits), pool.population.pooled)
        _stage(pool, _TUNING, effort)
    pool.step_sizes *= effort.caution * np.where(
        pilot.diverging.mean(axis=(1, 2)) > _RARE_DIVERGENCE, _CAREFUL_STEP, 1
    )
    runs = [each for each in (pilot, earlier) if each is not None]
    is_slow = np.max([_autocorrelation(each.scores).max(axis=-1) for each in runs], axis=0) > _SLOW_MIXING
    if is_slow.any() and pool.positions.shape[-1] <= MOST_JUMPING_DIMENSIONS:
        known = _flat(np.concatenate([each.visited for each in runs]))
        pool.jumper = Jumper(
            pool.members, np.flatnonzero(is_slow), visits, known, len(pool.positions), pool.rng
        )
    advance()
    slowest = max(
        _autocorrelation(each[..., pool.population.pooled].swapaxes(0, 1)).max() for each in pilot.traits
    )
    needed = _PILOT_SWEEPS * np.log(_WANTED_CORRELATION) / np.log(np.clip(slowest, 1e-3, 0.99))
    return effort.thinning * int(np.clip(np.ceil(needed), 1, _MOST_SWEEPS))


def draw(pool: Pool, draws: int, sweeps: int, advance: Callable[[], object]) -> Drawn:
    chains, series, size = pool.recorded.shape
    recorded = np.empty((series, chains, draws, size))
    diverging = np.empty((series, chains, draws), bool)
    traits = []
    visited = []
    for place in range(draws):
        for _ in range(sweeps):
            diverging[:, :, place] = pool.sweep().diverging.T
        recorded[:, :, place] = pool.recorded.swapaxes(0, 1)
        traits.append(pool.traits)
        if place % max(draws // _KEPT_POSITIONS, 1) == 0:
            visited.append((pool.positions, pool.frame(pool.traits).scores_of(pool.positions)))
        advance()
    return Drawn(
        recorded,
        diverging,
        jax.tree.map(lambda *each: np.stack(each, axis=1), *traits),
        *map(np.stack, zip(*visited)),
    )


def _stage(pool: Pool, length: int, effort: Effort) -> tuple[Visit, Traits]:
    """Arrays are sweeps x chains x ... The steps are tuned by stochastic approximation."""
    seen = []
    for count in range(1, length + 1):
        sweep = pool.sweep()
        gain = _TUNING_GAIN / count**_FADING
        pool.step_sizes = pool.step_sizes * np.exp(gain * (sweep.acceptance - effort.acceptance))
        if pool.proposer is not None:
            stride = pool.stride * np.exp(gain * (sweep.carried - _CARRYING_ACCEPTANCE))
            pool.stride = float(np.clip(stride, _LEAST_STRIDE, 1))
            if count % _CHOOSING_EVERY == 0:
                pool.is_carried = pool.jolts[1] < pool.jolts[0]
        seen.append((sweep.visit, pool.traits))
    return jax.tree.map(lambda *each: np.stack(each), *seen)


def _flat(tree: Any) -> Any:
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), tree)


def _autocorrelation(draws: np.ndarray) -> np.ndarray:
    """From one draw to the next, for arrays of draws x chains x ..."""
    steps = (np.diff(draws, axis=0) ** 2).mean(axis=(0, 1))
    return 1 - steps / np.maximum(2 * draws.var(axis=(0, 1)), np.finfo(float).tiny)
