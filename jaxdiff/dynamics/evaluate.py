"""Any function of a model's curves, for many parameter vectors, with the integration error checked."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdiff.batch.programs import stepwise
from jaxdiff.batch.runner import Take, put, run, width_for
from jaxdiff.dynamics.posing.spec import IMPLICIT, Spec
from jaxdiff.models.base import Array
from jaxdiff.numerics import TINY

FINEST_EXPLICIT = 2048
STEP_LADDER = (16, 32, 128, 512, FINEST_EXPLICIT, IMPLICIT + 256, IMPLICIT + 4096)
TOLERANCE = 1e-5
# Up to this many rows share one program, which compiles in half the time of a vectorised one.
_FEW_ROWS = 2100
_IN_TURN_WIDTH = 128
LIFE_CYCLE_STEPS, LIFE_CYCLE_TOLERANCE = 512, 1e-4  # for questions about a whole life cycle
CHECKED_POINTS = np.s_[:, ::16]  # enough of a finely drawn curve to judge its integration
EXACT = 1e-7  # the tolerance for curves that stand for the truth, with no noise to hide an error


class Query(NamedTuple):
    values: Float[Any, "*rows slots"]
    times: Any
    knots: Float[Any, "*rows knots"]
    covariates: Float[Any, "*rows knots covariates"]
    directions: Float[Any, "*rows slots directions"] = None  # along which derivatives are wanted


class Answer(NamedTuple):
    value: Any
    slopes: Any  # like `value`, with directions as the second axis; None if none were asked for
    steps: np.ndarray  # the coarsest grid that was accurate; 0 if none was, and then the value is NaN


# Returns its result, and a curve by which the integration's accuracy is judged.
Measure = Callable[[Spec, Array, Query], tuple[Any, Array]]


def levels(spec: Spec, values: Array, query: Query) -> tuple[Array, Array]:
    found = spec.levels(values, query.times, query.knots, query.covariates)
    return found, found


def outputs(spec: Spec, values: Array, query: Query) -> tuple[Any, Array]:
    found = spec.outputs(values, query.times, query.knots, query.covariates)
    return found, jnp.concatenate([found["adopters"], found["active"]])


def evaluate(
    measure: Measure,
    spec: Spec,
    queries: Query,
    tolerance: Any = TOLERANCE,
    widest: int = sys.maxsize,
    implicit: bool = True,
) -> Answer:
    """Refine the grid row by row until halving its step moves the curve by less than `tolerance`.

    A row that no explicit grid solves is stiff, and gets the implicit solver.
    """
    count = len(queries.values)
    if count <= _FEW_ROWS and jax.default_backend() == "cpu":
        program = measured_in_turn
        width = min(_IN_TURN_WIDTH, widest)
    else:
        program = measured
        width = min(width_for(count, not spec.integrates), widest)
    if not queries.covariates.shape[-1]:  # the knots are then unused, and their number would only recompile
        queries = queries._replace(knots=queries.knots[:, :2], covariates=queries.covariates[:, :2])
    tolerance = np.broadcast_to(tolerance, count)
    pending = np.arange(count)
    steps = np.zeros(count, int)
    found = None
    for rung in (rung for rung in STEP_LADDER if rung >= spec.steps and (implicit or rung < IMPLICIT)):
        asked = queries if found is None else Take(queries, pending)
        part, error = run(program, (measure, spec.on_grid(rung)), asked, width=width)
        if found is None:
            found = part
        else:
            put(found, pending, part)
        accurate = error <= tolerance[pending]
        steps[pending[accurate]] = rung
        pending = pending[~accurate]
        if not len(pending) or not spec.integrates:
            break
    for array in jax.tree.leaves(found):
        array[pending] = np.nan
    assert found is not None
    return Answer(found[0], found[1], steps)


def measured(static: tuple[Measure, Spec], _: tuple, query: Query) -> tuple[Any, Array]:
    measure, spec = static
    finer = spec.halved()

    def at(values: Array) -> tuple[Any, Array]:
        return measure(finer, values, query)

    if query.directions is None:
        (value, curve) = at(query.values)
        slopes = None
    else:
        value, push, curve = jax.linearize(at, query.values, has_aux=True)
        slopes = jax.vmap(push, in_axes=1)(query.directions)
    coarse = measure(spec, query.values, query)[1] if spec.integrates else curve
    error = jnp.abs(coarse - curve).max() / jnp.maximum(jnp.abs(curve).max(), TINY)
    return (value, slopes), jnp.where(jnp.isfinite(coarse + curve).all(), error, jnp.inf)


@stepwise
def measured_in_turn(static: tuple[Measure, Spec], shared: tuple, query: Query) -> tuple[Any, Array]:
    return measured(static, shared, query)
