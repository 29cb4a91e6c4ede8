"""Whether the peak is past, and when it was or will be.

The paths alone expect too many revivals. So a logistic regression, learnt by `training/peaks.py` from whole
lives, turns their verdict and the look of the past into a chance.
"""

from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from jaxdiff.data.clock import DAYS
from jaxdiff.forecasting.automatic.answers.peaks import Peak
from jaxdiff.forecasting.automatic.past.history import Histories
from jaxdiff.numerics import TINY

COEFFICIENTS_FILE = "peak_chance.txt"
_LEAST_SHARE = 0.01  # of the paths, which cannot show that anything is certain
_UNSURE_SHARE = 0.1  # of a past peak's chance, at each end of the times that noise cannot tell from it
_PARTS_OF_A_LIFE = 12  # time is counted in such parts of the history, so that the data's period plays no role
_SOONER = 0.8  # the power of the time to a peak. In the lives learnt from, peaks came before the paths' tops
_SOONEST = 0.3  # a quantile below which the estimate does not go, for when the paths agree


class Contest(NamedTuple):
    """Between each series' highest point so far and those of its paths."""

    past: Peak
    ahead: np.ndarray  # series x draws, in order: the times of the tops that are higher; then infinity
    signs: np.ndarray  # series x what the regression sees
    is_surpassed: np.ndarray  # whether the forecast itself goes higher


def contest_of(
    peak: Peak, past: Histories, times: np.ndarray, futures: np.ndarray, of_growth: bool
) -> Contest:
    """`futures` are series x draws x times. The last draw is the forecast itself."""
    tops = futures.max(axis=-1)
    is_higher = tops[:, :-1] > peak.height[:, None]
    share = np.clip(1 - is_higher.mean(axis=1), _LEAST_SHARE, 1 - _LEAST_SHARE)
    # If no path is higher, the highest says when a revival would come.
    is_higher[np.arange(len(tops)), tops[:, :-1].argmax(axis=1)] = True
    ahead = np.where(is_higher, np.take_along_axis(times, futures[:, :-1].argmax(axis=-1), axis=1), np.inf)
    since = np.maximum(past.time - peak.time, 0) / _time_scale(past)
    signs = [
        np.ones(len(tops)),
        logit(share),
        np.log1p(since),
        np.arcsinh(past.age * past.days / DAYS["year"]),
        np.clip(futures[:, -1, 0] / (np.abs(peak.height) + TINY), 0, 1),
    ]
    by_subject = np.column_stack([*signs, of_growth * np.column_stack(signs)])
    return Contest(peak, np.sort(ahead), by_subject, tops[:, -1] > peak.height)


def chance_passed(contest: Contest) -> np.ndarray:
    return expit((contest.signs * shipped_coefficients()).sum(axis=1))


def dates(contest: Contest, passed: np.ndarray, past: Histories) -> np.ndarray:
    """Series x the estimate of the peak's time, and its 95% interval."""
    median, soonest, lo, hi = _quantiles(contest, passed, [0.5, _SOONEST, 0.025, 0.975]).T
    scale = _time_scale(past)
    wait = np.maximum(median - past.time, 0) / scale
    steps = np.round(wait**_SOONER * scale / past.interval)
    estimate = np.where(wait > 1, past.time + past.interval * steps, median)
    return np.column_stack([np.maximum(estimate, soonest), lo, hi])


def _time_scale(past: Histories) -> np.ndarray:
    return past.interval * np.maximum(past.age / _PARTS_OF_A_LIFE, 1)


def _quantiles(contest: Contest, passed: np.ndarray, probabilities: list[float]) -> np.ndarray:
    """Series x probabilities: the quantiles of the peak's time."""
    peak = contest.past
    wanted = np.array(probabilities)
    within_past = wanted / np.maximum(passed[:, None], TINY)
    behind = np.where(within_past < _UNSURE_SHARE, peak.earliest[:, None], peak.time[:, None])
    behind = np.where(wanted > 1 - _UNSURE_SHARE, peak.latest[:, None], behind)
    within_future = np.maximum(wanted - passed[:, None], 0) / np.maximum(1 - passed[:, None], TINY)
    places = (within_future * np.isfinite(contest.ahead).sum(axis=1, keepdims=True)).astype(int)
    return np.where(within_past <= 1, behind, np.take_along_axis(contest.ahead, places, axis=1))


@cache
def shipped_coefficients() -> np.ndarray:
    return np.array((resources.files(__package__) / COEFFICIENTS_FILE).read_text().split(), float)
