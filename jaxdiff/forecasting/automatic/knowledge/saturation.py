"""How a forecast slows as it nears a cap or a floor.

A limit that the 95% interval does not reach changes nothing. Where the interval would cross it, the
quantiles on that side are compressed until the outermost one lies on the limit. None moves towards it.
"""

import numpy as np

from jaxdiff.numerics import ROUNDING_ERROR

# At 1 a forecast brakes from the start, and at infinity it stops dead. Chosen on the corpus's percentages.
_ABRUPTNESS = 2.0


def between(moves: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """`moves` are origins x leads x quantiles of the change in the log. The limits are origins x leads."""
    return -_below(-_below(moves, highest), -lowest)


def _below(moves: np.ndarray, room: np.ndarray) -> np.ndarray:
    # A little more, so that rounding leaves the outermost quantile on the limit and not just short of it.
    room = np.maximum(room[..., None], 0) + ROUNDING_ERROR
    farthest = np.maximum(moves.max(axis=-1, keepdims=True), ROUNDING_ERROR)
    braking = np.maximum(room**-_ABRUPTNESS - farthest**-_ABRUPTNESS, 0)
    rises = np.maximum(moves, 0)
    return moves / (1 + braking * rises**_ABRUPTNESS) ** (1 / _ABRUPTNESS)
