"""The past as the networks see it: a history on an even grid and a log scale, its seasons, and features of
both.
"""

from typing import NamedTuple

import numpy as np

from jaxdiff.data.clock import DAYS, ROUNDING, Clock
from jaxdiff.data.container import KINDS, Data, interpolate
from jaxdiff.numerics import ROUNDING_ERROR, TINY

_WEEK = 7
_WEEKS = 52
# Steps in a cycle, by the days in a step. Daily data may have a year's cycle on top of the week's.
_PERIODS = {
    DAYS["day"]: _WEEK,
    DAYS["week"]: _WEEKS,
    DAYS["month"]: 12,
    DAYS["quarter"]: 4,
    DAYS["year"] / 2: 2,
}
_MEMORY = 0.45  # a cycle; launches and holidays move, so old cycles count for less
_MOST_CYCLES = 8
# The week's pattern hardly moves, and there are many weeks in which it can stand out.
_WEEKLY_MEMORY = 0.9
_MOST_WEEKS = 26
_WEEKLY_SIGNIFICANCE = 4
# Standard deviations by which a pattern must stand out. Sales usually have seasons, and users seldom do.
_SIGNIFICANCE = {"new": 0.5, "cumulative": 2.5, "active": 2.5}
_SAME_STEP = 0.02
_DEEPEST_DIP = -0.9  # that seasons can put in a running total, as a share
_LEAST_GAIN = 0.01  # of the mean, so that a period without any has a logarithm
_LEAST_NOISE = 1e-12
_NEIGHBOURS = 2
_FREAK = 4  # times the largest earlier change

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

_RECENT = 24  # values that are given one by one
_LIFE_PARTS = 12  # the whole history is also given, as the means of this many equal parts
_MEMORIES = (0.5, 0.75, 0.9)
_MOVEMENT_MEMORY = 0.8
_LARGEST_FEATURE = 10
_LEAST_MOVEMENT = 0.002  # so that a series that has stood still is not certain to stay still
# Moves add up a little more slowly than time passes, and the largest do not go on in proportion.
_MOVE_POWER = 0.8
_LARGEST_MOVE = 3.0
# The shortest interval, in days, of yearly, quarterly and monthly data. Anything shorter counts as weekly.
_FREQUENCY_DAYS = np.array([150, 60, 15])
_USUAL_LOG_AGE = 2.5

_POINTS = 40


# Seasonal patterns, kept only as far as the history's own noise cannot explain them.


class Pattern(NamedTuple):
    """Each origin's seasons. A series without any has a period of one."""

    period: np.ndarray
    factors: np.ndarray  # origins x the longest period: logs for the intervals after the origin
    gain: np.ndarray | None  # for a running total, whose seasons are in its gains: the last over the total

    @property
    def mean(self) -> np.ndarray:
        """The mean factor over a cycle. It is above one, since it is the logs that sum to zero."""
        in_cycle = np.arange(self.factors.shape[1]) < self.period[:, None]
        return np.exp(self.factors).mean(axis=1, where=in_cycle)

    def effect(self, leads: np.ndarray) -> np.ndarray:
        """What seasons add to the log of a forecast, this many intervals ahead."""
        phase = (np.round(leads).astype(int) - 1) % self.period[:, None]
        if self.gain is None:
            return np.take_along_axis(self.factors, phase, axis=1)
        paces = np.exp(self.factors) / self.mean[:, None]
        ahead = np.take_along_axis(np.cumsum(paces - 1, axis=1), phase, axis=1)
        gain = self.gain[:, None]
        return np.log1p(np.maximum(gain * ahead / (1 + gain * leads), _DEEPEST_DIP))


def seasonal_periods(days: np.ndarray) -> np.ndarray:
    return np.select([np.abs(days / step - 1) < _SAME_STEP for step in _PERIODS], list(_PERIODS.values()), 1)


def removed(values: np.ndarray, periods: np.ndarray, kind: str) -> tuple[np.ndarray, Pattern]:
    """Positive, right-aligned values without their seasons, and the seasons."""
    pattern = _pattern_of(values, periods, kind)
    own = pattern.period > 1
    values = values.copy()
    phases = np.arange(-values.shape[1], 0) % pattern.period[own, None]
    past = np.exp(np.take_along_axis(pattern.factors[own], phases, axis=1))
    if kind != "cumulative":
        values[own] /= past
        return values, pattern
    gains = np.nan_to_num(np.diff(values[own]) / past[:, 1:]) * pattern.mean[own, None]
    later = gains[:, ::-1].cumsum(axis=1)[:, ::-1]
    values[own] = np.maximum(values[own, -1:] - np.pad(later, ((0, 0), (0, 1))), values[own] / 2)
    return values, pattern._replace(gain=np.nan_to_num(np.maximum(1 - values[:, -2] / values[:, -1], 0)))


