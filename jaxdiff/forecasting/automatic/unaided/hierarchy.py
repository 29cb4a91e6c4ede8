"""A temporal hierarchy: the near future comes from the data's own period, and the far from longer ones.

The further ahead, the more a forecast leans on that of the next longer period, until it is the same. So days,
weeks, months and quarters of one history end in one answer. Averaging over periods follows Athanasopoulos,
Hyndman, Kourentzes and Petropoulos (2017).
"""

from dataclasses import replace

import numpy as np

from jaxdiff.batch.runner import take
from jaxdiff.forecasting.automatic.answers.distribution import KNOTS, Distribution, added
from jaxdiff.forecasting.automatic.past.history import LEADS, Histories
from jaxdiff.forecasting.automatic.past.periods import FEWEST_PERIODS, Gathered
from jaxdiff.forecasting.automatic.unaided.network import MEDIAN, PROBABILITIES
from jaxdiff.numerics import TINY

# The longer period's weight, by how many of them lie ahead.
_PERIODS_AHEAD = (0.25, 1, 8)
_WEIGHTS = (0.0, 0.4, 1.0)
_ENOUGH_PERIODS = 12  # behind, for that weight to be given in full
_PERIODS_OF_NOISE = 8  # the latest, from which the scatter within a period is read


def with_longer_period(own: Distribution, longer: Distribution, gathering: Gathered) -> Distribution:
    """`longer` has a row for each of the origins that were gathered."""
    places, _, steps = gathering
    trust = np.interp(longer.past.age, (FEWEST_PERIODS - 1, _ENOUGH_PERIODS), (0, 1))
    knots = KNOTS[: max(np.searchsorted(KNOTS, own.life.max()) + 1, len(LEADS))]
    moves = own.moves[:, np.minimum(np.arange(len(knots)), len(LEADS) - 1)]
    weights = trust[:, None] * np.interp(np.log(knots / steps[:, None]), np.log(_PERIODS_AHEAD), _WEIGHTS)
    weights = weights[..., None]
    if own.cumulative:
        moves[places] += weights * (longer.moves_at(knots / steps[:, None]) - moves[places])
        return replace(own, moves=moves)

    past = take(own.past, places)
    periods = (knots - 0.5) / steps[:, None] + 0.5  # a period's mean belongs to its middle
    moves[places] += weights * (_as_own_moves(longer.trend, past, periods) - moves[places])
    within = _scatter(past, steps)[:, None]
    if longer.scatter is not None:
        within = added(within, longer.interpolated(longer.scatter, periods))
    # The own forecast has this scatter in it already, so only the rest of the variance is added.
    middle = within[..., MEDIAN, None]
    scatter = np.zeros(moves.shape)
    scatter[places] = weights * middle + np.sqrt(1 - (1 - weights) ** 2) * (within - middle)
    return replace(own, moves=moves, scatter=scatter)


def _as_own_moves(longer: Distribution, past: Histories, periods: np.ndarray) -> np.ndarray:
    """Origins x periods x PROBABILITIES: the longer period's forecast, as moves from the last single step."""
    moves = longer.moves_at(np.maximum(periods, 1))
    moves -= moves[..., MEDIAN, None] * np.maximum(1 - periods, 0)[..., None]
    theirs = longer.past
    means = np.exp(theirs.logs[:, -1, None, None] + moves) * theirs.pattern.mean[:, None, None]
    means = np.maximum(means - theirs.offset[:, None, None], 0)
    without_seasons = (means + past.offset[:, None, None]) / past.pattern.mean[:, None, None]
    return np.log(without_seasons) - past.logs[:, -1, None, None]


def _scatter(past: Histories, steps: np.ndarray) -> np.ndarray:
    """Origins x PROBABILITIES: the quantiles of the log of a value over the mean of the period around it."""
    depth = past.logs.shape[1]
    values = np.exp(past.logs - past.logs[:, -1:])
    sums = np.pad(np.nancumsum(values, axis=1), ((0, 0), (1, 0)))
    reach = np.round(steps / 2 - 0.1).astype(int)[:, None]
    points = np.arange(depth)
    first = np.isnan(values).sum(axis=1, keepdims=True)
    first = np.maximum(first + reach, depth - _PERIODS_OF_NOISE * steps[:, None])
    counted = (points >= first) & (points + reach < depth)
    after = np.take_along_axis(sums, np.minimum(points + reach + 1, depth), axis=1)
    before = np.take_along_axis(sums, np.maximum(points - reach, 0), axis=1)
    ratios = values * (2 * reach + 1) / np.maximum(after - before, TINY)
    ordered = np.sort(np.log(np.where(counted, ratios, np.inf)))
    place = PROBABILITIES * (counted.sum(axis=1, keepdims=True) - 1)
    below = np.take_along_axis(ordered, np.floor(place).astype(int), axis=1)
    above = np.take_along_axis(ordered, np.ceil(place).astype(int), axis=1)
    return below + place % 1 * (above - below)
