"""Warming up and running chains, segment by segment, for many targets at once.

NUTS sees whitened coordinates. Between segments of warm-up the whitening is learnt again from all of a
target's chains together, which needs far fewer draws than each chain adapting by itself.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxdiff.estimation.posterior.chain_state import ChainGroup, learn_whitening, pooled_over_chains
from jaxdiff.estimation.posterior.nuts import SEGMENT, Plan
from jaxdiff.estimation.posterior.targets import Targets, Whitening

_EXPLORING = (75, 100)  # draws in the first stages of warm-up
_SETTLING = 150  # in the next, with jumps to other optima
_TUNING = 75  # in the last, which tunes only the step size
_SCOUTS, _SCOUTS_ACCEPTANCE = 2, 0.8  # the chains that explore another optimum
_VISITS_KEPT = 500
# A whitened normal distribution takes about seven leapfrogs a transition. Many more betray a bent ridge.
_MANY_LEAPFROGS = 20
_SLOW_MIXING = 0.75  # so does this correlation from one draw to the next
_CAREFUL_STEP = 0.5  # of the tuned step, which suits only the easiest part of such a posterior
MOST_JUMPING_DIMENSIONS = 40  # beyond which no mixture is close enough for jumps


class Effort(NamedTuple):
    acceptance: float
    caution: float  # scales the tuned step: a rare wall barely shows in the mean acceptance
    thinning: int


class Sampled(NamedTuple):
    recorded: np.ndarray  # targets x chains x draws x ...
    diverging: np.ndarray
    # For another attempt to start from:
    whitening: Whitening
    visited: np.ndarray  # targets x a few hundred positions


def prepare_chains(targets: Targets, size: int, chains: int) -> None:
    """Start compiling NUTS, which takes longer than everything that comes before it."""
    count = len(jax.tree.leaves(targets.data)[0])
    blank = Whitening(np.zeros((count, 1, size)), np.tile(np.eye(size), (count, 1, 1, 1)))
    group = ChainGroup(targets, blank, np.random.default_rng(0), chains, can_jump=True)
    group.job(Plan(0, 1, False, 0.0)).prepare()


def explore(targets: Targets, whitening: Whitening, rng: np.random.Generator) -> np.ndarray:
    """A few rough draws around each whitening's centre, as targets x draws x blocks x size."""
    group = ChainGroup(targets, whitening, rng, _SCOUTS, can_jump=True)
    group.scatter()
    for length in _EXPLORING:
        _, draws = group.adapt(Plan(length, 1, True, _SCOUTS_ACCEPTANCE))
    return draws


def run_chains(
    targets: Targets,
    whitening: Whitening,
    elsewhere: Sequence[np.ndarray] | None,
    rng: np.random.Generator,
    chains: int,
    draws: int,
    effort: Effort,
    advance: Callable[[float], object],
) -> Sampled:
    """`elsewhere` holds each target's draws from other optima or earlier attempts. None forbids jumps."""
    group = ChainGroup(targets, whitening, rng, chains, can_jump=elsewhere is not None)
    share = len(whitening.centre) / (sum(_EXPLORING) + _SETTLING + _TUNING + draws)
    if elsewhere is None or whitening.centre.shape[-1] > MOST_JUMPING_DIMENSIONS:
        elsewhere = ()
    _warm_up(group, elsewhere, effort, lambda length: advance(share * length))

    parts = []
    for done in range(0, draws, SEGMENT):
        length = min(SEGMENT, draws - done)
        parts.append(group.run(Plan(length, effort.thinning, False, effort.acceptance)))
        advance(share * length)
    positions = pooled_over_chains(np.concatenate([part.positions for part in parts], axis=2))
    _, recorded = targets.at(positions)
    visited = positions[:, np.linspace(0, chains * draws - 1, _VISITS_KEPT).astype(int)]
    return Sampled(
        recorded.reshape(len(recorded), chains, draws, *recorded.shape[2:]),
        np.concatenate([part.diverging for part in parts], axis=2),
        learn_whitening(pooled_over_chains(parts[0].positions), group.whitening),
        visited,
    )


def _warm_up(
    group: ChainGroup, elsewhere: Sequence[np.ndarray], effort: Effort, advance: Callable[[int], object]
) -> None:
    def stage(length: int) -> Plan:
        advance(length)
        return Plan(length, math.ceil(effort.thinning / 2), True, effort.acceptance)

    group.scatter()
    for length in _EXPLORING:
        _, explored = group.adapt(stage(length))
    for target, known in enumerate(elsewhere):
        if len(known):
            group.learn_jumps(target, explored[target], known)
    leapfrogs, settled = group.adapt(stage(_SETTLING))
    is_hard = (leapfrogs > _MANY_LEAPFROGS) | (_autocorrelation(settled) > _SLOW_MIXING)
    caution = np.full(len(settled), effort.caution)
    for target, known in enumerate(elsewhere):
        if len(known) or is_hard[target]:
            group.learn_jumps(target, settled[target], np.concatenate([known, explored[target]]))
            group.rely_on_jumps(target, may_shorten=effort.thinning == 1)
            caution[target] = min(effort.caution, _CAREFUL_STEP)
    group.run(stage(_TUNING))
    group.fix_step_size(caution)


def _autocorrelation(draws: np.ndarray) -> np.ndarray:
    """From one draw to the next, in each target's slowest coordinate."""
    steps = (np.diff(draws, axis=1) ** 2).mean(axis=1)
    return 1 - (steps / np.maximum(2 * draws.var(axis=1), np.finfo(float).tiny)).min(axis=(1, 2))
