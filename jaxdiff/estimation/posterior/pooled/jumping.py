"""Jumps for the series of a pool that mix slowly. One such series can hold back the whole population.

They are those of `posterior/jumps.py`. A point's own density does not depend on the population, so points are
drawn and weighed in bulk, and only the population's part is added when each is offered.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxdiff.batch.runner import take, where
from jaxdiff.estimation.posterior.density import series_density
from jaxdiff.estimation.posterior.jumps import learn_proposal
from jaxdiff.estimation.posterior.mixture import Mixture, log_sum
from jaxdiff.estimation.posterior.pooled.guide import Visit
from jaxdiff.estimation.posterior.pooled.series import Members
from jaxdiff.estimation.posterior.targets import Targets

_TRIES = 10
_SWEEPS_AT_ONCE = 25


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
        centre, precision = (np.median(each[:, series], axis=0) for each in (visits.centre, visits.precision))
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
        offers = take(tries, (picked, *np.indices(picked.shape)))
        return where(jumps, offers, now)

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
