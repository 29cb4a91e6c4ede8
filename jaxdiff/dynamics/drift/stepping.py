"""Error-controlled Diffrax steps over one interval, in a loop small enough to sit inside a filter."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiff.dynamics.solving.implicit import kvaerno4
from jaxdiff.dynamics.solving.tsit5 import tsit5
from jaxdiff.models.base import Array, State
from jaxdiff.numerics import ROUNDING_ERROR

# A filter or path that needs more than this over one interval has left any sensible range.
_MOST_STEPS = 400
# A field that is singular at launch never meets a relative tolerance, so a step this short always counts.
_SHORTEST_STEP = 1e-6
# The usual controller (Hairer, Nørsett and Wanner): aim a little short, and change the step gradually.
_SAFETY = 0.9
_MOST_SHRINKAGE = 0.2
_MOST_GROWTH = 5.0
_ORDER = 5


class _Progress(NamedTuple):
    time: Array
    state: State
    step: Array
    attempts: Array


def advance(
    field: Callable[[Array, State], State],
    start: Array,
    end: Array,
    state: State,
    step: Array,
    error_ratio: Callable[[State, State], Array],
    stiff: bool,
) -> tuple[State, Array]:
    """The state at `end`, or NaN if it cannot be reached, and the step to try next.

    `error_ratio(state, error)` is above one where a step is too inaccurate to keep.
    """
    import diffrax

    solver = kvaerno4() if stiff else tsit5()
    length = end - start
    # Fields jump at launches and period ends, so every stage stays just inside the interval.
    margin = ROUNDING_ERROR * length
    term = diffrax.ODETerm(lambda t, y, _: field(jnp.clip(t, start + margin, end - margin), y))

    def attempt(now: _Progress) -> _Progress:
        until = jnp.minimum(now.time + now.step, end)
        proposed, error, *_ = solver.step(term, now.time, until, now.state, None, None, True)
        ratio = jnp.nan_to_num(error_ratio(proposed, error), nan=jnp.inf)
        kept = (ratio <= 1) | (now.step < _SHORTEST_STEP * length)
        change = jnp.clip(_SAFETY * ratio ** (-1 / _ORDER), _MOST_SHRINKAGE, _MOST_GROWTH)
        cut_short = kept & (until == end)
        return _Progress(
            time=jnp.where(kept, until, now.time),
            state=jax.tree.map(lambda new, old: jnp.where(kept, new, old), proposed, now.state),
            step=jnp.maximum((until - now.time) * change, jnp.where(cut_short, now.step, 0)),
            attempts=now.attempts + 1,
        )

    def unfinished(now: _Progress) -> Array:
        alive = jnp.isfinite(jax.tree.leaves(now.state)[0].sum())
        return (now.time < end) & (now.attempts < _MOST_STEPS) & alive

    done = jax.lax.while_loop(unfinished, attempt, _Progress(start, state, step, jnp.zeros((), int)))
    return jax.tree.map(lambda leaf: jnp.where(done.time < end, jnp.nan, leaf), done.state), done.step
