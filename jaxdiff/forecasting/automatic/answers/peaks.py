"""Where a series' past was highest, allowing for noise and seasons."""

from typing import NamedTuple

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.numerics import TINY

# The past is smoothed until its noise is this share of its top, but over no more than a fifth of its length.
_TOLERATED_NOISE = 0.05
_LONGEST_SMOOTHING = 0.2
_POINTS_TO_SHOW_NOISE = 100
_NEARBY = 0.02  # of the history, on either side. A peak is not dated by one freak day
# A first value more than this many times the next gains was not won in one step: the series began earlier.
_MID_LIFE = 3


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
