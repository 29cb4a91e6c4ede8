"""Moves of one series given the population: NUTS, the normal approximation that shapes it, and jumps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdiff.batch.programs import Specialisation, stepwise
from jaxdiff.batch.runner import Take, run, take, where
from jaxdiff.dynamics.spec import Row
from jaxdiff.estimation.posterior.density import (
    DensitySettings,
    NoisePrior,
    Targets,
    Whitening,
    series_density,
)
from jaxdiff.estimation.posterior.nuts import Chain, Stage, StageDraws, run_nuts
from jaxdiff.estimation.posterior.proposals import Mixture, learn_proposal, log_sum
from jaxdiff.models.base import Array
from jaxdiff.results.diagnostics import by_elimination

_WIDTHS = (32, 256)  # rows a chunk, for a small pool and a large one
_SMALL_POOL = 16  # series
_DEEPEST_TREE = 7  # doublings. The whole batch waits for its longest trajectory

# Against the draws' own spread. A precision beyond these is the regression's noise.
_PRECISION_RANGE = (0.5, 1.6)
_LEAST_VARIANCE = 1e-3  # against the old guide, in a direction in which the chains did not move
_LEAST_PRECISION = 1e-4

_TRIES = 10
_SWEEPS_AT_ONCE = 25


class ConditionalInputs(NamedTuple):
    """For one chain of one series."""

    centre: Any  # of the population's prior on z
    precision: Any
    whitening: Whitening
    start: Any  # whitened
    step_size: Any
    seed: Any


class Members(NamedTuple):
    """The series of a pool. Arrays that go in and out are chains x series x ..."""

    form: Specialisation  # of `DensitySettings`
    priors: tuple
    rows: Row  # with no prior on what is pooled
    noise: NoisePrior
    chosen: np.ndarray | None = None  # if the arrays hold only some of the series

    def moved(self, move: ConditionalInputs) -> tuple[StageDraws, tuple[np.ndarray, np.ndarray]]:
        """And what `at` gives for the new positions."""
        flat = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), move)
        return self._by_chain(
            run(_moved, self.form, (self._data(len(move.start)), flat), self.priors, width=self._width)
        )

    def at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each series' log density without the population, and its z, dispersion and correlation."""
        rows = self._data(len(positions)), positions.reshape(-1, positions.shape[-1])
        density, recorded = self._by_chain(run(_own_density, self.form, rows, self.priors, width=self._width))
        return np.where(np.isfinite(density), density, -np.inf), recorded

    @property
    def _width(self) -> int:
        return _WIDTHS[len(self.rows.step) > _SMALL_POOL]

    @property
    def _series(self) -> np.ndarray:
        return np.arange(len(self.rows.step)) if self.chosen is None else self.chosen

    def _data(self, chains: int) -> Take:
        return Take((self.rows, self.noise), np.tile(self._series, chains))

    def _by_chain(self, found: Any) -> Any:
        return jax.tree.map(lambda array: array.reshape(-1, len(self._series), *array.shape[1:]), found)


@stepwise
def _moved(
    form: DensitySettings, priors: tuple, inputs: tuple[tuple[Row, NoisePrior], ConditionalInputs]
) -> tuple:
    (row, noise), move = inputs
    centre = jnp.where(move.precision > 0, move.centre, row.centre)
    data = row._replace(centre=centre, precision=row.precision + move.precision), noise
    chain = Chain(data, move.whitening, move.start, move.step_size, _DEEPEST_TREE, move.seed, None, None)
    found = run_nuts((series_density, form), (priors, Stage(1, 1, False, 0.0)), chain, room=1)
    return found, series_density(form, priors, (row, noise), found.positions)


@stepwise
def _own_density(
    form: DensitySettings, priors: tuple, inputs: tuple[tuple[Row, NoisePrior], Array]
) -> tuple[Array, Array]:
    return series_density(form, priors, *inputs)


# A normal approximation to each series given the population. It shapes the moves, and not the posterior.


