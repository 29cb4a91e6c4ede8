"""Against Fader and Hardie (2007), and against SciPy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jaxdiff as jd
from benchmarks.businesses import business
from benchmarks.cohorts import ConstantChurn
from tests.helpers import INPUTS

pytestmark = pytest.mark.xdist_group("cohorts")


def remaining(ages, alpha, beta, c=1):
    return np.exp(special.betaln(alpha, beta + ages**c) - special.betaln(alpha, beta))


@cache
def published(size=None, ageing=False):
    return jd.fit(jd.Retention(ageing), jd.datasets.load("retention", end=7, size=size))


@pytest.mark.parametrize("size", [None, 1000])
def test_the_published_estimates_and_year_twelve(size):
    fit = published(size)
    np.testing.assert_allclose(fit.params, [[0.704, 1.182], [0.668, 3.806]], atol=5e-4)
    year_12 = fit.forecast(5).to_frame().query("time == 12")
    np.testing.assert_allclose(100 * year_12.forecast, [17.0, 37.8], atol=0.05)
    assert (year_12.lo_95 < [0.173, 0.394]).all()
    assert (year_12.hi_95 > [0.173, 0.394]).all()
    assert fit.status.eq("ok").all()


def test_ageing_and_the_published_likelihood():
    expected = [[0.456, 0.779, 1.283], [0.214, 1.427, 1.724]]
    np.testing.assert_allclose(published(1000, ageing=True).params, expected, atol=6e-4)
    assert published(1000).stats.loglik["high_end"] == pytest.approx(-1611.16, abs=0.01)
    ranked = jd.compare([published(1000), published(1000, ageing=True)])
    assert ranked.loc["high_end"].index[0] == "Retention(ageing=True)"


@pytest.mark.parametrize("params", [{"alpha": 0.7, "beta": 1.2}, {"alpha": 0.2, "beta": 1.4, "c": 1.7}])
def test_the_field_and_the_formula_are_scipys_curve(params):
    ages = np.arange(13.0)
    for closed_form in (True, False):
        found = jd.simulate(jd.Retention("c" in params), params, ages, closed_form=closed_form)
        np.testing.assert_allclose(found.active, remaining(ages, **params), rtol=1e-6)


def test_a_triangle_has_the_multinomial_optimum_and_errors():
    cohorts = jd.read_cohorts(INPUTS / "cohort_triangle.csv")
    rows = [own.to_numpy() for _, own in cohorts.to_frame().groupby("cohort").active]

    def loss(params):
        total = 0
        for counts in rows:
            shares = remaining(np.arange(len(counts)), *params)
            total -= -np.diff(counts) @ np.log(-np.diff(shares)) + counts[-1] * np.log(shares[-1])
        return total

    best = optimize.minimize(loss, [0.5, 0.5], method="Nelder-Mead", options={"xatol": 1e-8})
    curvature = optimize.approx_fprime(best.x, lambda x: optimize.approx_fprime(x, loss, 1e-5), 1e-4)
    summary = jd.fit(jd.Retention(), cohorts).summary()
    np.testing.assert_allclose(summary.estimate, best.x, rtol=1e-4)
    np.testing.assert_allclose(summary.se, np.diag(np.linalg.inv(curvature)) ** 0.5, rtol=0.05)


def test_cohorts_that_differ_widen_the_intervals():
    cohorts = jd.read_cohorts(business("steady", "cohorts differ", np.random.default_rng(3)).table())
    assert cohorts.at_risk[0, 0] < cohorts.to_frame().query("age == 0").active.sum() / 3


def test_percentages_get_intervals_that_cover_without_a_size():
    rng = np.random.default_rng(0)
    lives = {i: rng.geometric(rng.beta(1, 3, 10 ** rng.integers(3, 5))) for i in range(300)}
    table = pd.DataFrame(
        {f"s{i}": [100 * np.mean(own > age) for age in range(13)] for i, own in lives.items()}
    )
    alpha = (
        jd.fit(jd.Retention(), jd.read_cohorts(table.assign(age=range(13)))).summary(90).xs("alpha", level=1)
    )
    assert 0.85 <= ((alpha.lo < 1) & (alpha.hi > 1)).mean() <= 0.95


@pytest.mark.parametrize("size", [1000, pytest.param(None, marks=pytest.mark.slow)])
def test_every_estimator_agrees_and_is_saved(size, tmp_path):
    fit = published(size)
    for other in (jd.bootstrap(fit, 400), jd.sample(jd.Retention(), fit.data)):
        ours, theirs = (each.summary().loc["regular"] for each in (fit, other))
        np.testing.assert_allclose(theirs.estimate, ours.estimate, rtol=0.02)
        np.testing.assert_allclose(theirs.se, ours.se, rtol=0.15 if size else 0.6)
        other.save(tmp_path / "fit")
        loaded = jd.load(tmp_path / "fit")
        assert loaded.data.to_frame().equals(fit.data.to_frame())
        assert loaded.forecast(3).to_frame().equals(other.forecast(3).to_frame())
        paths = other.forecast(5).paths(100).value.to_numpy().reshape(-1, 5)
        assert (np.diff(paths) <= 0).all()


def test_a_backtest_beside_constant_churn():
    models = {"ours": jd.Retention(), "constant": ConstantChurn()}
    found = jd.backtest(models, jd.datasets.load("retention"), horizon=5, min_train=7, step=9).forecasts
    np.testing.assert_allclose(100 * found.query("time == 12").forecast, [17.0, 37.8, 4.6, 27.0], atol=0.05)


def test_what_does_not_suit_cohorts_is_refused():
    cohorts = jd.datasets.load("retention")
    for attempt, message in (
        (lambda: jd.fit(jd.Bass(), cohorts), "such as Retention"),
        (lambda: jd.fit(jd.Retention(), cohorts, drift=True), "no on, noise or drift"),
        (lambda: jd.fit(jd.Retention(), jd.datasets.load("facebook")), "read_cohorts"),
        (lambda: jd.forecast(cohorts, cap=5), "takes no limits"),
        (lambda: jd.forecast(cohorts, 3, signups=[1, 2]), "one for each of the 3 steps"),
        (lambda: jd.forecast(jd.datasets.load("facebook"), signups=1), "for cohorts"),
    ):
        with pytest.raises(jd.JaxdiffError, match=message):
            attempt()
