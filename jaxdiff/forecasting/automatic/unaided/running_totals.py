"""A running total is also forecast by its gains, as if they were sales, and those are added up.

The gains show a slowdown far more clearly than the total does, and they have an end, so they set the ceiling.
"""

import numpy as np

from jaxdiff.forecasting.automatic.past.history import LEADS, Histories, offset_for
from jaxdiff.forecasting.automatic.unaided.blend import Blend

# The gains' weight against the total's own forecast: a third at first, and all from sixteen steps on.
_GAINS_WEIGHT = np.interp(np.log(LEADS), np.log([1, 16]), [1 / 3, 1])
_NO_GAIN = 1e-9  # of the total


def gains_of(past: Histories) -> Histories:
    totals = np.exp(past.logs)
    gains = np.diff(totals, prepend=np.nan)
    # With a single point, all that is known is that it was gained.
    gains[:, -1] = np.where(np.isnan(gains[:, -1]), totals[:, -1], gains[:, -1])
    gains = gains * (gains > _NO_GAIN * totals[:, -1:])
    offset, sparse = offset_for(gains, _NO_GAIN * totals[:, -1])
    return past._replace(logs=np.log(gains + offset[:, None]), offset=offset, sparse=sparse)


def added_up(past: Histories, own: np.ndarray, gains: Histories, of_gains: Blend) -> Blend:
    def total(moves: np.ndarray) -> np.ndarray:
        """From moves of the gains to moves of the total. Between two leads, gains are taken as their mean."""
        ahead = np.maximum(np.exp(gains.logs[:, -1, None, None] + moves) - gains.offset[:, None, None], 0)
        earlier = np.concatenate([ahead[:, :1], ahead[:, :-1]], axis=1)
        steps = np.diff(LEADS, prepend=0)[:, None]
        gained = np.cumsum((steps + 1) / 2 * ahead + (steps - 1) / 2 * earlier, axis=1)
        return np.log1p(gained / np.exp(past.logs[:, -1, None, None]))

    moves = own + _GAINS_WEIGHT[:, None] * (total(of_gains.moves) - own)
    return Blend(total(of_gains.medians), of_gains.weights, moves)
