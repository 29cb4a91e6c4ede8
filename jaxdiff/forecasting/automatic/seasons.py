"""Seasonal factors, kept only as far as the history's own noise cannot explain them."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxdiff.forecasting.automatic.history import fading_mean

_MEMORY = 0.6  # a year; launches and holidays move, so old seasons count for less


def log_factors(values: np.ndarray, period: int) -> np.ndarray:
    """Rows x period, for the `period` steps that follow the last value. They sum to zero."""
    changes = np.diff(np.log(values), axis=1)
    changes = np.pad(changes, ((0, 0), (-changes.shape[1] % period, 0)), constant_values=np.nan)
    # Any whole year's mean change is free of seasons. Near the ends, the nearest whole year serves.
    yearly = sliding_window_view(changes, period, axis=1).mean(axis=-1)
    earliest = np.minimum(np.isnan(yearly).sum(axis=1), yearly.shape[1] - 1)
    centred = np.clip(np.arange(changes.shape[1]) - period // 2, earliest[:, None], yearly.shape[1] - 1)
    excess = (changes - np.take_along_axis(yearly, centred, axis=1)).reshape(len(values), -1, period)

    weights = _MEMORY ** np.arange(excess.shape[1])[::-1, None] * ~np.isnan(excess)
    # A product's first, small years say little about its seasons.
    size = np.pad(values[:, 1:], ((0, 0), (excess[0].size - values.shape[1] + 1, 0))).reshape(excess.shape)
    weights = weights * np.nan_to_num(size).mean(axis=2, keepdims=True)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    usual = np.nansum(weights * excess, axis=1)
    factors = np.cumsum(usual - usual.mean(axis=1, keepdims=True), axis=1)

    # James-Stein: the pattern's variance, against what the scatter between years alone would give it.
    # Most series have no seasons, so a pattern must first stand out from chance.
    chance = (weights**2).sum(axis=1).mean(axis=1)
    scatter = np.nansum(weights * (excess - usual[:, None]) ** 2, axis=1).mean(axis=1)
    noise = scatter * chance / np.maximum(1 - chance, 1e-9)
    strength = usual.var(axis=1) / np.maximum(noise, 1e-300)
    kept = np.where(strength > 1 + 2 * np.sqrt(2 / (period - 1)), 1 - 1 / np.maximum(strength, 1), 0)
    kept *= (~np.isnan(changes)).sum(axis=1) >= 2 * period - 1
    return kept[:, None] * (factors - factors.mean(axis=1, keepdims=True))


def factors_at(factors: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """The factors `leads` steps after the last value, or before it where they are not positive."""
    phase = (np.round(leads).astype(int) - 1) % factors.shape[1]
    return np.take_along_axis(factors, np.broadcast_to(phase, (len(factors), phase.shape[-1])), axis=1)


def adjusted(values: np.ndarray, period: int, cumulative: bool) -> tuple[np.ndarray, np.ndarray]:
    """The values without seasons, and the log factors. A running total has them in its gains."""
    gains = np.diff(values, axis=1)
    if cumulative:
        factors = log_factors(np.where(gains > 0, gains, np.nan), period)
    else:
        factors = log_factors(values, period)
    past = np.exp(factors_at(factors, 1 - np.arange(values.shape[1], 0, -1)[None]))
    if not cumulative:
        return values / past, factors
    since = np.nancumsum((gains / past[:, 1:])[:, ::-1], axis=1)[:, ::-1]
    total = values[:, -1:] - np.pad(since, ((0, 0), (0, 1)))
    return np.maximum(total, values / 2), factors


def year_on_year(values: np.ndarray, period: int, leads: np.ndarray) -> np.ndarray:
    """The same season's last value, plus the recent yearly change once a year."""
    change = fading_mean(values[:, period:] - values[:, :-period], 0.95 ** (4 / period))[:, None]
    last_year, years = factors_at(values[:, -period:], leads), np.ceil(np.round(leads) / period)
    # Decline is in proportion to what is left, so it never reaches zero.
    shrink = np.minimum(change, 0) / np.nanmean(values[:, -period:], axis=1, keepdims=True)
    return (last_year + years * np.maximum(change, 0)) * np.exp(years * np.maximum(shrink, -2))


def seasonal_effect(factors: np.ndarray, leads: np.ndarray, gain: np.ndarray | None) -> np.ndarray:
    """What seasons add to the log of a forecast. `gain` is a running total's relative gain a step."""
    if gain is None:
        return factors_at(factors, leads)
    relative = np.exp(factors) / np.exp(factors).mean(axis=1, keepdims=True)
    ahead_of_pace = factors_at(np.cumsum(relative - 1, axis=1), leads)
    gain = np.maximum(gain, 0)[:, None]
    return np.log1p(gain * ahead_of_pace / (1 + gain * np.maximum(leads, 1)))
