"""Fitting one network to examples by pinball loss."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxdiff.batch.programs import OPTIONS
from jaxdiff.forecasting.automatic.features import LEADS
from jaxdiff.forecasting.automatic.univariate import PROBABILITIES, Weights, one_network
from training.examples import Examples

WIDTH = 128
BLOCKS = 3
_BATCH = 512
_LEARNING_RATE = 3e-3
_WEIGHT_DECAY = 0.6
# Far leads are many and their errors large, and they would crowd out the near ones that people ask for most.
_LEAD_WEIGHTS = np.minimum(1, 32 / LEADS) ** 0.4
# The tails' losses are small by nature, so they are scaled up to matter about as much as the median's.
QUANTILE_WEIGHTS = np.array([2, 1.2, 1, 2, 1, 1.2, 2])


def initial_weights(rng: np.random.Generator, inputs: int, width: int) -> Weights:
    outputs = len(LEADS) * len(PROBABILITIES)
    weights = {
        "input": rng.standard_normal((inputs, width)) / np.sqrt(inputs),
        "input_bias": np.zeros(width),
        "inward": rng.standard_normal((BLOCKS, width, width)) / np.sqrt(width),
        "inward_bias": np.zeros((BLOCKS, width)),
        "outward": rng.standard_normal((BLOCKS, width, width)) / np.sqrt(width * BLOCKS),
        "output": np.zeros((width, outputs)),
        "output_bias": np.zeros(outputs),
    }
    return {name: array.astype(np.float32) for name, array in weights.items()}


def pinball_loss(weights: Weights, batch: Examples) -> jax.Array:
    # Leads and quantiles share one long axis, which a CPU handles much faster than two short ones.
    each = np.kron(np.eye(len(LEADS)), np.ones(len(PROBABILITIES))).astype(np.float32)
    unit, moves, weight = (
        array @ each
        for array in (batch.unit, jnp.nan_to_num(batch.moves), batch.weight * _LEAD_WEIGHTS[None])
    )
    miss = moves - jax.vmap(one_network, (None, 0))(weights, batch.features) * unit
    probabilities, importance = (np.tile(row, (1, len(LEADS))) for row in (PROBABILITIES, QUANTILE_WEIGHTS))
    loss = miss * (probabilities - (miss < 0)) * importance
    return (loss * weight).mean()


def trained(
    seed: int, real: Examples, simulated: Examples, simulated_share: float, steps: int, width: int = WIDTH
) -> Weights:
    rng = np.random.default_rng(seed)
    schedule = optax.warmup_cosine_decay_schedule(0, _LEARNING_RATE, steps // 20, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adamw(schedule, weight_decay=_WEIGHT_DECAY))

    @partial(jax.jit, compiler_options=OPTIONS)
    def step(weights: Weights, state: Any, batch: Examples) -> tuple[Weights, Any]:
        updates, state = optimiser.update(jax.grad(pinball_loss)(weights, batch), state, weights)
        return optax.apply_updates(weights, updates), state

    weights = initial_weights(rng, real.features.shape[1], width)
    state = optimiser.init(weights)
    invented = int(simulated_share * _BATCH)
    for _ in range(steps):
        first = rng.integers(len(real.unit), size=_BATCH - invented)
        second = rng.integers(len(simulated.unit), size=invented)
        batch = Examples(*(np.concatenate([a[first], b[second]]) for a, b in zip(real, simulated)))
        weights, state = step(weights, state, batch)
    return jax.tree.map(np.asarray, weights)
