"""The search for the best decisions: their value and gradient in each draw, climbed by Optax's L-BFGS.

Each decision is the sine of an angle, so its bounds always hold and can be reached. A budget is kept by an
augmented Lagrangian (Nocedal and Wright 2006, chapter 17), and what little is then overspent is scaled away.
A bound far beyond anything that was ever spent would make every step too coarse. So the search begins
within a few times the past's values, and widens that only where it gets in the way.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.analysis.planning.decisions import Decisions
from jaxdiff.analysis.planning.objectives import Objective
from jaxdiff.analysis.rollout import WIDTH, InitialState, rollout
from jaxdiff.batch import progress
from jaxdiff.batch.programs import Program
from jaxdiff.batch.runner import Take, run, take
from jaxdiff.dynamics.spec import Spec
from jaxdiff.dynamics.state_space import DriftSpec
from jaxdiff.models.base import Array
from jaxdiff.numerics import TINY

Static = tuple[Spec | DriftSpec, Objective, int]  # and the steps a period

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]
_STARTS = (
    0.03,
    0.15,
    0.3,
    0.5,
    0.7,
    0.97,
)  # constant decisions, as shares of their range. None is at a bound
_MEMORY = 20
_MOST_STEPS = 600
_PATIENCE = 5  # steps, over which the value must still gain this share of itself:
_LEAST_GAIN = 1e-8
_ENOUGH_DECREASE = 1e-4  # of what the slope promises
_MOST_HALVINGS = 25
_LONGEST_STEP = 0.5  # radians
_BUDGET_ROUNDS = 8
_FIRST_STIFFNESS = 10.0
_OVERSPENT = 1e-5  # of a budget
# Of a drifting fit's draws, at each end. Its shocks have such heavy tails that a few would decide the mean.
_TRIMMED = 0.05
_FIRST_REACH = 3.0  # times a decision's largest value in the past
_WIDENING = 6.0
_NEAR_A_BOUND = 0.01  # of the range


# What a table of decisions is worth in each draw, and the gradient of that.


class PlanInputs(NamedTuple):
    start: InitialState
    ahead: Any  # steps x columns of covariates
    is_planned: Any  # for each series


@dataclass(frozen=True, eq=False)
class Valuer:
    spec: Spec | DriftSpec
    objective: Objective
    discount: float
    is_planned: np.ndarray  # rows x members
    draws: InitialState  # the same number for each row, in turn
    substeps: int = 1
    floor: float = -np.inf  # of sales and users. A linearised curve can fall below zero

    @property
    def drifts(self) -> bool:
        return self.draws.drifting is not None

    def half(self, which: int) -> Valuer:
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
        inputs = PlanInputs(self.draws, Take(table, rows), Take(self.is_planned.astype(float), rows))
        static = (self.spec, self.objective, substeps)
        found = run(
            program,
            static,
            inputs,
            np.array([self.discount, self.floor]),
            width=WIDTH if len(rows) > 1 else 1,
        )
        return jax.tree.map(lambda array: array.reshape(len(table), -1, *array.shape[1:]), found)


def valued(static: Static, terms: Array, inputs: PlanInputs) -> Array:
    spec, objective, substeps = static
    start, ahead, _ = inputs
    discount, floor = terms
    outcome = [jnp.maximum(each, floor) for each in rollout(spec, substeps, start, ahead)]
    steps = np.arange(1.0, len(ahead) + 1)[:, None]
    facts = jnp.stack(jnp.broadcast_arrays(*outcome, steps, 1.0 * (steps == len(ahead))), axis=-1)
    each = jax.vmap(jax.vmap(objective.of_period))(facts, ahead.reshape(*facts.shape[:2], -1))
    return (each * jnp.exp(-discount * (start.future - start.knots[-1]))[:, None]).sum(axis=0)


def with_gradient(static: Static, terms: Array, inputs: PlanInputs) -> tuple[Array, Array]:
    def total(ahead: Array) -> Array:
        return (valued(static, terms, inputs._replace(ahead=ahead)) * inputs.is_planned).sum()

    return jax.value_and_grad(total)(inputs.ahead)


# The search for the best decisions, with Optax's L-BFGS.


class Search(NamedTuple):
    chosen: np.ndarray
    converged: bool


def best_decisions(valuer: Valuer, decisions: Decisions, risk: float | None) -> Search:
    rows, _, columns = np.nonzero(decisions.is_chosen)
    groups = rows * decisions.is_chosen.shape[-1] + columns  # one decision of one series
    reach = _FIRST_REACH * decisions.usual
    while True:
        # A bound that one widening would reach is not worth the risk of a second search.
        is_loose = decisions.highest - decisions.lowest > _WIDENING * reach
        narrow = decisions.within(np.where(is_loose, reach, np.inf))
        found = _best_within(valuer, narrow, risk)
        near = _NEAR_A_BOUND * (narrow.highest - narrow.lowest)
        is_held_back = (found.chosen >= narrow.highest - near) & (narrow.highest < decisions.highest)
        is_held_back |= (found.chosen <= narrow.lowest + near) & (narrow.lowest > decisions.lowest)
        if not is_held_back.any():
            return found
        reach = np.where(np.isin(groups, groups[is_held_back]), _WIDENING * reach, reach)


def _best_within(valuer: Valuer, decisions: Decisions, risk: float | None) -> Search:
    lowest = decisions.lowest
    ranges = decisions.highest - lowest
    rows = np.nonzero(decisions.is_chosen)[0]

    def worth(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each row, and the gradient."""
        values, gradients = valuer.with_gradients(decisions.table(chosen))
        weights = _weights(values, risk, _TRIMMED * valuer.drifts)
        slopes = np.einsum("rd,rdtc->rtc", weights, np.nan_to_num(gradients, posinf=0, neginf=0))
        return (weights * np.nan_to_num(values)).sum(axis=1), slopes[decisions.is_chosen]

    start, sizes = _best_constants(worth, decisions)
    # A small series' angles are stretched, so that all are about as curved.
    stretch = np.sqrt(sizes[rows].max() / sizes[rows])
    size = sizes[np.unique(rows)].sum()
    prices = np.zeros(len(decisions.purses))
    stiffness = _FIRST_STIFFNESS

    def chosen_at(position: np.ndarray) -> np.ndarray:
        return lowest + ranges * (1 + np.sin(position * stretch)) / 2

    def overspent(chosen: np.ndarray) -> np.ndarray:
        return np.array(
            [(chosen[covers].sum() - amount) / _scale(amount) for covers, amount, _ in decisions.purses]
        )

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        chosen = chosen_at(position)
        values, slopes = worth(chosen)
        pressures = np.maximum(prices + stiffness * overspent(chosen), 0)
        slopes = -slopes / size
        for (covers, amount, _), pressure in zip(decisions.purses, pressures):
            slopes += covers * pressure / _scale(amount)
        total = -values.sum() / size + (pressures**2).sum() / (2 * stiffness)
        return total, slopes * ranges * stretch * np.cos(position * stretch) / 2

    shares = np.clip((start - lowest) / np.maximum(ranges, TINY), _STARTS[0], _STARTS[-1])
    position = np.arcsin(2 * shares - 1) / stretch
    with progress.bar("Planning", _MOST_STEPS) as advance:
        for _ in range(_BUDGET_ROUNDS):
            position, converged = _descended(loss, position, _LONGEST_STEP / stretch, advance)
            gaps = np.maximum(overspent(chosen_at(position)), -prices / stiffness)
            if np.abs(gaps).max(initial=0) < _OVERSPENT:
                break
            prices += stiffness * gaps
            stiffness *= 3
    return Search(decisions.affordable(_snapped(chosen_at(position), decisions)), converged)