class Frame(NamedTuple):
    """position = centre + root @ scores. Arrays are chains x series x ..."""

    centre: np.ndarray
    root: np.ndarray  # triangular
    precision: np.ndarray

    def scores_of(self, positions: np.ndarray) -> np.ndarray:
        return times(self.root.swapaxes(-1, -2), times(self.precision, positions - self.centre))

    def positions_of(self, scores: np.ndarray) -> np.ndarray:
        return self.centre + times(self.root, scores)

    @property
    def log_volume(self) -> np.ndarray:
        return np.log(np.diagonal(self.root, axis1=-1, axis2=-2)).sum(axis=-1)


class Guide(NamedTuple):
    """About `middle`, a series' own log density is quadratic in its position, and its z is linear."""

    middle: Float[Any, "series size"]
    slope: Float[Any, "series size"]
    curvature: Float[Any, "series size size"]
    z: Float[Any, "series free"]
    z_slopes: Float[Any, "series free size"]

    @classmethod
    def ignoring_the_population(cls, whitening: Whitening, free: int) -> Guide:
        middle = whitening.centre[:, 0]
        inverse = np.linalg.inv(whitening.factor[:, 0])
        count, size = middle.shape
        curvature = inverse.swapaxes(1, 2) @ inverse
        return cls(middle, 0 * middle, curvature, np.zeros((count, free)), np.zeros((count, free, size)))

    def given(self, centre: np.ndarray, precision: np.ndarray) -> Frame:
        """With this normal prior on each series' z, as chains x series x free."""
        weighted = self.z_slopes.swapaxes(1, 2) * precision[:, :, None]
        total = self.curvature + weighted @ self.z_slopes
        root = by_elimination(total.reshape(-1, *total.shape[2:])).reshape(total.shape)
        pull = self.slope + times(weighted, centre - self.z)
        return Frame(self.middle + times(root, times(root.swapaxes(-1, -2), pull)), root, total)


class Visit(NamedTuple):
    """What NUTS found in some sweeps, as draws x series x ..."""

    positions: np.ndarray
    slopes: np.ndarray  # of the log density given the population
    z: np.ndarray
    centre: np.ndarray  # of the population's prior on z
    precision: np.ndarray


def learnt_guide(visits: Visit, old: Frame) -> Guide:
    """The curvature is a regression of slopes on positions, which is exact for a normal density."""
    positions, slopes, z, centre, precision = (array.swapaxes(0, 1) for array in visits)
    count, size = positions.shape[1:]
    middle = positions.mean(axis=1)
    offsets = positions - middle[:, None]
    old_covariance = old.root[0] @ old.root[0].swapaxes(1, 2)
    spread = np.linalg.cholesky(offsets.swapaxes(1, 2) @ offsets / count + _LEAST_VARIANCE * old_covariance)
    whitener = np.linalg.inv(spread)
    scores = offsets @ whitener.swapaxes(1, 2)

    z_slopes = (z - z.mean(axis=1, keepdims=True)).swapaxes(1, 2) @ scores / count
    total_slopes = slopes @ spread
    pulls = (precision * (z - centre)) @ z_slopes
    own_slopes = total_slopes + pulls
    curvature = -(own_slopes - own_slopes.mean(axis=1, keepdims=True)).swapaxes(1, 2) @ scores / count
    usual = z_slopes.swapaxes(1, 2) * np.median(precision, axis=1)[:, None] @ z_slopes
    curvature = _clipped((curvature + curvature.swapaxes(1, 2)) / 2, _LEAST_PRECISION, _PRECISION_RANGE[1])
    curvature = _clipped(
        _clipped(curvature + usual, _PRECISION_RANGE[0], np.inf) - usual, _LEAST_PRECISION, np.inf
    )
    # The mean slope is noisy on a ridge. It must offset the population's mean pull, which is noisy only
    # where a deviation is near zero. That noise shows in the total slopes too, whose true mean is zero.
    slope = _controlled_mean(pulls, total_slopes)
    back = whitener.swapaxes(1, 2)
    return Guide(middle, times(back, slope), back @ curvature @ whitener, z.mean(axis=1), z_slopes @ whitener)


