"""What a panel's past says about the blend's errors: how growth depends on level, pace and age."""

from typing import NamedTuple

import numpy as np

from jaxdiff.batch import blas
from jaxdiff.forecasting.automatic.blend import blended
from jaxdiff.forecasting.automatic.history import LEARNT_LEADS
from jaxdiff.forecasting.automatic.record import Paths, Record

_MOST_ORIGINS = 2500
_LEAST_NEAR = 100  # a panel with few series at a time has to look further back to find this many origins
_RIDGE = 20.0
_HALF_TRUSTED = 10  # the number of series at which half the correction is applied


class Lessons(NamedTuple):
    """The errors known at some moment, weighted by how near they lie to the forecasts in hand."""

    origins: np.ndarray
    weights: np.ndarray  # origins x leads; zero where the outcome was not yet known


class Correction(NamedTuple):
    knots: list[np.ndarray]
    coefficients: np.ndarray

    @blas.one_thread()
    def at(self, record: Record, weights: np.ndarray, origins: np.ndarray, paths: Paths) -> np.ndarray:
        return _features(record, weights, origins, paths, self.knots) @ self.coefficients


def lessons(record: Record, now: float, known_by: float) -> Lessons:
    origins = np.flatnonzero(record.known[:, 0] <= known_by)
    origins = origins[np.argsort(np.abs(record.time[origins] - now), kind="stable")[: 4 * _MOST_ORIGINS]]
    origins = origins[:: max(-(-len(origins) // _MOST_ORIGINS), 1)]
    known = record.known[origins]
    apart = np.abs(known - now) / record.pace[origins, None]
    if len(origins):
        apart /= max(np.sort(apart[:, 0])[:_LEAST_NEAR][-1] / 2, 1)
    # Markets change, so the latest errors count most; the slow tail serves panels with few series at a time.
    weights = np.where(known <= known_by, 0.6**apart + 0.1 * 0.95**apart, 0)
    return Lessons(origins, weights / np.sqrt(np.arange(1, LEARNT_LEADS + 1)))


@blas.one_thread()
def learn(record: Record, weights: np.ndarray, taught: Lessons, current: np.ndarray) -> Correction:
    """A ridge-penalised median regression. `current` are the origins whose range it should resolve."""
    origins = taught.origins
    nearby = np.concatenate([origins[taught.weights[:, 0] > 0.15], current])
    knots = [
        np.quantile(state, np.linspace(0.02, 0.98, count)) + 1e-9 * np.arange(count)
        for state, count in zip(_states(record, nearby), (6, 4, 3))
    ]
    paths, used = Paths(*(array[origins] for array in record.trial)), taught.weights > 0
    design, importance = _features(record, weights, origins, paths, knots)[used], taught.weights[used]
    error = (record.actual[origins] - blended(paths.members, weights[origins]))[used]
    ridge = _RIDGE * np.average(np.abs(error), weights=importance) + 1e-9
    coefficients, least = np.zeros(design.shape[1]), 0.1 * np.median(np.abs(error)) + 1e-6
    for _ in range(8):
        weighted = design.T * (importance / np.maximum(np.abs(error - design @ coefficients), least))
        coefficients = np.linalg.solve(
            weighted @ design + ridge * np.eye(len(coefficients)), weighted @ error
        )
    others = len(np.unique(record.series[origins])) - 1
    return Correction(knots, coefficients * others / (others + _HALF_TRUSTED))


def _states(record: Record, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.log(record.level[origins]), record.growth[origins], np.log(record.age[origins])


def _features(
    record: Record, weights: np.ndarray, origins: np.ndarray, paths: Paths, knots: list[np.ndarray]
) -> np.ndarray:
    """Origins x leads x features. Each grows with the size of the move, so a still series is left alone."""
    level, growth, age = (
        np.stack([np.interp(state, own, hat) for hat in np.eye(len(own))], axis=-1)[:, None]
        for state, own in zip(_states(record, origins), knots)
    )
    blend = blended(paths.members, weights[origins])[..., None]
    move = np.log1p(paths.leads**0.8 * record.activity[origins, None])[..., None]
    far = np.log(np.clip(paths.leads, 1, LEARNT_LEADS))[..., None]
    parts = [
        blend,
        blend * far,
        blend * level,
        move,
        move * level,
        move * level * far,
        move * growth,
        move * age,
    ]
    return np.concatenate([*parts, paths.members - blend], axis=-1)
