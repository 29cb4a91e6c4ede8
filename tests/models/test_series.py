import jax
import numpy as np
import pytest
from scipy.special import expit

from jaxdiff.models.power_series import saturation, softplus

SIZES = np.append(0, np.geomspace(1e-200, 600, 3000))
POINTS = np.concatenate([SIZES, -SIZES, np.linspace(-3, 3, 1001)])


@pytest.mark.parametrize(
    ("ours", "value", "slope"),
    [
        (softplus, lambda x: np.logaddexp(0, x), expit),
        (saturation, lambda x: -np.expm1(-x), lambda x: np.exp(-x)),
    ],
)
def test_values_and_slopes_have_double_precision(ours, value, slope):
    with jax.enable_x64(True):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours)))(POINTS)
    np.testing.assert_allclose(values, value(POINTS), rtol=2e-14)
    np.testing.assert_allclose(slopes, slope(POINTS), rtol=2e-14)
