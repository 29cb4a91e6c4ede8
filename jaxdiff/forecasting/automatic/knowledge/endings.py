"""Products whose sales have ended. A panel with many of them says how long the others have left."""

import numpy as np

from jaxdiff.data.container import Data, last_of
from jaxdiff.forecasting.automatic.past.history import LEADS, Histories
from jaxdiff.forecasting.automatic.unaided.network import PROBABILITIES

# A record has ended, and is not merely late, if it stopped this many steps before the panel's last.
_SILENT_STEPS = 4
_LEAST_ENDINGS = 10
# Up to this lead the forecast is of a product that is still on sale, as it is for any single series.
_NEAR_LEAD = 32


def survival(data: Data, now: float) -> np.ndarray | None:
    """The share of products still on sale at each age in steps (Kaplan and Meier), if enough have ended."""
    last = last_of(data.times, data.lengths)
    ended = now - last >= _SILENT_STEPS * data.steps
    if data.kind != "new" or ended.sum() < _LEAST_ENDINGS:
        return None
    ages = np.round((last - data.first_positive_time) / data.steps).astype(int) + 1
    at_risk = np.bincount(ages)[::-1].cumsum()[::-1]
    # One imagined survivor keeps the oldest product's end from being everyone's.
    return np.append(1, np.cumprod(1 - np.bincount(ages, ended) / (at_risk + 1)))


def allowed_for(surviving: np.ndarray, past: Histories, moves: np.ndarray) -> np.ndarray:
    """The far quantiles, with no sales in that share of futures in which the product has ended."""
    now, later = (
        surviving[np.minimum(age, len(surviving) - 1).astype(int)]
        for age in (past.age[:, None], past.age[:, None] + LEADS)
    )
    alive = np.where(LEADS > _NEAR_LEAD, later / now, 1)[..., None]
    among_living = 1 - (1 - PROBABILITIES) / alive
    place = np.interp(among_living, PROBABILITIES, np.arange(len(PROBABILITIES)))
    below = np.minimum(place.astype(int), len(PROBABILITIES) - 2)
    lower, upper = (np.take_along_axis(moves, below + side, axis=-1) for side in (0, 1))
    living = lower + (place - below) * (upper - lower)
    nothing = (np.log(past.offset) - past.logs[:, -1])[:, None, None]
    return np.where(among_living > 0, living, np.minimum(nothing, living))
