"""One Gibbs sweep over a pool: each series given the population, and the population given the series."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, ndtr, ndtri

from jaxdiff.batch.runner import put, take, where
from jaxdiff.dynamics.priors import Hyperparameters, Population
from jaxdiff.estimation.posterior.density import Whitening
from jaxdiff.estimation.posterior.pooled_series import (
    ConditionalInputs,
    Frame,
    Guide,
    Jumper,
    Members,
    Points,
    Visit,
    times,
)

_WIDENING = 1.05  # of the proposals' normal, whose tails must not be the lighter
_LONGER = 2.5  # the stride of the deviations alone, which are few
_SHRINKING_DRAWS = 3  # for each dimension, that its correlations are taken not to have shown

# An overrelaxed draw has this correlation with the value before it, which offsets the chain's (Adler 1981).
# Nearer to -1, the distance from the mean would change too slowly.
_OVERRELAXATION = -0.7
_LARGEST_SCORE = 7.0  # beyond it a probability rounds to one

_FIRST_STEP_SIZE = 0.3
_FIRST_STRIDE = 0.5
_MOVES_EFFECTS = (True, False, True)  # of the proposals in a sweep. Each costs about a fifth of it
_LARGEST_JOLT = 10.0  # of a log density, so that one wild proposal does not decide


# Moves of the population: a draw given the series, and proposals that carry the series along.


def _gibbs_update(
    population: Population,
    z: np.ndarray,
    hyperparameters: Hyperparameters,
    rng: np.random.Generator,
    correlation: float = 0.0,
) -> Hyperparameters:
    """A Gibbs update of the hyperparameters. The effects are conjugate, and the deviations nearly so.

    `z` is chains x series x free. Each new normal score has this `correlation` with the old one.
    """

    def renewed(scores: np.ndarray) -> np.ndarray:
        return correlation * scores + np.sqrt(1 - correlation**2) * rng.standard_normal(scores.shape)

    design = population.design
    common = population.shift + population.stretch * z
    prior_precision = population.effect_spread.T**-2
    weights = hyperparameters.deviations[..., None] ** -2
    precision = weights[..., None] * (design.T @ design) + prior_precision[..., None] * np.eye(
        design.shape[1]
    )
    pull = weights * (common.swapaxes(1, 2) @ design) + prior_precision * population.effect_centre.T
    root = np.linalg.cholesky(precision)
    offset = times(precision, hyperparameters.effects.swapaxes(1, 2)) - pull
    noise = root @ renewed(np.linalg.solve(root, offset[..., None]))
    effects = np.linalg.solve(precision, pull[..., None] + noise)[..., 0].swapaxes(1, 2)

    squares = ((common - design @ effects) ** 2).sum(axis=1)
    now = hyperparameters.deviations
    scores = np.clip(ndtri(chdtr(len(design), squares / now**2)), -_LARGEST_SCORE, _LARGEST_SCORE)
    proposed = np.sqrt(squares / chdtri(len(design), ndtr(-renewed(scores))))
    log_ratio = np.log(proposed / now) - (proposed**2 - now**2) / (2 * population.deviation_scale**2)
    return Hyperparameters(effects, np.where(np.log(rng.random(now.shape)) < log_ratio, proposed, now))


class Proposer(NamedTuple):
    """Steps that would leave a normal fit to earlier draws unchanged (Neal 1998).

    Deviations enter by their roots, which are nearly normal even where a deviation may be zero.
    """

    pooled: np.ndarray
    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def fitted_to(cls, draws: Hyperparameters, pooled: np.ndarray) -> Proposer:
        vectors = _as_vectors(draws, pooled)
        count, size = vectors.shape
        covariance = np.cov(vectors.T)
        trust = count / (count + _SHRINKING_DRAWS * size)
        shrunk = trust * covariance + (1 - trust) * np.diag(np.diagonal(covariance))
        return cls(pooled, vectors.mean(axis=0), _WIDENING * np.linalg.cholesky(shrunk))

    def proposed(
        self, hyperparameters: Hyperparameters, stride: float, moves_effects: bool, rng: np.random.Generator
    ) -> tuple[Hyperparameters, np.ndarray]:
        """And the log of the odds that Metropolis' rule must allow for. A stride of one forgets the start."""
        vectors = _as_vectors(hyperparameters, self.pooled)
        scores = np.linalg.solve(self.root, (vectors - self.centre).T).T
        # The root is triangular, so the last scores move only the deviations.
        is_deviation = np.arange(scores.shape[1]) >= scores.shape[1] - self.pooled.sum()
        strides = stride if moves_effects else is_deviation * min(_LONGER * stride, 1)
        moved = np.sqrt(1 - strides**2) * scores + strides * rng.standard_normal(scores.shape)
        table = (self.centre + moved @ self.root.T).reshape(len(vectors), -1, self.pooled.sum())
        effects = hyperparameters.effects.copy()
        deviations = hyperparameters.deviations.copy()
        effects[..., self.pooled] = table[:, :-1]
        deviations[:, self.pooled] = table[:, -1] ** 2
        stretching = np.log(deviations / hyperparameters.deviations).sum(axis=1) / 2
        log_odds = stretching + ((moved**2).sum(axis=1) - (scores**2).sum(axis=1)) / 2
        return Hyperparameters(effects, deviations), np.where(
            (table[:, -1] > 0).all(axis=1), log_odds, -np.inf
        )


