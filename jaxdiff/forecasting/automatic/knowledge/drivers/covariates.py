"""One covariate of one series: how it enters, its past, and its assumed future."""

from typing import Any, NamedTuple

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.data.vocabulary import TEMPERATURE, words
from jaxdiff.dynamics.posing.covariates import interpolated, planned, recorded
from jaxdiff.errors import JaxdiffError
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.results.futures.scenario import RECORDED, assumed, own_assumption

_FAR_BELOW = 0.25  # of the lowest price so far, down to which its elasticity is trusted
_LEAST_LOG_RANGE = 0.5  # so that the prior of an elasticity is no wider than about 1.4


class Covariate(NamedTuple):
    """Values are on the scale on which it enters, less the value at which it rests when nothing is given."""

    past: np.ndarray  # at the series' observations
    future: np.ndarray  # at each step of the horizon
    afterwards: float
    unit: float  # about its range; zero if it never changed
    by_ratio: bool
    is_switch: bool  # it is either off or on
    ends: bool  # whether it is a passing event
    is_given: bool  # whether the data or the user say anything of its future
    own_past: np.ndarray  # in its own units
    own_last: float  # at the last step of the horizon


def covariate_of(data: Data, name: str, series: int, assumption: Any, horizon: int) -> Covariate:
    times = data.times[series, : data.lengths[series]]
    when, values = recorded(data, name, series)
    if not len(when) or not len(times):
        return Covariate(0 * times, np.zeros(horizon), 0, 0, False, False, False, False, 0 * times, np.nan)
    if not np.isfinite(values).all():
        raise JaxdiffError(f"The covariate {name!r} needs finite values.")
    past = interpolated(times, when, values)
    is_on = past != 0
    ends = bool(is_on.mean() <= 0.5 and (not is_on[-1] or (is_on[:-1] & ~is_on[1:]).any()))
    resting = 0.0 if ends else past[-1]
    ahead = data.forecast_steps[series] * np.arange(1, horizon + 1)
    assumption = own_assumption(data, name, assumption, series)
    is_recorded = times[-1] + ahead <= when[-1] + ROUNDING_ERROR
    if assumption is None or (isinstance(assumption, str) and assumption == RECORDED):
        assumption = None
        future = np.where(is_recorded | (not ends), planned(times[-1] + ahead, when, values), 0)
    else:
        future = np.broadcast_to(assumed(data, name, assumption, past[-1], ahead), horizon)

    own_past = past
    own_last = float(future[-1])
    is_switch = set(past) <= {0, 1}
    # The zero of a temperature is arbitrary, so its ratios mean nothing.
    by_ratio = bool((past > 0).all() and np.ptp(past) > 0 and not words(name) & TEMPERATURE)
    if by_ratio:
        # A log falls without end towards zero. Below the past, a line with its mean slope there takes over.
        slope = np.ptp(np.log(past)) / np.ptp(past)
        joint = np.maximum(future, past.min() * (1 if name in data.flows else _FAR_BELOW))
        future = np.log(joint / resting) + slope * (future - joint)
        past = np.log(past / resting)
    else:
        future = future - resting
        past = past - resting
    unit = max(np.ptp(past), _LEAST_LOG_RANGE * by_ratio)
    is_given = assumption is not None or bool(is_recorded.any())
    afterwards = 0 if ends else future[-1]
    return Covariate(past, future, afterwards, unit, by_ratio, is_switch, ends, is_given, own_past, own_last)
