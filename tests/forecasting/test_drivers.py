"""Events and drivers in the automatic forecast."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import bass

STEPS = np.arange(1, 45)
PAST = 40
PROMOTED = np.isin(STEPS, [7, 15, 16, 26, 33, 40, 43]).astype(float)


def shop(lift=1.6, noise=0.04, seed=0, **drivers):
    """Its usual sales, and a table of the past with the drivers' future."""
    usual = 200 * np.diff(bass(np.arange(45), p=0.004, q=0.06))
    sales = usual * lift**PROMOTED * np.random.default_rng(seed).lognormal(0, noise, len(STEPS))
    table = pd.DataFrame({"shop": seed, "time": STEPS, "sales": sales, "promotion": PROMOTED, **drivers})
    return usual, table.assign(sales=table.sales.where(table.time <= PAST))


def read(table, kind="new", covariates="promotion", **keywords):
    return jd.read(table, time="time", by="shop", value="sales", kind=kind, covariates=covariates, **keywords)


@pytest.mark.parametrize("kind", ["new", "active", "cumulative"])
def test_a_promotion_is_not_growth_and_comes_again_when_planned(kind):
    def forecast(lift, covariates):
        table = shop(lift)[1]
        if kind == "cumulative":
            table["sales"] = table.sales.cumsum()
        result = jd.forecast(read(table, kind, covariates), 4)
        values = result.to_frame().forecast.to_numpy()
        return result, np.diff(values, prepend=table.sales.max()) if kind == "cumulative" else values

    result, future = forecast(1.6, "promotion")
    never_promoted = forecast(1.0, None)[1]
    np.testing.assert_allclose(future, never_promoted * 1.6 ** PROMOTED[PAST:], rtol=0.04)
    effect = result.effects.iloc[0]
    assert 45 < effect.lo < 60 < effect.hi < 75


def test_with_no_future_an_event_ends_and_a_price_holds():
    price = 10 * np.exp(0.2 * np.sin(STEPS * 2.0))
    usual, table = shop(price=price)
    table["sales"] *= (price / 10) ** -1.5
    data = read(table[:PAST], covariates=["promotion", "price"])
    result = jd.forecast(data, 2)
    np.testing.assert_allclose(
        result.to_frame().forecast, usual[PAST:-2] * (price[PAST - 1] / 10) ** -1.5, rtol=0.1
    )
    assert "zero from now on" in result.notes[0]
    assert "held at its last value" in result.notes[1]
    cut = jd.forecast(data, 2, covariates={"price": 0.8 * price[PAST - 1]}).to_frame()
    np.testing.assert_allclose(cut.forecast / result.to_frame().forecast, 0.8**-1.5, rtol=0.04)


def test_a_panel_lends_its_effect_to_a_shop_that_has_seen_one_promotion():
    young = shop(noise=0.3, seed=99)[1].query("time >= 34")
    data = read(pd.concat([young, *(shop(noise=0.1, seed=seed)[1] for seed in range(12))]))
    pooled, alone = (jd.forecast(data, 4, pool=pool).effects.loc[99].iloc[0] for pool in (True, False))
    assert pooled.estimate == pytest.approx(60, abs=10)
    assert pooled.hi - pooled.lo < (alone.hi - alone.lo) / 3


def test_effects_intervals_cover_and_noise_has_none():
    lifts = np.exp(np.random.default_rng(0).uniform(0.2, 0.8, 200))
    noises = np.random.default_rng(1).standard_normal((200, len(STEPS)))
    table = pd.concat(shop(lift, 0.08, i, rain=noises[i])[1] for i, lift in enumerate(lifts))
    effects = jd.forecast(read(table, covariates=["promotion", "rain"]), 4, pool=False).effects
    promotion, rain = (effects.xs(name, level=1) for name in ("promotion", "rain"))
    assert 0.88 <= ((promotion.lo < 100 * (lifts - 1)) & (100 * (lifts - 1) < promotion.hi)).mean() <= 0.99
    assert ((rain.lo < 0) & (rain.hi > 0)).mean() > 0.95


