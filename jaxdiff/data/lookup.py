"""Values between observations, for many series at once."""

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.numerics import TINY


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
