"""Moves of the population: a draw given the series, and proposals that carry the series along."""

from typing import NamedTuple

import numpy as np

from jaxdiff.dynamics.priors import Population, Traits

_WIDENING = 1.05  # of the proposals' normal, whose tails must not be the lighter
_LONGER = 2.5  # the stride of the deviations alone, which are few
_SHRINKING_DRAWS = 3  # for each dimension, that its correlations are taken not to have shown


def drawn_given(population: Population, z: np.ndarray, traits: Traits, rng: np.random.Generator) -> Traits:
    """`z` is chains x series x free. The effects are conjugate, and the deviations nearly so."""
    design = population.design
    common = population.shift + population.stretch * z
    prior_precision = population.effect_spread.T**-2
    weights = traits.deviations[..., None] ** -2
    precision = weights[..., None] * (design.T @ design) + prior_precision[..., None] * np.eye(
        design.shape[1]
    )
    pull = weights * (common.swapaxes(1, 2) @ design) + prior_precision * population.effect_centre.T
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*pull.shape, 1))
    effects = np.linalg.solve(precision, pull[..., None] + noise)[..., 0].swapaxes(1, 2)

    squares = ((common - design @ effects) ** 2).sum(axis=1)
    proposed = np.sqrt(squares / rng.chisquare(len(design), squares.shape))
    now = traits.deviations
    log_ratio = np.log(proposed / now) - (proposed**2 - now**2) / (2 * population.deviation_scale**2)
    return Traits(effects, np.where(np.log(rng.random(now.shape)) < log_ratio, proposed, now))


class Proposer(NamedTuple):
    """Steps that would leave a normal fit to earlier draws unchanged (Neal 1998).

    Deviations enter by their roots, which are nearly normal even where a deviation may be zero.
    """

    pooled: np.ndarray
    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def fitted_to(cls, draws: Traits, pooled: np.ndarray) -> "Proposer":
        vectors = _as_vectors(draws, pooled)
        count, size = vectors.shape
        covariance = np.cov(vectors.T)
        trust = count / (count + _SHRINKING_DRAWS * size)
        shrunk = trust * covariance + (1 - trust) * np.diag(np.diagonal(covariance))
        return cls(pooled, vectors.mean(axis=0), _WIDENING * np.linalg.cholesky(shrunk))

    def proposed(
        self, traits: Traits, stride: float, moves_effects: bool, rng: np.random.Generator
    ) -> tuple[Traits, np.ndarray]:
        """And the log of the odds that Metropolis' rule must allow for. A stride of one forgets the start."""
        vectors = _as_vectors(traits, self.pooled)
        scores = np.linalg.solve(self.root, (vectors - self.centre).T).T
        # The root is triangular, so the last scores move only the deviations.
        is_deviation = np.arange(scores.shape[1]) >= scores.shape[1] - self.pooled.sum()
        strides = stride if moves_effects else is_deviation * min(_LONGER * stride, 1)
        moved = np.sqrt(1 - strides**2) * scores + strides * rng.standard_normal(scores.shape)
        table = (self.centre + moved @ self.root.T).reshape(len(vectors), -1, self.pooled.sum())
        effects = traits.effects.copy()
        deviations = traits.deviations.copy()
        effects[..., self.pooled] = table[:, :-1]
        deviations[:, self.pooled] = table[:, -1] ** 2
        stretching = np.log(deviations / traits.deviations).sum(axis=1) / 2
        log_odds = stretching + ((moved**2).sum(axis=1) - (scores**2).sum(axis=1)) / 2
        return Traits(effects, deviations), np.where((table[:, -1] > 0).all(axis=1), log_odds, -np.inf)


def _as_vectors(traits: Traits, pooled: np.ndarray) -> np.ndarray:
    table = np.concatenate([traits.effects, np.sqrt(traits.deviations)[:, None]], axis=1)
    return table[..., pooled].reshape(len(table), -1)
