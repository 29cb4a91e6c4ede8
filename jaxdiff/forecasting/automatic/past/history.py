"""What was known at a forecast origin, on an even grid and a log scale, and what followed it."""

from typing import NamedTuple

import numpy as np

from jaxdiff.data.clock import DAYS, ROUNDING
from jaxdiff.data.container import Data
from jaxdiff.data.lookup import interpolate
from jaxdiff.forecasting.automatic.past import seasons
from jaxdiff.numerics import TINY

DEPTH = 208  # four years of weeks
MOST_STEPS = 30_000  # that anything looks back over: eighty years of days
# Forecasts are made for these many intervals ahead, and interpolated in between.
LEADS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384])
# The log of zero must be finite, so this share of the recent level is added first.
_LEAST_OFFSET = 0.005
_LEVEL_MEMORY = 0.5
_COLLAPSE = 4  # after one, the recent level is at most this many times the last value
_RECENT_GAPS = 5
_RECENT_ZEROS = 24


class Origins(NamedTuple):
    """Where forecasts start from: a series of the data, and its last observation that may be used."""

    series: np.ndarray
    point: np.ndarray


class Histories(NamedTuple):
    """A row for each origin. `logs` end at the origin, and are NaN before the first positive value."""

    logs: np.ndarray  # origins x intervals: log(value + offset), without seasons
    offset: np.ndarray
    sparse: np.ndarray  # whether recent values include zeros, so that the offset is half a count
    time: np.ndarray
    interval: np.ndarray  # the time between values: the usual gap between recent observations
    days: np.ndarray  # the same in days, taking a year where the unit is not known
    age: np.ndarray  # intervals since launch, which may be more than are held
    pattern: seasons.Pattern


class Grid(NamedTuple):
    """A row for each origin. `values` end at the origin, and are NaN before the first positive one."""

    values: np.ndarray
    interval: np.ndarray
    age: np.ndarray


def on_even_grid(data: Data, origins: Origins, window: int | None, depth: int) -> Grid:
    """Nothing after an origin is read, not even its times. `window` keeps only that many observations."""
    series, point = origins
    launch = data.first_positive[series]
    first = np.maximum(launch, point + 1 - (window or data.times.shape[1]))
    now = data.times[series, point]
    interval = _usual_interval(data, origins, first)
    age, held = (
        1 + np.floor((now - data.times[series, each]) / interval + ROUNDING) for each in (launch, first)
    )
    back = np.arange(int(min(max(held.max(), 2), depth)))[::-1]
    values = np.maximum(_values_at(data, origins, first, interval, back), 0)
    values[back >= held[:, None]] = np.nan
    return Grid(values, interval, age)


def histories(data: Data, origins: Origins, seasonal: bool = True, window: int | None = None) -> Histories:
    seasonal = seasonal and data.unit is not None
    is_daily = seasonal and bool(np.any(data.steps * DAYS[data.unit or "year"] < DAYS["week"] / 2))
    # A year's seasons show in days only over as many years as they do in weeks.
    values, interval, age = on_even_grid(data, origins, window, seasons.WEEK * DEPTH if is_daily else DEPTH)
    first_value = data.values[origins.series, -1, data.first_positive[origins.series]]
    offset, sparse = offset_for(values[:, -DEPTH:], _LEAST_OFFSET * first_value)
    days = interval * DAYS[data.unit or "year"]
    periods = seasons.periods(days) if seasonal else np.ones(len(days), int)
    if is_daily:
        values[periods != seasons.WEEK, :-DEPTH] = np.nan
    adjusted, pattern = seasons.removed(values + offset[:, None], periods, data.kind)
    logs = np.log(adjusted[:, -DEPTH:])
    return Histories(logs, offset, sparse, data.times[origins], interval, days, age, pattern)


def offset_for(values: np.ndarray, negligible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What to add before taking logs, and whether recent values include zeros.

    `negligible` serves if all are.
    """
    recent = values[:, -_RECENT_ZEROS:]
    smallest = np.fmin.reduce(np.where(recent > 0, recent, np.nan), axis=1)
    smallest = np.where(smallest > 0, smallest, negligible)
    sparse = (recent == 0).any(axis=1)
    level = np.minimum(fading_mean(values, _LEVEL_MEMORY), _COLLAPSE * np.maximum(values[:, -1], smallest))
    return np.maximum(_LEAST_OFFSET * level, sparse * smallest / 2), sparse


def outcomes(data: Data, origins: Origins, past: Histories, known_by: float = np.inf) -> np.ndarray:
    """Origins x LEADS: how far the log then moved, without seasons; NaN where that is not known."""
    last = (data.times <= known_by).sum(axis=1)[origins.series] - 1
    wanted = past.time[:, None] + past.interval[:, None] * LEADS
    values = np.maximum(interpolate(data, origins.series, np.maximum(last, 1), wanted), 0)
    known = wanted <= (data.times[origins.series, last] + ROUNDING * past.interval)[:, None]
    moves = np.log(values + past.offset[:, None]) - past.logs[:, -1:] - past.pattern.effect(LEADS[None])
    return np.where(known, moves, np.nan)


def fading_mean(values: np.ndarray, memory: float) -> np.ndarray:
    """The mean along the last axis, with each value weighing `memory` times the one after it."""
    weights = memory ** np.arange(values.shape[-1])[::-1] * ~np.isnan(values)
    return (weights * np.nan_to_num(values)).sum(axis=-1) / np.maximum(weights.sum(axis=-1), TINY)


def _usual_interval(data: Data, origins: Origins, first: np.ndarray) -> np.ndarray:
    series, point = origins
    recent_points = np.maximum(point[:, None] - np.arange(_RECENT_GAPS + 1), first[:, None])
    recent = data.times[series[:, None], recent_points]
    gaps = np.sort(np.where(np.diff(recent) < 0, -np.diff(recent), np.inf))
    count = np.isfinite(gaps).sum(axis=1)
    median = gaps[np.arange(len(series)), np.maximum(count - 1, 0) // 2]
    # Rounded decimal years wander around their step, which their mean recovers.
    mean = (recent[:, 0] - recent[:, -1]) / np.maximum(count, 1)
    return np.where(
        count == 0, data.steps[series], np.where(np.abs(mean / median - 1) < ROUNDING, mean, median)
    )


def _values_at(
    data: Data, origins: Origins, first: np.ndarray, interval: np.ndarray, back: np.ndarray
) -> np.ndarray:
    """The values `back` intervals before each origin. Only series with gaps need interpolating."""
    series, point = origins
    places = series[:, None], np.maximum(point[:, None] - back, first[:, None])
    values = data.values[:, -1][places]
    times = data.times[places]
    wanted = np.maximum(times[:, -1:] - interval[:, None] * back, data.times[series, first][:, None])
    uneven = (np.abs(times - wanted) > ROUNDING * interval[:, None]).any(axis=1)
    if uneven.any():
        values[uneven] = interpolate(data, series[uneven], point[uneven], wanted[uneven])
    return values
