"""Solving for a curve's size at each step of least squares (variable projection; Golub and Pereyra 1973).

Size trades off against shape along a bent ridge, on which an optimiser crawls. With the size solved for, it
only has to find the shape.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np

from jaxdiff.dynamics.posing.spec import Z_LIMIT, Row, Spec
from jaxdiff.models.base import Array
from jaxdiff.models.parameters import Size

_FACTORS = (0.05, 20)  # the range for one step


def can_resize(spec: Spec) -> bool:
    """Whether scaling all sizes scales the curve. A user's own model may use its sizes in other ways."""
    free = [spec.slots[i] for i in _sizes(spec) if i in spec.free]
    unconstrained = all(slot.proportional and slot.prior is None for slot in free)
    return spec.model.built_in and spec.noise.name == "normal" and bool(free) and unconstrained


def at_best_size(spec: Spec, row: Row, z: Array, products: Array) -> tuple[Array, Array]:
    """`products` are the inner products of the curve's slopes and, last, its residuals.

    The slopes in the logs of the sizes add up to the curve itself, so it need not be evaluated again.
    """
    is_size = np.isin(spec.free, _sizes(spec))
    places = np.flatnonzero(is_size)
    with_curve = reduce(jnp.add, [products[i] for i in places])
    of_curve = reduce(jnp.add, [with_curve[i] for i in places])
    factor = jnp.clip(1 + with_curve[-1] / of_curve, *_FACTORS)
    is_allowed = _is_scalable(spec, row) & (jnp.abs(is_size * (z + jnp.log(factor))) < Z_LIMIT).all()
    factor = jnp.where(is_allowed, factor, 1)

    # Slopes are multiplied by the factor, and the residuals lose what the curve gains.
    is_residual = np.arange(len(products)) == len(z)
    scales = jnp.where(is_residual, 1, factor)
    gains = is_residual * (1 - factor)
    cross = jnp.outer(gains, scales * with_curve)
    resized = jnp.outer(scales, scales) * products + cross + cross.T + jnp.outer(gains, gains) * of_curve
    return z + is_size * jnp.log(factor), resized


def _sizes(spec: Spec) -> list[int]:
    return [i for i, slot in enumerate(spec.slots) if isinstance(spec.model.parameters.get(slot.name), Size)]


def _is_scalable(spec: Spec, row: Row) -> Array:
    """No size has a prior, or is fixed at anything but zero."""
    has_prior = np.isin(spec.free, _sizes(spec)) & (row.precision > 0)
    is_size_slot = np.isin(np.arange(len(spec.slots)), _sizes(spec))
    return ~has_prior.any() & (is_size_slot * row.offset == 0).all()
