"""Milestones of any model, read off its curve on a fine grid that is stretched until the curve settles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.batch.runner import put, take, width_for
from jaxdiff.dynamics.evaluate import Answer, Query, evaluate
from jaxdiff.dynamics.spec import IMPLICIT, Spec
from jaxdiff.models.base import Array

MILESTONES = (
    "peak_time", "peak_share", "peak_rate", "t95", "growth_span", "gini", "chasm_time", "hazard_min_share",
    "active_peak_time", "active_peak", "ceiling",
)  # fmt: skip
MOMENTS = ("peak_time", "t95", "chasm_time", "active_peak_time")
_POINTS = 2049
_DOUBLINGS = 24
_SETTLED = 1e-5
# Dips and bumps shallower than this share of their surroundings may be the solver's, not the model's.
_PROMINENCE = 3e-3


def find_landmarks(spec: Spec, queries: Query) -> Answer:
    """`queries.times` holds a first guess at each row's horizon. Values are rows x series."""
    spec, horizon = spec.on_grid(512), queries.times.copy()
    pending, width = np.arange(len(horizon)), min(width_for(len(horizon), False), 32)
    found = None
    for _ in range(_DOUBLINGS):
        # A field that is stiff only over a very long horizon is not worth the implicit solver's compilation.
        stiff = found is None or bool((found.steps > IMPLICIT).any())
        part = evaluate(_landmarks, spec, take(queries._replace(times=horizon), pending), 1e-4, width, stiff)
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


def _landmarks(spec: Spec, values: Array, query: Query) -> tuple[dict[str, Array], Array]:
    zero = spec.params(values, query.knots, query.covariates)[1]
    # Denser near launch, so that one grid resolves both an early peak and a long tail.
    spacing = np.linspace(1e-6 if spec.model.starts_at_launch else -1, 1, _POINTS)
    times = query.times * spacing * np.abs(spacing)

    def curves(times: Array) -> tuple[Array, Array]:
        found = spec.outputs(values, times + zero, query.knots, query.covariates)
        return found[spec.model.diffusing], found["active"]

    level, rate, active = jax.jvp(curves, (times,), (jnp.ones_like(times),), has_aux=True)
    found = jax.vmap(_read_off, in_axes=(None, 0, 0, 0))(times, level, rate, active)
    found |= {f"{name}_on_clock": found[name] + zero for name in MOMENTS}
    return found, level[:, ::16]


def _read_off(times: Array, level: Array, rate: Array, active: Array) -> dict[str, Array]:
    total, top = level[-1], level.max()
    moving = jnp.abs(total - jnp.interp(times[-1] / 2, times, level)) > _SETTLED * top
    unsettled = moving | (top <= 0) | ((times[0] < 0) & (level[0] > _SETTLED * top))
    share = level / total

    def at(curve: Array, place: Array) -> Array:
        """Quadratic interpolation at a fractional index."""
        index = jnp.clip(jnp.round(place).astype(int), 1, _POINTS - 2)
        before, middle, after = curve[index - 1], curve[index], curve[index + 1]
        return (
            middle
            + (place - index) * ((after - before) + (place - index) * (after - 2 * middle + before)) / 2
        )

    def reaches(goal: float) -> Array:
        after = jnp.argmax(share >= goal)
        part = (goal - share[after - 1]) / (share[after] - share[after - 1])
        return jnp.where(after > 0, at(times, after - 1 + part), jnp.nan)

    peak, peaks = _turning_point(rate, rate, rate > _PROMINENCE * rate.max())
    peak = jnp.where(peaks, peak, 0)
    chasm, splits = _valley(rate, _PROMINENCE * rate.max(), share < 0.9999)
    hazard = jnp.where(share < 0.99, rate / jnp.maximum(total - level, 1e-3 * total), 0)
    chill, chills = _valley(hazard, _PROMINENCE * jnp.abs(hazard), (share < 0.98) & (level > 0))
    crest, crests = _turning_point(active, active, active > active[-1] + 1e-4 * active.max())

    def only(exists: Array, **found: Any) -> dict[str, Array]:
        return {name: jnp.where(exists, value, jnp.nan) for name, value in found.items()}

    settles = ~unsettled & (total > 1e-3 * top)
    return {
        **only(
            ~unsettled,
            peak_time=jnp.where(peaks, at(times, peak), 0),
            peak_rate=at(rate, peak),
            ceiling=total,
        ),
        **only(
            settles, peak_share=at(share, peak), t95=reaches(0.95), growth_span=reaches(0.95) - reaches(0.05)
        ),
        **only(settles & (total > 0.99 * top), gini=jnp.trapezoid(share * (1 - share), times)),
        **only(~unsettled & splits, chasm_time=at(times, chasm)),
        **only(settles & chills, hazard_min_share=at(share, chill)),
        **only(crests, active_peak_time=at(times, crest), active_peak=at(active, crest)),
        "unsettled": unsettled.astype(float),
    }


def _turning_point(curve: Array, merit: Array, allowed: Array) -> tuple[Array, Array]:
    """The fractional index of the allowed interior maximum with most merit, and whether there is one."""
    tops = (curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]) & allowed[1:-1]
    index = 1 + jnp.argmax(jnp.where(tops, merit[1:-1], -jnp.inf))
    before, middle, after = curve[index - 1], curve[index], curve[index + 1]
    bend = before - 2 * middle + after
    return index + jnp.where(bend < 0, (before - after) / (2 * jnp.where(bend < 0, bend, -1)), 0), tops.any()


def _valley(curve: Array, least_depth: Array, allowed: Array) -> tuple[Array, Array]:
    flat = jax.lax.stop_gradient(curve)

    def running_top(reverse: bool) -> Array:
        return jax.lax.scan(
            lambda top, x: (jnp.maximum(top, x),) * 2, jnp.full((), -jnp.inf), flat, reverse=reverse
        )[1]

    depth = jnp.minimum(running_top(False), running_top(True)) - flat
    return _turning_point(-curve, depth, allowed & (depth > least_depth))
