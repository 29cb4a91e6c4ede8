"""Cohorts whose customers come and go, as buyers do. Their counts show who was active, and not who stayed.

Each count is the product of its cohort's level, a falling curve by age, and the season: an age-period-cohort
model, fitted by iterative proportional fitting. Without the season and the noise, it can be followed as
customers who stay are.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from jaxdiff.numerics import TINY

_ROUNDS = 20
_SPAN_GROWTH = 1.6  # ages are pooled in spans that grow by this much, since few cohorts have reached old ones
_LAST_SPANS = 3  # share one slope. The forecast goes on from it, so one odd month must not set it
_PRIOR_CUSTOMERS = 10  # that a cohort is credited with at the usual level, so that a young one is not erratic
_LEAST_CYCLES = 1.5  # of the seasons, for them to be told from ageing


class Activity(NamedTuple):
    counts: np.ndarray  # cohorts x ages, without seasons or noise. They never rise
    seasons: np.ndarray  # a factor for each period of the cycle, counted from the first cohort's


def activity_of(counts: np.ndarray, cycle: int) -> Activity:
    """`counts` are cohorts x ages, with all who joined at age 0 and NaN where unobserved."""
    joined = np.nan_to_num(counts[:, :1])
    is_seen = ~np.isnan(counts[:, 1:])
    active = np.where(is_seen, counts[:, 1:], 0)
    ages = np.arange(1, counts.shape[1])
    cycle = cycle if is_seen.any(axis=0).sum() >= _LEAST_CYCLES * cycle else 1
    in_cycle = np.add.outer(np.arange(len(counts)), ages) % cycle
    levels = np.ones(joined.shape)
    seasons = np.ones(cycle)
    for _ in range(_ROUNDS):
        curve = _falling_curve(active, is_seen * joined * levels * seasons[in_cycle])
        expected = is_seen * joined * curve * seasons[in_cycle]
        levels = (active.sum(axis=1) + _PRIOR_CUSTOMERS) / (expected.sum(axis=1) + _PRIOR_CUSTOMERS)
        levels = levels[:, None]
        seasons = _seasons(active, is_seen * joined * levels * curve, in_cycle, cycle)
    smooth = np.where(is_seen, np.minimum(joined * levels * curve, joined), np.nan)
    return Activity(np.hstack([counts[:, :1], smooth]), seasons)


def _falling_curve(active: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The share that is active at each age from 1: a power of the age, between the middles of the spans."""
    log_ages = np.log(np.arange(1, active.shape[1] + 1))
    spans = np.unique((log_ages / np.log(_SPAN_GROWTH)).astype(int), return_inverse=True)[1]
    by_age = exposure.sum(axis=0)
    weights = np.bincount(spans, by_age)
    has_data = weights > 0
    weights = weights[has_data]
    middles = np.bincount(spans, by_age * log_ages)[has_data] / weights
    shares = np.bincount(spans, active.sum(axis=0))[has_data] / weights
    logs = np.log(isotonic_regression(shares, weights=weights, increasing=False).x + TINY)
    if len(logs) < 2:
        return np.exp(np.interp(log_ages, middles, logs))
    last = slice(-_LAST_SPANS, None)
    line = np.polynomial.Polynomial.fit(middles[last], logs[last], 1)
    logs[last] = line(middles[last])
    curve = np.where(log_ages > middles[-1], line(log_ages), np.interp(log_ages, middles, logs))
    return np.exp(np.minimum.accumulate(curve))


def _seasons(active: np.ndarray, expected: np.ndarray, in_cycle: np.ndarray, cycle: int) -> np.ndarray:
    """Factors with a mean of one, shrunk towards that as far as chance could explain them."""
    seen = np.bincount(in_cycle.ravel(), active.ravel(), cycle)
    due = np.maximum(np.bincount(in_cycle.ravel(), expected.ravel(), cycle), TINY)
    factors = seen / due / (seen.sum() / due.sum())
    variance = max(np.average((factors - 1) ** 2, weights=due) - cycle / due.sum(), 0)
    shrunk = 1 + (factors - 1) * variance / (variance + 1 / due)
    return shrunk / shrunk.mean()
