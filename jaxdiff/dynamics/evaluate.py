"""Any function of a model's curves, and their milestones, with the integration error checked."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdiff.batch import memory
from jaxdiff.batch.programs import stepwise
from jaxdiff.batch.runner import Take, on_cores, put, run, take, width_for
from jaxdiff.dynamics.spec import IMPLICIT, Spec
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

MILESTONES = (
    "peak_time", "peak_share", "peak_rate", "t95", "growth_span", "gini", "chasm_time", "hazard_min_share",
    "active_peak_time", "active_peak", "ceiling",
)  # fmt: skip
MOMENTS = ("peak_time", "t95", "chasm_time", "active_peak_time")
_POINTS = 2049
_DOUBLINGS = 24
_COMPLEX_STEP = 1e-40
_COPIES = 60  # of a curve: its outputs, their jacobian along each parameter, and their complex forms
_CURVES_A_CHUNK = 16
_CURVES_A_BLOCK = 32  # so that they stay in the processor's cache
_JUST_AFTER_LAUNCH = 1e-6  # some fields have no slope at launch itself

_SETTLED = 1e-5
# Dips and bumps shallower than this share of their surroundings may be the solver's, not the model's.
_PROMINENCE = 3e-3
_ACTIVE_FALL = 1e-4  # of the highest level, for active users to have a peak
_VANISHED = 1e-3  # a curve that ends below this share of its top has no eventual total
# Near the ceiling the rate and the hazard are ratios of rounding errors, so these shares bound the search.
_LAST_RATE = 0.9999
_LAST_HAZARD = 0.99
_LAST_HAZARD_MINIMUM = 0.98


class Query(NamedTuple):
    values: Float[Any, "*rows slots"]
    times: Any
    knots: Float[Any, "*rows knots"]
    covariates: Float[Any, "*rows knots covariates"]
    directions: Float[Any, "*rows slots directions"] = None  # along which derivatives are wanted


class Answer(NamedTuple):
    value: Any
    jacobian: Any  # like `value`, with directions as the second axis; None if none were asked for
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
        jacobian = None
    else:
        value, push, curve = jax.linearize(at, query.values, has_aux=True)
        jacobian = jax.vmap(push, in_axes=1)(query.directions)
    coarse = measure(spec, query.values, query)[1] if spec.integrates else curve
    error = jnp.abs(coarse - curve).max() / jnp.maximum(jnp.abs(curve).max(), TINY)
    return (value, jacobian), jnp.where(jnp.isfinite(coarse + curve).all(), error, jnp.inf)


@stepwise
def measured_in_turn(static: tuple[Measure, Spec], shared: tuple, query: Query) -> tuple[Any, Array]:
    return measured(static, shared, query)


# Milestones of any model, read off its curve on a fine grid that is stretched until the curve settles.


def find_landmarks(spec: Spec, queries: Query) -> Answer:
    """`queries.times` holds a first guess at each row's horizon. Values are rows x series."""
    spec = spec.on_grid(LIFE_CYCLE_STEPS)
    horizon = queries.times.copy()
    pending = np.arange(len(horizon))
    found = None
    for _ in range(_DOUBLINGS):
        # A field that is stiff only over a very long horizon is not worth the implicit solver's compilation.
        stiff = found is None or bool((found.steps > IMPLICIT).any())
        part = _within_horizon(spec, take(queries._replace(times=horizon), pending), stiff)
        if found is None:
            found = part
        else:
            solved = part.steps > 0  # a horizon too long to integrate keeps what the last one found
            put(found, pending[solved], take(part, solved))
        pending = pending[(part.value["unsettled"] > 0).any(axis=1)]
        if not len(pending):
            break
        horizon[pending] *= 2
    assert found is not None
    return found


