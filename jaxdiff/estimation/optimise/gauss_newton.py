"""Damped Gauss-Newton (Fisher scoring) as an Optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxdiff.dynamics.linalg import cholesky, solve_lower, solve_upper
from jaxdiff.models.base import Array

_LONGEST_STEP = 3.0  # on the working scale: a factor of twenty
# Damping changes with the share of its promised gain that a step delivered, as in Levenberg-Marquardt.
_GOOD_STEP = 0.5
_POOR_STEP = 0.2
_AFTER_GOOD = 0.1
_AFTER_POOR = 3.0
_AFTER_FAILED = 8.0
_LEAST_DAMPING = 1e-15
_LEAST_SHIFT = 1e-9
_GRADIENT_DAMPING = 0.05


class _Best(NamedTuple):
    params: Array
    value: Array
    gradient: Array
    curvature: Array


class GaussNewtonState(NamedTuple):
    best: _Best
    damping: Array
    promised: Array  # the fall in value that the last proposal should have brought


def gauss_newton(damping: float = 1e-4) -> optax.GradientTransformationExtraArgs:
    """Levenberg-Marquardt steps for a parameter vector, at one evaluation a step.

    `update` takes `value` and `curvature` as extra arguments. When the last step did not lower the value,
    the next one starts again from the best point with more damping, so no line search is needed.
    `damping` starts as this fraction of the mean curvature.

    Args:
        damping: Larger values take more cautious first steps.

    Returns:
        An Optax transformation.

    Examples:
        >>> fit = jd.fit(jd.Bass(), jd.datasets.load("televisions"), optimizer=jd.gauss_newton(1.0))
    """

    def init(params: Array) -> GaussNewtonState:
        unseen = _Best(params, jnp.full((), jnp.inf), jnp.zeros_like(params), jnp.eye(len(params)))
        return GaussNewtonState(unseen, jnp.full((), damping), jnp.full((), jnp.inf))

    def update(
        gradient: Array, state: GaussNewtonState, params: Array, *, value: Array, curvature: Array, **_: Any
    ) -> tuple[Array, GaussNewtonState]:
        better = (value < state.best.value) & jnp.isfinite(curvature.sum())
        seen = _Best(params, value, gradient, curvature)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), seen, state.best)
        kept = (state.best.value - value) / state.promised
        change = jnp.where(kept > _GOOD_STEP, _AFTER_GOOD, jnp.where(kept < _POOR_STEP, _AFTER_POOR, 1.0))
        change = jnp.where(better, change, _AFTER_FAILED)
        damping = jnp.maximum(state.damping * change, _LEAST_DAMPING)

        # Equal damping in every direction suits logarithmic parameters. The gradient's term stops one that
        # is heading for zero or infinity from taking the whole step for itself.
        even_shift = damping * jnp.trace(best.curvature) / len(params)
        shift = even_shift + _GRADIENT_DAMPING * jnp.abs(best.gradient) + _LEAST_SHIFT
        lower = cholesky(best.curvature + jnp.diag(shift))
        step = -solve_upper(lower, solve_lower(lower, best.gradient))
        step *= jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max())
        promised = -jnp.sum(step * (best.gradient + (best.curvature * step[None]).sum(axis=1) / 2))
        return jnp.nan_to_num(best.params + step - params), GaussNewtonState(best, damping, promised)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
