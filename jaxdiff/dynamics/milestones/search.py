"""Milestones of any model, read off its curve on a fine grid that is stretched until the curve settles."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.batch import memory
from jaxdiff.batch.runner import on_cores, put, take
from jaxdiff.dynamics.evaluate import (
    CHECKED_POINTS,
    LIFE_CYCLE_STEPS,
    LIFE_CYCLE_TOLERANCE,
    Answer,
    Query,
    evaluate,
)
from jaxdiff.dynamics.milestones.curve_reading import read_milestones
from jaxdiff.dynamics.posing.spec import IMPLICIT, Spec
from jaxdiff.models.base import Array

MILESTONES = (
    "peak_time", "peak_share", "peak_rate", "t95", "growth_span", "gini", "chasm_time", "hazard_min_share",
    "active_peak_time", "active_peak", "ceiling",
)  # fmt: skip
MOMENTS = ("peak_time", "t95", "chasm_time", "active_peak_time")
_POINTS = 2049
_DOUBLINGS = 24
_COMPLEX_STEP = 1e-40
_COPIES = 60  # of a curve: its outputs, their slopes along each parameter, and their complex forms
_CURVES_A_CHUNK = 16
_CURVES_A_BLOCK = 32  # so that they stay in the processor's cache
_JUST_AFTER_LAUNCH = 1e-6  # some fields have no slope at launch itself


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
    sloped = solved.slopes is not None and solved.slopes[0].size > 0
    level, rate, active, zero = (
        value[:, None] if not sloped else value[:, None] + 1j * _COMPLEX_STEP * solved.slopes[i]
        for i, value in enumerate(solved.value)
    )
    found = read_milestones(horizon[:, None, None, None] * _spacing(spec), level, rate, active)
    found |= {f"{name}_on_clock": found[name] + zero[..., None] for name in MOMENTS}
    failed = solved.steps[:, None] == 0
    values = {name: np.where(failed, np.nan, each[:, 0].real) for name, each in found.items()}
    if solved.slopes is None:
        return Answer(values, None, solved.steps)
    directions = solved.slopes[0].shape[1]  # none if every parameter is fixed
    slopes = {name: each.imag[:, :directions] / _COMPLEX_STEP for name, each in found.items()}
    return Answer(values, slopes, solved.steps)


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
