"""From the curvature at an optimum to the covariance of its parameters."""

import numpy as np
from jaxtyping import Float

Matrices = Float[np.ndarray, "rows free free"]
_LEAST_CURVATURE = 1e-8  # gives a parameter that has no effect a huge error, and not an infinite one
_ROUNDING = 1e-13
# A parameter's variance over what it would be if the others were known:
_ILL_CONDITIONED = 1e7  # beyond which only an eigendecomposition is accurate
_SINGULAR = 1e10  # beyond which the data cannot separate it from the others


def covariance_root(curvature: Matrices) -> tuple[Matrices, np.ndarray]:
    """A root of the inverse curvature, and which parameters it cannot separate however small the noise."""
    size = curvature.shape[-1]
    padded = curvature + _LEAST_CURVATURE * np.eye(size)
    scales = np.sqrt(np.diagonal(padded, axis1=1, axis2=2))
    scaled = padded / scales[:, :, None] / scales[:, None] + _ROUNDING * size * np.eye(size)
    root = by_elimination(scaled)
    is_delicate = ~(_variances(root) < _ILL_CONDITIONED).all(axis=1)
    strengths, axes = np.linalg.eigh(np.nan_to_num(scaled[is_delicate]))
    root[is_delicate] = axes / np.sqrt(np.maximum(strengths, _ROUNDING))[:, None]
    return root / scales[:, :, None], _variances(root) > _SINGULAR


def _variances(root: Matrices) -> np.ndarray:
    return np.einsum("rij,rij->ri", root, root)


@np.errstate(all="ignore")  # the caller redoes the rows that fail
def by_elimination(matrices: Matrices) -> Matrices:
    """The inverse of the Cholesky factor, for all rows at once.

    LAPACK, called for each, is ten times slower.
    """
    rest = np.moveaxis(matrices, 0, -1).copy()
    size = matrices.shape[-1]
    root = np.eye(size)[..., None] * np.ones(len(matrices))
    for i in range(size):
        multiples = rest[i, i + 1 :] / rest[i, i]
        root[:, i + 1 :] -= root[:, i, None] * multiples
        rest[i + 1 :, i + 1 :] -= rest[i + 1 :, i, None] * multiples
        root[:, i] /= np.sqrt(rest[i, i])
    return np.moveaxis(root, -1, 0).copy()
