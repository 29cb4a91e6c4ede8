"""Jumps across a posterior, between the steps of NUTS.

NUTS crawls along a bent ridge and never leaves its optimum. So a mixture is fitted to the posterior by
adaptive importance sampling (Cappé et al. 2008), and before each draw the chain is offered the pick of
several points from it. The multiple-try Metropolis rule (Liu, Liang and Wong 2000) accepts or refuses the
offer, so a poor mixture only makes jumps rare, and never changes the posterior.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdiff.estimation.posterior.mixture import Mixture, log_sum
from jaxdiff.estimation.posterior.targets import Targets
from jaxdiff.models.base import Array

COMPONENTS = 12
_ROUNDS = 8
_REMEMBERED_ROUNDS = 3
# The mixture is fitted to the posterior raised to this power, which reaches further along its ridges.
_TEMPERING = 0.8
_WIDENING = 1.2  # of the mixture while it learns, to find what it does not yet cover
_CHAIN_DRAW_WORTH = 0.3  # in independent draws
# Counts of points, for each dimension of the posterior:
_TRIED = 400  # in a round
_FITTED = 250  # resampled from those, for speed
_LEAST_WORTH = 20  # weights are flattened until they are worth this many, which a refit needs
_FLATTENING = 0.8
_MOST_FLATTENINGS = 40
_SELDOM = 0.2  # a chance of refusal at which more tries would add little
_FEWEST_TRIES = 4
_MOST_TRIES = 32
_IMPOSSIBLE = -1e300  # a log weight; finite, so that sums of them are defined


class Proposal(NamedTuple):
    mixture: Mixture
    tries: int  # points drawn for each offer
    refusal: float  # the chance that an offer is refused, on the chains' own draws


class Offers(NamedTuple):
    """A point to jump to before each draw. A weight is the posterior's density over the mixture's."""

    points: Float[Any, "*chains draws size"]
    log_total: Float[Any, "*chains draws"]  # the weight of all tries, divided by a uniform random number
    log_others: Float[Any, "*chains draws"]  # the weight of the tries that were not picked

    @classmethod
    def none(cls, chains: int, draws: int, size: int) -> "Offers":
        return cls(
            np.zeros((chains, draws, size)), np.full((chains, draws), -np.inf), np.zeros((chains, draws))
        )


def is_accepted(offer: Offers, mixture: Mixture, position: Array, log_density: Array) -> Array:
    standard = (mixture.whiteners * (position[None] - mixture.centres)[:, None]).sum(axis=-1)
    log_proposal = log_sum(mixture.log_joint((standard**2).sum(axis=-1, keepdims=True), jnp), jnp)[0]
    return offer.log_total > jnp.logaddexp(offer.log_others, log_density - log_proposal)


def make_offers(
    target: Targets, proposal: Proposal, rng: np.random.Generator, chains: int, draws: int
) -> Offers:
    points = proposal.mixture.draw(rng, proposal.tries * chains * draws)
    log_weights = _log_weights(target, proposal.mixture, points).reshape(proposal.tries, chains, draws)
    # Adding Gumbel noise and taking the largest picks each try in proportion to its weight.
    picked = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=0)
    is_picked = np.arange(proposal.tries)[:, None, None] == picked
    return Offers(
        np.take_along_axis(points.reshape(*log_weights.shape, -1), picked[None, ..., None], axis=0)[0],
        log_sum(log_weights) + rng.exponential(size=picked.shape),
        log_sum(np.where(is_picked, _IMPOSSIBLE, log_weights)),
    )


def learn_proposal(
    target: Targets, draws: np.ndarray, elsewhere: np.ndarray, rng: np.random.Generator
) -> Proposal:
    """Fit a mixture to one target, given its chains' draws and any found `elsewhere`, as at other optima."""
    # These stay in every refit, so that the mixture cannot shrink onto one part of the posterior.
    known = np.vstack([draws, elsewhere])
    known_worths = np.full(len(known), _CHAIN_DRAW_WORTH)
    mixture = Mixture.spread_over(known, COMPONENTS, rng).refitted(known, known_worths)
    rounds: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_ROUNDS):
        wide = mixture._replace(whiteners=mixture.whiteners / _WIDENING)
        points = wide.draw(rng, _TRIED * draws.shape[1])
        rounds.append((points, _log_weights(target, wide, points, _TEMPERING)))
        points, log_weights = (np.concatenate(part) for part in zip(*rounds[-_REMEMBERED_ROUNDS:]))
        points, worths = _resampled(points, log_weights, rng)
        mixture = mixture.refitted(np.vstack([points, known]), np.append(worths, known_worths))
    return _assessed(target, mixture, draws, rng)


def _assessed(target: Targets, mixture: Mixture, draws: np.ndarray, rng: np.random.Generator) -> Proposal:
    """With the fewest tries at which most offers would be accepted, or else the most that are affordable."""
    own = _log_weights(target, mixture, draws)
    offered = _log_weights(target, mixture, mixture.draw(rng, _TRIED * draws.shape[1]))
    tries = _FEWEST_TRIES
    while True:
        totals = log_sum(rng.choice(offered, (tries, len(own))))
        refusal = np.exp(own - np.logaddexp(own, totals)).mean()
        if refusal < _SELDOM or tries >= _MOST_TRIES:
            return Proposal(mixture, tries, refusal)
        tries *= 2


def _log_weights(target: Targets, mixture: Mixture, points: np.ndarray, power: float = 1.0) -> np.ndarray:
    log_density, _ = target.at(points[None, :, None])
    return np.maximum(power * log_density[0] - mixture.log_density(points), _IMPOSSIBLE)


def _worth(log_weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    weights = np.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / (weights**2).sum()


def _resampled(
    points: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The points that matter, and how many independent draws each is worth."""
    size = points.shape[1]
    # No handful of lucky points may outweigh the rest.
    log_weights = np.minimum(log_weights, np.sort(log_weights)[-size - 1])
    for _ in range(_MOST_FLATTENINGS):
        if (worth := _worth(log_weights)) >= _LEAST_WORTH * size:
            break
        log_weights = _FLATTENING * log_weights
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    wanted = _FITTED * size
    copies = np.diff(np.floor(wanted * cumulative / cumulative[-1] + rng.random()), prepend=0)
    return points[copies > 0], copies[copies > 0] * worth / wanted