def _scale(amount: float) -> float:
    return abs(amount) or 1.0


def _weights(values: np.ndarray, risk: float | None, trimmed: float) -> np.ndarray:
    """Rows x draws: equal over all that were solved, or over the worst share of them, less both tails."""
    solved = np.isfinite(values)
    counted = solved.sum(axis=1, keepdims=True) * (risk or 1)
    places = np.where(solved, values, np.inf).argsort(axis=1).argsort(axis=1)
    weights = np.clip((1 - trimmed) * counted - places, 0, 1) - np.clip(trimmed * counted - places, 0, 1)
    weights *= solved
    return weights / np.where(counted > 0, weights.sum(axis=1, keepdims=True), np.nan)


def _best_constants(worth: Callable, decisions: Decisions) -> tuple[np.ndarray, np.ndarray]:
    """The best of a few constant levels of each decision in turn, and how large each row's value is."""
    rows, _, columns = np.nonzero(decisions.is_chosen)
    best = decisions.affordable(decisions.held[decisions.is_chosen])
    value = worth(best)[0]
    for column in np.unique(columns):
        for share in _STARTS:
            level = decisions.lowest + share * (decisions.highest - decisions.lowest)
            trial = decisions.affordable(np.where(columns == column, level, best))
            found = worth(trial)[0]
            is_better = (found > value) | np.isnan(value)
            best = np.where(is_better[rows], trial, best)
            value = np.where(is_better, found, value)
    reach = np.bincount(rows, np.abs(worth(best)[1]) * (decisions.highest - decisions.lowest), len(value))
    return best, np.maximum(np.where(np.abs(value) > 0, np.abs(value), reach), TINY)


def _snapped(chosen: np.ndarray, decisions: Decisions) -> np.ndarray:
    """A sine only nears its ends, and a schedule should say 0 and not 0.0000003."""
    near = _OVERSPENT * (decisions.highest - decisions.lowest)
    chosen = np.where(chosen - decisions.lowest < near, decisions.lowest, chosen)
    return np.where(decisions.highest - chosen < near, decisions.highest, chosen)


def _descended(
    loss: Loss, position: np.ndarray, longest: np.ndarray, advance: Callable[[float], object]
) -> tuple[np.ndarray, bool]:
    """The line search runs here, and not inside a program, because the draws are spread over the cores."""
    begin, update = _lbfgs()
    value, gradient = loss(position)
    history = [value]
    with jax.enable_x64(True):
        state = begin(position)
        for _ in range(_MOST_STEPS):
            direction, state = update(gradient, state, position)
            step = -np.asarray(direction)
            if not step @ gradient < 0:  # the curvature that it remembers is wrong here
                state = begin(position)
                step = -gradient
            step = step / max(np.abs(step / longest).max(), 1)
            for _ in range(_MOST_HALVINGS):
                trial, trial_gradient = loss(position + step)
                if trial <= value + _ENOUGH_DECREASE * (step @ gradient):
                    break
                step = step / 2
            else:
                return position, True
            position = position + step
            value, gradient = trial, trial_gradient
            history.append(value)
            advance(1)
            if len(history) > _PATIENCE and history[-1 - _PATIENCE] - value < _LEAST_GAIN * max(
                abs(value), 1
            ):
                return position, True
    return position, False


@cache
def _lbfgs() -> tuple[Any, Any]:
    import optax

    transformation = optax.scale_by_lbfgs(_MEMORY)
    return jax.jit(transformation.init), jax.jit(transformation.update)
