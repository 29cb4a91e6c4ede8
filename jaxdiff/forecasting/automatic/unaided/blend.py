"""The network's median, hedged with naive rules.

On technologies that it had not seen, the network did better when a smooth series leant on its own damped
trend, and a rough one on its last value. The weights were chosen on those technologies.
"""

from typing import NamedTuple

import numpy as np

from jaxdiff.forecasting.automatic.past.history import LEADS, Histories, fading_mean
from jaxdiff.forecasting.automatic.unaided.network import MEDIAN
from jaxdiff.numerics import ROUNDING_ERROR

MEMBERS = ("learnt network", "damped trend", "last value", "year on year")
_TREND_WEIGHT = 0.5
_LAST_VALUE_WEIGHT = 0.2
_YEAR_ON_YEAR_WEIGHT = 0.5  # where there are seasons, which may shift from one year to the next
_YEARLY_MEMORY = 0.4
_TREND_MEMORY = 0.3
_GROWTH_DAMPING = 0.9
_DECLINE_DAMPING = 0.97
_SMOOTHNESS_MEMORY = 0.85
_ROUGHEST = 1.5  # the mean bend over the mean change; a random walk has 1.4
# A naive rule knows nothing of life cycles, so its pull is bounded, and fades beyond this lead.
_LARGEST_PULL = 0.5
_FARTHEST_LEAD = 48


class Blend(NamedTuple):
    medians: np.ndarray  # origins x LEADS x MEMBERS
    weights: np.ndarray  # origins x MEMBERS
    moves: np.ndarray  # origins x LEADS x PROBABILITIES


def blended(past: Histories, learnt: np.ndarray) -> Blend:
    changes = np.diff(past.logs)
    bend, change = (fading_mean(np.abs(each), _SMOOTHNESS_MEMORY) for each in (np.diff(changes), changes))
    smoothness = np.clip(1 - bend / (_ROUGHEST * change + ROUNDING_ERROR), 0, 1) * (past.age > 2)
    naive = np.column_stack([_TREND_WEIGHT * smoothness, _LAST_VALUE_WEIGHT * (1 - smoothness)])
    seasonal = _YEAR_ON_YEAR_WEIGHT * np.isin(past.pattern.period, (2, 4, 12))[:, None]
    naive = np.hstack([naive * (1 - seasonal), seasonal])
    weights = np.column_stack([1 - naive.sum(axis=1), naive])

    network = learnt[..., MEDIAN]
    medians = np.dstack([network, damped_trend(past), 0 * network, _year_on_year(past)])
    pull = np.clip((medians * weights[:, None]).sum(axis=-1) - network, -_LARGEST_PULL, _LARGEST_PULL)
    return Blend(medians, weights, learnt + (pull * np.minimum(_FARTHEST_LEAD / LEADS, 1))[..., None])


def damped_trend(past: Histories) -> np.ndarray:
    """Growth goes on by amounts, and decline in proportion to what is left, so it never reaches zero."""
    relative = past.logs - past.logs[:, -1:]
    gain, change = (
        fading_mean(np.diff(each), _TREND_MEMORY)[:, None] for each in (np.exp(relative), relative)
    )
    rising, falling = (each * (1 - each**LEADS) / (1 - each) for each in (_GROWTH_DAMPING, _DECLINE_DAMPING))
    return np.where(gain > 0, np.log1p(np.abs(gain) * rising), np.minimum(change, 0) * falling)


def _year_on_year(past: Histories) -> np.ndarray:
    """The same season's last value, plus the recent yearly change, damped, once a year."""
    found = np.zeros((len(past.logs), len(LEADS)))
    for period in np.unique(past.pattern.period[past.pattern.period > 1]):
        own = past.pattern.period == period
        years = -(-LEADS // period)
        values = np.exp(past.logs[own] - past.logs[own, -1:])
        yearly_changes = values[:, period:] - values[:, :-period]
        recent = fading_mean(yearly_changes, _YEARLY_MEMORY ** (1 / period))
        change = recent[:, None] * (1 - _GROWTH_DAMPING**years) / (1 - _GROWTH_DAMPING)
        last_year = values[:, LEADS - period * years - 1]
        level = values[:, -period:].mean(axis=1, keepdims=True)
        found[own] = np.log(last_year + np.maximum(change, 0)) + np.minimum(change, 0) / level
    return found
