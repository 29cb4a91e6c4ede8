"""Products whose sales have ended. A panel with many of them says how long the others have left."""

import numpy as np

from jaxdiff.data.container import Data, last_of
from jaxdiff.forecasting.automatic.answers.distribution import Distribution
from jaxdiff.forecasting.automatic.past.history import LEADS
from jaxdiff.forecasting.automatic.unaided.network import PROBABILITIES

# A record has ended, and is not merely late, if it stopped this many steps before the panel's last.
_SILENT_STEPS = 4
_LEAST_ENDINGS = 10
# A record may stop while sales go on. So the forecast is of a product that is still on sale, as it is for a
# single series, until the share of products that lasted as long falls below this.
_FEW_LAST = 0.1


def survival(data: Data, now: float) -> np.ndarray | None:
    """The share of products still on sale at each age in steps (Kaplan and Meier), if enough have ended."""
    last = last_of(data.times, data.lengths)
    ended = now - last >= _SILENT_STEPS * data.steps
    if data.kind != "new" or ended.sum() < _LEAST_ENDINGS:
        return None
    ages = np.round((last - data.first_positive_time) / data.steps).astype(int) + 1
    at_risk = np.bincount(ages)[::-1].cumsum()[::-1]
    # One imagined survivor keeps the oldest product's end from being everyone's. It fades in time too.
    seen = np.append(1, np.cumprod(1 - np.bincount(ages, ended) / (at_risk + 1)))
    return np.append(seen, seen[-1] * len(seen) / (len(seen) + np.arange(LEADS[-1])))


def chance_of_lasting(surviving: np.ndarray, ages: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Origins x leads: of the products that reached each age, the share that lasted so much longer."""
    now, later = (
        surviving[np.minimum(age, len(surviving) - 1).astype(int)]
        for age in (ages[:, None], ages[:, None] + leads)
    )
    return later / now


def allowed_for(surviving: np.ndarray, forecast: Distribution) -> np.ndarray:
    """The quantiles, with no sales in that share of futures in which the product has ended."""
    past = forecast.past
    moves = forecast.moves
    alive = np.minimum(chance_of_lasting(surviving, past.age, forecast.knots) / _FEW_LAST, 1)[..., None]
    among_living = 1 - (1 - PROBABILITIES) / alive
    place = np.interp(among_living, PROBABILITIES, np.arange(len(PROBABILITIES)))
    below = np.minimum(place.astype(int), len(PROBABILITIES) - 2)
    lower, upper = (np.take_along_axis(moves, below + side, axis=-1) for side in (0, 1))
    living = lower + (place - below) * (upper - lower)
    nothing = (np.log(past.offset) - past.logs[:, -1])[:, None, None]
    return np.where(among_living > 0, living, np.minimum(nothing, living))
