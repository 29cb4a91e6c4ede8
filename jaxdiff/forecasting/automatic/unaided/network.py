"""The learnt forecaster: a few small networks that give quantiles of the log's move at every lead.

`training/` makes the weights, and docs/learnt-forecaster.md says what they learnt from.
"""

from functools import cache
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.batch.runner import run
from jaxdiff.errors import JaxdiffError
from jaxdiff.forecasting.automatic.past.features import Inputs
from jaxdiff.forecasting.automatic.past.history import LEADS
from jaxdiff.forecasting.automatic.past.signature import feature_signature
from jaxdiff.models.base import Array

PROBABILITIES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
MEDIAN = len(PROBABILITIES) // 2
WEIGHTS_FILE = "weights.npz"
_ORIGINS_A_CHUNK = 128  # always, so that one program gives the same digits in any batch
Weights = dict[str, Any]
_NORM_GUARD = 1e-6
_SAME_FEATURE = 1e-4


def one_network(weights: Weights, features: Array) -> Array:
    """For one history, each lead's quantiles in turn, in multiples of `Inputs.unit`."""
    hidden = features @ weights["input"] + weights["input_bias"]
    for inward, bias, outward in zip(weights["inward"], weights["inward_bias"], weights["outward"]):
        scaled = hidden * jax.lax.rsqrt(jnp.mean(hidden**2) + _NORM_GUARD)
        hidden = hidden + jax.nn.relu(scaled @ inward + bias) @ outward
    raw = hidden @ weights["output"] + weights["output_bias"]
    # Each quantile is the median plus or minus some positive gaps, so they cannot cross.
    place = np.arange(len(PROBABILITIES)) - MEDIAN
    outwards = np.sign(place) * ((place[:, None] * place > 0) & (np.abs(place[:, None]) <= np.abs(place)))
    outwards[MEDIAN] = 1
    parts = jnp.where(np.tile(place == 0, len(LEADS)), raw, jax.nn.squareplus(raw - 1, 0.5))
    return parts @ np.kron(np.eye(len(LEADS)), outwards).astype(raw.dtype)


def quantile_moves(inputs: Inputs, weights: Weights | None = None) -> np.ndarray:
    """Origins x LEADS x PROBABILITIES: how far the log will move. The shipped weights are the default."""
    weights = weights or shipped_weights()
    networks = {name: array for name, array in weights.items() if name not in ("widening", "signature")}
    found = run(mean_network, None, inputs.features, networks, width=_ORIGINS_A_CHUNK)
    median = found[..., MEDIAN, None]
    # A network is too sure about technologies that it has not seen. Training measures by how much.
    return (median + (found - median) * weights["widening"]) * inputs.unit[..., None]


def mean_network(_: None, networks: Weights, features: Array) -> Array:
    count = len(networks["input"])
    members = [{name: array[i].astype(float) for name, array in networks.items()} for i in range(count)]
    return (
        jnp.stack([one_network(weights, features) for weights in members])
        .mean(axis=0)
        .reshape(len(LEADS), -1)
    )


@cache
def shipped_weights() -> Weights:
    with (resources.files(__package__) / WEIGHTS_FILE).open("rb") as file:
        return checked(dict(np.load(file, allow_pickle=False)))


def checked(weights: Weights) -> Weights:
    """Weights that were trained on other features would give wrong forecasts, and no error."""
    theirs = weights.get("signature", np.zeros(0))
    ours = feature_signature()
    if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=_SAME_FEATURE, atol=_SAME_FEATURE):
        raise JaxdiffError(
            "The forecaster's weights were trained on other features than this code computes. Install "
            "jaxdiff again, or after changing the features run `make weights`."
        )
    return weights
