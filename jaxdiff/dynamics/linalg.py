"""Positive definite systems, unrolled where they are small: LAPACK's cost per call would dominate."""

import jax.numpy as jnp
import jax.scipy.linalg

from jaxdiff.models.base import Array

_UNROLL_UP_TO = 7


def cholesky(matrix: Array) -> Array | list[list[Array]]:
    size = len(matrix)
    if size > _UNROLL_UP_TO:
        return jnp.linalg.cholesky(matrix)
    lower: list[list[Array]] = [[] for _ in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(lower[i][k] * lower[j][k] for k in range(j))
            lower[i].append(jnp.sqrt(rest) if i == j else rest / lower[j][j])
    return lower


def solve_lower(lower: Array | list[list[Array]], vector: Array) -> Array:
    if not isinstance(lower, list):
        return jax.scipy.linalg.solve_triangular(lower, vector, lower=True)
    solved: list[Array] = []
    for i, row in enumerate(lower):
        solved.append((vector[i] - sum(entry * known for entry, known in zip(row, solved))) / row[i])
    return jnp.stack(solved)


def solve_upper(lower: Array | list[list[Array]], vector: Array) -> Array:
    """Solve with the factor's transpose."""
    if not isinstance(lower, list):
        return jax.scipy.linalg.solve_triangular(lower, vector, lower=True, trans=1)
    solved: dict[int, Array] = {}
    for i in reversed(range(len(lower))):
        solved[i] = (vector[i] - sum(lower[k][i] * known for k, known in solved.items())) / lower[i][i]
    return jnp.stack([solved[i] for i in range(len(lower))])


def log_determinant(lower: Array | list[list[Array]]) -> Array:
    """Of the factor, which is half that of the matrix."""
    return jnp.log(jnp.stack([row[i] for i, row in enumerate(lower)])).sum()
