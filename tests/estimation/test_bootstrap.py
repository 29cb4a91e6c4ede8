import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

import jaxdiff as jd
from jaxdiff.estimation import bootstrap
from tests.helpers import bass, noisy_sales, panel, series


@pytest.fixture(scope="module")
def fit():
    return jd.fit(jd.Bass(), series(noisy_sales(30), "new"))


@pytest.mark.parametrize("scheme", [None, "residual", "wild", "block", "parametric"])
def test_with_independent_errors_each_scheme_agrees_with_asymptotics(fit, scheme):
    boot = jd.bootstrap(fit, 1000, scheme=scheme)
    np.testing.assert_allclose(boot.summary().se, fit.summary().se, rtol=0.5)
    assert boot.stats.failed.item() == 0
    assert boot.params.equals(fit.params)


def test_the_default_allows_for_correlated_errors():
    errors = lfilter([0.5], [1, -0.85], np.random.default_rng(0).standard_normal((60, 30)))
    fit = jd.fit(jd.Bass(), panel(bass(np.arange(1, 31)) + errors, "active", launch=0))
    actual = fit.params.m.std()
    default, naive = (
        jd.bootstrap(fit, 100, scheme=each).summary().se.xs("m", level=1).mean()
        for each in (None, "residual")
    )
    assert naive < 0.5 * actual
    assert 0.7 * actual < default < 1.4 * actual


def test_the_seed_decides_the_draws(fit):
    first, again, other = (jd.bootstrap(fit, 50, seed=seed).draws for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


def test_failed_replicates_are_counted(fit, monkeypatch):
    real = bootstrap.minimise

    def fails_sometimes(*arguments):
        found = real(*arguments)
        found.converged[::10] = False
        return found

    monkeypatch.setattr(bootstrap, "minimise", fails_sometimes)
    with pytest.warns(jd.JaxdiffWarning, match="replicates failed"):
        boot = jd.bootstrap(fit, 50)
    assert boot.stats.failed.item() == 5
    assert "5 of 50" in boot.stats.message.item()
    assert boot.forecast(2).to_frame().notna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"replicates": 10**9}, "limit"), ({"scheme": "jackknife"}, "Unknown"), ({"seed": -1}, "seed")],
)
def test_bad_options(fit, options, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.bootstrap(fit, **options)


def test_the_profile_matches_scipy(fit):
    sales = noisy_sales(30)
    table = jd.profile(fit, "m", [95, 100, 104])
    for m, deviance in zip(table.value, table.deviance):
        cost = least_squares(lambda x, m=m: np.diff(bass(np.arange(31), m, *x)) - sales, [0.01, 0.3]).cost
        assert deviance == pytest.approx(30 * np.log(2 * cost / fit.stats.sse.item()), abs=1e-4)
    np.testing.assert_allclose(
        jd.profile(fit, "m")[["lo", "hi"]].iloc[0], fit.summary()[["lo", "hi"]].iloc[0], rtol=0.005
    )


@pytest.mark.slow
def test_an_asymptotic_fit_warns_of_correlated_errors():
    t = np.arange(1, 61)
    noise = np.random.default_rng(0).standard_normal((2, 50, 60))
    errors = np.concatenate([noise[0], lfilter([1], [1, -0.9], noise[1])])
    fit = jd.fit(jd.Bass(), panel(bass(t, 100, 0.01, 0.12) + 0.2 * errors, "active", launch=0))
    independent, correlated = fit.stats.message.str.contains("too narrow").to_numpy().reshape(2, -1)
    assert independent.mean() < 0.1
    assert correlated.mean() > 0.9
    assert not jd.bootstrap(fit, 5).stats.message.str.contains("too narrow").any()
