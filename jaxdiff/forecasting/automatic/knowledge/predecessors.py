"""What earlier products say about a new one of the same age.

The logs of a product's values are taken as one draw of a Gaussian process, whose mean and covariance by age
are the predecessors'. Conditioning on the product's own points then moves the forecast from theirs to its
own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxdiff.batch import blas
from jaxdiff.forecasting.automatic.unaided.network import PROBABILITIES

FLOOR = 0.02  # of a product's mean value: a week without sales must not be an infinite fall
_SMOOTHING = 1 / 6  # of the age, on either side. Launches are sharp, and later wobbles are noise
# Deviations of the log that are assumed until the predecessors show their own: of a product's size, of its
# shape over an e-fold of age, and of one value. They weigh as a predecessor or two.
_USUAL_SIZE = 0.6
_USUAL_SHAPE = 0.35
_USUAL_NOISE = 0.1
_USUAL_WEIGHS_AS = 1.5
_HALF_EMPIRICAL = 20  # the number of predecessors at which their own covariance gets half the weight
_LATEST_POINTS = 60
_FREEDOM = 6  # of the Student-t process, which widens the intervals of a product that is unlike the others
_OUTLIER = 2.0  # standard deviations
_CLOSEST = 3
_POINTS_WORTH = 4  # one predecessor weighs as much as twice this many own points, and more by their root
_BEND_VARIANCE = 6  # of a second difference of unit noise


class Likeness(NamedTuple):
    rows: np.ndarray  # the closest predecessors
    distances: np.ndarray  # the root mean square gap between the logs
    scales: np.ndarray  # what each must be multiplied by to match the product


@dataclass(frozen=True, eq=False)
class Predecessors:
    logs: np.ndarray  # predecessors x ages from one; each is continued by its own forecast
    observed: np.ndarray  # the same shape: whether a value is real

    @cached_property
    def smooth(self) -> np.ndarray:
        ages = np.arange(self.logs.shape[1])
        reach = np.minimum((ages * _SMOOTHING).astype(int), ages[::-1])
        sums = np.pad(np.cumsum(self.logs, axis=1), ((0, 0), (1, 0)))
        return (sums[:, ages + reach + 1] - sums[:, ages - reach]) / (2 * reach + 1)

    @cached_property
    def typical(self) -> np.ndarray:
        return self.smooth.mean(axis=0)

    @cached_property
    def variances(self) -> tuple[float, float, float]:
        """Of size, shape and noise."""
        count = len(self.logs)
        gaps = np.where(self.observed, self.smooth - self.typical, np.nan)
        doubled = gaps[:, 1::2] - gaps[:, : gaps.shape[1] // 2]
        bends = np.diff(np.where(self.observed, self.logs, np.nan), 2)

        def mean_square(values: np.ndarray) -> float:
            known = values[~np.isnan(values)]
            return float((known**2).mean()) if len(known) else 0.0

        def shrunk(seen: float, evidence: float, usual: float) -> float:
            return (evidence * seen + _USUAL_WEIGHS_AS * usual**2) / (evidence + _USUAL_WEIGHS_AS)

        unbiased = count / max(count - 1, 1)
        return (
            shrunk(unbiased * mean_square(gaps[:, :3]), count - 1, _USUAL_SIZE),
            shrunk(unbiased * mean_square(doubled) / np.log(2), count - 1, _USUAL_SHAPE),
            shrunk(mean_square(bends) / _BEND_VARIANCE, np.isfinite(bends).sum(), _USUAL_NOISE),
        )

    @blas.one_thread()
    def quantiles(self, ages: np.ndarray, logs: np.ndarray, future: np.ndarray) -> np.ndarray:
        """Future ages x PROBABILITIES of the log, for a product that had these `logs` at these `ages`."""
        ages = ages[-_LATEST_POINTS:]
        logs = logs[-_LATEST_POINTS:]
        noise = self.variances[2]
        places = self._places(np.append(ages, future))
        seen = len(ages)
        covariance = self._covariance(places)
        gaps = logs - self.typical[places[:seen]]
        own = covariance[:seen, :seen]
        cross = covariance[seen:, :seen]
        noises = np.full(seen, noise)
        # A second pass trusts outlying points less.
        residuals = noises * np.linalg.solve(own + np.diag(noises), gaps)
        noises = np.maximum(noises, (residuals / _OUTLIER) ** 2)
        solved = np.linalg.solve(own + np.diag(noises), np.column_stack([gaps, cross.T]))
        variance = np.diagonal(covariance)[seen:] - (cross * solved[:, 1:].T).sum(axis=1) + noise
        strangeness = (_FREEDOM - 2 + gaps @ solved[:, 0]) / (_FREEDOM + seen)
        reach = np.sqrt(strangeness * variance)[:, None] * stdtrit(_FREEDOM + seen, PROBABILITIES)
        return (self.typical[places[seen:]] + cross @ solved[:, 0])[:, None] + reach

    def closest(self, ages: np.ndarray, logs: np.ndarray) -> Likeness:
        """By shape; by size while there is no shape yet; and before launch, the most typical."""
        launched = len(ages) > 0
        places = self._places(ages) if launched else np.flatnonzero(self.observed.mean(axis=0) >= 0.5)
        gaps = (logs if launched else self.typical[places]) - self.logs[:, places]
        shift = gaps.mean(axis=1) * launched
        distances = np.sqrt(((gaps - shift[:, None] * (len(ages) > 2)) ** 2).mean(axis=1))
        rows = np.argsort(distances, kind="stable")[:_CLOSEST]
        return Likeness(rows, distances[rows], np.exp(shift[rows]))

    def trust(self, points: int) -> float:
        """Their weight against the forecast from the product's own data, which gains with every point."""
        return 1 / (1 + points / (_POINTS_WORTH * (1 + np.sqrt(len(self.logs)))))

    def _places(self, ages: np.ndarray) -> np.ndarray:
        return np.clip(np.round(ages).astype(int) - 1, 0, self.logs.shape[1] - 1)

    def _covariance(self, places: np.ndarray) -> np.ndarray:
        (size, shape, _) = self.variances
        count = len(self.logs)
        gaps = (self.smooth - self.typical)[:, places]
        clock = np.log(places + 1)
        assumed = size + shape * np.minimum.outer(clock, clock)
        empirical = gaps.T @ gaps / max(count - 1, 1)
        weight = (count - 1) / (count - 1 + _HALF_EMPIRICAL)
        # The typical curve is itself uncertain.
        return (weight * empirical + (1 - weight) * assumed) * (1 + 1 / count)