def _controlled_mean(values: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The mean along the second axis, with control variates whose expectation is zero (Mira et al. 2013)."""
    control_mean = controls.mean(axis=1, keepdims=True)
    coefficients = np.linalg.pinv(controls - control_mean) @ values
    return values.mean(axis=1) - (control_mean @ coefficients)[:, 0]


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _clipped(matrices: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    strengths, axes = np.linalg.eigh(matrices)
    return axes * np.clip(strengths, lowest, highest)[:, None] @ axes.swapaxes(1, 2)


# Jumps for the series of a pool that mix slowly. One such series can hold back the whole population.
#
# They are those of `proposals.py`. A point's own density does not depend on the population, so points
# are drawn and weighed in bulk, and only the population's part is added when each is offered.


class Points(NamedTuple):
    """Chains x series x ..."""

    positions: np.ndarray
    densities: np.ndarray  # without the population
    recorded: np.ndarray


class Jumper:
    def __init__(
        self,
        members: Members,
        series: np.ndarray,
        visits: Visit,
        later: np.ndarray,
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        """`visits` are the latest sweeps that learnt, and `later` are positions that were drawn since."""
        self.series = series
        self.rng = rng
        rows, noise = take((members.rows, members.noise), series)
        self.targets = Targets(series_density, members.form.static, members.priors, (rows, noise))
        centre = np.median(visits.centre[:, series], axis=0)
        precision = np.median(visits.precision[:, series], axis=0)
        usual = rows._replace(
            centre=np.where(precision > 0, centre, rows.centre), precision=rows.precision + precision
        )
        in_population = self.targets._replace(data=(usual, noise))
        self.mixtures = [
            learn_proposal(
                in_population.only(np.array([place])), later[:, own], visits.positions[:, own], rng
            ).mixture
            for place, own in enumerate(series)
        ]
        self.stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *self.mixtures)
        self.tries = self._tries(chains)

    def jumped(self, now: Points, centre: np.ndarray, precision: np.ndarray) -> Points:
        """By multiple-try Metropolis. All arguments are for this jumper's series alone."""

        def log_weights(points: Points, log_proposal: np.ndarray) -> np.ndarray:
            in_population = -(precision * (points.recorded[..., :-2] - centre) ** 2).sum(axis=-1) / 2
            return np.fmax(points.densities + in_population - log_proposal, -np.finfo(float).max)

        tries, log_proposal = next(self.tries)
        weights = log_weights(tries, log_proposal)
        picked = (weights + self.rng.gumbel(size=weights.shape)).argmax(axis=0)
        is_picked = np.arange(_TRIES)[:, None, None] == picked
        instead = np.where(is_picked, log_weights(now, _log_densities(self.stacked, now.positions)), weights)
        jumps = log_sum(weights) + self.rng.exponential(size=picked.shape) > log_sum(instead)
        proposals = take(tries, (picked, *np.indices(picked.shape)))
        return where(jumps, proposals, now)

    def _tries(self, chains: int) -> Iterator[tuple[Points, np.ndarray]]:
        """For each sweep, tries x chains x series x ..."""
        shape = _SWEEPS_AT_ONCE, _TRIES, chains
        while True:
            positions = np.stack([mixture.draw(self.rng, int(np.prod(shape))) for mixture in self.mixtures])
            log_proposal = np.stack(
                [mixture.log_density(own) for mixture, own in zip(self.mixtures, positions)]
            )
            found = Points(positions, *self.targets.at(positions[:, :, None])), log_proposal
            by_sweep = jax.tree.map(
                lambda array: np.moveaxis(array.reshape(len(array), *shape, *array.shape[2:]), 0, 3), found
            )
            yield from (take(by_sweep, sweep) for sweep in range(_SWEEPS_AT_ONCE))


def _log_densities(mixtures: Mixture, positions: np.ndarray) -> np.ndarray:
    """Chains x series: each series' mixture at each chain's position."""
    standard = np.einsum("skij,cskj->ksci", mixtures.whiteners, positions[:, :, None] - mixtures.centres)
    flat = jax.tree.map(lambda array: array.swapaxes(0, 1).reshape(-1, *array.shape[2:]), mixtures)
    joint = flat.log_joint((standard**2).sum(axis=-1).reshape(len(flat.weights), -1))
    return log_sum(joint.reshape(standard.shape[:-1])).T
