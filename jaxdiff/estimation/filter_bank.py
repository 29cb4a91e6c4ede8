"""A bank of filters for each series: one for each setting of how much it drifts.

A setting is a point in coordinates that are standard normal under the prior: one for each field of
`Volatility`, and a last one for the size of market that the filter starts from.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, softmax

from jaxdiff.batch.runner import Take, run, take, width_for
from jaxdiff.dynamics.kalman import Gaussian, Start, Step, kalman_filter
from jaxdiff.dynamics.noise import noise_named
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.state_space import DEGREES_OF_FREEDOM, DriftSpec, Volatility
from jaxdiff.estimation.search import quasi_random_normals
from jaxdiff.numerics import TINY, Stream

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
_DIMENSIONS = len(Volatility._fields) + 1

# A constant model is only roughly right for the early points, so filters start near its fit, not on it.
_TOWARDS_THE_PRIOR = 0.25
_STARTING_SIZE_SPREAD = 0.8
SURPRISE = 3.0  # standard deviations
# Markets calm down as they mature, so a filter is judged most by its recent predictions.
_LEAST_MEMORY = 0.85
_REMEMBERED_SHARE = 1 / 3  # of a long series
_FILTERS_A_CHUNK = 1000  # a typical number, so that every bank gets the same program

FILTERS = 96  # doubling them lowered the pinball loss of forecasts by under 1%
_TRIAL_PROPOSALS = 512
_WARM_UP = 50
THINNING = 3  # about one proposal in three is accepted
# Proposals are wider than the posterior and heavy-tailed, so that a chain cannot stick in a tail.
_PROPOSAL_FREEDOM = 10
_PROPOSAL_WIDENING = 1.05
_PRIOR_WEIGHS_AS = 3  # series, or effective draws
_POOLING_ROUNDS = 30
# Series differ even within a panel, and the bank cannot resolve a narrower population than this.
_LEAST_DEVIATION = 0.5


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
        flat = settings.reshape(-1, _DIMENSIONS)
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


# Which settings to believe: by weighing an even spread of them, or by Markov chains.
#
# The filter's likelihood has kinks where it tames a surprise, which gradients handle badly, and there are
# only eight coordinates. So the chains are independence Metropolis, whose proposals are all filtered in one
# batch.


class Prior(NamedTuple):
    """Independent normal distributions for a setting's coordinates."""

    mean: np.ndarray = np.zeros(_DIMENSIONS)
    deviation: np.ndarray = np.ones(_DIMENSIONS)

    def spread_evenly(self, rows: int) -> np.ndarray:
        design = self.mean + self.deviation * quasi_random_normals(FILTERS, _DIMENSIONS, 0)
        return np.broadcast_to(design, (rows, *design.shape))

    def log_density(self, settings: np.ndarray) -> np.ndarray:
        return -(((settings - self.mean) / self.deviation) ** 2).sum(axis=-1) / 2


class Choice(NamedTuple):
    filters: Filters
    settings: np.ndarray  # rows x settings x DIMENSIONS
    drawn: np.ndarray  # rows x draws: which setting each draw has


def weights_of(scores: np.ndarray) -> np.ndarray:
    """Equal where every filter diverged, so that the row goes on to get its status."""
    return softmax(np.where(np.isfinite(scores).any(axis=-1, keepdims=True), scores, 0), axis=-1)


def population(scores: np.ndarray) -> Prior:
    """The prior that best explains a panel's `scores` under the default spread of settings, by EM."""
    default = prior = Prior()
    design = default.spread_evenly(1)[0]
    scores = scores[np.isfinite(scores).any(axis=1)]
    for _ in range(_POOLING_ROUNDS):
        counts = weights_of(scores + prior.log_density(design) - default.log_density(design)).sum(axis=0)
        counts += _PRIOR_WEIGHS_AS / len(design)
        mean = np.average(design, axis=0, weights=counts)
        deviation = np.sqrt(np.average((design - mean) ** 2, axis=0, weights=counts))
        prior = Prior(mean, np.maximum(deviation, _LEAST_DEVIATION))
    return prior


def by_weight(bank: Bank, chosen: np.ndarray, prior: Prior, draws: int) -> Choice:
    """Each setting gets draws in proportion to its likelihood."""
    settings = prior.spread_evenly(len(chosen))
    filters = bank.run(chosen, settings)
    marks = (np.arange(draws) + 0.5) / draws
    drawn = [np.searchsorted(np.cumsum(weights), marks) for weights in weights_of(filters.score)]
    return Choice(filters, settings, np.stack(drawn))


def by_chains(bank: Bank, chosen: np.ndarray, prior: Prior, chains: int, draws: int, seed: int) -> Choice:
    """Draws come chain after chain."""
    rng = Stream.VOLATILITY.generator(seed)
    settings = prior.spread_evenly(len(chosen))
    log_weights = bank.run(chosen, settings).score
    for count in (_TRIAL_PROPOSALS, _TRIAL_PROPOSALS, chains * (_WARM_UP + THINNING * draws)):
        settings, log_proposal = _proposals(settings, weights_of(log_weights), prior, count, rng)
        filters = bank.run(chosen, settings)
        log_weights = filters.score + prior.log_density(settings) - log_proposal

    offered = np.arange(settings.shape[1]).reshape(-1, chains)
    rows = np.arange(len(chosen))[:, None]
    visited = []
    current = np.tile(offered[0], (len(chosen), 1))
    for offer, luck in zip(offered, rng.exponential(size=offered.shape)):
        current = np.where(log_weights[rows, offer] + luck >= log_weights[rows, current], offer, current)
        visited.append(current)
    return Choice(filters, settings, np.stack(visited[_WARM_UP::THINNING], axis=-1).reshape(len(chosen), -1))


def _proposals(
    settings: np.ndarray, weights: np.ndarray, prior: Prior, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """New settings from a t distribution fitted to the weighted ones, and their log density."""
    mean = np.einsum("rs,rsd->rd", weights, settings)[:, None]
    seen = np.einsum("rs,rsd,rse->rde", weights, settings - mean, settings - mean)
    effective = 1 / (weights**2).sum(axis=1)[:, None, None]
    assumed = np.diag(prior.deviation**2)
    covariance = (effective * seen + _PRIOR_WEIGHS_AS * assumed) / (effective + _PRIOR_WEIGHS_AS)
    freedom = _PROPOSAL_FREEDOM
    standard = rng.standard_normal((count, _DIMENSIONS))
    standard *= np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
    proposals = mean + _PROPOSAL_WIDENING * np.einsum("rde,se->rsd", np.linalg.cholesky(covariance), standard)
    return proposals, -(freedom + _DIMENSIONS) / 2 * np.log1p((standard**2).sum(axis=1) / freedom)
