"""NumPyro's NUTS in one reusable program, which advances a chain by a segment of draws."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxdiff.batch.memory import one_thread
from jaxdiff.batch.programs import stepwise
from jaxdiff.batch.runner import Job, Take, put, take, width_for
from jaxdiff.estimation.posterior.density import Density, Targets, Whitening
from jaxdiff.estimation.posterior.proposals import (
    COMPONENTS,
    Mixture,
    ProposalDistribution,
    Proposals,
    draw_proposals,
    is_accepted,
    learn_proposal,
)
from jaxdiff.models.base import Array

SEGMENT = 250  # draws
_DEEPEST_TREE = 8
# The energy of a point that has not been evaluated. Any real point is then preferred to it.
_UNKNOWN = 1e100
# Twice NumPyro's default, so that the step size swings less within a short stage of warm-up.
_TUNING_DAMPING = 0.1

_FIRST_STEP_SIZE = 0.3
# Where few jumps are refused they cross the posterior, and NUTS need only move locally.
_FEW_REFUSED = 0.35
_SHORT_TREE = 5  # doublings
_NEARLY_ALL_REFUSED = 0.95
_LEAST_VARIANCE = 1e-3  # against the old whitening, for a coordinate in which the chains did not move


class Stage(NamedTuple):
    """What all chains do in a segment."""

    length: int
    thinning: int
    adapting: bool  # whether the step size is tuned towards `acceptance`
    acceptance: float


class Chain(NamedTuple):
    """What one chain needs for a segment."""

    data: PyTree
    whitening: Whitening
    start: Float[Any, "*chains blocks size"]
    step_size: Float[Any, "*chains"]
    depth: Int[Any, "*chains"]  # the most doublings of a trajectory
    seed: Int[Any, "*chains 2"]
    mixture: Mixture | None
    proposals: Proposals | None


class StageDraws(NamedTuple):
    positions: Float[Any, "*chains draws blocks size"]
    diverging: Bool[Any, "*chains draws"]
    step_size: Float[Any, "*chains"]
    leapfrogs: Float[Any, "*chains"]  # the mean for a transition
    acceptance: Float[Any, "*chains"]  # the same
    slope: Float[Any, "*chains size"]  # of the log density at the last draw, in whitened coordinates


class _Point(NamedTuple):
    whitened: Array
    energy: Array
    gradient: Array


class _Progress(NamedTuple):
    point: _Point
    tuning: tuple
    key: Array
    transitions: Array
    segment: StageDraws


@stepwise
def nuts_segment(static: tuple[Density, Hashable], shared: tuple[PyTree, Stage], chain: Chain) -> StageDraws:
    return run_nuts(static, shared, chain, SEGMENT)


def run_nuts(
    static: tuple[Density, Hashable], shared: tuple[PyTree, Stage], chain: Chain, room: int
) -> StageDraws:
    """Advance one chain by `stage.length` draws, in arrays with `room` for as many or more.

    The chain moves in whitened coordinates, where the posterior is about a standard normal and so the mass
    matrix is one. Each turn of the loop draws a momentum, lets NumPyro build a trajectory and pick a point on
    it, and stores that point. After each stored draw the chain may accept a jump that was prepared for it.
    While `stage.adapting`, dual averaging tunes the step size towards the wanted acceptance.
    """
    from numpyro.infer import hmc_util

    density, form = static
    common, stage = shared
    centre, factor = chain.whitening

    def locate(whitened: Array) -> Array:
        return centre + (factor * whitened.reshape(centre.shape)[:, None]).sum(axis=-1)

    def potential(whitened: Array) -> Array:
        return -density(form, common, chain.data, locate(whitened))[0]

    def kinetic(_: Array, momentum: Array) -> Array:
        return (momentum**2).sum() / 2

    _, leapfrog = hmc_util.velocity_verlet(potential, kinetic)
    start_tuning, tune = hmc_util.dual_averaging(gamma=_TUNING_DAMPING)

    def advance(now: _Progress) -> _Progress:
        # A new point is evaluated by a leapfrog of length zero, so that the gradient is compiled only once.
        arriving = now.point.energy >= _UNKNOWN
        key, momentum_key, tree_key = jax.random.split(now.key, 3)
        momentum = jax.random.normal(momentum_key, (centre.size,))
        step_size = jnp.where(stage.adapting & (now.transitions > 0), jnp.exp(now.tuning[0]), chain.step_size)
        tree = hmc_util.build_tree(
            leapfrog,
            kinetic,
            (now.point.whitened, momentum, now.point.energy, now.point.gradient),
            jnp.ones(centre.size),
            jnp.where(arriving, 0, step_size),
            tree_key,
            max_tree_depth=(jnp.where(arriving, 1, chain.depth), _DEEPEST_TREE),
        )
        point = _Point(tree.z_proposal, jnp.minimum(tree.z_proposal_pe, _UNKNOWN / 2), tree.z_proposal_grad)
        draw = now.transitions // stage.thinning
        share = ~arriving / (stage.length * stage.thinning)
        acceptance = tree.sum_accept_probs / tree.num_proposals
        position = locate(point.whitened)
        segment = now.segment._replace(
            positions=now.segment.positions.at[draw].set(position),
            diverging=now.segment.diverging.at[draw].set(tree.diverging),
            leapfrogs=now.segment.leapfrogs + share * tree.num_proposals,
            acceptance=now.segment.acceptance + share * acceptance,
            slope=-point.gradient,
        )
        transitions = now.transitions + ~arriving
        if chain.proposals is not None and chain.mixture is not None:
            proposed = jax.tree.map(lambda array: array[draw], chain.proposals)
            is_due = ~arriving & (transitions % stage.thinning == 0)
            jumps = is_due & is_accepted(proposed, chain.mixture, position.ravel(), -point.energy)
            point = _choose(jumps, _unevaluated(proposed.points), point)
        tuning = tune(stage.acceptance - acceptance, now.tuning)
        return _Progress(point, _choose(arriving, now.tuning, tuning), key, transitions, segment)

    zero = jnp.zeros(())
    empty = StageDraws(
        jnp.zeros((room, *centre.shape)),
        jnp.zeros(room, bool),
        chain.step_size,
        zero,
        zero,
        jnp.zeros(centre.size),
    )
    first = _Progress(
        _unevaluated(chain.start.ravel()),
        start_tuning(jnp.log(2 * chain.step_size)),
        jax.random.wrap_key_data(chain.seed, impl="threefry2x32"),
        jnp.zeros((), int),
        empty,
    )
    last = jax.lax.while_loop(lambda now: now.transitions < stage.length * stage.thinning, advance, first)
    return last.segment._replace(
        step_size=jnp.where(stage.adapting, jnp.exp(last.tuning[1]), chain.step_size)
    )


def _unevaluated(whitened: Array) -> _Point:
    return _Point(whitened, jnp.full((), _UNKNOWN), jnp.zeros_like(whitened))


def _choose(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), chosen, otherwise)


# The state of many chains between segments: where they stand, and what they have learnt.


class ChainGroup:
    """Where the chains of some targets stand. Arrays are targets x chains."""

    def __init__(
        self, targets: Targets, whitening: Whitening, rng: np.random.Generator, chains: int, can_jump: bool
    ) -> None:
        count, _, size = whitening.centre.shape
        self.targets = targets
        self.whitening = whitening
        self.rng = rng
        self.step_size = np.full((count, chains), _FIRST_STEP_SIZE)
        self.depth = np.full(count, _DEEPEST_TREE)
        self.proposal_distributions: dict[int, ProposalDistribution] = {}
        self.mixtures = _placeholders(count, size) if can_jump else None
        self.positions = np.repeat(whitening.centre[:, None], chains, axis=1)

    def scatter(self) -> None:
        """Move the chains apart, except onto points where the model is undefined."""
        jitter = self.rng.uniform(-1, 1, self.positions.shape)
        moved = self.positions + np.einsum("tbij,tcbj->tcbi", self.whitening.factor, jitter)
        is_possible = np.isfinite(self.targets.at(moved)[0])
        self.positions[is_possible] = moved[is_possible]

    def adapt(self, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
        """Run, and learn the whitening again. Returns each target's mean leapfrogs, and its later draws."""
        segment = self.run(stage)
        draws = pooled_over_chains(segment.positions[:, :, stage.length // 4 :])
        self.whitening = learn_whitening(draws, self.whitening)
        return segment.leapfrogs.mean(axis=1), draws

    def learn_jumps(self, target: int, draws: np.ndarray, elsewhere: np.ndarray) -> None:
        own = self.targets.only(np.array([target]))
        with one_thread():
            self.proposal_distributions[target] = learn_proposal(own, draws[:, 0], elsewhere[:, 0], self.rng)
        put(self.mixtures, target, self.proposal_distributions[target].mixture)

    def rely_on_jumps(self, target: int, may_shorten: bool) -> None:
        """As far as they are accepted."""
        mixture, _, refusal = self.proposal_distributions[target]
        if refusal > _NEARLY_ALL_REFUSED:
            del self.proposal_distributions[target]
        elif refusal < _FEW_REFUSED:
            # The spread between optima would only make the steps within each of them tiny.
            precision = np.einsum("k,kli,klj->ij", mixture.weights, mixture.whiteners, mixture.whiteners)
            self.whitening.factor[target, 0] = np.linalg.cholesky(np.linalg.inv(precision))
            self.depth[target] = _SHORT_TREE if may_shorten else _DEEPEST_TREE

    def fix_step_size(self, caution: np.ndarray) -> None:
        """One for a target's chains: a chain that adapted in an easy corner would diverge elsewhere."""
        self.step_size[:] = (caution * np.exp(np.log(self.step_size).mean(axis=1)))[:, None]

    def run(self, stage: Stage) -> StageDraws:
        found = jax.tree.map(
            lambda array: array.reshape(*self.step_size.shape, *array.shape[1:]), self.job(stage).run()
        )
        self.positions = found.positions[:, :, stage.length - 1]
        self.step_size = found.step_size
        return found._replace(
            positions=found.positions[:, :, : stage.length], diverging=found.diverging[:, :, : stage.length]
        )

    def job(self, stage: Stage) -> Job:
        count, chains = self.step_size.shape
        owner = np.repeat(np.arange(count), chains)
        rows = Chain(
            data=Take(self.targets.data, owner),
            whitening=take(self.whitening, owner),
            start=self._whitened(self.positions),
            step_size=self.step_size.ravel(),
            depth=self.depth[owner],
            seed=self.rng.integers(2**32, size=(len(owner), 2), dtype=np.uint32),
            mixture=None if self.mixtures is None else take(self.mixtures, owner),
            proposals=None if self.mixtures is None else self._proposals(stage.length),
        )
        # A CPU runs chains one at a time, so that one program serves any number of them.
        width = 1 if jax.default_backend() == "cpu" else width_for(len(owner), light=False)
        static = self.targets.density, self.targets.static
        return Job(nuts_segment, static, rows, (self.targets.shared, stage), width)

    def _whitened(self, positions: np.ndarray) -> np.ndarray:
        offsets = positions - self.whitening.centre[:, None]
        whitened = np.linalg.solve(self.whitening.factor[:, None], offsets[..., None])
        return whitened.reshape(-1, *positions.shape[2:])

    def _proposals(self, length: int) -> Proposals:
        count, chains, _, size = self.positions.shape
        proposals = Proposals.none(count * chains, SEGMENT, size)
        for target, proposal in self.proposal_distributions.items():
            with one_thread():
                own = draw_proposals(
                    self.targets.only(np.array([target])), proposal, self.rng, chains, length
                )
            centre, factor = (array[target, 0] for array in self.whitening)
            whitened = (own.points - centre) @ np.linalg.inv(factor).T
            put(
                proposals,
                np.s_[target * chains : (target + 1) * chains, :length],
                own._replace(points=whitened),
            )
        return proposals


def _placeholders(count: int, size: int) -> Mixture:
    """For targets that make no jumps, so that one program serves all."""
    shape = count, COMPONENTS
    return Mixture(np.ones(shape), np.zeros((*shape, size)), np.tile(np.eye(size), (*shape, 1, 1)))


def pooled_over_chains(positions: np.ndarray) -> np.ndarray:
    return positions.reshape(len(positions), -1, *positions.shape[3:])


def learn_whitening(flat: np.ndarray, old: Whitening) -> Whitening:
    """The draws' mean and covariance, shrunk a little towards the whitening that produced them."""
    centred = flat - flat.mean(axis=1, keepdims=True)
    count = flat.shape[1]
    size = flat.shape[-1]
    white = np.linalg.solve(old.factor, centred.transpose(0, 2, 3, 1))
    covariance = white @ white.swapaxes(-1, -2) / count
    diagonal = (np.diagonal(covariance, axis1=-1, axis2=-2)[..., None] + _LEAST_VARIANCE) * np.eye(size)
    blended = (count * covariance + 2 * size * diagonal) / (count + 2 * size)
    return Whitening(flat.mean(axis=1), old.factor @ np.linalg.cholesky(blended))
