"""Small positive definite systems in plain operations. A call to LAPACK would cost more than the solve."""

import jax
import jax.numpy as jnp

from jaxdiff.models.base import Array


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
