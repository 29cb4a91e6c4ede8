import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import curve_fit, least_squares, minimize

import jaxdiff as jd
from tests.helpers import bass, noisy_sales, panel, reference, series

T = np.arange(25)
SALES = noisy_sales()


def test_estimates_errors_and_statistics_match_scipy():
    fit = jd.fit(jd.Bass(), series(SALES, "new"))
    best, covariance = curve_fit(lambda _, *params: np.diff(bass(T, *params)), T[1:], SALES, [100, 0.01, 0.3])
    np.testing.assert_allclose(
        fit.summary()[["estimate", "se"]].T, [best, covariance.diagonal() ** 0.5], rtol=1e-4
    )
    errors = SALES - np.diff(bass(T, *best))
    row = fit.stats.iloc[0]
    loglik = stats.norm.logpdf(errors, scale=np.sqrt(np.mean(errors**2))).sum()
    expected = [
        24,
        errors @ errors,
        loglik,
        8 - 2 * loglik,
        4 * np.log(24) - 2 * loglik,
        100 * np.abs(errors / SALES).mean(),
    ]
    np.testing.assert_allclose(
        row[["n", "sse", "loglik", "aic", "bic", "mape"]].astype(float), expected, rtol=1e-4
    )
    assert not jax.config.jax_enable_x64
    assert fit.params.m.dtype == np.float64


@settings(max_examples=40)
@given(
    st.floats(-3, 12),
    st.floats(1e-3, 0.08),
    st.floats(0.15, 0.9),
    st.sampled_from(["new", "cumulative", "active"]),
)
def test_any_bass_curve_is_recovered(digits, p, q, kind):
    levels = bass(T, 10**digits, p, q)
    fit = jd.fit(jd.Bass(), series(np.diff(levels) if kind == "new" else levels[1:], kind))
    np.testing.assert_allclose(fit.params.iloc[0], [10**digits, p, q], rtol=1e-4)


@pytest.mark.parametrize(
    "optimizer", [optax.adam(0.02), optax.lbfgs(), jd.gauss_newton(1.0)], ids=["adam", "lbfgs", "damped"]
)
@pytest.mark.slow
def test_other_optimisers_reach_the_same_optimum(optimizer):
    data = series(SALES, "new")
    fit = jd.fit(jd.Bass(), data, optimizer=optimizer)
    np.testing.assert_allclose(fit.params, jd.fit(jd.Bass(), data).params, rtol=2e-3)
    assert fit.status.item() == "ok"


@pytest.mark.parametrize(
    ("noise", "log_density"),
    [
        ("lognormal", lambda y, mean, s: stats.lognorm.logpdf(y, s, scale=mean)),
        ("student-t", lambda y, mean, s: stats.t.logpdf(y, 4, mean, 300 * s)),
        ("poisson", lambda y, mean, s: stats.poisson.logpmf(y, mean)),
        ("negative-binomial", lambda y, mean, s: stats.nbinom.logpmf(y, s**-2, 1 / (1 + mean * s**2))),
    ],
)
def test_each_noise_maximises_scipys_likelihood(noise, log_density):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.diff(bass(T, 5000)) * rng.gamma(50, 1 / 50, 24))
    best = minimize(
        lambda x: -log_density(counts, np.diff(bass(T, *np.exp(x[:3]))), np.exp(x[3])).sum(),
        np.log([5000, 0.01, 0.3, 0.1]),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10, "maxiter": 5000},
    )
    fit = jd.fit(jd.Bass(), series(counts, "new"), noise=noise)
    np.testing.assert_allclose(fit.params.iloc[0], np.exp(best.x[:3]), rtol=1e-3)
    assert fit.stats.loglik.item() == pytest.approx(-best.fun, abs=1e-4)
    future = fit.forecast(3).to_frame()
    assert (future.lo_95 >= 0).all()
    assert (future.hi_95 > future.hi_80).all()


