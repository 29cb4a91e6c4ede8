"""From a panel's past origins to corrected quantiles."""

from functools import cache
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.batch.runner import run
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic.knowledge.panel import network
from jaxdiff.forecasting.automatic.knowledge.panel.states import (
    LEARNT_LEADS,
    Lessons,
    States,
    chosen_for_lessons,
)
from jaxdiff.forecasting.automatic.past.history import LEADS, Origins
from jaxdiff.forecasting.automatic.unaided.network import (
    MEDIAN,
    PROBABILITIES,
    WEIGHTS_FILE,
    Weights,
    checked,
)
from jaxdiff.models.base import Array
from jaxdiff.numerics import TINY

_ORIGINS_A_CHUNK = 32  # always, so that one program gives the same digits in any batch
_SIDES = (np.arange(len(PROBABILITIES)) > MEDIAN).astype(int)
_SHUFFLING_PRIME = 2_147_483_647
_LOT_RANGE = 10**9  # wide enough for few ties, and too coarse for rounding errors to change a lot


class Correction(NamedTuple):
    summaries: network.Summary  # with a first axis for the networks
    reach: int  # the longest lead at which the panel has shown its errors

    def applied(self, states: States, moves: np.ndarray) -> np.ndarray:
        shared = shipped_weights(), self.summaries
        shift, factors = run(_mean_correction, None, states, shared, width=_ORIGINS_A_CHUNK)
        lead = np.minimum(np.arange(len(LEADS)), len(LEARNT_LEADS) - 1)
        # The lifetime total is made of leads far beyond the panel's experience, and must not rest on it.
        fading = np.minimum(self.reach / LEADS, 1)
        return corrected(moves, shift[:, lead] * fading, factors[:, lead])


def corrected(moves: np.ndarray, shift: np.ndarray, factors: np.ndarray) -> np.ndarray:
    median = moves[..., MEDIAN, None]
    return median + shift[..., None] + (moves - median) * factors[..., _SIDES]


def learnt_from(lessons: list[Lessons]) -> network.Summary:
    """Each network has lessons of its own, so that together they see more of a large panel."""
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *lessons)
    return run(_summarised, None, (shipped_weights(), stacked), width=len(lessons))


def past_origins(data: Data, now: float) -> list[Origins]:
    """For each network, some origins whose next observation had come by `now`."""
    known = (data.times <= now).sum(axis=1)
    points = np.arange(data.times.shape[1])
    series, point = np.nonzero((points >= data.first_positive[:, None] + 2) & (points < known[:, None] - 1))
    found = []
    by_name = np.argsort(data.seeds[series], kind="stable")  # which settles ties, in any order of the rows
    series, point = series[by_name], point[by_name]
    lots = _lots(data)[series, point]
    for _ in shipped_weights()["input"]:
        lots = (lots % _SHUFFLING_PRIME) ** 2 % _SHUFFLING_PRIME
        chosen = chosen_for_lessons(data.times[series, point], lots)
        found.append(Origins(series[chosen], point[chosen]))
    return found


def _lots(data: Data) -> np.ndarray:
    """An arbitrary number for each point, which depends on neither names, units nor later values."""
    sizes = np.abs(np.nan_to_num(data.values[:, -1]))
    shares = sizes / np.maximum(sizes.cumsum(axis=1), TINY)
    return (_LOT_RANGE * shares).astype(np.int64) + _LOT_RANGE


@cache
def shipped_weights() -> Weights:
    with (resources.files(__package__) / WEIGHTS_FILE).open("rb") as file:
        weights = checked(dict(np.load(file, allow_pickle=False)))
    return {name: array.astype(float) for name, array in weights.items() if name != "signature"}


def _summarised(_: None, __: tuple, row: tuple[Weights, Lessons]) -> network.Summary:
    return network.summarised(*row)


def _mean_correction(_: None, shared: tuple[Weights, network.Summary], states: States) -> tuple[Array, Array]:
    as_batch = jax.tree.map(lambda array: array[None], states)
    shifts, factors = jax.vmap(network.corrections, (0, 0, None))(*shared, as_batch)
    return jnp.mean(shifts, axis=(0, 1)), jnp.mean(factors, axis=(0, 1))
