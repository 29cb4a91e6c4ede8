"""What a table of decisions is worth in each draw, and the gradient of that."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.analysis.onward import WIDTH, Today, onward
from jaxdiff.analysis.planning.objectives import Objective
from jaxdiff.batch.programs import Program
from jaxdiff.batch.runner import Take, run, take
from jaxdiff.dynamics.spec import Spec
from jaxdiff.dynamics.state_space import DriftSpec
from jaxdiff.models.base import Array

Static = tuple[Spec | DriftSpec, Objective, int]  # and the steps a period


class Inputs(NamedTuple):
    start: Today
    ahead: Any  # steps x columns of covariates
    is_planned: Any  # for each series


@dataclass(frozen=True, eq=False)
class Valuer:
    spec: Spec | DriftSpec
    objective: Objective
    discount: float
    is_planned: np.ndarray  # rows x members
    draws: Today  # the same number for each row, in turn
    substeps: int = 1
    floor: float = -np.inf  # of sales and users. A linearised curve can fall below zero

    @property
    def drifts(self) -> bool:
        return self.draws.wandering is not None

    def half(self, which: int) -> "Valuer":
        """Every other draw. A single one is both halves."""
        places = np.arange(len(self.draws.values)).reshape(len(self.is_planned), -1)
        count = max(places.shape[1] // 2, 1)
        own = places[:, min(which, places.shape[1] - 1) :: 2][:, :count]
        return replace(self, draws=take(self.draws, own.ravel()))

    def values(self, table: np.ndarray, substeps: int) -> np.ndarray:
        """Rows x draws x series."""
        return self._run(valued, table, substeps)

    def with_gradients(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows x draws, over the series that are planned; and that x steps x columns."""
        values, gradients = self._run(with_gradient, table, self.substeps)
        return np.where(self.is_planned.any(axis=1, keepdims=True), values, 0), gradients

    def _run(self, program: Program, table: np.ndarray, substeps: int) -> Any:
        rows = np.arange(len(table)).repeat(len(self.draws.values) // len(table))
        inputs = Inputs(self.draws, Take(table, rows), Take(self.is_planned.astype(float), rows))
        static = (self.spec, self.objective, substeps)
        found = run(
            program,
            static,
            inputs,
            np.array([self.discount, self.floor]),
            width=WIDTH if len(rows) > 1 else 1,
        )
        return jax.tree.map(lambda array: array.reshape(len(table), -1, *array.shape[1:]), found)


def valued(static: Static, terms: Array, inputs: Inputs) -> Array:
    spec, objective, substeps = static
    start, ahead, _ = inputs
    discount, floor = terms
    outcome = [jnp.maximum(each, floor) for each in onward(spec, substeps, start, ahead)]
    steps = np.arange(1.0, len(ahead) + 1)[:, None]
    facts = jnp.stack(jnp.broadcast_arrays(*outcome, steps, 1.0 * (steps == len(ahead))), axis=-1)
    each = jax.vmap(jax.vmap(objective.of_period))(facts, ahead.reshape(*facts.shape[:2], -1))
    return (each * jnp.exp(-discount * (start.future - start.knots[-1]))[:, None]).sum(axis=0)


def with_gradient(static: Static, terms: Array, inputs: Inputs) -> tuple[Array, Array]:
    def total(ahead: Array) -> Array:
        return (valued(static, terms, inputs._replace(ahead=ahead)) * inputs.is_planned).sum()

    return jax.value_and_grad(total)(inputs.ahead)