@pytest.mark.parametrize(
    ("prior", "expected"),
    # A flat prior has no pull, so the fit goes to the end that is nearest to the data's own choice.
    [(jd.Between(149, 151), 150), (dist.Normal(150, 0.5), 150), (dist.Uniform(149, 151), 149)],
)
def test_priors_are_in_the_datas_units(prior, expected):
    assert jd.fit(jd.Bass(m=prior), series(SALES[:8], "new")).params.m.item() == pytest.approx(
        expected, abs=0.5
    )


def test_default_priors_do_not_depend_on_the_time_unit():
    yearly, monthly = (
        jd.fit(
            jd.Bass(), series(SALES[:8], "new", np.arange(1, 9) * per_year), default_priors=True
        ).params.iloc[0]
        for per_year in (1, 12)
    )
    np.testing.assert_allclose(monthly * [1, 12, 12], yearly, rtol=1e-6)


def test_each_series_can_have_its_own_ceiling():
    fit = jd.fit(jd.Bass(m={"a": 100, "b": 300}), panel({"a": bass(T[1:9]), "b": bass(T[1:9], 300)}))
    np.testing.assert_allclose(fit.params, [[100, 0.01, 0.3], [300, 0.01, 0.3]], rtol=1e-5)


def test_uneven_times_gaps_and_an_estimated_launch():
    t = np.array([5, 6, 8, 9, 12, 13, 17, 20, 26.0])
    fit = jd.fit(jd.Bass(), series(bass(t), times=t + 2000, launch="estimate"))
    np.testing.assert_allclose(fit.params.iloc[0], [100, 0.01, 0.3, 2000], rtol=1e-4)
    gappy = np.where(np.isin(T[1:], [4, 9, 10]), np.nan, np.diff(bass(T)))
    np.testing.assert_allclose(
        jd.fit(jd.Bass(), series(gappy, "new")).params.iloc[0], [100, 0.01, 0.3], rtol=1e-5
    )


def test_a_running_total_with_a_gap_warns_and_its_remedy_gives_honest_intervals():
    times = np.delete(T[1:], 9)
    totals = np.array([np.delete(noisy_sales(seed=seed).cumsum(), 9) for seed in range(60)])
    data = panel(totals, times=times, launch=0)

    def covered(fit):
        m = fit.summary().xs("m", level=1)
        return ((m.lo < 100) & (m.hi > 100)).mean()

    with pytest.warns(jd.JaxdiffWarning, match="too narrow.*on='increments'"):
        assert covered(jd.fit(jd.Bass(), data)) < 0.6
    with warnings.catch_warnings(action="error", category=jd.JaxdiffWarning):
        assert covered(jd.fit(jd.Bass(), data, on="increments")) > 0.85


def test_a_noise_free_logistic():
    t = np.arange(1, 47, 5)
    fit = jd.fit(jd.Logistic(), series(0.7 / (1 + 69 * np.exp(-0.3 * t)), times=t, launch=0))
    np.testing.assert_allclose(fit.params.iloc[0], [0.7, 0.3, np.log(69) / 0.3], rtol=1e-6)
    assert fit.status.item() == "ok"
    assert fit.summary().notna().all(axis=None)


def test_a_left_tail_does_not_identify_the_ceiling():
    values = bass(np.arange(1, 16), 100, 1e-4, 0.35) + 0.05 * np.random.default_rng(5).standard_normal(15)
    row = jd.fit(jd.Bass(), series(values, launch=0)).stats.iloc[0]
    assert (values < 0).any()
    assert row.status == "weakly_identified"
    assert "ceiling is not identified" in row.message


def test_awkward_sales_are_fitted_as_they_are():
    spiky = jd.fit(jd.Bass(), series([0, 0, 90.5, 12, 0, 9.25, 7, 0, 4, 3], "new"))
    assert spiky.params.q.item() >= 0
    assert spiky.stats.n.item() == 8


