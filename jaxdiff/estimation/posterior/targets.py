"""The densities to be sampled, and their values at given positions."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxdiff.batch.programs import stepwise
from jaxdiff.batch.runner import Take, run, take, width_for
from jaxdiff.models.base import Array

# (static, shared, data, position) -> (log density, what to record). Positions are blocks x size.
Density = Callable[[Any, Any, Any, Array], tuple[Array, Array]]
_POSITIONS_A_ROW = 250
_CPU_WIDTH = 8


class Whitening(NamedTuple):
    """position = centre + factor @ whitened, block by block."""

    centre: Float[Any, "*targets blocks size"]
    factor: Float[Any, "*targets blocks size size"]


class Targets(NamedTuple):
    """One density, and the data of each posterior that has it."""

    density: Density
    static: Hashable
    shared: PyTree
    data: PyTree  # a row for each target

    def only(self, chosen: np.ndarray) -> "Targets":
        return self._replace(data=take(self.data, chosen))

    def at(self, positions: Float[np.ndarray, "targets points blocks size"]) -> tuple[np.ndarray, np.ndarray]:
        """The log density and what it records, each as targets x points. Undefined counts as impossible."""
        count, points = positions.shape[:2]
        rows_each = -(-points // _POSITIONS_A_ROW)
        padded = positions[:, np.arange(rows_each * _POSITIONS_A_ROW) % points]
        rows = (
            Take(self.data, np.repeat(np.arange(count), rows_each)),
            padded.reshape(count * rows_each, _POSITIONS_A_ROW, *positions.shape[2:]),
        )
        width = _CPU_WIDTH if jax.default_backend() == "cpu" else width_for(count * rows_each, light=False)
        found = run(densities, (self.density, self.static), rows, self.shared, width=width)
        log_density, recorded = (array.reshape(count, -1, *array.shape[2:])[:, :points] for array in found)
        return np.where(np.isfinite(log_density), log_density, -np.inf), recorded


@stepwise
def densities(
    static: tuple[Density, Hashable], shared: PyTree, row: tuple[PyTree, Array]
) -> tuple[Array, Array]:
    (density, form) = static
    (data, positions) = row
    return jax.lax.map(lambda position: density(form, shared, data, position), positions)
