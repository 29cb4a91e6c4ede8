"""Independence Metropolis-Hastings jumps between the steps of NUTS, proposed by mixtures of Student's t.

NUTS crawls along a bent ridge and never leaves its optimum. So a mixture is fitted to the posterior by
adaptive importance sampling (Cappé et al. 2008), and before each draw the chain is offered the pick of
several points from it. The multiple-try Metropolis rule (Liu, Liang and Wong 2000) accepts or refuses the
offer, so a poor mixture only makes jumps rare, and never changes the posterior.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdiff.estimation.posterior.density import Targets
from jaxdiff.models.base import Array
from jaxdiff.numerics import ROUNDING_ERROR, TINY

# Tails heavier than a normal's, so that the posterior's own tails are proposed often enough.
_DEGREES_OF_FREEDOM = 5.0
_EM_STEPS = 4
_LEAST_VARIANCE = 1e-12  # for points that all coincide
# Each component's spread is pulled towards its previous one with the weight of this many points a dimension.
_INERTIA = 0.5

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


# Mixtures of Student-t distributions, which can follow a bent ridge or cover several optima.


class Mixture(NamedTuple):
    weights: Float[Any, "*targets components"]
    centres: Float[Any, "*targets components size"]
    # Lower triangular. Multiplied by an offset from the centre, it gives independent standard errors.
    whiteners: Float[Any, "*targets components size size"]

    @classmethod
    def of(cls, weights: np.ndarray, centres: np.ndarray, covariances: np.ndarray) -> Mixture:
        # The diagonal's share keeps a very thin ridge positive definite through rounding.
        padded = covariances * (1 + ROUNDING_ERROR * np.eye(centres.shape[-1]))
        return cls(weights / weights.sum(), centres, np.linalg.inv(np.linalg.cholesky(padded)))

    @classmethod
    def spread_over(cls, points: np.ndarray, count: int, rng: np.random.Generator) -> Mixture:
        """A start for `refitted`.

        Each centre is a point likely to be far from the others, as in k-means++.
        """
        centres = []
        gaps = np.full(len(points), 1 / (TINY * len(points)))
        for _ in range(count):
            centres.append(points[rng.choice(len(points), p=gaps / gaps.sum())])
            gaps = np.minimum(gaps, ((points - centres[-1]) ** 2).sum(axis=1) + _LEAST_VARIANCE)
        covariance = np.atleast_2d(np.cov(points.T)) + _LEAST_VARIANCE * np.eye(points.shape[1])
        return cls.of(np.ones(count), np.array(centres), np.tile(covariance / 2, (count, 1, 1)))

    @property
    def covariances(self) -> np.ndarray:
        roots = np.linalg.inv(self.whiteners)
        return roots @ roots.swapaxes(-1, -2)

    def log_joint(self, squared_distances: Any, xp: ModuleType = np) -> Any:
        """Each component's log weight and density, up to a constant, from distances to their centres."""
        size = self.centres.shape[-1]
        log_heights = xp.log(self.weights) + xp.log(xp.diagonal(self.whiteners, axis1=1, axis2=2)).sum(axis=1)
        decay = (_DEGREES_OF_FREEDOM + size) / 2 * xp.log1p(squared_distances / _DEGREES_OF_FREEDOM)
        return log_heights[:, None] - decay

    def squared_distances(
        self, points: Float[np.ndarray, "points size"]
    ) -> Float[np.ndarray, "components points"]:
        distances = np.empty((len(self.weights), len(points)))
        for own, centre, whitener in zip(distances, self.centres, self.whiteners):
            standard = (points - centre) @ whitener.T
            np.einsum("ps,ps->p", standard, standard, out=own)
        return distances

    def log_density(self, points: Float[np.ndarray, "points size"]) -> np.ndarray:
        return log_sum(self.log_joint(self.squared_distances(points)))

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count size"]:
        stretch = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        points = stretch * rng.standard_normal((count, self.centres.shape[-1]))
        components = rng.choice(len(self.weights), count, p=self.weights)
        for component, (centre, root) in enumerate(zip(self.centres, np.linalg.inv(self.whiteners))):
            own = components == component
            points[own] = centre + points[own] @ root.T
        return points

    def refitted(self, points: Float[np.ndarray, "points size"], counts: np.ndarray) -> Mixture:
        """Moved towards the points by expectation-maximisation. `counts` says what each point is worth."""
        mixture = self
        size = points.shape[1]
        inertia = _INERTIA * size
        previous = self.covariances
        for _ in range(_EM_STEPS):
            distances = mixture.squared_distances(points)
            joint = mixture.log_joint(distances)
            shares = counts * np.exp(joint - log_sum(joint))
            # A distant point says less about a t distribution's centre and spread.
            pulls = shares * (_DEGREES_OF_FREEDOM + size) / (_DEGREES_OF_FREEDOM + distances)
            centres = (pulls @ points + self.centres) / (pulls.sum(axis=1, keepdims=True) + 1)
            scatter = np.stack(
                [(pull * (points - centre).T) @ (points - centre) for pull, centre in zip(pulls, centres)]
            )
            members = shares.sum(axis=1)
            covariances = (scatter + inertia * previous) / (members + inertia)[:, None, None]
            mixture = Mixture.of(members + 1, centres, covariances)
        return mixture