def _pattern_of(values: np.ndarray, periods: np.ndarray, kind: str) -> Pattern:
    if kind == "cumulative":
        gains = np.diff(values, prepend=np.nan)
        typical = np.nansum(np.abs(gains), axis=1) / np.maximum(np.isfinite(gains).sum(axis=1), 1)
        values = np.maximum(gains, _LEAST_GAIN * typical[:, None] + TINY)
    held = (~np.isnan(values)).sum(axis=1)
    periods = np.where(held >= 2 * periods, periods, 1)
    has_years_of_days = (periods == _WEEK) & (held >= 2 * _WEEK * _WEEKS)
    factors = np.zeros((len(values), _WEEK * _WEEKS if has_years_of_days.any() else periods.max()))
    for period in np.unique(periods[periods > 1]):
        own = periods == period
        # Four quarters are too few to show that sales have no seasons, so theirs are only shrunk.
        significance = -np.inf if kind == "new" and period <= 4 else _SIGNIFICANCE[kind]
        significance = _WEEKLY_SIGNIFICANCE if period == _WEEK else significance
        cycles = _MOST_WEEKS if period == _WEEK else _MOST_CYCLES
        factors[own, :period] = log_factors(values[own, -cycles * period - 1 :], period, significance)
    if has_years_of_days.any():
        yearly = _year_by_day(values[has_years_of_days], _SIGNIFICANCE[kind])
        own = np.flatnonzero(has_years_of_days)[yearly.any(axis=1)]
        factors[own] = np.tile(factors[own, :_WEEK], _WEEKS) + yearly[yearly.any(axis=1)]
        periods[own] = _WEEK * _WEEKS
    return Pattern(np.where(factors.any(axis=1), periods, 1), factors, None)