def _within_horizon(spec: Spec, queries: Query, implicit: bool) -> Answer:
    at_once = max(memory.at_once(_COPIES * _POINTS * spec.members), _CURVES_A_CHUNK)
    parts = []
    for start in range(0, len(queries.times), at_once):
        own = take(queries, slice(start, start + at_once))
        solved = evaluate(_curves, spec, own, LIFE_CYCLE_TOLERANCE, _CURVES_A_CHUNK, implicit)
        parts.append(_read_on_cores(spec, own.times, solved))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _read_on_cores(spec: Spec, horizon: np.ndarray, solved: Answer) -> Answer:
    def read_block(start: int) -> Answer:
        return _read(spec, *take((horizon, solved), slice(start, start + _CURVES_A_BLOCK)))

    return on_cores(read_block, range(0, len(horizon), _CURVES_A_BLOCK))


def _read(spec: Spec, horizon: np.ndarray, solved: Answer) -> Answer:
    sloped = solved.jacobian is not None and solved.jacobian[0].size > 0
    level, rate, active, zero = (
        value[:, None] if not sloped else value[:, None] + 1j * _COMPLEX_STEP * solved.jacobian[i]
        for i, value in enumerate(solved.value)
    )
    found = _read_milestones(horizon[:, None, None, None] * _spacing(spec), level, rate, active)
    found |= {f"{name}_on_clock": found[name] + zero[..., None] for name in MOMENTS}
    failed = solved.steps[:, None] == 0
    values = {name: np.where(failed, np.nan, each[:, 0].real) for name, each in found.items()}
    if solved.jacobian is None:
        return Answer(values, None, solved.steps)
    directions = solved.jacobian[0].shape[1]  # none if every parameter is fixed
    jacobian = {name: each.imag[:, :directions] / _COMPLEX_STEP for name, each in found.items()}
    return Answer(values, jacobian, solved.steps)


def _spacing(spec: Spec) -> np.ndarray:
    """Denser near launch, so that one grid resolves both an early peak and a long tail."""
    even = np.linspace(_JUST_AFTER_LAUNCH if spec.model.starts_at_launch else -1, 1, _POINTS)
    return even * np.abs(even)


def _curves(spec: Spec, values: Array, query: Query) -> tuple[tuple[Array, ...], Array]:
    zero = spec.params(values, query.knots, query.covariates)[1]
    times = query.times * _spacing(spec)

    def curves(times: Array) -> tuple[Array, Array]:
        found = spec.outputs(values, times + zero, query.knots, query.covariates)
        return found[spec.model.diffusing], found["active"]

    level, rate, active = jax.jvp(curves, (times,), (jnp.ones_like(times),), has_aux=True)
    return (level, rate, active, zero), level[CHECKED_POINTS]


# Peaks, valleys and other milestones of curves on a fine grid.
#
# This is NumPy, because compiling it takes several times as long as compiling a fit. Curves are rows x
# directions x series x times. Derivatives come by the complex step: a curve's imaginary part holds a tiny
# multiple of its slope in each direction, and every choice of an index looks only at the real part.