def _as_vectors(hyperparameters: Hyperparameters, pooled: np.ndarray) -> np.ndarray:
    table = np.concatenate([hyperparameters.effects, np.sqrt(hyperparameters.deviations)[:, None]], axis=1)
    return table[..., pooled].reshape(len(table), -1)


# Where the chains of a pool stand, and one sweep over them.


class Sweep(NamedTuple):
    visit: Visit  # with the chains as its draws
    diverging: np.ndarray
    acceptance: np.ndarray  # of NUTS, for each series
    carried: float  # the mean chance that a proposed population was accepted


class Pool:
    """Arrays are chains x series x ..."""

    def __init__(
        self,
        members: Members,
        population: Population,
        whitening: Whitening,
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        self.members = members
        self.population = population
        self.rng = rng
        self.guide = Guide.ignoring_the_population(whitening, len(population.pooled))
        self.proposer: Proposer | None = None
        self.jumper: Jumper | None = None
        self.stride = _FIRST_STRIDE
        self.is_carried = np.ones(len(population.design), bool)
        # How far proposals have changed each series' log density: if it stayed, and if it was carried.
        self.jolts = np.zeros((2, len(population.design)))
        self.step_sizes = np.full(len(population.design), _FIRST_STEP_SIZE)

        middle = self.guide.middle
        scattered = middle + times(whitening.factor[:, 0], rng.uniform(-1, 1, (chains, *middle.shape)))
        self.positions = np.where(np.isfinite(members.at(scattered)[0])[..., None], scattered, middle)
        self.densities, self.recorded = members.at(self.positions)
        wide = Hyperparameters(
            np.tile(population.effect_centre, (chains, 1, 1)),
            np.tile(population.deviation_scale, (chains, 1)),
        )
        self.hyperparameters = _gibbs_update(population, self.z, wide, rng)

    @property
    def z(self) -> np.ndarray:
        return self.recorded[..., :-2]

    def frame(self, hyperparameters: Hyperparameters) -> Frame:
        return self.guide.given(*self._prior(hyperparameters))

    def sweep(self, overrelaxed: bool = False) -> Sweep:
        visit, diverging, acceptance = self.move_the_series()
        if self.jumper is not None:
            self._jump(self.jumper)
        correlation = _OVERRELAXATION if overrelaxed else 0.0
        self.hyperparameters = _gibbs_update(
            self.population, self.z, self.hyperparameters, self.rng, correlation
        )
        carried = 0.0 if self.proposer is None else self._carry_the_series(self.proposer)
        return Sweep(visit, diverging, acceptance, carried)

    def at_draws(self, series: np.ndarray, hyperparameters: Hyperparameters, positions: np.ndarray) -> Pool:
        """Some of the series, with a chain at each of these draws."""
        part = copy(self)
        part.members = self.members._replace(chosen=series)
        part.population = self.population.among(series)
        part.guide = take(self.guide, series)
        part.step_sizes = self.step_sizes[series]
        part.hyperparameters = hyperparameters
        part.positions = positions
        return part

    def _prior(self, hyperparameters: Hyperparameters) -> tuple[np.ndarray, np.ndarray]:
        centre, deviation = self.population.of_z(hyperparameters)
        return centre, self.population.pooled / deviation**2

    def move_the_series(self) -> tuple[Visit, np.ndarray, np.ndarray]:
        """One NUTS transition of each, given the population. Also gives divergences and acceptance."""
        prior = self._prior(self.hyperparameters)
        frame = self.guide.given(*prior)
        shape = self.positions.shape[:2]
        move = ConditionalInputs(
            *prior,
            whitening=Whitening(frame.centre[:, :, None], frame.root[:, :, None]),
            start=frame.scores_of(self.positions),
            step_size=np.broadcast_to(self.step_sizes, shape),
            seed=self.rng.integers(2**32, size=(*shape, 2), dtype=np.uint32),
        )
        found, (self.densities, self.recorded) = self.members.moved(move)
        self.positions = found.positions[:, :, 0, 0]
        slopes = np.nan_to_num(times(frame.precision, times(frame.root, found.slope)))
        acceptance = np.nan_to_num(found.acceptance).mean(axis=0)
        return Visit(self.positions, slopes, self.z, *prior), found.diverging[..., 0], acceptance

    def _jump(self, jumper: Jumper) -> None:
        own = np.s_[:, jumper.series]
        points = Points(
            self.positions.copy(), self.densities, self.recorded.copy()
        )  # a visit holds the old ones
        put(points, own, jumper.jumped(take(points, own), *take(self._prior(self.hyperparameters), own)))
        self.positions, self.densities, self.recorded = points

    def _carry_the_series(self, proposer: Proposer) -> float:
        """A series that is carried keeps its scores in the guide's frame, which moves with the population."""
        frame = self.frame(self.hyperparameters)
        scores = frame.scores_of(self.positions)
        volume = frame.log_volume
        chances = []
        for moves_effects in _MOVES_EFFECTS:
            hyperparameters, log_odds = proposer.proposed(
                self.hyperparameters, self.stride, moves_effects, self.rng
            )
            frame = self.frame(hyperparameters)
            positions = frame.positions_of(scores)
            densities, recorded = self.members.at(positions)
            before = self._in_population(self.hyperparameters, self.z)
            if_left = self._in_population(hyperparameters, self.z) - before
            if_carried = self._in_population(hyperparameters, recorded[..., :-2]) - before
            if_carried = np.nan_to_num(
                if_carried + densities - self.densities + frame.log_volume - volume, nan=-np.inf
            )
            self.jolts += (np.clip([if_left, if_carried], -_LARGEST_JOLT, _LARGEST_JOLT) ** 2).sum(axis=1)

            log_odds += self.population.log_prior(hyperparameters) - self.population.log_prior(
                self.hyperparameters
            )
            with np.errstate(over="ignore"):
                log_odds += np.where(self.is_carried, if_carried, if_left).sum(axis=1)
            chances.append(np.exp(np.minimum(log_odds, 0)))
            is_accepted = self.rng.random(len(log_odds)) < chances[-1]
            self.hyperparameters, volume = where(
                is_accepted, (hyperparameters, frame.log_volume), (self.hyperparameters, volume)
            )
            self.positions, self.densities, self.recorded = where(
                is_accepted[:, None] & self.is_carried,
                (positions, densities, recorded),
                (self.positions, self.densities, self.recorded),
            )
        return float(np.mean(np.compress(_MOVES_EFFECTS, chances, axis=0)))

    def _in_population(self, hyperparameters: Hyperparameters, z: np.ndarray) -> np.ndarray:
        """Each series' log density under the population."""
        centre, precision = self._prior(hyperparameters)
        widths = (self.population.pooled * np.log(hyperparameters.deviations)).sum(axis=1, keepdims=True)
        return -(precision * (z - centre) ** 2).sum(axis=-1) / 2 - widths
