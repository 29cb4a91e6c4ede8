"""A fit's draws from today onwards, under covariates that can be differentiated.

They are drawn as a forecast's are. A bootstrap or a posterior gives parameters. An asymptotic fit gives
random directions, along which the curve is linearised (the delta method). A drifting fit gives its filtered
states, and the shocks to come.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxdiff.batch.runner import Take, run, take
from jaxdiff.dynamics.integrate import advance_evenly, on_grid
from jaxdiff.dynamics.spec import IMPLICIT, Row, Spec
from jaxdiff.dynamics.state_space import DriftSpec, Origin, Shocks, System, Volatility, moves_of, shocked
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array, Params, State
from jaxdiff.models.calls import by_series, initial_state, outputs_of, rates, resized
from jaxdiff.numerics import Stream
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import t_scores
from jaxdiff.results.scenario import future_times

WIDTH = 128  # draws a chunk
SUBSTEPS = (1, 4, 16, 64)  # of a period: the grids that are tried in turn


class DriftState(NamedTuple):
    """What a drifting fit's draw needs in order to go on drifting."""

    row: Row
    volatility: Float[Any, "*rows fields"]
    shocks: Shocks


class InitialState(NamedTuple):
    """One draw: its parameters, where they have left the model, and its row's times and covariates."""

    values: Float[Any, "*rows slots"]
    state: Float[Any, "*rows state"]  # with drift, the filter's whole vector
    knots: Float[Any, "*rows knots"]
    covariates: Float[Any, "*rows knots columns"]
    future: Float[Any, "*rows steps"]
    tangents: tuple[Any, Any] | None = None  # of the values and the state, for an asymptotic fit
    drifting: DriftState | None = None


class Change(NamedTuple):
    """A parameter's value from now on."""

    is_changed: Float[Any, "*rows slots"]  # one for its slot, and zero for the others
    value: Float[Any, "*rows"]


class Outcome(NamedTuple):
    """Steps x series."""

    sales: Any
    adopters: Any
    active: Any


def spec_of(inference: Inference) -> Spec | DriftSpec:
    """What `onward` is compiled for."""
    return inference.problem.spec if inference.drift is None else inference.drift_spec


def initial_states(inference: Inference, horizon: int, draws: int, seed: int) -> InitialState:
    """Up to so many draws of each solved row in turn. A fit with nothing uncertain has one."""
    rows = inference.solved
    if inference.estimate.steps.max() > IMPLICIT:
        raise JaxdiffError(
            "This model's equations are stiff, and a plan cannot use the implicit solver that they need. "
            "Simplify the model, or bound its fastest rates."
        )
    if inference.drift is not None:
        return _drifting_today(inference, horizon, draws, seed)
    if not inference.problem.spec.free:
        return at_the_estimate(inference, horizon)
    if inference.draws is None:
        return _asymptotic_today(inference, horizon, draws, seed)
    drawn = inference.draws.values[inference.thinned(rows, draws)]
    own = np.repeat(rows, drawn.shape[1])
    values = drawn.reshape(len(own), -1)
    return _with_axes(inference, own, values, _states(inference, own, values)[0], horizon)


def at_the_estimate(inference: Inference, horizon: int) -> InitialState:
    rows = inference.solved
    values = inference.estimate.values[rows]
    return _with_axes(inference, rows, values, _states(inference, rows, values)[0], horizon)


def rollout(
    spec: Spec | DriftSpec,
    substeps: int,
    start: InitialState,
    ahead: Array,
    change: Change | None = None,
    changes_size: bool = False,
) -> Outcome:
    """`ahead` is steps x columns of covariates."""
    if isinstance(spec, DriftSpec):
        return _with_drift(spec, substeps, start, ahead, change)

    def outcome(values: Array, state: Array) -> Outcome:
        before = spec.params(values, start.knots, start.covariates)[0]
        own = _unflattened(spec, before, state)
        if change is not None:
            values = jnp.where(change.is_changed > 0, change.value, values)
        if changes_size:
            own = resized(spec.model, own, before, spec.params(values, start.knots, start.covariates)[0])
        return _with_constant_parameters(spec, substeps, start._replace(values=values, state=own), ahead)

    if start.tangents is None:
        return outcome(start.values, start.state)
    return jax.tree.map(jnp.add, *jax.jvp(outcome, (start.values, start.state), start.tangents))


