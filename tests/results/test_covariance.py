import numpy as np
import pytest

from jaxdiff.results.diagnostics import covariance_root


@pytest.mark.parametrize("size", [1, 3, 9])
def test_the_root_gives_the_inverse(size):
    slopes = np.random.default_rng(0).standard_normal((50, size, 20)) * np.geomspace(1, 1e4, size)[:, None]
    curvature = slopes @ slopes.swapaxes(1, 2)
    root, singular = covariance_root(curvature)
    np.testing.assert_allclose(root @ root.swapaxes(1, 2), np.linalg.inv(curvature), rtol=1e-4)
    assert not singular.any()


def test_only_parameters_that_cannot_be_separated_are_singular():
    tied = 1e6 * np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 1]])
    root, singular = covariance_root(np.array([tied, np.eye(3)]))
    assert singular.tolist() == [[True, True, False], [False] * 3]
    assert np.isfinite(root).all()
