"""Fields that depend on time itself. A short campaign in one can fall between the steps of a solver."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdiff.models.base import Array, Model, Params
from jaxdiff.models.calls import initial_state, rates

LEAST_STEPS = 1024  # of an adaptive solve. With its stages, it then sees a five-thousandth of its span
_PROBES = 2**13
_STAGES = 4  # about as many distinct times as one step looks at
_MISSED = 0.01  # of the field's integral


def is_forced(model: Model, par: Params) -> bool:
    """Whether a user's field reads the time. Built-in ones declare their jumps, and are smooth in between."""
    if model.built_in:
        return False
    traced = jax.make_jaxpr(_field_at(model, par))(jnp.zeros(())).jaxpr
    return any(variable is traced.invars[0] for equation in traced.eqns for variable in equation.invars)


def steps_to_see(model: Model, par: Params, span: float, ladder: tuple[int, ...]) -> int:
    """The coarsest of these grids whose stages see all that the field does over time."""
    if not is_forced(model, par):
        return ladder[0]
    field = np.nan_to_num(jax.vmap(_field_at(model, par))((jnp.arange(_PROBES) + 0.5) * span / _PROBES))
    allowed = _MISSED * np.abs(field).mean(axis=0)
    for steps in ladder:
        spacing = max(_PROBES // (_STAGES * steps), 1)
        # Each offset of the grid in turn, so that none sees a pulse by luck.
        seen = field.reshape(-1, spacing, field.shape[1]).mean(axis=0)
        if (np.abs(seen - field.mean(axis=0)) <= allowed).all():
            return steps
    return ladder[-1]


def _field_at(model: Model, par: Params) -> Callable[[Array], Array]:
    """At a state a little way from the start, where word of mouth is no longer zero."""
    state = jax.tree.map(lambda leaf: leaf + 0.1, initial_state(model, par))
    return lambda t: ravel_pytree(rates(model, t, state, par))[0]
