"""What a panel's own past says about the forecast's errors: where it is biased, and how wide it should be.

The network knows no absolute level. The panel does, so it can learn, for instance, that growth slows near
100. The numbers here were chosen on technologies that were left out of training.
"""

from typing import NamedTuple

import numpy as np

from jaxdiff.batch import blas
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic.past.history import LEADS, Histories, Origins, fading_mean
from jaxdiff.forecasting.automatic.unaided.blend import damped_trend
from jaxdiff.forecasting.automatic.unaided.network import MEDIAN
from jaxdiff.numerics import ROUNDING_ERROR

_LEADS = LEADS[LEADS <= 48]  # beyond these, the last correction holds
_MOST_ORIGINS = 2500
_KNOTS = {"level": 5, "growth": 3, "age": 2}
_RIDGE = 20.0
_REWEIGHTINGS = 3  # of least squares, which turn it into a median regression
_HALF_TRUSTED = 5  # the number of other series at which half the correction is applied
# Markets change, so the latest errors count most. A slowly fading share keeps the older ones in play.
_MEMORY = 0.5
_LONG_MEMORY = 0.97
_LONG_SHARE = 0.15
_RECENT_ORIGINS = 400  # a panel with few series has to look further back to find this many
_LEAD_POWER = 0.7  # errors at later leads overlap, so each counts for less
_SPREAD_POWER = 0.7  # and so do those of wild series
_WIDTH_TRUST = 0.85
_GROWTH_MEMORY = 0.4
_LARGEST_SHIFT = 0.8  # of the log, one step ahead
_FLAT_LEADS = 16
_LARGEST_BLIP = 1.5
_OUTER_KNOTS = (0.02, 0.98)  # quantiles, so that a few outliers do not stretch the knots
_COVERAGE = 0.8  # of the interval that sets the widening
_WIDENING_RANGE = (0.2, 5)
_LEAST_IMPORTANCE = 1e-12
# Misses are reweighted as if no smaller than this share of the median error, plus this amount.
_LEAST_MISS_SHARE = 0.1
_LEAST_MISS = 1e-6


class Correction(NamedTuple):
    knots: list[np.ndarray]
    usual_unit: float
    coefficients: np.ndarray
    widening: float
    survival: np.ndarray | None = None  # by age, where products end

    @blas.one_thread()
    def applied(self, past: Histories, unit: np.ndarray, moves: np.ndarray) -> np.ndarray:
        median = moves[..., MEDIAN]
        shift = _design(past, unit, median, self.knots, self.usual_unit) @ self.coefficients
        # A series unlike any in the panel must not be carried beyond what its own forecast allows.
        lo, hi = _interval(moves)
        allowed = np.minimum(hi - lo, _LARGEST_SHIFT * np.sqrt(_LEADS))
        shift = np.pad(np.clip(shift, -allowed, allowed), ((0, 0), (0, len(LEADS) - len(_LEADS))), "edge")
        return (median + shift)[..., None] + (moves - median[..., None]) * self.widening


def past_origins(data: Data, now: float) -> Origins:
    """Origins whose next observation had come by `now`: all of the latest, and fewer of the earlier ones."""
    known = (data.times <= now).sum(axis=1)
    points = np.arange(data.times.shape[1])
    series, point = np.nonzero((points >= data.first_positive[:, None] + 2) & (points < known[:, None] - 1))
    order = np.lexsort((data.seeds[series], -data.times[series, point]))
    if (spare := len(order) - _MOST_ORIGINS) > 0:
        place = np.arange(_MOST_ORIGINS)
        order = order[place + (spare * (place / _MOST_ORIGINS) ** 2).astype(int)]
    return Origins(series[order], point[order])


