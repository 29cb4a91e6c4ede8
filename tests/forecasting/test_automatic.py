import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdiff as jd
from tests.helpers import INPUTS, bass, noisy_sales, noisy_totals, panel, reference, series

ORDER = ["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]
T = np.arange(1, 31)


@settings(max_examples=60)
@given(
    st.lists(st.one_of(st.just(0.0), st.floats(1e-3, 1e6)), min_size=2, max_size=30),
    st.sampled_from(["new", "active", "cumulative"]),
    st.sampled_from(["year", "quarter"]),
)
def test_any_series_gets_a_sound_forecast(values, kind, unit):
    values = np.array([1.0, *values])
    values = values.cumsum() if kind == "cumulative" else values
    table = jd.forecast(series(values, kind, unit=unit), 9).to_frame()[ORDER].to_numpy()
    assert np.isfinite(table).all()
    assert (table >= 0).all()
    assert (np.diff(table) >= 0).all()
    if kind == "cumulative":
        assert (np.diff(table, axis=0, prepend=values[-1] * (1 - 1e-12)) >= 0).all()


def test_units_origin_and_horizon_do_not_matter():
    totals = noisy_totals(15)
    plain = jd.forecast(panel(totals), 4).to_frame()
    moved = jd.forecast(panel(totals * 1e7, times=np.arange(1001, 1021)), 9).to_frame().query("time <= 1024")
    np.testing.assert_allclose(moved[ORDER] / 1e7, plain[ORDER], rtol=1e-5)


def test_without_pooling_each_series_stands_alone():
    totals = noisy_totals(5)
    apart, pooled = (jd.forecast(panel(totals), 4, pool=pool).to_frame()[ORDER][:4] for pool in (False, True))
    np.testing.assert_allclose(apart, jd.forecast(series(totals[0]), 4).to_frame()[ORDER], rtol=1e-9)
    assert not np.allclose(apart, pooled)


def test_a_young_series_ends_near_the_ceiling_of_older_ones():
    rng = np.random.default_rng(0)
    curves = {
        i: bass(T[:22], 100, 0.003, rng.uniform(0.5, 0.7)) * rng.lognormal(0, 0.01, 22) for i in range(60)
    }
    data = panel(curves | {"young": bass(T[:6], 100, 0.003, 0.6) * rng.lognormal(0, 0.01, 6)}, "active")
    end = jd.forecast(data, 8).to_frame().forecast.iloc[-1]
    assert end == pytest.approx(bass(14, 100, 0.003, 0.6), rel=0.15)


def test_young_series_learn_from_older_ones():
    rng = np.random.default_rng(0)
    speeds = np.linspace(0.5, 0.7, 5)

    def observed(points, q):
        return bass(T[:points], 100, 0.003, q) * rng.lognormal(0, 0.01, points)

    old = {f"old {i}": observed(22, rng.uniform(0.5, 0.7)) for i in range(60)}
    data = panel(old | {f"young {q}": observed(6, q) for q in speeds}, "active")
    truth = np.concatenate([bass(T[6:14], 100, 0.003, q) for q in speeds])
    pooled, alone = (
        np.abs(jd.forecast(data, 8, pool=pool).to_frame().forecast[-40:] / truth - 1).mean()
        for pool in (True, False)
    )
    assert pooled < min(0.15, alone / 2)


@pytest.mark.parametrize("kind", ["new", "active"])
def test_a_series_that_has_just_reached_zero_is_not_certain_to_stay_there(kind):
    table = jd.forecast(series([1, 5, 9, 7, 3, 1, 0], kind), 5).to_frame()
    assert (table.forecast < 0.5).all()
    assert (table.hi_80 > 0.1).all()


def test_a_decline_continues():
    result = jd.forecast(series(100 * np.exp(-0.1 * T[:15]), "active"), 5)
    np.testing.assert_allclose(result.to_frame().forecast, 100 * np.exp(-0.1 * T[15:20]), rtol=0.12)
    outlook = result.outlook.iloc[0]
    assert (outlook.stage, outlook.peak, outlook.ceiling) == ("declining", 1, 100 * np.exp(-0.1))


@pytest.mark.parametrize("kind", ["new", "cumulative"])
def test_ceiling_and_peak_or_that_the_data_cannot_tell(kind):
    sales = noisy_sales(18, 0.15)
    values = sales if kind == "new" else sales.cumsum()
    late, early = (jd.forecast(series(values[:count], kind)).outlook.iloc[0] for count in (18, 8))
    assert late.ceiling_lo < 100 < late.ceiling_hi
    assert late.ceiling == pytest.approx(100, rel=0.1)
    assert late.peak_lo <= 11.5 <= late.peak_hi
    assert early.ceiling_lo < 100 < early.ceiling_hi
    assert early.peak_lo <= 11.5 <= early.peak_hi
    assert early.stage == "growing"
    assert "very wide" in early.verdict
    assert "very wide" not in late.verdict


def test_it_says_what_it_used_and_how_that_did():
    totals = noisy_totals(1)[0]
    models = jd.forecast(series(totals)).models.droplevel(0)
    assert models.weight.sum() == pytest.approx(1)
    assert {"learnt network", "damped trend"} <= set(models.index)
    scores = jd.backtest(["auto", "damped-trend"], series(totals), horizon=5, min_train=6).scores()
    np.testing.assert_allclose(models.mdape[["automatic", "naive trend"]], scores.mdape, rtol=0.05)


@pytest.mark.parametrize("kind", ["new", "active", "cumulative"])
def test_a_yearly_pattern_carries_on(kind):
    sales = np.tile(1 + 0.4 * np.cos(np.arange(12) * np.pi / 6), 5) * np.linspace(50, 80, 60)
    values = sales.cumsum() if kind == "cumulative" else sales
    data = series(values[:48], kind, pd.date_range("2015-01-01", periods=48, freq="MS"))
    future = jd.forecast(data, 12).to_frame().forecast.to_numpy()
    np.testing.assert_allclose(
        np.diff(future, prepend=values[47]) if kind == "cumulative" else future, sales[48:], rtol=0.15
    )


def test_seasons_beat_the_seasonal_baseline_on_iphone():
    entries = [jd.Automatic(), jd.Automatic(seasons=False), jd.SeasonalDrift()]
    scores = jd.backtest(entries, jd.read(reference("iphone.csv")), horizon=4, min_train=12).scores()
    assert scores.mdape.idxmin() == scores.mape.idxmin() == 0


def test_unusable_series_are_named_and_the_rest_are_forecast():
    with pytest.warns(jd.JaxdiffWarning, match="No forecast for short and zero"):
        result = jd.forecast(panel({"short": [0, 1, 2], "good": bass(T), "zero": [0, 0, 0]}), 2)
    assert result.status.status.tolist() == ["unusable", "ok", "unusable"]
    assert set(result.to_frame().series) == {"good"}
    with pytest.raises(jd.JaxdiffError, match="too short"):
        jd.forecast(series([1, 2]))


def test_data_with_both_kinds_is_forecast_by_its_active_users():
    frame = pd.DataFrame({"time": T, "ever": bass(T), "now": np.where(T % 7, 0.8 * bass(T), np.nan)})
    both = jd.forecast(jd.read(frame, value={"adopters": "ever", "active": "now"}), 3).to_frame()
    np.testing.assert_allclose(
        both[ORDER], jd.forecast(jd.read(frame, value="now", kind="active"), 3).to_frame()[ORDER]
    )


def test_the_outlook_does_not_depend_on_the_horizon_and_leaves_room_for_the_forecast():
    data = series([120, 260, 540, 910, 1480, 2150, 2830, 3390], "active")
    short, long = (jd.forecast(data, horizon) for horizon in (1, 200))
    pd.testing.assert_frame_equal(short.outlook, long.outlook)
    assert long.to_frame().forecast.max() <= 1.01 * long.outlook.ceiling.item()


def test_facebooks_later_users_lie_within_its_ceiling():
    assert jd.forecast(jd.datasets.load("facebook")).outlook.ceiling_hi.item() > 2498


def test_sales_that_halve_go_on_halving():
    sales = [300, 1100, 3600, 8200, 12800, 6400, 3200, 1600, 800, 400, 200, 100]
    table = jd.forecast(series(sales, "new")).to_frame()
    expected = 100 / 2.0 ** np.arange(1, 6)
    np.testing.assert_allclose(table.forecast, expected, rtol=0.5)
    assert ((table.lo_80 < expected) & (expected < table.hi_80)).all()


def test_a_collapse_neither_vanishes_nor_rebounds():
    collapse = [310, 2700, 8800, 1050, 48]
    alone = jd.forecast(series(collapse, "new")).to_frame()
    assert alone.lo_95[0] < 2
    assert alone.hi_95[0] > 10
    assert 1 < alone.forecast[0] < 20
    assert not ((alone[ORDER] > 0) & (alone[ORDER] < 1e-6)).any(axis=None)
    makers = jd.read(INPUTS / "collapsed_brand_rebounds.csv", kind="new")
    pooled = jd.forecast(makers, 1).to_frame().iloc[0]
    assert pooled.forecast <= 48
    assert pooled.hi_80 < 880


def test_a_launch_spike_is_the_peak():
    downloads = np.cumsum(9000 * 0.72 ** np.arange(200) + 60)
    assert jd.forecast(series(downloads)).outlook.peak.item() == 1


def test_a_constant_is_not_growing():
    outlook = jd.forecast(series(np.full(20, 9500.0), "active")).outlook.iloc[0]
    assert outlook.stage != "growing"
    assert "hold level" in outlook.verdict


@pytest.mark.parametrize(("frequency", "period"), [("W", 52), ("D", 7)])
def test_yearly_seasons_in_weeks_and_weekly_ones_in_days(frequency, period):
    steps = np.arange(3 * period + 32 + 20)
    sales = 1000 * (1 + 0.6 * np.cos(2 * np.pi * steps / period))
    noisy = (sales * np.random.default_rng(0).lognormal(0, 0.04, len(steps)))[:-20]
    result = jd.forecast(
        series(noisy, "new", pd.date_range("2021-01-03", periods=len(noisy), freq=frequency)), 20
    )
    np.testing.assert_allclose(result.to_frame().forecast, sales[-20:], rtol=0.2)
    assert result.notes == ("Allowed for seasons.",)


def test_no_seasons_are_claimed_from_less_than_two_years():
    data = series(
        [12, 55, 130, 520, 480, 350, 310, 200], "new", pd.date_range("2023-02", periods=8, freq="MS")
    )
    assert jd.forecast(data).notes == ()


@pytest.mark.parametrize("mean", [0.3, 1.5, 6])
def test_small_counts_get_intervals_that_hold(mean):
    counts = np.random.default_rng(0).poisson(mean, (100, 44)).astype(float)
    counts[:, 0] = 1
    table = jd.forecast(panel(counts[:, :40], "new", unit="week"), 4, pool=False).to_frame()
    actual = counts[:, 40:].ravel()
    assert ((table.lo_95 <= actual) & (actual <= table.hi_95)).mean() > 0.92
    assert table.hi_95.median() < 3 * (mean + 2 * np.sqrt(mean))


def test_uneven_times_give_about_the_forecast_of_even_ones():
    kept = np.array([0, 1, 3, 4, 7, 8, 9, 11, 12, 13])
    even, uneven = (
        jd.forecast(series(bass(T[own]), "active", T[own]), 5).to_frame() for own in (slice(14), kept)
    )
    np.testing.assert_allclose(uneven.forecast, even.forecast, rtol=0.05)


def test_a_panel_whose_products_end_shortens_a_young_ones_life():
    rng = np.random.default_rng(0)
    frames = [
        pd.DataFrame({"series": i, "time": 3 * i + np.arange(30), "value": rng.lognormal(4, 0.2, 30)})
        for i in range(30)
    ]
    data = jd.read(pd.concat(frames).query("time < 95"), time="time", by="series", kind="new", unit="week")
    pooled, alone = (jd.forecast(data, pool=pool).outlook.ceiling.iloc[-1] for pool in (True, False))
    assert 30 * 55 * 0.8 < pooled < min(alone, 30 * 55 * 2)


def test_a_product_ends_at_the_age_at_which_all_others_did_whatever_the_lead():
    rng = np.random.default_rng(0)
    lives = [min(rng.integers(18, 23), 120 - 2 * i) for i in range(59)]
    frames = [
        pd.DataFrame({"series": i, "time": 2 * i + np.arange(life), "value": rng.lognormal(4.6, 0.1, life)})
        for i, life in enumerate(lives)
    ]
    data = jd.read(pd.concat(frames), time="time", by="series", kind="new", unit="week")
    table = jd.forecast(data, 48).to_frame()
    for name in (52, 58):
        own = table[table.series == name]
        ages = lives[name] + np.arange(1, 49)
        assert own.forecast[ages <= 16].between(80, 125).all()
        assert (own.forecast[ages >= 29] == 0).all()