def test_an_uncertain_effect_widens_only_the_periods_that_it_touches():
    data = read(shop(noise=0.3)[1].query("30 < time <= 40"))
    quiet, planned = (jd.forecast(data, 2, covariates={"promotion": [0, on]}).to_frame() for on in (0, 3))
    widening = (planned.hi_80 / planned.lo_80) / (quiet.hi_80 / quiet.lo_80)
    assert widening[0] == pytest.approx(1)
    assert widening[1] > 1.5


def test_seasons_and_events_are_told_apart():
    _, table = shop()
    table["sales"] *= np.exp(0.5 * np.cos(STEPS * np.pi / 6))
    result = jd.forecast(read(table, unit="month"), 4)
    assert result.effects.estimate.item() == pytest.approx(60, abs=10)
    assert "Allowed for seasons." in result.notes


def test_a_backtest_sees_later_events_only_if_told():
    table = shop()[1]
    data = read(table[:PAST])
    for future, shown in (("hold", table[:30]), ("actual", table.assign(sales=table.sales[:30]))):
        scored = jd.backtest("auto", data, horizon=4, min_train=30, step=20, covariates=future).forecasts
        np.testing.assert_allclose(scored.forecast, jd.forecast(read(shown), 4).to_frame().forecast)


def test_a_covariate_that_never_changed_changes_nothing():
    table = shop()[1].assign(promotion=0.0)
    result = jd.forecast(read(table), 4, covariates={"promotion": 1})
    pd.testing.assert_frame_equal(result.to_frame(), jd.forecast(read(table, covariates=None), 4).to_frame())
    assert "never changed" in result.notes[0]


@pytest.mark.parametrize(
    ("future", "words"), [({"rain": 1}, "covariate"), ({"promotion": [1, 0]}, "4 of them")]
)
def test_mistakes_are_named(future, words):
    with pytest.raises(jd.JaxdiffError, match=words):
        jd.forecast(read(shop()[1]), 4, covariates=future)


def test_spending_that_was_always_positive_may_stop():
    spending = 10 + 8 * np.sin(STEPS * 2.0)
    table = shop(1.0, spending=spending)[1]
    table["sales"] *= np.exp(0.03 * spending)
    data = read(table[:PAST], covariates="spending")
    held, stopped = (jd.forecast(data, 1, covariates={"spending": each}).to_frame() for each in ("hold", 0))
    assert (stopped.forecast / held.forecast).item() == pytest.approx(
        np.exp(-0.03 * spending[PAST - 1]), rel=0.05
    )


def two_shops():
    months = pd.date_range("2020", periods=36, freq="MS")
    promotion = 1.0 * (np.random.default_rng(0).random(36) < 0.25)
    table = pd.DataFrame({"month": months, "sales": 100 + 30 * promotion, "promotion": promotion})
    return pd.concat([table.assign(shop="north"), table.assign(shop="west")], ignore_index=True)


def test_a_planned_event_does_not_leak_into_the_months_before_it():
    north = two_shops()[:36]
    later = pd.DataFrame({"month": [pd.Timestamp("2023-04")], "promotion": 1.0, "shop": "north"})
    from_rows = jd.forecast(jd.read(pd.concat([north, later]), value="sales", covariates="promotion"), 4)
    given = jd.forecast(
        jd.read(north, value="sales", covariates="promotion"), 4, covariates={"promotion": [0, 0, 0, 1]}
    )
    pd.testing.assert_frame_equal(from_rows.to_frame(), given.to_frame())


def test_one_shops_zeros_do_not_change_what_anothers_blanks_mean():
    table = two_shops()
    blank = table.assign(promotion=table.promotion.mask((table.shop == "north") & (table.promotion == 0)))
    found, expected = (
        jd.read(each, value="sales", by="shop", covariates="promotion") for each in (blank, table)
    )
    np.testing.assert_array_equal(found.covariates.values, expected.covariates.values)


def test_a_future_as_a_pandas_series_keeps_its_labels():
    data = jd.read(two_shops(), value="sales", by="shop", covariates="promotion")

    def forecast(future):
        return jd.forecast(data, 2, covariates={"promotion": future}).to_frame()

    by_shop = {"north": 1, "west": 0}
    pd.testing.assert_frame_equal(forecast(pd.Series(by_shop)), forecast(by_shop))
    newest_first = pd.Series([1, 0], pd.to_datetime(["2023-02", "2023-01"]))
    pd.testing.assert_frame_equal(forecast(newest_first), forecast([0, 1]))
