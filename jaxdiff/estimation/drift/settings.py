"""Which settings to believe: by weighing an even spread of them, or by Markov chains.

The filter's likelihood has kinks where it tames a surprise, which gradients handle badly, and there are only
eight coordinates. So the chains are independence Metropolis, whose proposals are all filtered in one batch.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxdiff.estimation.drift.bank import DIMENSIONS, Bank, Filters
from jaxdiff.estimation.optimise.starts import even_normals
from jaxdiff.numerics import Stream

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


class Prior(NamedTuple):
    """Independent normal distributions for a setting's coordinates."""

    mean: np.ndarray = np.zeros(DIMENSIONS)
    deviation: np.ndarray = np.ones(DIMENSIONS)

    def spread_evenly(self, rows: int) -> np.ndarray:
        design = self.mean + self.deviation * even_normals(FILTERS, DIMENSIONS, 0)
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
    standard = rng.standard_normal((count, DIMENSIONS))
    standard *= np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
    proposals = mean + _PROPOSAL_WIDENING * np.einsum("rde,se->rsd", np.linalg.cholesky(covariance), standard)
    return proposals, -(freedom + DIMENSIONS) / 2 * np.log1p((standard**2).sum(axis=1) / freedom)
