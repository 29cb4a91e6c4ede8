"""Brogliato (2018), with values recomputed in SciPy."""

import numpy as np
import pytest

import jaxdiff as jd
from tests.helpers import bass, reference

THESIS = {
    2: (
        (1497.50, 0.000331, 0.100088, 0.140595, 0.187188),
        5222.9,
        0.9984,
        (1488.60, 1234.34),
        (np.nan, np.nan),
    ),
    3: (
        (1967.64, 0.000184, 0.097867, 0.330511, 0.006912),
        5726.7,
        0.9983,
        (1555.44, 1005.23),
        (1152.93, 112.7),
    ),
    4: (
        (1854.85, 0.000183, 0.099738, 0.334454, 0.007007),
        5329.2,
        0.9984,
        (1574.82, 1086.31),
        (1167.73, 116.65),
    ),
}


@pytest.mark.parametrize("variant", THESIS)
def test_the_thesis_curves(variant):
    values, sse, r2, at_140, peak = THESIS[variant]
    params = dict(zip("mpqwv", values))
    stats = jd.fit(jd.Rejection(variant, **params), jd.datasets.load("facebook_thesis")).stats.iloc[0]
    assert (stats.sse, stats.r2) == (pytest.approx(sse, abs=0.1), pytest.approx(r2, abs=1e-4))
    np.testing.assert_allclose(
        jd.simulate(jd.Rejection(variant), params, [140]).iloc[0, :2], at_140, atol=0.01
    )
    np.testing.assert_allclose(
        jd.milestones(jd.Rejection(variant), params)[["active_peak", "active_peak_time"]], peak, atol=0.05
    )


def test_plain_bass_on_facebook():
    fit = jd.fit(jd.Bass(), jd.datasets.load("facebook_thesis"))
    np.testing.assert_allclose(
        [*fit.params.iloc[0], fit.stats.sse.item()], [1246.376, 0.00031092, 0.074793, 5036.3], rtol=1e-4
    )


@pytest.mark.parametrize(("variant", "most"), [(1, 5037), (2, 5037), (3, 4400), (4, 4400)])
def test_facebook_fits_reach_the_ridge_and_say_so(variant, most):
    stats = jd.fit(jd.Rejection(variant), jd.datasets.load("facebook_thesis")).stats.iloc[0]
    assert stats.sse <= most
    assert stats.status == "weakly_identified"
    assert "w and v are not separately identified" in stats.message
    assert "adopters and active users together" in stats.message


@pytest.mark.parametrize(("w", "sse"), [(1, 4650), (10, 4340), (100, 4309)])
def test_the_ridge(w, sse):
    fit = jd.fit(jd.Rejection(3, w=w), jd.datasets.load("facebook_thesis"))
    assert fit.stats.sse.item() == pytest.approx(sse, rel=0.003)
    assert w * fit.params.v.item() == pytest.approx(0.0017, rel=0.15)


def test_variants_one_and_two_against_their_identities():
    t = np.arange(1, 31)
    params = {"m": 1, "p": 0.02, "q": 0.5, "w": 0.3, "v": 0.4}
    first, second = (jd.simulate(jd.Rejection(variant), params, t) for variant in (1, 2))
    np.testing.assert_allclose(first.active, 0.6 * bass(t, 1, 0.02, 0.38), rtol=1e-7)
    np.testing.assert_allclose(second.inactive, 1 - np.exp(-0.4 * second.adopters), rtol=1e-7)


def test_the_floor_keeps_users_positive():
    params = dict(zip("mpqwv", THESIS[3][0]))
    assert jd.simulate(jd.Rejection(3, floor=False), params, [165, 167]).active.gt(0).tolist() == [
        True,
        False,
    ]
    assert jd.simulate(jd.Rejection(3), params, [167, 500]).active.gt(0).all()


def test_rest_points_of_variant_four():
    model = jd.Rejection(4, floor=False)
    params = {"m": 1, "p": 0.01, "q": 0.2, "w": 0.5, "v": 0.1}
    np.testing.assert_allclose(jd.eigenvalues(model, params, [1, 1]), [0, 0.29], atol=1e-12)
    rest = 0.01 / 0.3
    jacobian = (1 - rest) * np.array([[0.2, -0.5], [0.1, -0.1]])
    np.testing.assert_allclose(
        jd.eigenvalues(model, params, [rest, rest]), np.sort(np.linalg.eigvals(jacobian))
    )


@pytest.mark.parametrize("name", ["warcraft", "King"])
@pytest.mark.slow
def test_variant_three_follows_a_rise_and_fall(name):
    data = (
        jd.read(reference("services.csv"), series=name, kind="active")
        if name == "King"
        else jd.datasets.load(name)
    )
    fit = jd.fit(jd.Rejection(3), data)
    curve = fit.fitted.fitted
    assert fit.stats.r2.item() > 0.9
    assert curve.iloc[-1] < 0.7 * curve.max()