def _year_by_day(values: np.ndarray, significance: float) -> np.ndarray:
    """Rows x the days of 52 weeks: the pattern of the weeks' sums, joined by straight lines."""
    weeks = values[:, values.shape[1] % _WEEK :].reshape(len(values), -1, _WEEK).sum(axis=-1)
    by_day = log_factors(weeks, _WEEKS, significance).repeat(_WEEK, axis=1)
    return np.mean([np.roll(by_day, shift - _WEEK // 2, axis=1) for shift in range(_WEEK)], axis=0)


def log_factors(values: np.ndarray, period: int, significance: float) -> np.ndarray:
    """Rows x period, for the `period` steps that follow the last value. They sum to zero."""
    changes = np.diff(np.log(values), axis=1)
    # A last change far beyond all earlier ones is no season, which would have shown a cycle before.
    largest = np.fmax.reduce(np.abs(changes[:, :-1]), axis=1)
    freak = np.abs(changes[:, -1]) > _FREAK * largest
    changes[freak, -1] = changes[freak, -1 - period] if changes.shape[1] > period else 0
    padding = -changes.shape[1] % period + period
    # A first value has no change, and must not count only where a longer series makes room for it.
    size = np.where(np.isnan(changes), np.nan, values[:, 1:])
    changes = np.pad(changes, ((0, 0), (padding, 0)), constant_values=np.nan)
    size = np.pad(size, ((0, 0), (padding, 0)), constant_values=np.nan)
    excess = (changes - _trend(changes, period)).reshape(len(values), -1, period)

    # A product's first, small years say little about its seasons.
    weights = np.sqrt(np.nan_to_num(size).reshape(excess.shape).mean(axis=2, keepdims=True))
    memory = _WEEKLY_MEMORY if period == _WEEK else _MEMORY
    weights = weights * memory ** np.arange(excess.shape[1])[::-1, None] * ~np.isnan(excess)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), TINY)
    usual = np.nansum(weights * excess, axis=1)

    # Each harmonic is shrunk by the share of its power that the scatter between cycles would give it anyway.
    chance = (weights**2).sum(axis=1).mean(axis=1, keepdims=True)
    scatter = np.fft.rfft(np.sqrt(weights) * np.nan_to_num(excess - usual[:, None]))[..., 1:]
    harmonics = np.fft.rfft(usual)[:, 1:]
    noise = _smoothed((np.abs(scatter) ** 2).sum(axis=1)) * chance / np.maximum(1 - chance, ROUNDING_ERROR)
    strength = np.abs(harmonics) ** 2 / (noise + _LEAST_NOISE)
    clear = strength.mean(axis=1, keepdims=True) > 1 + significance * np.sqrt(2 / (period - 1))
    kept = clear * (1 - 1 / np.maximum(_smoothed(strength), 1))
    factors = np.cumsum(np.fft.irfft(np.pad(kept * harmonics, ((0, 0), (1, 0))), period), axis=1)
    return factors - factors.mean(axis=1, keepdims=True)


def _trend(changes: np.ndarray, period: int) -> np.ndarray:
    """The mean change over the whole cycle around each point, or near the ends over the nearest whole one."""
    sums = np.pad(np.nancumsum(changes, axis=1), ((0, 0), (1, 0)))
    means = (sums[:, period:] - sums[:, :-period]) / period
    earliest = np.isnan(changes).sum(axis=1)
    starts = np.clip(np.arange(changes.shape[1]) - period // 2, earliest[:, None], means.shape[1] - 1)
    return np.take_along_axis(means, starts, axis=1)


def _smoothed(spectrum: np.ndarray) -> np.ndarray:
    """The mean of each harmonic and its two neighbours on either side."""
    padded = np.pad(spectrum, ((0, 0), (_NEIGHBOURS, _NEIGHBOURS)), "symmetric")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1).mean(axis=-1)


# What was known at a forecast origin, on an even grid and a log scale, and what followed it.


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
    pattern: Pattern


class EvenGrid(NamedTuple):
    """A row for each origin. `values` end at the origin, and are NaN before the first positive one."""

    values: np.ndarray
    interval: np.ndarray
    age: np.ndarray


def on_even_grid(data: Data, origins: Origins, window: int | None, depth: int) -> EvenGrid:
    """Nothing after an origin is read, not even its times. `window` keeps only that many observations."""
    series, point = origins
    launch = data.first_positive[series]
    first = np.maximum(launch, point + 1 - (window or data.times.shape[1]))
    now = data.times[series, point]
    interval = _usual_interval(data, origins, first)
    age = 1 + np.floor((now - data.times[series, launch]) / interval + ROUNDING)
    held = 1 + np.floor((now - data.times[series, first]) / interval + ROUNDING)
    back = np.arange(int(min(max(held.max(), 2), depth)))[::-1]
    values = np.maximum(_values_at(data, origins, first, interval, back), 0)
    values[back >= held[:, None]] = np.nan
    return EvenGrid(values, interval, age)


def histories(data: Data, origins: Origins, seasonal: bool = True, window: int | None = None) -> Histories:
    seasonal = seasonal and data.unit is not None
    is_daily = seasonal and bool(np.any(data.steps * DAYS[data.unit or "year"] < DAYS["week"] / 2))
    # A year's seasons show in days only over as many years as they do in weeks.
    values, interval, age = on_even_grid(data, origins, window, _WEEK * DEPTH if is_daily else DEPTH)
    first_value = data.values[origins.series, -1, data.first_positive[origins.series]]
    offset, sparse = offset_for(values[:, -DEPTH:], _LEAST_OFFSET * first_value)
    days = interval * DAYS[data.unit or "year"]
    periods = seasonal_periods(days) if seasonal else np.ones(len(days), int)
    if is_daily:
        values[periods != _WEEK, :-DEPTH] = np.nan
    adjusted, pattern = removed(values + offset[:, None], periods, data.kind)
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
    level = np.minimum(
        exponentially_weighted_mean(values, _LEVEL_MEMORY), _COLLAPSE * np.maximum(values[:, -1], smallest)
    )
    return np.maximum(_LEAST_OFFSET * level, sparse * smallest / 2), sparse


def outcomes(data: Data, origins: Origins, past: Histories, known_by: float = np.inf) -> np.ndarray:
    """Origins x LEADS: how far the log then moved, without seasons; NaN where that is not known."""
    last = (data.times <= known_by).sum(axis=1)[origins.series] - 1
    wanted = past.time[:, None] + past.interval[:, None] * LEADS
    values = np.maximum(interpolate(data, origins.series, np.maximum(last, 1), wanted), 0)
    known = wanted <= (data.times[origins.series, last] + ROUNDING * past.interval)[:, None]
    moves = np.log(values + past.offset[:, None]) - past.logs[:, -1:] - past.pattern.effect(LEADS[None])
    return np.where(known, moves, np.nan)


def exponentially_weighted_mean(values: np.ndarray, memory: float) -> np.ndarray:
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


# A history as the network's inputs. None of them depends on the unit of the values or on the calendar.


class NetworkInputs(NamedTuple):
    features: np.ndarray  # origins x features
    unit: np.ndarray  # origins x LEADS: the size of move that the network's outputs are multiples of


def frequency_of(days: np.ndarray) -> np.ndarray:
    """0 for yearly data, 1 for quarterly, 2 for monthly and 3 for weekly or shorter."""
    return (days[:, None] < _FREQUENCY_DAYS).sum(axis=1)


def inputs_of(past: Histories, kind: str) -> NetworkInputs:
    logs = past.logs - past.logs[:, -1:]
    changes = np.diff(logs)
    gains = np.diff(np.exp(logs))
    movement = exponentially_weighted_mean(np.abs(changes), _MOVEMENT_MEMORY)[:, None] + _LEAST_MOVEMENT
    recent_logs = _last(logs[:, :-1], _RECENT)
    recent_changes = _last(changes, _RECENT)
    life = _life(logs)
    held = (~np.isnan(logs)).sum(axis=1)
    since_top = logs.shape[1] - 1 - np.nanargmax(logs + ROUNDING_ERROR * np.arange(logs.shape[1]), axis=1)

    bends = np.diff(changes)
    # The small factors below only bring each input to about one. Changing any means training again.
    # These are in units of the series' own movement, and may be large.
    relative = [
        recent_changes,
        recent_logs / 4,
        np.diff(life) / 2,
        np.column_stack(
            [exponentially_weighted_mean(each, memory) for each in (changes, gains) for memory in _MEMORIES]
        ),
        np.column_stack(
            [
                exponentially_weighted_mean(np.abs(each), memory)
                for each in (changes, bends)
                for memory in _MEMORIES
            ]
        ),
        np.nanmax(logs, axis=1, keepdims=True) / 4,
    ]
    absolute = [
        np.log(movement) / 2 + 1,
        np.log(past.age) - _USUAL_LOG_AGE,
        4 / held,
        np.log1p(since_top) / 2,
        since_top / held,
        np.log(np.nansum(np.exp(logs), axis=1)) / 2 - 1,
        np.arcsinh(np.nanmax(logs, axis=1)),
        np.arcsinh(life) / 2,
        np.arcsinh(recent_changes[:, -3:] * 3),
        exponentially_weighted_mean(np.sign(np.round(changes, 9)), _MEMORIES[-1]),
        exponentially_weighted_mean(
            np.where(np.isnan(changes), np.nan, np.abs(changes) < ROUNDING_ERROR), _MEMORIES[-1]
        ),
        ~np.isnan(recent_changes[:, :-2:2]),
        past.sparse,
        past.pattern.period > 1,
        np.tile([kind == "new", kind == "cumulative"], (len(logs), 1)),
        frequency_of(past.days)[:, None] == [1, 2, 3],
    ]
    features = np.column_stack([np.arcsinh(np.hstack(relative) / movement), *absolute])
    move = movement * LEADS**_MOVE_POWER
    return NetworkInputs(
        np.clip(np.nan_to_num(features), -_LARGEST_FEATURE, _LARGEST_FEATURE),
        move / (1 + move / _LARGEST_MOVE),
    )


def _last(array: np.ndarray, count: int) -> np.ndarray:
    return np.pad(array[:, -count:], ((0, 0), (max(count - array.shape[1], 0), 0)), constant_values=np.nan)


def _life(logs: np.ndarray) -> np.ndarray:
    """The mean log over each of some equal parts of the history."""
    held = (~np.isnan(logs)).sum(axis=1, keepdims=True)
    depth = logs.shape[1]
    edges = depth - held * np.linspace(1, 0, _LIFE_PARTS + 1)
    whole = np.minimum(edges.astype(int), depth - 1)
    values = np.nan_to_num(logs)
    before = np.take_along_axis(np.cumsum(values, axis=1) - values, whole, axis=1)
    return np.diff(before + (edges - whole) * np.take_along_axis(values, whole, axis=1)) * _LIFE_PARTS / held


# What the features are for a few made-up series. Weights keep a copy, so a change of features shows.


def feature_signature() -> np.ndarray:
    """The series rise, fall, have seasons and touch zero. They are seen young and old."""
    steps = np.arange(1.0, _POINTS + 1)
    life = steps**2 * np.exp(-steps / 9)
    sales = np.stack(
        [life, life * (1.5 + np.sin(steps * np.pi / 6)) + np.cos(steps), np.floor(life / 12 + 0.9)]
    )
    count = len(sales)
    origins = Origins(np.tile(np.arange(count), 2), np.repeat([4, _POINTS - 1], count))
    parts = [LEADS]
    for kind, unit in zip(KINDS, ("year", "month", "week")):
        values = sales.cumsum(axis=1) if kind == "cumulative" else sales
        data = Data(
            names=np.arange(count),
            times=np.tile(steps, (count, 1)),
            values=values[:, None],
            steps=np.ones(count),
            launches=np.full(count, np.nan),
            faults=np.full(count, "", object),
            kind=kind,
            clock=Clock(unit=unit),
        )
        parts += map(np.ravel, inputs_of(histories(data, origins), kind))
    return np.concatenate(parts)