@np.errstate(all="ignore")  # what does not exist is masked at the end
def _read_milestones(
    times: np.ndarray, level: np.ndarray, rate: np.ndarray, active: np.ndarray
) -> dict[str, np.ndarray]:
    """Each milestone as rows x directions x series, and whether the curve is still `unsettled`."""
    total = level[..., -1]
    top = _plain(level).max(axis=-1)
    share = level / total[..., None]
    plain_total, plain_share, plain_rate, plain_active = map(_plain, (total, share, rate, active))
    unsettled = _is_unsettled(times, _plain(level), top)
    settles = ~unsettled & (plain_total > _VANISHED * top)

    least_rate = _PROMINENCE * plain_rate.max(axis=-1, keepdims=True)
    peak, has_peak = _highest_top(rate, plain_rate, plain_rate > least_rate)
    peak = np.where(has_peak, peak, 0)
    chasm, has_chasm = _deepest_valley(rate, least_rate, plain_share < _LAST_RATE)
    hazard = np.where(plain_share < _LAST_HAZARD, rate / (total[..., None] - level), 0)
    least_hazard, hazard_dips = _deepest_valley(
        hazard,
        _PROMINENCE * np.abs(_plain(hazard)),
        (plain_share < _LAST_HAZARD_MINIMUM) & (_plain(level) > 0),
    )
    clearly_above_end = plain_active[..., -1:] + _ACTIVE_FALL * plain_active.max(axis=-1, keepdims=True)
    active_peak, active_falls = _highest_top(active, plain_active, plain_active > clearly_above_end)
    t05 = _time_of_share(times, share, 0.05)
    t95 = _time_of_share(times, share, 0.95)

    def only(exists: np.ndarray, **found: np.ndarray) -> dict[str, np.ndarray]:
        return {name: np.where(exists, value, np.nan) for name, value in found.items()}

    peak_time = np.where(has_peak, _at(times, peak), 0)
    return {
        **only(~unsettled, peak_time=peak_time, peak_rate=_at(rate, peak), ceiling=total),
        **only(settles, peak_share=_at(share, peak), t95=t95, growth_span=t95 - t05),
        **only(settles & (plain_total > _LAST_HAZARD * top), gini=np.trapezoid(share * (1 - share), times)),
        **only(~unsettled & has_chasm, chasm_time=_at(times, chasm)),
        **only(settles & hazard_dips, hazard_min_share=_at(share, least_hazard)),
        **only(active_falls, active_peak_time=_at(times, active_peak), active_peak=_at(active, active_peak)),
        "unsettled": unsettled + np.zeros(total.shape),
    }


def _plain(curve: np.ndarray) -> np.ndarray:
    return curve[:, :1].real


def _pick(curve: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(curve, index[..., None], axis=-1)[..., 0]


def _is_unsettled(times: np.ndarray, level: np.ndarray, top: np.ndarray) -> np.ndarray:
    halfway = _pick(level, (times >= times[..., -1:] / 2).argmax(axis=-1))
    still_moving = np.abs(level[..., -1] - halfway) > _SETTLED * top
    began_earlier = (times[..., 0] < 0) & (level[..., 0] > _SETTLED * top)
    return still_moving | began_earlier | (top <= 0)


def _at(curve: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Quadratic interpolation at a fractional index."""
    index = np.clip(np.round(np.nan_to_num(_plain(place))), 1, curve.shape[-1] - 2).astype(int)
    before = _pick(curve, index + -1)
    middle = _pick(curve, index + 0)
    after = _pick(curve, index + 1)
    offset = place - index
    return middle + offset * ((after - before) + offset * (after - 2 * middle + before)) / 2


def _time_of_share(times: np.ndarray, share: np.ndarray, goal: float) -> np.ndarray:
    after = (_plain(share) >= goal).argmax(axis=-1)
    below = _pick(share, after - 1)
    above = _pick(share, after)
    return np.where(after > 0, _at(times, after - 1 + (goal - below) / (above - below)), np.nan)


def _highest_top(curve: np.ndarray, merit: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fractional index of the allowed interior maximum with most merit, and whether there is one."""
    plain = _plain(curve)
    inner = plain[..., 1:-1]
    tops = (inner > plain[..., :-2]) & (inner >= plain[..., 2:]) & allowed[..., 1:-1]
    index = 1 + np.where(tops, merit[..., 1:-1], -np.inf).argmax(axis=-1)
    before = _pick(curve, index + -1)
    middle = _pick(curve, index + 0)
    after = _pick(curve, index + 1)
    bend = before - 2 * middle + after
    return index + np.where(bend.real < 0, (before - after) / (2 * bend), 0), tops.any(axis=-1)


def _deepest_valley(
    curve: np.ndarray, least_depth: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    plain = _plain(curve)
    highest_before = np.maximum.accumulate(plain, axis=-1)
    highest_after = np.maximum.accumulate(plain[..., ::-1], axis=-1)[..., ::-1]
    depth = np.minimum(highest_before, highest_after) - plain
    return _highest_top(-curve, depth, allowed & (depth > least_depth))
