"""Values between observations, for many series at once."""

from dataclasses import replace

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.numerics import TINY

_GAP = 1.5  # steps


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
        filled[row] = [np.interp(every_place, places, each) for each in (times, data.values[row, -1, known])]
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
    (t0, t1), (y0, y1) = ([array[place, after - back] for back in (1, 0)] for array in (times, values))
    part = np.clip((wanted - t0) / (t1 - t0), 0, 1)
    return (1 - part) * y0 + part * y1
