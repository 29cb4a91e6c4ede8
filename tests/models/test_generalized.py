import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import bass, reference, series

T = np.arange(1.0, 31)
BASS = {"m": 100, "p": 0.01, "q": 0.2}
PRICE = 10 * np.exp(-0.02 * T + 0.1 * np.sin(T))
NOISE = 0.05 * np.random.default_rng(1).standard_normal(30)
SHOCKS = {
    "rectangular": (
        {"shock1_start": 8.3, "shock1_size": 0.8, "shock1_length": 5.4},
        0.8 * np.clip(T - 8.3, 0, 5.4),
    ),
    "exponential": (
        {"shock1_start": 8.3, "shock1_size": 1.0, "shock1_rate": -0.3},
        -np.expm1(-0.3 * np.maximum(T - 8.3, 0)) / 0.3,
    ),
}


def covers(fit, truth):
    summary = fit.summary(99).droplevel(0).loc[list(truth)]
    return pd.Series(truth).between(summary.lo, summary.hi).all()


@pytest.fixture(scope="module")
def priced():
    sales = np.diff(bass(T - 4 * np.log(PRICE / PRICE[0]), **BASS), prepend=0) + NOISE
    return jd.fit(
        jd.GeneralizedBass(),
        jd.read(pd.DataFrame({"time": T, "sales": sales, "price": PRICE}), covariates="price"),
    )


def test_a_price_effect_is_recovered(priced):
    assert covers(priced, BASS | {"b_price": -4})
    assert priced.summary().se.iloc[-1] < 0.3


@pytest.mark.parametrize("shape", SHOCKS)
@pytest.mark.slow
def test_shocks_are_recovered(shape):
    shock, gained = SHOCKS[shape]
    model = jd.GeneralizedBass(shocks=[shape])
    np.testing.assert_allclose(jd.simulate(model, BASS | shock, T).adopters, bass(T + gained, **BASS))
    assert covers(
        jd.fit(model, series(np.diff(bass(T + gained, **BASS), prepend=0) + NOISE, "new")), BASS | shock
    )


def test_seasons_and_shocks_together_match_the_field():
    model = jd.GeneralizedBass(["price"], ["exponential"], seasons=3)
    params = BASS | SHOCKS["exponential"][0] | {"b_price": -2, "season2": 1.5, "season3": 0.7}
    fast, slow = (
        jd.simulate(model, params, T, covariates={"price": PRICE}, closed_form=flag) for flag in (True, False)
    )
    np.testing.assert_allclose(fast, slow, rtol=1e-6)


def test_seasonal_factors_are_recovered():
    pace = np.tile([1.6, 0.8, 0.6, 1.0], 7)
    data = series(np.diff(bass(pace.cumsum(), **BASS), prepend=0), "new", unit="quarter")
    np.testing.assert_allclose(
        jd.fit(jd.GeneralizedBass(seasons=True), data).derived().estimate, pace[:4], rtol=1e-4
    )


def test_a_missing_future_covariate_is_an_error(priced):
    with pytest.raises(jd.JaxdiffError, match="future values of 'price'"):
        priced.forecast(3)
    assert (
        "Assumed price: held at its last value" in priced.forecast(3, covariates={"price": "hold"}).notes[0]
    )


def test_scenarios_follow_the_formula(priced):
    table = priced.scenarios({"flat": {"price": "hold"}, "cut": {"price": "-10%"}}, 4)
    cut = table[table.scenario == "cut"]
    (m, p, q, b) = priced.params.iloc[0]
    clock = 30 + np.arange(5) + b * np.log(PRICE[-1] * 0.9 ** np.arange(5) / PRICE[0])
    np.testing.assert_allclose(cut.forecast, np.diff(bass(clock, m, p, q)))
    assert 0 < cut.difference_lo.iloc[0] < cut.difference.iloc[0] < cut.difference_hi.iloc[0]


@pytest.mark.parametrize(
    ("name", "columns", "seasons"),
    [
        ("ipod_price", {"value": "units_millions", "covariates": "avg_price_usd", "launch": "2001-10"}, True),
        ("solar_price", {"value": "cumulative_capacity", "covariates": "unit_cost"}, 1),
    ],
)
@pytest.mark.slow
def test_real_prices(name, columns, seasons):
    fit = jd.fit(jd.GeneralizedBass(seasons=seasons), jd.read(reference(f"{name}.csv"), **columns))
    table = fit.scenarios({change: {columns["covariates"]: change} for change in ("hold", "-10%/year")}, 4)
    assert fit.stats.r2.item() > 0.9
    assert np.isfinite(table.iloc[:, 3:]).all(axis=None)
    assert table.difference.any()


def test_guseo_guidolin_formula():
    found = jd.simulate(
        jd.GuseoGuidolin(), {"m": 9, "pc": 0.01, "qc": 0.2, "ps": 0.02, "qs": 0.3}, T
    ).adopters
    np.testing.assert_allclose(found, 9 * np.sqrt(bass(T, 1, 0.01, 0.2)) * bass(T, 1, 0.02, 0.3))
