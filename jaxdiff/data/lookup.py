"""Values between observations, for many series at once."""

from dataclasses import replace

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.numerics import TINY

_GAP = 1.5  # steps
_WEEK = 7


def has_gaps(data: Data) -> np.ndarray:
    return (np.diff(data.times) > _GAP * data.steps[:, None]).any(axis=1)


def without_gaps(data: Data) -> Data:
    """Each missing period gets the value on a straight line between its neighbours."""
    filled = {}
    for row in np.flatnonzero(has_gaps(data)):
        known = ~np.isnan(data.values[row, -1])
        times = data.times[row, known]
        periods = np.maximum(np.round(np.diff(times) / data.steps[row]), 1)
        places = np.append(0, periods.cumsum())
        every_place = np.arange(places[-1] + 1)
        wanted = np.interp(every_place, places, times)
        filled[row] = [wanted, interpolate(data, np.array([row]), data.lengths[[row]] - 1, wanted[None])[0]]
    if not filled:
        return data
    extra = max(max(len(times) for times, _ in filled.values()) - data.times.shape[1], 0)
    both = np.pad([data.times, data.values[:, -1]], ((0, 0), (0, 0), (0, extra)), constant_values=np.nan)
    for row, own in filled.items():
        both[:, row] = np.nan
        both[:, row, : len(own[0])] = own
    return replace(data, times=both[0], values=both[1, :, None])


def interpolate(data: Data, rows: np.ndarray, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Each row's value at its `wanted` times, linear between observations no later than its `points`."""
    own, place = np.unique(rows, return_inverse=True)
    times = data.times[own]
    values = data.values[own, -1]
    place = place[:, None]
    # Complex numbers sort by their real part first, so one search serves all series.
    keys = np.arange(len(own))[:, None] + 1j * np.nan_to_num(times, nan=1 / TINY)
    after = np.clip(
        np.searchsorted(keys.ravel(), place + 1j * wanted) - place * times.shape[1], 1, points[:, None]
    )
    before = after - 1
    if data.unit == "day" and data.kind != "cumulative":
        before, after = _on_the_same_weekday(times, place, wanted, before, after, points[:, None])
    (t0, t1), (y0, y1) = ([array[place, end] for end in (before, after)] for array in (times, values))
    part = np.clip((wanted - t0) / (t1 - t0), 0, 1)
    return (1 - part) * y0 + part * y1


def _on_the_same_weekday(
    times: np.ndarray,
    place: np.ndarray,
    wanted: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    last: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours of a missing day, so that a gap between two weekends is not filled with weekends."""
    t0, t1 = times[place, before], times[place, after]
    back = np.nan_to_num((t0 - wanted) % _WEEK).round().astype(int)
    on = np.nan_to_num((wanted - t1) % _WEEK).round().astype(int)
    earlier = np.maximum(before - back, 0)
    later = np.minimum(after + on, last)
    is_missing = (t1 - t0 > _GAP) & (wanted - t0 > 0.5) & (t1 - wanted > 0.5)
    applies = is_missing & (times[place, earlier] == t0 - back) & (times[place, later] == t1 + on)
    return np.where(applies, earlier, before), np.where(applies, later, after)
