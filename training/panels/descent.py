"""Fitting one correcting network to episodes, by pinball loss."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxdiff.batch.programs import OPTIONS
from jaxdiff.forecasting.automatic import panel
from jaxdiff.forecasting.automatic.panel import (
    HEADS,
    KEY_WIDTH,
    LEARNT_LEADS,
    MULTIPLIERS,
    REGRESSORS,
    SHIFTS,
    corrected,
)
from jaxdiff.forecasting.automatic.univariate import PROBABILITIES, Weights
from training.descent import QUANTILE_WEIGHTS
from training.panels.episodes import Episode

_WIDTH = 32
_GATE_WIDTH = 48
_LEARNING_RATE = 4e-3
_WEIGHT_DECAY = 0.1
_OWN_SCALE = 0.4  # errors count mostly against the panel's usual spread, and partly against the series' own
_HARM = 3.0  # an episode that the correction makes worse costs this much more
_SMALL_LOSS = 0.1  # of a usual 0.4
_NEAR_AND_FAR = np.column_stack([LEARNT_LEADS <= 6, LEARNT_LEADS > 6]) / 5.5  # harm is counted for each


def initial_weights(rng: np.random.Generator, traits: int) -> Weights:
    def layer(inputs: int, outputs: int, size: float = 1) -> np.ndarray:
        return size * rng.standard_normal((inputs, outputs)) / np.sqrt(inputs)

    weights = {
        "input": layer(traits + 3, _WIDTH),
        "input_bias": np.zeros(_WIDTH),
        "hidden": layer(_WIDTH, _WIDTH),
        "key": layer(_WIDTH, HEADS * KEY_WIDTH, 0.3),
        "query": layer(_WIDTH, HEADS * KEY_WIDTH, 0.3),
        "distance": 1.5 * rng.standard_normal((HEADS, panel.DISTANCES)) - 0.5,
        "features": layer(_WIDTH, MULTIPLIERS * REGRESSORS, 0.5),
        "features_bias": 0.2 * rng.standard_normal(MULTIPLIERS * REGRESSORS),
        "importance": np.array([-0.3, -0.5, -1.0, 0.5]),
        "log_ridge": np.array(3.5),
        "gate_evidence": layer(2 * SHIFTS + 3 * HEADS, _GATE_WIDTH),
        "gate_origin": layer(_WIDTH, _GATE_WIDTH, 0.3),
        "gate_facts": layer(6, _GATE_WIDTH, 0.5),
        "gate_lead": 0.3 * rng.standard_normal(_GATE_WIDTH),
        "gate_hidden": layer(_GATE_WIDTH, _GATE_WIDTH),
        "gate_output": np.zeros((_GATE_WIDTH, SHIFTS + 2)),
        "gate_bias": np.zeros(SHIFTS + 2),
    }
    return {name: array.astype(np.float32) for name, array in weights.items()}


def losses(weights: Weights, episode: Episode) -> tuple[jax.Array, jax.Array]:
    """Leads x probabilities: with the correction, and without."""
    spread = episode.states.spread
    known = ~jnp.isnan(episode.actual)
    scale = spread**_OWN_SCALE * spread.mean(axis=0, keepdims=True) ** (1 - _OWN_SCALE)
    actual = jnp.maximum(jnp.nan_to_num(episode.actual), episode.floor[:, None])

    def pinball(moves: jax.Array) -> jax.Array:
        miss = actual[..., None] - jnp.clip(moves, episode.floor[:, None, None], episode.top[:, None, None])
        loss = miss * (PROBABILITIES[None, None] - (miss < 0)) * QUANTILE_WEIGHTS[None, None]
        return (loss * (known / scale)[..., None]).mean(axis=0)

    found = panel.corrections(weights, panel.summarised(weights, episode.residuals), episode.states)
    return pinball(corrected(episode.moves, *found)), pinball(episode.moves)


def loss_of(weights: Weights, batch: Episode) -> jax.Array:
    """On the log scale, so that an episode that nothing could foresee does not outweigh the rest."""
    by_lead = (each.mean(axis=-1) for each in jax.vmap(losses, (None, 0))(weights, batch))
    ours, alone = (jnp.log(each @ _NEAR_AND_FAR + _SMALL_LOSS) for each in by_lead)
    return (ours + _HARM * jax.nn.relu(ours - alone)).mean()


def trained(seed: int, next_batch: Callable[[np.random.Generator], Episode], steps: int) -> Weights:
    rng = np.random.default_rng(seed)
    schedule = optax.warmup_cosine_decay_schedule(0, _LEARNING_RATE, steps // 20, steps)
    weights = initial_weights(rng, next_batch(rng).states.traits.shape[-1])
    decays = {name: array.ndim == 2 and name != "distance" for name, array in weights.items()}
    adam = optax.adamw(schedule, weight_decay=_WEIGHT_DECAY, mask=decays)
    optimiser = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(0.5), adam)

    @partial(jax.jit, compiler_options=OPTIONS)
    def step(weights: Weights, state: Any, batch: Episode) -> tuple[Weights, Any]:
        updates, state = optimiser.update(jax.grad(loss_of)(weights, batch), state, weights)
        return optax.apply_updates(weights, updates), state

    state = optimiser.init(weights)
    for _ in range(steps):
        batch = next_batch(rng)  # made while the last step still runs
        weights, state = step(jax.block_until_ready(weights), state, batch)
    return jax.tree.map(np.asarray, weights)
