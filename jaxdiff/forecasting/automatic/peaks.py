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
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic.features import Histories
from jaxdiff.numerics import TINY

# The past is smoothed until its noise is this share of its top, but over no more than a fifth of its length.
_TOLERATED_NOISE = 0.05
_LONGEST_SMOOTHING = 0.2
_POINTS_TO_SHOW_NOISE = 100
_NEARBY = 0.02  # of the history, on either side. A peak is not dated by one freak day
# A first value more than this many times the next gains was not won in one step: the series began earlier.
_MID_LIFE = 3

COEFFICIENTS_FILE = "peak_chance.txt"
_LEAST_SHARE = 0.01  # of the paths, which cannot show that anything is certain
_UNSURE_SHARE = 0.1  # of a past peak's chance, at each end of the times that noise cannot tell from it
_PARTS_OF_A_LIFE = 12  # time is counted in such parts of the history, so that the data's period plays no role
_SOONER = 0.8  # the power of the time to a peak. In the lives learnt from, peaks came before the paths' tops
_SOONEST = 0.3  # a quantile below which the estimate does not go, for when the paths agree


# Where a series' past was highest, allowing for noise and seasons.


class Peak(NamedTuple):
    time: np.ndarray
    earliest: np.ndarray  # of the times that noise cannot tell from it
    latest: np.ndarray
    height: np.ndarray


def past_peak(times: np.ndarray, curve: np.ndarray, period: np.ndarray) -> Peak:
    """`times` and `curve` are series x points, left-aligned. `period` is that of each series' seasons."""
    lengths = np.isfinite(times).sum(axis=1)
    index = np.arange(curve.shape[1])
    high = curve[:, 1:-1] >= np.fmax.reduce(curve, axis=1, keepdims=True) / 3
    bends = np.abs(np.diff(curve, 2))
    noise = np.nansum(bends * high, axis=1) / np.maximum((np.isfinite(bends) & high).sum(axis=1), 1) / 2
    size = np.fmax.reduce(np.abs(curve), axis=1)
    # In a short series most of the bending is the curve's own.
    noise = np.minimum(noise, size * lengths / _POINTS_TO_SHOW_NOISE)
    needed = (noise / (_TOLERATED_NOISE * size + TINY)) ** 2
    span = np.maximum(np.fmin(needed, _LONGEST_SMOOTHING * lengths).astype(int), 1)
    span = np.minimum(np.maximum(span, period), lengths)[:, None]

    sums = np.pad(np.nancumsum(curve, axis=1), ((0, 0), (1, 0)))
    means = (np.take_along_axis(sums, np.minimum(index + span, len(index)), axis=1) - sums[:, :-1]) / span
    smooth = np.where(index + span <= lengths[:, None], means, -np.inf)
    top = smooth.max(axis=1)
    near = smooth >= (top - 2 * noise / np.sqrt(span[:, 0]))[:, None]
    highest = np.where(span[:, 0] > 1, _highest_nearby_mean(curve, lengths), smooth.argmax(axis=1))
    # The earliest and latest windows stand for their outer ends.
    places = [
        highest,
        np.minimum(near.argmax(axis=1), highest),
        np.maximum(len(index) - near[:, ::-1].argmax(axis=1) + span[:, 0] - 2, highest),
    ]
    time, earliest, latest = (
        times[np.arange(len(times)), np.minimum(place, np.maximum(lengths - 1, 0))] for place in places
    )
    return Peak(time, earliest, latest, top)


def _highest_nearby_mean(curve: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The place of the highest mean of a point and its neighbours. A longer mean would blur the date."""
    reach = np.maximum(_NEARBY * lengths, 1).astype(int)[:, None]
    index = np.arange(curve.shape[1])
    sums = np.pad(np.nancumsum(curve, axis=1), ((0, 0), (1, 0)))
    first = np.maximum(index - reach, 0)
    end = np.minimum(index + reach + 1, lengths[:, None])
    totals = np.take_along_axis(sums, end, axis=1) - np.take_along_axis(sums, first, axis=1)
    return np.where(np.isfinite(curve), totals / np.maximum(end - first, 1), -np.inf).argmax(axis=1)


def past_growth_peak(data: Data, period: np.ndarray) -> Peak:
    """Growth is dated by the end of its step.

    The first value counts as growth if the launch was just before.
    """
    values = data.values[:, -1]
    launch = np.where(np.isnan(data.launches), data.times[:, 0] - data.steps, data.launches)
    gaps = np.diff(data.times, prepend=np.minimum(launch, data.times[:, 0] - data.steps)[:, None])
    growth = np.diff(values, prepend=0) / gaps
    following = np.fmax.reduce(growth[:, 1:4], axis=1, initial=-np.inf)
    began_earlier = np.isnan(data.launches) & (growth[:, 0] > _MID_LIFE * following) & (data.lengths > 1)
    growth[began_earlier, 0] = growth[began_earlier, min(1, growth.shape[1] - 1)]
    return past_peak(data.times, growth, period)


class PeakFeatures(NamedTuple):
    """Between each series' highest point so far and those of its paths."""

    past: Peak
    ahead: np.ndarray  # series x draws, in order: the times of the tops that are higher; then infinity
    signs: np.ndarray  # series x what the regression sees
    is_surpassed: np.ndarray  # whether the forecast itself goes higher


def peak_features(
    peak: Peak, past: Histories, times: np.ndarray, futures: np.ndarray, of_growth: bool
) -> PeakFeatures:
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
    return PeakFeatures(peak, np.sort(ahead), by_subject, tops[:, -1] > peak.height)


def chance_passed(peak_signs: PeakFeatures) -> np.ndarray:
    return expit((peak_signs.signs * shipped_coefficients()).sum(axis=1))


def dates(peak_signs: PeakFeatures, passed: np.ndarray, past: Histories) -> np.ndarray:
    """Series x the estimate of the peak's time, and its 95% interval."""
    median, soonest, lo, hi = _quantiles(peak_signs, passed, [0.5, _SOONEST, 0.025, 0.975]).T
    scale = _time_scale(past)
    wait = np.maximum(median - past.time, 0) / scale
    steps = np.round(wait**_SOONER * scale / past.interval)
    estimate = np.where(wait > 1, past.time + past.interval * steps, median)
    return np.column_stack([np.maximum(estimate, soonest), lo, hi])


def _time_scale(past: Histories) -> np.ndarray:
    return past.interval * np.maximum(past.age / _PARTS_OF_A_LIFE, 1)


def _quantiles(peak_signs: PeakFeatures, passed: np.ndarray, probabilities: list[float]) -> np.ndarray:
    """Series x probabilities: the quantiles of the peak's time."""
    peak = peak_signs.past
    wanted = np.array(probabilities)
    within_past = wanted / np.maximum(passed[:, None], TINY)
    behind = np.where(within_past < _UNSURE_SHARE, peak.earliest[:, None], peak.time[:, None])
    behind = np.where(wanted > 1 - _UNSURE_SHARE, peak.latest[:, None], behind)
    within_future = np.maximum(wanted - passed[:, None], 0) / np.maximum(1 - passed[:, None], TINY)
    places = (within_future * np.isfinite(peak_signs.ahead).sum(axis=1, keepdims=True)).astype(int)
    return np.where(within_past <= 1, behind, np.take_along_axis(peak_signs.ahead, places, axis=1))


@cache
def shipped_coefficients() -> np.ndarray:
    return np.array((resources.files(__package__) / COEFFICIENTS_FILE).read_text().split(), float)