def _with_constant_parameters(spec: Spec, substeps: int, start: InitialState, ahead: Array) -> Outcome:
    model = spec.model
    knots = jnp.append(start.knots, start.future)
    par, launch = spec.params(start.values, knots, jnp.vstack([start.covariates, ahead]))
    times = knots[len(start.knots) - 1 :] - launch

    def period(state: State, span: tuple[Array, Array, Array]) -> tuple[State, Array]:
        knot, opening, closing = span
        own = model.in_period(par, knot)
        state = _stepped(spec, substeps, own, state, (opening, closing))
        return state, _levels(spec, closing, state, own)

    ends = len(start.knots) + jnp.arange(len(start.future))
    adopters, active = jax.lax.scan(period, start.state, (ends, times[:-1], times[1:]))[1].swapaxes(0, 1)
    opening = _levels(spec, times[0], start.state, model.in_period(par, ends[0] - 1))[0]
    return Outcome(jnp.diff(adopters, axis=0, prepend=opening[None]), adopters, active)


def _with_drift(
    drift: DriftSpec, substeps: int, start: InitialState, ahead: Array, change: Change | None
) -> Outcome:
    assert start.drifting is not None
    row, volatility, shocks = start.drifting
    spec = drift.spec
    knots = jnp.append(start.knots, start.future)
    times = knots[len(start.knots) - 1 :]
    row = row._replace(times=knots, covariates=jnp.vstack([start.covariates, ahead]))
    system = System(drift, row, Volatility(*volatility))
    vector = start.state
    if change is not None:
        levels = system.levels(times[0], vector)
        # With a unit of zero, the parameter no longer follows its place in the vector.
        offset = jnp.where(change.is_changed > 0, change.value, row.offset)
        system = replace(system, row=row._replace(offset=offset, unit=row.unit * (1 - change.is_changed)))
        vector = system.with_levels(times[0], vector, levels)

    def period(vector: Array, span: tuple[Any, ...]) -> tuple[Array, Outcome]:
        knot, opening, closing, move = span
        moved, levels = shocked(system, opening, vector, move)
        vector = system.differentiably_with_levels(opening, moved, levels)
        par, launch = system.params(vector[system.free])
        own = spec.model.in_period(par, knot)
        state = _unflattened(spec, par, vector[system.own])
        state = _stepped(spec, substeps, own, state, (opening - launch, closing - launch), move.pace)
        adopters, active = _levels(spec, closing - launch, state, own)
        sales = adopters - levels[: spec.members]
        return vector.at[system.own].set(ravel_pytree(state)[0]), Outcome(sales, adopters, active)

    ends = len(start.knots) + jnp.arange(len(start.future))
    return jax.lax.scan(period, vector, (ends, times[:-1], times[1:], moves_of(system, times, shocks)))[1]


def _stepped(
    spec: Spec, substeps: int, par: Params, state: State, span: tuple[Array, Array], pace: Array | float = 1.0
) -> State:
    """The state at the end of one period."""

    @jax.jit
    def field(t: Array, state: State) -> State:
        return jax.tree.map(partial(jnp.multiply, pace), rates(spec.model, t, state, par))

    return advance_evenly(field, *span, state, substeps)


def _levels(spec: Spec, t: Array, state: State, par: Params) -> Array:
    """Each series' adopters, and its active users."""
    found = by_series(spec.model, outputs_of(spec.model, t, state, par), spec.members)
    return jnp.stack([found["adopters"], found.get("active", found["adopters"])])


