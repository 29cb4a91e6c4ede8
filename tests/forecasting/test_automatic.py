import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdiff as jd
from tests.helpers import bass, noisy_sales, noisy_totals, panel, reference, series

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
    assert np.isfinite(table).all() and (table >= 0).all() and (np.diff(table) >= 0).all()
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
    rng, speeds = np.random.default_rng(0), np.linspace(0.5, 0.7, 5)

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
    assert (table.forecast < 0.5).all() and (table.hi_80 > 0.1).all()


def test_a_decline_continues():
    result = jd.forecast(series(100 * np.exp(-0.1 * T[:15]), "active"), 5)
    np.testing.assert_allclose(result.to_frame().forecast, 100 * np.exp(-0.1 * T[15:20]), rtol=0.12)
    assert result.outlook.stage.item() == "declining" and np.isnan(result.outlook.ceiling.item())


@pytest.mark.parametrize("kind", ["new", "cumulative"])
def test_ceiling_and_peak_or_that_the_data_cannot_tell(kind):
    sales = noisy_sales(18, 0.15)
    values = sales if kind == "new" else sales.cumsum()
    late, early = (jd.forecast(series(values[:count], kind)).outlook.iloc[0] for count in (18, 8))
    assert late.ceiling_lo < 100 < late.ceiling_hi and late.ceiling == pytest.approx(100, rel=0.1)
    assert late.peak_lo <= 11.5 <= late.peak_hi
    assert np.isnan(early.ceiling) and "cannot tell" in early.verdict


def test_it_says_what_it_used_and_how_that_did():
    totals = noisy_totals(1)[0]
    models = jd.forecast(series(totals)).models.droplevel(0)
    assert models.weight.sum() == pytest.approx(1) and {"Bass", "Gompertz", "damped trend"} <= set(
        models.index
    )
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
    assert result.status.status.tolist() == ["unusable", "ok", "unusable"] and set(
        result.to_frame().series
    ) == {"good"}
    with pytest.raises(jd.JaxdiffError, match="too short"):
        jd.forecast(series([1, 2]))


def test_data_with_both_kinds_is_forecast_by_its_active_users():
    frame = pd.DataFrame({"time": T, "ever": bass(T), "now": np.where(T % 7, 0.8 * bass(T), np.nan)})
    both = jd.forecast(jd.read(frame, value={"adopters": "ever", "active": "now"}), 3).to_frame()
    np.testing.assert_allclose(
        both[ORDER], jd.forecast(jd.read(frame, value="now", kind="active"), 3).to_frame()[ORDER]
    )
