"""NumPyro's NUTS in one reusable program, which advances a chain by a segment of draws."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PyTree

from jaxdiff.batch.programs import stepwise
from jaxdiff.estimation.posterior.jumps import Offers, is_accepted
from jaxdiff.estimation.posterior.mixture import Mixture
from jaxdiff.estimation.posterior.targets import Density, Whitening
from jaxdiff.models.base import Array

SEGMENT = 250  # draws
DEEPEST_TREE = 8
# The energy of a point that has not been evaluated. Any real point is then preferred to it.
_UNKNOWN = 1e100
# Twice NumPyro's default, so that the step size swings less within a short stage of warm-up.
_TUNING_DAMPING = 0.1


class Plan(NamedTuple):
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
    offers: Offers | None


class Segment(NamedTuple):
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
    segment: Segment


@stepwise
def nuts_segment(static: tuple[Density, Hashable], shared: tuple[PyTree, Plan], chain: Chain) -> Segment:
    return advanced(static, shared, chain, SEGMENT)


def advanced(
    static: tuple[Density, Hashable], shared: tuple[PyTree, Plan], chain: Chain, room: int
) -> Segment:
    """Advance one chain by `plan.length` draws, in arrays with `room` for as many or more.

    The chain moves in whitened coordinates, where the posterior is about a standard normal and so the mass
    matrix is one. Each turn of the loop draws a momentum, lets NumPyro build a trajectory and pick a point on
    it, and stores that point. After each stored draw the chain may accept a jump that was prepared for it.
    While `plan.adapting`, dual averaging tunes the step size towards the wanted acceptance.
    """
    from numpyro.infer import hmc_util

    density, form = static
    common, plan = shared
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
        step_size = jnp.where(plan.adapting & (now.transitions > 0), jnp.exp(now.tuning[0]), chain.step_size)
        tree = hmc_util.build_tree(
            leapfrog,
            kinetic,
            (now.point.whitened, momentum, now.point.energy, now.point.gradient),
            jnp.ones(centre.size),
            jnp.where(arriving, 0, step_size),
            tree_key,
            max_tree_depth=(jnp.where(arriving, 1, chain.depth), DEEPEST_TREE),
        )
        point = _Point(tree.z_proposal, jnp.minimum(tree.z_proposal_pe, _UNKNOWN / 2), tree.z_proposal_grad)
        draw = now.transitions // plan.thinning
        share = ~arriving / (plan.length * plan.thinning)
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
        if chain.offers is not None and chain.mixture is not None:
            offer = jax.tree.map(lambda array: array[draw], chain.offers)
            is_due = ~arriving & (transitions % plan.thinning == 0)
            jumps = is_due & is_accepted(offer, chain.mixture, position.ravel(), -point.energy)
            point = _choose(jumps, _unevaluated(offer.points), point)
        tuning = tune(plan.acceptance - acceptance, now.tuning)
        return _Progress(point, _choose(arriving, now.tuning, tuning), key, transitions, segment)

    zero = jnp.zeros(())
    empty = Segment(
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
    last = jax.lax.while_loop(lambda now: now.transitions < plan.length * plan.thinning, advance, first)
    return last.segment._replace(step_size=jnp.where(plan.adapting, jnp.exp(last.tuning[1]), chain.step_size))


def _unevaluated(whitened: Array) -> _Point:
    return _Point(whitened, jnp.full((), _UNKNOWN), jnp.zeros_like(whitened))


def _choose(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), chosen, otherwise)