def _unflattened(spec: Spec, par: Params, state: Array) -> State:
    return ravel_pytree(initial_state(spec.model, par))[1](state)


def _asymptotic_today(inference: Inference, horizon: int, draws: int, seed: int) -> InitialState:
    """The directions come in opposite pairs, also among every other draw, so their mean is the estimate."""
    problem = inference.problem
    rows = inference.solved
    pairs = 2 * -(-draws // 4)
    directions = []
    for row in rows:
        rng = Stream.CURVES.generator(seed, problem.data.seeds[row * problem.spec.members])
        factor = inference.estimate.factor[row]
        scores = t_scores(rng, problem.degrees_of_freedom[row], (pairs, factor.shape[1]))
        directions.append(np.vstack([scores, -scores]) @ factor.T)
    own = np.repeat(rows, 2 * pairs)
    values = inference.estimate.values[own]
    tangent = np.vstack(directions)
    state, state_tangent = _states(inference, own, values, tangent)
    return _with_axes(inference, own, values, state, horizon)._replace(tangents=(tangent, state_tangent))


def _drifting_today(inference: Inference, horizon: int, draws: int, seed: int) -> InitialState:
    assert inference.drift is not None
    rows = inference.solved
    own = np.repeat(rows, draws)
    chosen = inference.thinned(rows, draws, repeat=True)
    origins = Origin(*(array[chosen].reshape(len(own), -1) for array in inference.drift.origins))
    inputs = Take(inference.problem.rows, own), origins
    values, vector = run(_filtered, inference.drift_spec, inputs, width=WIDTH)
    shocks = Shocks.drawn(inference.drift_spec, inference.seed + seed, draws, horizon)
    row = take(inference.problem.rows._replace(times=None, covariates=None, target=None, weight=None), own)
    drifting = DriftState(row, origins.volatility, take(shocks, np.tile(np.arange(draws), len(rows))))
    return _with_axes(inference, own, values, vector, horizon)._replace(drifting=drifting)


def _states(
    inference: Inference, rows: np.ndarray, values: np.ndarray, tangent: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Today's states, and their derivatives along any tangents of the values."""
    problem = inference.problem
    spec = replace(problem.spec, steps=2 * int(inference.estimate.steps.max()))
    past = Take((problem.rows.times, problem.rows.covariates), rows)
    return run(_state_now, spec, (values, tangent, past), width=WIDTH)


def _with_axes(
    inference: Inference, rows: np.ndarray, values: np.ndarray, state: np.ndarray, horizon: int
) -> InitialState:
    problem = inference.problem
    # The padding at the end of a row would only be carried through every step.
    knots = slice(problem.seen.lengths.max(initial=1) + 1)
    past = problem.rows.times[rows, knots], problem.rows.covariates[rows, knots]
    return InitialState(values, state, *past, future_times(problem, rows, horizon))


def _state_now(spec: Spec, _: tuple, row: tuple[Any, ...]) -> tuple[Array, Array | None]:
    values, tangent, (knots, covariates) = row

    def state_of(values: Array) -> Array:
        par, launch = spec.params(values, knots, covariates)
        now = jnp.maximum(knots[-1] - launch, 0)
        state = spec.model.closed_form(now, par)
        if state is None:
            state = jax.tree.map(lambda leaf: leaf[0], on_grid(spec.steps)(spec.model, par, now[None]))
        return ravel_pytree(state)[0]

    return (state_of(values), None) if tangent is None else jax.jvp(state_of, (values,), (tangent,))


def _filtered(drift: DriftSpec, _: tuple, inputs: tuple[Row, Origin]) -> tuple[Array, Array]:
    row, origin = inputs
    system = System(drift, row, Volatility(*origin.volatility))
    vector = system.shifted(row.times[-1], origin.mean, origin.deviation)
    return drift.spec.constrain(vector[system.free], row.offset, row.unit), vector
