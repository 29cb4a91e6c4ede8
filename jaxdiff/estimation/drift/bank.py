"""A bank of filters for each series: one for each setting of how much it drifts.

A setting is a point in coordinates that are standard normal under the prior: one for each field of
`Volatility`, and a last one for the size of market that the filter starts from.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from jaxdiff.batch.runner import Take, run, take, width_for
from jaxdiff.dynamics.kalman import Gaussian, Start, Step, kalman_filter
from jaxdiff.dynamics.noise import noise_named
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.state_space import DEGREES_OF_FREEDOM, DriftSpec, Volatility
from jaxdiff.numerics import TINY

# The prior's medians for a series that moves 20% a step, and its deviations on the log scale. They were
# chosen by the pinball loss of forecasts for ten technologies. Twenty points can overrule any of them.
# Markets tend to outgrow their estimates: growth is normal, and counts in standard deviations of the size.
_USUAL = Volatility(size=0.17, pace=0.15, period=0.25, level=0.02, noise=0.008, growth=0.4, threshold=0.01)
_SPREAD = Volatility(size=0.7, pace=0.8, period=0.7, level=1.0, noise=1.1, growth=0.3, threshold=2.0)
_USUAL_MOVEMENT = 0.2
# A series that moves less also drifts less. The medians go with its recent movement to these powers.
_POWER = Volatility(size=0.75, pace=0.5, period=0.0, level=1.0, noise=0.7, growth=0.0, threshold=0.0)
_MOVEMENT_MEMORY = 0.7
_MOVEMENT_RANGE = (0.002, 0.7)
_THRESHOLDS = {"relative": 1e-9, "absolute": 1.0}
DIMENSIONS = len(Volatility._fields) + 1

# A constant model is only roughly right for the early points, so filters start near its fit, not on it.
_TOWARDS_THE_PRIOR = 0.25
_STARTING_SIZE_SPREAD = 0.8
SURPRISE = 3.0  # standard deviations
# Markets calm down as they mature, so a filter is judged most by its recent predictions.
_LEAST_MEMORY = 0.85
_REMEMBERED_SHARE = 1 / 3  # of a long series
_FILTERS_A_CHUNK = 1000  # a typical number, so that every bank gets the same program


class Filters(NamedTuple):
    """Arrays are rows x settings x ..."""

    volatility: np.ndarray
    score: np.ndarray  # the log-likelihood, faded; minus infinity for a filter that diverged
    loglik: np.ndarray
    last: Gaussian
    steps: Step


@dataclass(frozen=True, eq=False)
class Bank:
    """Rows are counted among the problem's usable ones."""

    problem: Problem
    drift: DriftSpec
    constant_fit: np.ndarray  # each row's z without drift
    noise: str | None  # None to learn whether errors are relative or absolute

    def run(self, chosen: np.ndarray, settings: np.ndarray) -> Filters:
        """Filter each chosen row under its settings, which are rows x settings x DIMENSIONS."""
        owner = np.repeat(chosen, settings.shape[1])
        flat = settings.reshape(-1, DIMENSIONS)
        volatility = self._volatility(owner, flat[:, :-1])
        inputs = (
            Take(self.problem.rows, self.problem.usable[owner]),
            volatility,
            self.start(owner, flat[:, -1]),
        )
        last, steps = run(
            kalman_filter, self.drift, inputs, SURPRISE, width=width_for(_FILTERS_A_CHUNK, light=True)
        )
        score, loglik = self._scores(owner, volatility.threshold, steps)
        diverged = ~np.isfinite(loglik + last.mean.sum(axis=1) + last.covariance.sum(axis=(1, 2)))
        score[diverged] = loglik[diverged] = -np.inf
        found = Filters(np.column_stack(volatility), score, loglik, last, steps)
        return take(found, np.arange(len(owner)).reshape(settings.shape[:2]))

    @cached_property
    def _movement(self) -> np.ndarray:
        """Each row's recent change of level, as a share of that level over one step."""
        seen = self.problem.seen
        usable = self.problem.usable
        levels = np.abs(seen.levels[usable])
        steps = np.diff(seen.times[usable, 1:]) / seen.step[usable, None]
        larger = np.fmax(levels[..., 1:], levels[..., :-1])
        known = (larger > 0) & ~np.isnan(np.diff(levels)) & (steps > 0)[:, None]
        change = np.divide(
            np.abs(np.diff(levels)), larger * steps[:, None], np.zeros(known.shape), where=known
        )
        weights = known * _MOVEMENT_MEMORY ** self._points_back[:, None, 1:]
        total = weights.sum(axis=(1, 2))
        mean = (weights * change).sum(axis=(1, 2)) / np.maximum(total, TINY)
        return np.clip(np.where(total > 0, mean, _USUAL_MOVEMENT), *_MOVEMENT_RANGE)

    @cached_property
    def _points_back(self) -> np.ndarray:
        lengths = self.problem.seen.lengths[self.problem.usable, None]
        return np.maximum(lengths - 1 - np.arange(self.problem.rows.target.shape[-1]), 0)

    def _volatility(self, owner: np.ndarray, coordinates: np.ndarray) -> Volatility:
        medians = np.array(_USUAL) * (self._movement[owner, None] / _USUAL_MOVEMENT) ** np.array(_POWER)
        found = Volatility(*(medians * np.exp(np.array(_SPREAD) * coordinates)).T)
        growth = _USUAL.growth + _SPREAD.growth * Volatility(*coordinates.T).growth
        found = found._replace(growth=growth * found.size)
        if self.noise is None:
            return found
        errors = "relative" if noise_named(self.noise).positive else "absolute"
        return found._replace(threshold=np.full(len(owner), _THRESHOLDS[errors]))

    def start(self, owner: np.ndarray, size: np.ndarray) -> Start:
        problem = self.problem
        spec = self.problem.spec
        rows = self.problem.usable[owner]
        centre = problem.rows.centre[rows]
        spread = problem.rows.spread[rows]
        fitted = self.constant_fit[owner]
        # The launch stays where the constant fit put it, since it sets the model's clock.
        learnt = np.array([spec.slots[i].name != "launch" for i in spec.free])
        sizes = np.isin(spec.free, spec.ceilings) & ~problem.stated
        z = (
            fitted
            + learnt * _TOWARDS_THE_PRIOR * (centre - fitted)
            + sizes * _STARTING_SIZE_SPREAD * size[:, None]
        )
        launch_unknown = np.isnan(problem.data.launches).reshape(-1, spec.members).any(axis=1)
        return Start(z, learnt * spread, 1.0 * launch_unknown[rows])

    def _scores(self, owner: np.ndarray, threshold: np.ndarray, steps: Step) -> tuple[np.ndarray, np.ndarray]:
        """The log density of each observation given those before it, summed with and without fading."""
        problem = self.problem
        rows = self.problem.usable[owner]
        freedom = DEGREES_OF_FREEDOM
        observed = problem.rows.weight[rows].swapaxes(1, 2) > 0
        stretch = np.hypot(problem.rows.target[rows], threshold[:, None, None] * problem.rows.scale[rows])
        variance = np.where(observed, steps.variance, 1) * stretch.swapaxes(1, 2) ** 2
        with np.errstate(all="ignore"):  # a diverged filter is found by its result
            squares = steps.error**2 / np.where(observed, steps.variance, 1)
            density = _LOG_T_PEAK - (freedom + 1) / 2 * np.log1p(squares / freedom) - np.log(variance) / 2
        density = np.where(observed, density, 0).sum(axis=-1)
        memory = np.maximum(_LEAST_MEMORY, 1 - 1 / (_REMEMBERED_SHARE * problem.seen.lengths[rows, None]))
        return (density * memory ** self._points_back[owner]).sum(axis=1), density.sum(axis=1)


_LOG_T_PEAK = float(-betaln(0.5, DEGREES_OF_FREEDOM / 2) - np.log(DEGREES_OF_FREEDOM) / 2)
