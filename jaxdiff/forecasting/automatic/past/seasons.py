"""Seasonal patterns, kept only as far as the history's own noise cannot explain them."""

from typing import NamedTuple

import numpy as np

from jaxdiff.data.clock import DAYS
from jaxdiff.numerics import ROUNDING_ERROR, TINY

WEEK = 7
_WEEKS = 52
# Steps in a cycle, by the days in a step. Daily data may have a year's cycle on top of the week's.
_PERIODS = {
    DAYS["day"]: WEEK,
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


def periods(days: np.ndarray) -> np.ndarray:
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
    has_years_of_days = (periods == WEEK) & (held >= 2 * WEEK * _WEEKS)
    factors = np.zeros((len(values), WEEK * _WEEKS if has_years_of_days.any() else periods.max()))
    for period in np.unique(periods[periods > 1]):
        own = periods == period
        # Four quarters are too few to show that sales have no seasons, so theirs are only shrunk.
        significance = -np.inf if kind == "new" and period <= 4 else _SIGNIFICANCE[kind]
        significance = _WEEKLY_SIGNIFICANCE if period == WEEK else significance
        cycles = _MOST_WEEKS if period == WEEK else _MOST_CYCLES
        factors[own, :period] = log_factors(values[own, -cycles * period - 1 :], period, significance)
    if has_years_of_days.any():
        yearly = _year_by_day(values[has_years_of_days], _SIGNIFICANCE[kind])
        own = np.flatnonzero(has_years_of_days)[yearly.any(axis=1)]
        factors[own] = np.tile(factors[own, :WEEK], _WEEKS) + yearly[yearly.any(axis=1)]
        periods[own] = WEEK * _WEEKS
    return Pattern(np.where(factors.any(axis=1), periods, 1), factors, None)


def _year_by_day(values: np.ndarray, significance: float) -> np.ndarray:
    """Rows x the days of 52 weeks: the pattern of the weeks' sums, joined by straight lines."""
    weeks = values[:, values.shape[1] % WEEK :].reshape(len(values), -1, WEEK).sum(axis=-1)
    by_day = log_factors(weeks, _WEEKS, significance).repeat(WEEK, axis=1)
    return np.mean([np.roll(by_day, shift - WEEK // 2, axis=1) for shift in range(WEEK)], axis=0)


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
    changes, size = (np.pad(each, ((0, 0), (padding, 0)), constant_values=np.nan) for each in (changes, size))
    excess = (changes - _trend(changes, period)).reshape(len(values), -1, period)

    # A product's first, small years say little about its seasons.
    weights = np.sqrt(np.nan_to_num(size).reshape(excess.shape).mean(axis=2, keepdims=True))
    memory = _WEEKLY_MEMORY if period == WEEK else _MEMORY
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
