"""Where each series stands: growing, slowing, steady or declining. Spans are in calendar time."""

import numpy as np

from jaxdiff.data.clock import DAYS
from jaxdiff.forecasting.automatic.answers.life_cycle import LifeCycle
from jaxdiff.forecasting.automatic.past.history import MOST_STEPS, Histories, Origins, on_even_grid
from jaxdiff.numerics import TINY

# A forecast's heading is taken over half of the series' age, within these bounds.
_FEWEST_STEPS = 4
_MOST_YEARS = 1
# Experience expects any plateau to sag a little, and that is no decline yet.
_LEAST_RISE = 0.005
_LEAST_FALL = 0.02
# A steady series has had about the same mean in each quarter of twice that span, and is forecast to keep it.
_PARTS = 4
_STEADY_WITHIN = {"active": 0.03, "new": 0.12, "cumulative": 0.12}  # a running total is judged by its gains
_NOISE_ALLOWED = 3  # standard errors of such a mean
_NEVER_STEADY_BEYOND = 0.25


def heading(life: LifeCycle, median: np.ndarray) -> np.ndarray:
    """1 if the forecast rises, -1 if it falls, and 0 if it is flat. `median` is at the life cycle's leads."""
    first, later = _over_the_span(life, median)
    return 1 * (later > (1 + _LEAST_RISE) * first) - (later < (1 - _LEAST_FALL) * first)


def is_steady(life: LifeCycle, median: np.ndarray) -> np.ndarray:
    past = life.forecast.past
    ends = Origins(np.arange(len(life.data)), life.data.lengths - 1)
    values = on_even_grid(life.data, ends, None, MOST_STEPS).values
    if life.forecast.cumulative:
        median = np.diff(median, prepend=values[:, -1:]) / np.diff(life.leads, prepend=0)
        values = np.diff(values)
    phases = np.arange(-values.shape[1], 0) % past.pattern.period[:, None]
    values = np.nan_to_num(values / np.exp(np.take_along_axis(past.pattern.factors, phases, axis=1)))

    length = np.floor(2 * _span(past) / _PARTS)[:, None]
    part = np.arange(values.shape[1])[::-1] // length
    means = np.stack([(values * (part == each)).sum(axis=1) for each in range(_PARTS)]) / length[:, 0]
    level = means.mean(axis=0) + TINY
    jumps = np.abs(np.diff(values)) * (part[:, :-1] < _PARTS)
    noise = jumps.sum(axis=1) / (_PARTS * length[:, 0]) / level
    within = _STEADY_WITHIN[life.data.kind]
    allowed = np.minimum(within + _NOISE_ALLOWED * noise / np.sqrt(length[:, 0]), _NEVER_STEADY_BEYOND)
    has_been_steady = np.ptp(means, axis=0) < allowed * level
    first, later = _over_the_span(life, median)
    last_span = means[: _PARTS // 2].mean(axis=0)
    return has_been_steady & (np.ptp([last_span, first, later], axis=0) < within * level)


def _over_the_span(life: LifeCycle, median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The forecast early in the span, once the last values' noise has faded, and at its end."""
    rows = np.arange(len(median))
    span = _span(life.forecast.past)[:, None]
    first, later = (np.abs(np.log(life.leads / lead)).argmin(axis=1) for lead in (span / _FEWEST_STEPS, span))
    return median[rows, first], median[rows, later]


def _span(past: Histories) -> np.ndarray:
    return np.maximum(np.minimum(past.age / 2, _MOST_YEARS * DAYS["year"] / past.days), _FEWEST_STEPS)
