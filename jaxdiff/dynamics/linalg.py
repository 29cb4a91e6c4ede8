"""Small positive definite systems in plain operations. A call to LAPACK would cost more than the solve."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdiff.models.base import Array

_UNROLLED = 2
_WRITTEN_OUT = 12


def cholesky(matrix: Array) -> Array:
    """The transpose of the lower factor."""
    size = len(matrix)

    def add_row(i: Array, upper: Array) -> Array:
        rest = matrix[i] - (upper[:, i, None] * upper).sum(axis=0)
        return upper.at[i].set(jnp.where(jnp.arange(size) >= i, rest / jnp.sqrt(rest[i]), 0))

    return jax.lax.fori_loop(0, size, add_row, jnp.zeros_like(matrix))


def solve_lower(upper: Array, vector: Array) -> Array:
    """Solve with the lower factor."""
    return _substitute(upper.T, vector, 0, 1)


def solve_upper(upper: Array, vector: Array) -> Array:
    return _substitute(upper, vector, len(vector) - 1, -1)


def _substitute(triangle: Array, vector: Array, first: int, direction: int) -> Array:
    def solve_next(step: Array, known: Array) -> Array:
        i = first + direction * step
        return known.at[i].set((vector[i] - (triangle[i] * known).sum()) / triangle[i, i])

    return jax.lax.fori_loop(0, len(vector), solve_next, jnp.zeros_like(vector))


def solve_positive(matrix: Array, columns: Array) -> Array:
    """`inverse(matrix) @ columns`, by Gauss-Jordan elimination, which a positive definite matrix allows."""
    size = len(matrix)

    def eliminate(i: Any, both: Array) -> Array:
        pivot_row = both[i] / both[i, i]
        return jnp.where(
            (jnp.arange(size) == i)[:, None], pivot_row[None], both - both[:, i, None] * pivot_row[None]
        )

    both = jnp.concatenate([matrix, columns], axis=1)
    if size > _UNROLLED:
        return jax.lax.fori_loop(0, size, eliminate, both)[:, size:]
    for i in range(size):
        both = eliminate(i, both)
    return both[:, size:]


def product(left: Array, right: Array) -> Array:
    """`left @ right`. Written out, a tiny product fuses with its neighbours."""
    if left.shape[1] > _WRITTEN_OUT:
        return left @ right
    return (left[:, :, None] * right[None]).sum(axis=1)