def log_sum(logs: Any, xp: ModuleType = np) -> Any:
    """The log of the sum of the exponentials along the first axis, at least one of which is finite."""
    top = logs.max(axis=0, keepdims=True)
    return top[0] + xp.log(xp.exp(logs - top).sum(axis=0))


# Jumps across a posterior, between the steps of NUTS.


class ProposalDistribution(NamedTuple):
    mixture: Mixture
    tries: int  # points drawn for each offer
    refusal: float  # the chance that an offer is refused, on the chains' own draws


class Proposals(NamedTuple):
    """A point to jump to before each draw. A weight is the posterior's density over the mixture's."""

    points: Float[Any, "*chains draws size"]
    log_total: Float[Any, "*chains draws"]  # the weight of all tries, divided by a uniform random number
    log_others: Float[Any, "*chains draws"]  # the weight of the tries that were not picked

    @classmethod
    def none(cls, chains: int, draws: int, size: int) -> Proposals:
        return cls(
            np.zeros((chains, draws, size)), np.full((chains, draws), -np.inf), np.zeros((chains, draws))
        )


def is_accepted(offer: Proposals, mixture: Mixture, position: Array, log_density: Array) -> Array:
    standard = (mixture.whiteners * (position[None] - mixture.centres)[:, None]).sum(axis=-1)
    log_proposal = log_sum(mixture.log_joint((standard**2).sum(axis=-1, keepdims=True), jnp), jnp)[0]
    return offer.log_total > jnp.logaddexp(offer.log_others, log_density - log_proposal)


def draw_proposals(
    target: Targets, proposal: ProposalDistribution, rng: np.random.Generator, chains: int, draws: int
) -> Proposals:
    points = proposal.mixture.draw(rng, proposal.tries * chains * draws)
    log_weights = _log_weights(target, proposal.mixture, points).reshape(proposal.tries, chains, draws)
    # Adding Gumbel noise and taking the largest picks each try in proportion to its weight.
    picked = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=0)
    is_picked = np.arange(proposal.tries)[:, None, None] == picked
    return Proposals(
        np.take_along_axis(points.reshape(*log_weights.shape, -1), picked[None, ..., None], axis=0)[0],
        log_sum(log_weights) + rng.exponential(size=picked.shape),
        log_sum(np.where(is_picked, _IMPOSSIBLE, log_weights)),
    )


def learn_proposal(
    target: Targets, draws: np.ndarray, elsewhere: np.ndarray, rng: np.random.Generator
) -> ProposalDistribution:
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


def _assessed(
    target: Targets, mixture: Mixture, draws: np.ndarray, rng: np.random.Generator
) -> ProposalDistribution:
    """With the fewest tries at which most offers would be accepted, or else the most that are affordable."""
    own = _log_weights(target, mixture, draws)
    offered = _log_weights(target, mixture, mixture.draw(rng, _TRIED * draws.shape[1]))
    tries = _FEWEST_TRIES
    while True:
        totals = log_sum(rng.choice(offered, (tries, len(own))))
        refusal = np.exp(own - np.logaddexp(own, totals)).mean()
        if refusal < _SELDOM or tries >= _MOST_TRIES:
            return ProposalDistribution(mixture, tries, refusal)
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
