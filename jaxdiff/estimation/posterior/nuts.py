"""NumPyro's NUTS kernel in one reusable program, run in segments over chains and targets.

The kernel sees whitened coordinates. Between warm-up segments the whitening is learnt again from all of a
target's chains together, which needs far fewer draws than each chain adapting by itself.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdiff.batch.programs import stepwise
from jaxdiff.batch.runner import Take, run
from jaxdiff.models.base import Array

# (static, shared, data, position) -> (log density, what to record). Positions are blocks x size.
Density = Callable[[Any, Any, Any, Array], tuple[Array, Array]]
_SEGMENT = 250
_WARM_UP = (75, 100, 150, 75)


class Whitening(NamedTuple):
    """position = centre + factor @ whitened, block by block."""

    centre: Float[Any, "*targets blocks size"]
    factor: Float[Any, "*targets blocks size size"]


class Targets(NamedTuple):
    density: Density
    static: Hashable
    shared: Any
    data: Any  # a row for each target


class Effort(NamedTuple):
    acceptance: float
    caution: float  # scales the tuned step: a rare wall barely shows in the mean acceptance
    thinning: int


class Chains(NamedTuple):
    recorded: np.ndarray  # targets x chains x draws x ...
    diverging: np.ndarray
    whitening: Whitening  # learnt from the last draws, for another attempt


class _Segment(NamedTuple):
    positions: Any
    recorded: Any
    diverging: Any
    step_size: Any


def run_chains(
    targets: Targets,
    whitening: Whitening,
    rng: np.random.Generator,
    chains: int,
    draws: int,
    effort: Effort,
    width: int,
    advance: Callable[[float], object],
) -> Chains:
    count = len(whitening.centre)
    owner = np.repeat(np.arange(count), chains)
    jitter = rng.uniform(-1, 1, (count * chains, *whitening.centre.shape[1:]))
    position = whitening.centre[owner] + np.einsum("cbij,cbj->cbi", whitening.factor[owner], jitter)
    step_size = np.full(len(owner), 0.3)

    def segment(length: int, thinning: int, adapting: bool) -> _Segment:
        nonlocal position, step_size
        whitened = np.linalg.solve(whitening.factor[owner], (position - whitening.centre[owner])[..., None])[
            ..., 0
        ]
        seeds = rng.integers(2**32, size=(len(owner), 2), dtype=np.uint32)
        rows = Take(targets.data, owner), Take(whitening, owner), whitened, step_size, seeds
        shared = targets.shared, length, thinning, adapting, effort.acceptance
        found = run(_segment, (targets.density, targets.static), rows, shared, width=width)
        position, step_size = found.positions[:, length - 1], found.step_size
        advance(count * length / (sum(_WARM_UP) + draws))
        by_target = [
            array[:, :length].reshape(count, chains, length, *array.shape[2:]) for array in found[:3]
        ]
        return _Segment(*by_target, step_size)  # type: ignore[call-arg]

    for stage, length in enumerate(_WARM_UP, 1):
        warm = segment(length, -(-effort.thinning // 2), True)
        if stage < len(_WARM_UP):
            whitening = _learn(warm.positions[:, :, length // 4 :], whitening)
    # Chains of one target share a step size: a chain that adapted in an easy corner would diverge elsewhere.
    step_size = effort.caution * np.exp(np.log(step_size).reshape(count, chains).mean(axis=1))[owner]
    parts = [
        segment(min(_SEGMENT, draws - done), effort.thinning, False) for done in range(0, draws, _SEGMENT)
    ]
    recorded, diverging = (np.concatenate([part[i] for part in parts], axis=2) for i in (1, 2))
    return Chains(recorded, diverging, _learn(parts[0].positions, whitening))


def _learn(positions: np.ndarray, old: Whitening) -> Whitening:
    """The draws' mean and covariance, shrunk a little towards the whitening that produced them."""
    flat = positions.reshape(len(positions), -1, *positions.shape[3:])
    centred, count, size = flat - flat.mean(axis=1, keepdims=True), flat.shape[1], flat.shape[-1]
    white = np.linalg.solve(old.factor, centred.transpose(0, 2, 3, 1))
    covariance = white @ white.swapaxes(-1, -2) / count
    diagonal = (np.diagonal(covariance, axis1=-1, axis2=-2)[..., None] + 1e-3) * np.eye(size)
    blended = (count * covariance + 2 * size * diagonal) / (count + 2 * size)
    return Whitening(flat.mean(axis=1), old.factor @ np.linalg.cholesky(blended))


@stepwise
def _segment(static: tuple[Density, Any], shared: tuple, row: tuple) -> _Segment:
    from numpyro.infer.hmc import hmc
    from numpyro.infer.hmc_util import dual_averaging

    (density, own), (common, length, thinning, adapting, acceptance) = static, shared
    data, whitening, start, step_size, seed = row

    def locate(whitened: Array) -> Array:
        return whitening.centre + (whitening.factor * whitened.reshape(start.shape)[:, None]).sum(axis=-1)

    @jax.jit  # traced once for the kernel's several uses
    def potential(whitened: Array) -> Array:
        return -density(own, common, data, locate(whitened))[0]

    begin, transition = hmc(potential, algo="NUTS")
    first = jnp.where(jnp.isfinite(potential(start.ravel())), start.ravel(), 0)
    state = begin(
        first, 0, step_size=step_size, adapt_step_size=False, adapt_mass_matrix=False, max_tree_depth=8,
        rng_key=jax.random.wrap_key_data(seed, impl="threefry2x32"),
    )  # fmt: skip
    start_tuning, tune = dual_averaging(gamma=0.1)

    def iterate(i: Array, carry: tuple) -> tuple:
        state, tuning, whitened, diverging = carry
        size = jnp.where(adapting & (i > 0), jnp.exp(tuning[0]), step_size)
        state = transition(state._replace(adapt_state=state.adapt_state._replace(step_size=size)))
        tuning = tune(acceptance - state.accept_prob, tuning)
        return (
            state,
            tuning,
            whitened.at[i // thinning].set(state.z),
            diverging.at[i // thinning].set(state.diverging),
        )

    carry = (
        state,
        start_tuning(jnp.log(2 * step_size)),
        jnp.zeros((_SEGMENT, start.size)),
        jnp.zeros(_SEGMENT, bool),
    )
    _, tuning, whitened, diverging = jax.lax.fori_loop(0, length * thinning, iterate, carry)
    positions = jax.vmap(locate)(whitened)
    recorded = jax.vmap(lambda position: density(own, common, data, position)[1])(positions)
    return _Segment(positions, recorded, diverging, jnp.where(adapting, jnp.exp(tuning[1]), step_size))
