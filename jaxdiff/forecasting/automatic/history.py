"""What was known at a forecast origin: the recent past on an even grid, and what followed it."""

from typing import NamedTuple

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.data.lookup import interpolate

DEPTH = 48
LEARNT_LEADS = 8


class Histories(NamedTuple):
    """A row for each origin. `values` end at the origin, and are NaN before the first positive value."""

    values: np.ndarray  # origins x DEPTH, all positive
    lift: np.ndarray  # what was added to make them so
    pace: np.ndarray  # the time between values: the usual gap between recent observations
    age: np.ndarray  # values since launch, which may be more than DEPTH


def histories(data: Data, rows: np.ndarray, points: np.ndarray, first: np.ndarray, depth: int) -> Histories:
    """The history of series `rows` up to and including observation `points`."""
    now, launch = data.times[rows, points], data.times[rows, first]
    recent = data.times[rows[:, None], np.maximum(points[:, None] - np.arange(6), first[:, None])]
    gaps = np.sort(np.where(np.diff(recent) < 0, -np.diff(recent), np.inf))
    pace = gaps[np.arange(len(rows)), (np.isfinite(gaps).sum(axis=1) - 1) // 2]
    # Rounded decimal years wander around their step.
    pace = np.where(np.abs(pace / data.steps[rows] - 1) < 0.15, data.steps[rows], pace)
    age = 1 + np.floor((now - launch) / pace + 0.15)

    back = np.arange(depth)[::-1]
    wanted = np.maximum(now[:, None] - pace[:, None] * back, launch[:, None])
    values = np.where(back < age[:, None], interpolate(data, rows, points, wanted), np.nan)
    # Forecasts are made on the log scale, so a series that touches zero is lifted clear of it.
    values = np.maximum(values, 0)
    level = np.nanmean(values, axis=1)
    lift = np.where(
        (values == 0).any(axis=1), 0.05 * np.where(level > 0, level, data.values[rows, -1, first]), 0
    )
    return Histories(values + lift[:, None], lift, pace, age)


def outcomes(data: Data, rows: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of the observations after each origin; NaN past the series' end."""
    later = points[:, None] + np.arange(1, LEARNT_LEADS + 1)
    exists = np.where(later < data.times.shape[1], 1, np.nan)
    later = np.minimum(later, data.times.shape[1] - 1)
    return data.times[rows[:, None], later] * exists, data.values[rows[:, None], -1, later] * exists


def fading_mean(values: np.ndarray, memory: np.ndarray | float) -> np.ndarray:
    """The mean along the last axis, with each value weighing `memory` times the one after it."""
    weights = np.asarray(memory)[..., None] ** np.arange(values.shape[-1])[::-1] * ~np.isnan(values)
    return np.nansum(weights * values, axis=-1) / np.maximum(weights.sum(axis=-1), 1e-300)