@pytest.mark.parametrize(
    ("model", "values", "options", "message"),
    [
        (jd.Bass(), [1, 2], {}, "too short"),
        (jd.Bass(), [0] * 9, {}, "all zero"),
        (jd.Bass(m=50), bass(T[1:]), {}, "m is fixed at 50, below the largest"),
        (jd.Bass(), [1, 3, 6, 9, 10, 9, 7, 5, 3, 2], {}, "kind='active'"),
        (jd.Bass(), [1, 2, 2, 4, 6, 7], {"noise": "lognormal"}, "needs positive values"),
        (jd.Bass(), bass(T[1:]), {"noise": "cauchy"}, "Unknown noise"),
        (jd.Bass(), bass(T[1:]), {"on": "logs"}, "levels and increments"),
        (jd.Bass(), bass(T[1:]), {"optimizer": "adam"}, "Optax optimiser"),
        (jd.Bass, bass(T[1:]), {}, r"such as Bass\(\)"),
    ],
)
def test_bad_input_names_its_cause(model, values, options, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.fit(model, series(values), **options)


@pytest.mark.parametrize(
    "settings", [{"n": 3}, {"m": -1}, {"q": float("nan")}, {"p": "fast"}, {"m": jd.Between(-1, 5)}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(jd.JaxdiffError, match=next(iter(settings))):
        jd.Bass(**settings)


def test_one_bad_series_leaves_the_others_alone():
    good = SALES.cumsum()
    fit = jd.fit(
        jd.Bass(), panel({"zero": [0] * 9, "good": good, "short": [1, 2], "infinite": [1, 2, np.inf, 4, 5]})
    )
    assert fit.status.tolist() == ["unusable", "ok", "unusable", "unusable"]
    assert all(word in text for word, text in zip(["zero", "", "short", "not finite"], fit.stats.message))
    np.testing.assert_array_equal(fit.params.loc["good"], jd.fit(jd.Bass(), series(good)).params.iloc[0])
    with pytest.warns(jd.JaxdiffWarning, match="No forecast for zero, short and infinite"):
        assert set(fit.forecast(2).to_frame().series) == {"good"}


@pytest.mark.slow
def test_a_field_that_cannot_be_solved_is_reported():
    class Explosive(jd.Model):
        parameters = {"m": jd.Size()}

        def field(self, t, state, par):
            return 1 + state**2

    row = jd.fit(Explosive(), series(bass(T[1:]))).stats.iloc[0]
    assert row.status == "not_converged"
    assert "could not be solved" in row.message


@pytest.mark.slow
def test_every_country_fits_as_well_as_twenty_scipy_starts():
    fit = jd.fit(jd.Bass(), jd.read(reference("mobile.csv")))
    rng = np.random.default_rng(0)
    excess = {}
    assert fit.params[fit.status != "unusable"].notna().all(axis=None)
    assert (fit.status == "unusable").sum() <= 2
    for name, rows in fit.fitted.groupby("series"):
        t = (rows.time - rows.time.iloc[0] + 1).to_numpy()
        y = rows.observed.to_numpy()
        starts = rng.uniform([np.log(y.max()), -10, -3], [np.log(4 * y.max()), -2, 0.5], (20, 3))
        with warnings.catch_warnings(action="ignore"):
            costs = [
                least_squares(lambda x, t=t, y=y: bass(t, *np.exp(x)) - y, start, method="lm").cost
                for start in starts
            ]
        excess[name] = fit.stats.sse[name] / (2 * np.nanmin(costs))
    assert (pd.Series(excess) <= 1.001).mean() >= 0.99


def test_a_size_that_runs_away_is_called_no_estimate():
    fit = jd.fit(jd.Bass(), series(np.exp(0.02 * np.arange(1, 21) ** 2), "new"))
    assert fit.params.m.item() > 1e7
    assert "no estimate" in fit.stats.message.item()


def test_a_size_that_runs_away_is_warned_of_and_priors_keep_it_finite():
    data = panel({"explosive": np.exp(0.2 * T[1:] + 0.003 * T[1:] ** 2), "usual": SALES}, "new")
    with pytest.warns(jd.JaxdiffWarning, match="size of explosive ran away"):
        assert "no estimate" in jd.fit(jd.Bass(), data).stats.message["explosive"]
    with warnings.catch_warnings(action="error"):
        assert jd.fit(jd.Bass(), data, default_priors=True).params.m["explosive"] < 1e6