@blas.one_thread()
def learn(
    past: Histories, unit: np.ndarray, moves: np.ndarray, actual: np.ndarray, now: float, others: int
) -> Correction:
    """Regress the errors of past forecasts on each series' state. `others` counts the series beyond one."""
    median = moves[..., MEDIAN]
    (lo, hi) = _interval(moves)
    errors = (actual - median)[:, : len(_LEADS)]
    known = ~np.isnan(errors)
    usual_unit = float(unit[:, : len(_LEADS)].mean())
    knots = [
        np.quantile(state, np.linspace(*_OUTER_KNOTS, count)) + ROUNDING_ERROR * np.arange(count)
        for state, count in zip(_states(past), _KNOTS.values())
    ]
    design = _design(past, unit, median, knots, usual_unit)[known]
    errors = errors[known]
    importance = _importance(past, now)[known]
    spread = (hi - lo)[known]
    trust = others / (others + _HALF_TRUSTED)
    coefficients = trust * _median_regression(
        design, errors, importance / (spread / spread.mean()) ** _SPREAD_POWER
    )

    misses = errors - design @ coefficients
    middle = median[:, : len(_LEADS)]
    half_widths = np.abs(misses) / np.where(misses > 0, (hi - middle)[known], (middle - lo)[known])
    needed = np.quantile(half_widths, _COVERAGE, weights=importance, method="inverted_cdf")
    return Correction(
        knots, usual_unit, coefficients, float(np.clip(needed, *_WIDENING_RANGE) ** (_WIDTH_TRUST * trust))
    )


def _interval(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 80% interval at the leads that are learnt."""
    return moves[:, : len(_LEADS), MEDIAN - 2], moves[:, : len(_LEADS), MEDIAN + 2]


def _importance(past: Histories, now: float) -> np.ndarray:
    ago = np.maximum((now - past.time[:, None]) / past.interval[:, None] - _LEADS, 0)
    ago /= max(np.sort(ago[:, 0])[:_RECENT_ORIGINS][-1] / 2, 1)
    return (_MEMORY**ago + _LONG_SHARE * _LONG_MEMORY**ago + _LEAST_IMPORTANCE) / _LEADS**_LEAD_POWER


def _median_regression(design: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    ridge = (_RIDGE * np.average(np.abs(errors), weights=weights) + ROUNDING_ERROR) * np.eye(design.shape[1])
    least_miss = _LEAST_MISS_SHARE * np.median(np.abs(errors)) + _LEAST_MISS
    coefficients = np.zeros(design.shape[1])
    for _ in range(_REWEIGHTINGS):
        weighted = design.T * (weights / np.maximum(np.abs(errors - design @ coefficients), least_miss))
        coefficients = np.linalg.solve(weighted @ design + ridge, weighted @ errors)
    return coefficients


def _states(past: Histories) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return past.logs[:, -1], fading_mean(np.diff(past.logs), _GROWTH_MEMORY), np.log(past.age)


def _design(
    past: Histories, unit: np.ndarray, median: np.ndarray, knots: list[np.ndarray], usual_unit: float
) -> np.ndarray:
    """Origins x leads x features.

    Nearly all grow with the series' own movement, so a still one is left alone.
    """
    level, growth, age = (
        np.stack([np.interp(state, own, hat) for hat in np.eye(len(own))], axis=-1)[:, None]
        for state, own in zip(_states(past), knots)
    )
    unit, median, trend = (each[:, : len(_LEADS), None] for each in (unit, median, damped_trend(past)))
    # A blip is taken back, but a collapse is no blip.
    blip = past.logs[:, -1] - fading_mean(past.logs, _GROWTH_MEMORY)
    above_recent = (blip * np.exp(-((blip / _LARGEST_BLIP) ** 2)))[:, None, None] + 0 * unit
    gain = fading_mean(np.diff(np.exp(past.logs - past.logs[:, -1:])), _GROWTH_MEMORY)
    line = np.log1p(np.maximum(gain, 0)[:, None] * _LEADS)[..., None]
    steady = 2 * usual_unit * np.minimum(_LEADS / _FLAT_LEADS, 1)[:, None]
    parts = [
        median,
        unit,
        trend,
        line,
        above_recent,
        median * level,
        unit * level,
        steady * level,
        unit * growth,
        unit * age,
    ]
    near = np.concatenate(parts, axis=-1)
    return np.concatenate([near, near * np.log(_LEADS)[:, None] / 2], axis=-1)
