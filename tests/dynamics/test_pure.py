import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdiff as jd
from benchmarks.scipy_peer import active_users
from jaxdiff.dynamics.linalg import cholesky, solve_lower, solve_upper
from tests.helpers import bass, noisy_sales

PARAMS = {"m": 100.0, "p": 0.01, "q": 0.3}
T = np.array([0.5, 3, 3.2, 11, 24])


def test_solve_runs_under_the_callers_transforms_and_precision():
    curves = jax.jit(jax.vmap(lambda q: jd.solve(jd.Bass(), PARAMS | {"q": q}, T)["adopters"]))(
        jnp.array([0.2, 0.3])
    )
    assert curves.dtype == jnp.float32
    np.testing.assert_allclose(curves, bass(T, q=np.array([[0.2], [0.3]])), rtol=1e-5)


def test_the_integrated_field_differentiates_in_both_modes():
    def last(q):
        return jd.solve(jd.Bass(), PARAMS | {"q": q}, T, closed_form=False)["adopters"][3]

    exact = (bass(11, q=0.3 + 1e-6) - bass(11, q=0.3 - 1e-6)) / 2e-6
    with jax.enable_x64(True):
        assert [float(jax.jit(mode(last))(0.3)) for mode in (jax.grad, jax.jacfwd)] == pytest.approx(
            [exact, exact], rel=1e-6
        )


def test_uneven_unsorted_times_match_scipy():
    params = PARAMS | {"w": 0.4, "v": 0.05}
    found = jd.simulate(jd.Rejection(3), params, T[::-1]).active
    np.testing.assert_allclose(found[::-1], active_users(T, **params), rtol=1e-5)


def test_the_log_likelihood_matches_scipy():
    sales = noisy_sales()
    t = np.arange(25.0)
    found = jd.log_likelihood(jd.Bass(), PARAMS, t[1:], sales, kind="new", on="increments", dispersion=0.3)
    assert float(found) == pytest.approx(stats.norm.logpdf(sales, np.diff(bass(t)), 0.3).sum(), rel=1e-4)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"m": 1, "p": 0.1}, "needs a value for q"),
        (PARAMS | {"z": 1}, "Unknown"),
        (PARAMS | {"p": -1}, "between"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.simulate(jd.Bass(), params, T)


@pytest.mark.parametrize("size", [1, 3, 12])
def test_small_systems_match_lapack(size):
    root = np.random.default_rng(size).standard_normal((size + 2, size))
    with jax.enable_x64(True):
        factor = cholesky(jnp.asarray(root.T @ root))
        solved = solve_upper(factor, solve_lower(factor, jnp.asarray(root[0])))
    np.testing.assert_allclose(solved, np.linalg.solve(root.T @ root, root[0]), rtol=1e-9)
