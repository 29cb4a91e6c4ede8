"""A fit's draws from today onwards, under covariates that can be differentiated."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxdiff.batch.runner import Take, run, take
from jaxdiff.dynamics.drift.simulate import Origin
from jaxdiff.dynamics.drift.system import DriftSpec, System, Volatility
from jaxdiff.dynamics.posing.spec import IMPLICIT, Z_LIMIT, Row, Spec
from jaxdiff.dynamics.solving.integrate import on_grid
from jaxdiff.dynamics.solving.tsit5 import tsit5
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array, Params, State
from jaxdiff.models.calls import by_series, initial_state, outputs_of, rates
from jaxdiff.numerics import ROUNDING_ERROR, Stream
from jaxdiff.results.futures.scenario import future_times
from jaxdiff.results.inference.inference import Inference

WIDTH = 128  # draws a chunk
SUBSTEPS = (1, 4, 16, 64)  # of a period: the grids that are tried in turn


class Today(NamedTuple):
    """One draw: its parameters, where they have left the model, and its row's times and covariates."""

    values: Float[Any, "*rows slots"]
    state: Float[Any, "*rows state"]
    knots: Float[Any, "*rows knots"]
    covariates: Float[Any, "*rows knots columns"]
    future: Float[Any, "*rows steps"]


class Outcome(NamedTuple):
    """Steps x series."""

    sales: Any
    adopters: Any
    active: Any


def today(inference: Inference, horizon: int, draws: int, seed: int) -> Today:
    """Up to so many draws of each solved row in turn. A fit with nothing uncertain has one."""
    problem = inference.problem
    rows = inference.solved
    if inference.estimate.steps.max() > IMPLICIT:
        raise JaxdiffError(
            "This fit needed the solver for stiff fields, which cannot plan. Simplify the model."
        )
    if inference.drift is not None:
        chosen = inference.thinned(rows, draws)
        own = np.repeat(rows, chosen[1].shape[1])
        origins = Origin(*(array[chosen].reshape(len(own), -1) for array in inference.drift.origins))
        values, state = run(_filtered, inference.drift_spec, (Take(problem.rows, own), origins), width=WIDTH)
    else:
        drawn = _parameters(inference, draws, seed)
        own = np.repeat(rows, drawn.shape[1])
        values = drawn.reshape(len(own), -1)
        state = _states(inference, own, values)
    return _with_axes(inference, own, values, state, horizon)


def at_the_estimate(inference: Inference, horizon: int) -> Today:
    rows = inference.solved
    values = inference.estimate.values[rows]
    return _with_axes(inference, rows, values, _states(inference, rows, values), horizon)


def onward(spec: Spec, substeps: int, start: Today, ahead: Array) -> Outcome:
    """`ahead` is steps x columns of covariates."""
    import diffrax

    model = spec.model
    knots = jnp.append(start.knots, start.future)
    par, launch = spec.params(start.values, knots, jnp.vstack([start.covariates, ahead]))
    times = knots[len(start.knots) - 1 :] - launch

    def levels(t: Array, state: State, own: Params) -> Array:
        found = by_series(model, outputs_of(model, t, state, own), spec.members)
        return jnp.stack([found["adopters"], found.get("active", found["adopters"])])

    def period(state: State, span: tuple[Array, Array, Array]) -> tuple[State, Array]:
        knot, opening, closing = span
        own = model.in_period(par, knot)
        margin = ROUNDING_ERROR * (closing - opening)  # keeps every stage within the period
        field = jax.jit(lambda t, y: rates(model, jnp.clip(t, opening + margin, closing - margin), y, own))
        term = diffrax.ODETerm(lambda t, y, _: field(t, y))
        edges = jnp.linspace(opening, closing, substeps + 1)

        def step(state: State, edge: tuple[Array, Array]) -> tuple[State, None]:
            return tsit5().step(term, *edge, state, None, None, True)[0], None

        state = jax.lax.scan(step, state, (edges[:-1], edges[1:]))[0]
        return state, levels(closing, state, own)

    state = unflattened(spec, par, start.state)
    ends = len(start.knots) + jnp.arange(len(start.future))
    adopters, active = jax.lax.scan(period, state, (ends, times[:-1], times[1:]))[1].swapaxes(0, 1)
    opening = levels(times[0], state, model.in_period(par, ends[0] - 1))[0]
    return Outcome(jnp.diff(adopters, axis=0, prepend=opening[None]), adopters, active)


def unflattened(spec: Spec, par: Params, state: Array) -> State:
    return ravel_pytree(initial_state(spec.model, par))[1](state)


def _parameters(inference: Inference, draws: int, seed: int) -> np.ndarray:
    """Rows x draws x slots."""
    problem = inference.problem
    spec = problem.spec
    rows = inference.solved
    if not spec.free:
        return inference.estimate.values[rows, None]
    if inference.draws is not None:
        return inference.draws.values[inference.thinned(rows, draws)]
    own = take(problem.rows, rows)
    z = inference.on_working_scale(rows)[0]
    root = inference.estimate.factor[rows][:, spec.free] / spec.slope(z, own.unit, np)[..., None]
    drawn = []
    for row, centre, factor in zip(rows, z, root):
        rng = Stream.CURVES.generator(seed, problem.data.seeds[row * spec.members])
        freedom = problem.degrees_of_freedom[row]
        scores = rng.standard_normal((draws, factor.shape[1])) * np.sqrt(
            freedom / rng.chisquare(freedom, (draws, 1))
        )
        drawn.append(centre + scores @ factor.T)
    return spec.constrain(np.clip(drawn, -Z_LIMIT, Z_LIMIT), own.offset[:, None], own.unit[:, None], np)


def _states(inference: Inference, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    problem = inference.problem
    spec = replace(problem.spec, steps=2 * int(inference.estimate.steps.max()))
    return run(
        _state_now, spec, (values, Take((problem.rows.times, problem.rows.covariates), rows)), width=WIDTH
    )


def _with_axes(
    inference: Inference, rows: np.ndarray, values: np.ndarray, state: np.ndarray, horizon: int
) -> Today:
    problem = inference.problem
    # The padding at the end of a row would only be carried through every step.
    knots = slice(problem.seen.lengths.max(initial=1) + 1)
    past = problem.rows.times[rows, knots], problem.rows.covariates[rows, knots]
    return Today(values, state, *past, future_times(problem, rows, horizon))


def _state_now(spec: Spec, _: tuple, row: tuple[Array, tuple[Array, Array]]) -> Array:
    values, (knots, covariates) = row
    par, launch = spec.params(values, knots, covariates)
    now = jnp.maximum(knots[-1] - launch, 0)
    state = spec.model.closed_form(now, par)
    if state is None:
        state = jax.tree.map(lambda leaf: leaf[0], on_grid(spec.steps)(spec.model, par, now[None]))
    return ravel_pytree(state)[0]


def _filtered(drift: DriftSpec, _: tuple, inputs: tuple[Row, Origin]) -> tuple[Array, Array]:
    row, origin = inputs
    system = System(drift, row, Volatility(*origin.volatility))
    vector = system.shifted(row.times[-1], origin.mean, origin.deviation)
    return drift.spec.constrain(vector[system.free], row.offset, row.unit), vector[system.own]
