"""Seasonal patterns, kept only as far as the history's own noise cannot explain them."""

from typing import NamedTuple

import numpy as np

from jaxdiff.data.clock import DAYS
from jaxdiff.numerics import ROUNDING_ERROR, TINY

# Steps in a cycle, by the days in a step: a week for daily data, and otherwise a year.
_PERIODS = {DAYS["day"]: 7, DAYS["week"]: 52, DAYS["month"]: 12, DAYS["quarter"]: 4, DAYS["year"] / 2: 2}
_MEMORY = 0.45  # a cycle; launches and holidays move, so old cycles count for less
_MOST_CYCLES = 8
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

    def effect(self, leads: np.ndarray) -> np.ndarray:
        """What seasons add to the log of a forecast, this many intervals ahead."""
        phase = (np.round(leads).astype(int) - 1) % self.period[:, None]
        if self.gain is None:
            return np.take_along_axis(self.factors, phase, axis=1)
        in_cycle = np.arange(self.factors.shape[1]) < self.period[:, None]
        paces = np.exp(self.factors) / np.exp(self.factors).mean(axis=1, keepdims=True, where=in_cycle)
        ahead = np.take_along_axis(np.cumsum(paces - 1, axis=1), phase, axis=1)
        gain = self.gain[:, None]
        return np.log1p(np.maximum(gain * ahead / (1 + gain * leads), _DEEPEST_DIP))


def periods(days: np.ndarray) -> np.ndarray:
    return np.select([np.abs(days / step - 1) < _SAME_STEP for step in _PERIODS], list(_PERIODS.values()), 1)


def removed(values: np.ndarray, periods: np.ndarray, kind: str) -> tuple[np.ndarray, Pattern]:
    """Positive, right-aligned values without their seasons, and the seasons."""
    cumulative = kind == "cumulative"
    periods = np.where((~np.isnan(values)).sum(axis=1) >= 2 * periods + cumulative, periods, 1)
    values, factors = values.copy(), np.zeros((len(values), max(periods.max(), 1)))
    for period in np.unique(periods[periods > 1]):
        own = periods == period
        seasonal = np.diff(values[own], prepend=np.nan) if cumulative else values[own]
        if cumulative:
            seasonal = np.maximum(
                seasonal, _LEAST_GAIN * np.nanmean(np.abs(seasonal), axis=1, keepdims=True) + TINY
            )
        # Four quarters are too few to show that sales have no seasons, so theirs are only shrunk.
        significance = -np.inf if kind == "new" and period <= 4 else _SIGNIFICANCE[kind]
        factors[own, :period] = log_factors(seasonal[:, -_MOST_CYCLES * period - 1 :], period, significance)
        past = np.exp(factors[own][:, np.arange(-values.shape[1], 0) % period])
        if cumulative:
            later = np.nan_to_num(np.diff(values[own]) / past[:, 1:])[:, ::-1].cumsum(axis=1)[:, ::-1]
            values[own] = np.maximum(values[own, -1:] - np.pad(later, ((0, 0), (0, 1))), values[own] / 2)
        else:
            values[own] /= past
    gain = np.nan_to_num(np.maximum(1 - values[:, -2] / values[:, -1], 0)) if cumulative else None
    return values, Pattern(np.where(factors.any(axis=1), periods, 1), factors, gain)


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
    weights = weights * _MEMORY ** np.arange(excess.shape[1])[::-1, None] * ~np.isnan(excess)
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
