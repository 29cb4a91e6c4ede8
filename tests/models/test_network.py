"""Zhan and Tse, with values recomputed in SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxdiff as jd
from tests.helpers import bass, series

T = np.arange(1.0, 31)


def test_one_group_is_bass():
    np.testing.assert_allclose(
        jd.simulate(jd.NetworkGrowth(1), {"N": 100, "a": 0.3, "c2": 0.01}, T).adopters, bass(T)
    )


def test_the_variance_term_and_initial_users():
    found = jd.simulate(jd.NetworkGrowth(1), {"N": 100, "a": 0.3, "c2": 0.01, "d": 0.4, "x0": 5}, T).adopters
    exact = solve_ivp(
        lambda t, x: 1 + 0.29 * x - 0.003 * 1.4 * x**2, (0, 30), [5], t_eval=T, rtol=1e-11, atol=1e-11
    )
    np.testing.assert_allclose(found, exact.y[0], rtol=1e-7)


def test_all_groups_share_one_exposure():
    sizes = np.array([50, 30, 20])
    rates = np.array([0.1, 0.2, 0.5])
    params = {f"{name}{i + 1}": values[i] for name, values in (("N", sizes), ("a", rates)) for i in range(3)}
    groups = (
        jd.simulate(jd.NetworkGrowth(3), params | {"c2": 0.01, "x0": 2}, T).filter(like="group").to_numpy()
    )
    exposure = (np.log((sizes - groups) / (0.98 * sizes)) + 0.01 * T[:, None]) / rates
    np.testing.assert_allclose(exposure, exposure[:, [0, 0, 0]], rtol=1e-6)


@pytest.mark.parametrize(("a", "c2", "span"), [(2.27e-3, 2.25e-5, 2494.40), (4.6e-4, 3.19e-4, 4798.04)])
def test_growth_span(a, c2, span):
    assert jd.milestones(jd.NetworkGrowth(1), {"N": 1, "a": a, "c2": c2}).growth_span == pytest.approx(
        span, abs=0.02
    )


@pytest.mark.parametrize(("x0", "s_shaped"), [(30, 1), (40, 0)])
def test_the_shape_verdict_matches_the_curve(x0, s_shaped):
    params = {"N": 100, "a": 0.3, "c2": 0.01, "d": 0.4, "x0": x0}
    curve = jd.simulate(jd.NetworkGrowth(1), params, T / 10).adopters.to_numpy()
    derived = jd.fit(jd.NetworkGrowth(1, **params), series(curve, "active", T / 10, launch=0)).derived()
    assert derived.estimate.xs("s_shaped", level=1).item() == s_shaped == (np.diff(curve, 2)[0] > 0)


@pytest.mark.slow
def test_two_groups_on_facebook():
    fit = jd.fit(jd.NetworkGrowth(2), jd.datasets.load("facebook_thesis"))
    assert fit.stats.sse.item() == pytest.approx(731.6, abs=0.1)
    np.testing.assert_allclose(fit.params.iloc[0], [4333.1, 301.28, 0.006940, 0.183152, 8.440e-5], rtol=5e-3)
    assert fit.derived().estimate.xs("degree_ratio", level=1).item() == pytest.approx(
        0.183152 / 0.006940, rel=5e-3
    )
