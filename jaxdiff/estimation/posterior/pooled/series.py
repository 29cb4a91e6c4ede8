"""The two programs over rows: NUTS for one series given the population, and that series' own density."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.batch.programs import Specialisation, stepwise
from jaxdiff.batch.runner import Take, run
from jaxdiff.dynamics.spec import Row
from jaxdiff.estimation.posterior.density import Form, NoisePrior, series_density
from jaxdiff.estimation.posterior.nuts import Chain, Plan, Segment, advanced
from jaxdiff.estimation.posterior.targets import Whitening
from jaxdiff.models.base import Array

_WIDTHS = (32, 256)  # rows a chunk, for a small pool and a large one
_SMALL_POOL = 16  # series
_DEEPEST_TREE = 7  # doublings. The whole batch waits for its longest trajectory


class Move(NamedTuple):
    """For one chain of one series."""

    centre: Any  # of the population's prior on z
    precision: Any
    whitening: Whitening
    start: Any  # whitened
    step_size: Any
    seed: Any


class Members(NamedTuple):
    """The series of a pool. Arrays that go in and out are chains x series x ..."""

    form: Specialisation  # of a `Form`
    priors: tuple
    rows: Row  # with no prior on what is pooled
    noise: NoisePrior

    def moved(self, move: Move) -> tuple[Segment, tuple[np.ndarray, np.ndarray]]:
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

    def _data(self, chains: int) -> Take:
        return Take((self.rows, self.noise), np.tile(np.arange(len(self.rows.step)), chains))

    def _by_chain(self, found: Any) -> Any:
        return jax.tree.map(lambda array: array.reshape(-1, len(self.rows.step), *array.shape[1:]), found)


@stepwise
def _moved(form: Form, priors: tuple, inputs: tuple[tuple[Row, NoisePrior], Move]) -> tuple:
    (row, noise), move = inputs
    centre = jnp.where(move.precision > 0, move.centre, row.centre)
    data = row._replace(centre=centre, precision=row.precision + move.precision), noise
    chain = Chain(data, move.whitening, move.start, move.step_size, _DEEPEST_TREE, move.seed, None, None)
    found = advanced((series_density, form), (priors, Plan(1, 1, False, 0.0)), chain, room=1)
    return found, series_density(form, priors, (row, noise), found.positions)


@stepwise
def _own_density(
    form: Form, priors: tuple, inputs: tuple[tuple[Row, NoisePrior], Array]
) -> tuple[Array, Array]:
    return series_density(form, priors, *inputs)
