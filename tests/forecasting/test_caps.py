import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdiff as jd
from tests.helpers import panel, series

SHARES = np.array([0.3, 0.5, 1.1, 2.4, 4.6, 7.2, 17, 30, 39, 55])
YEARS = np.arange(2014, 2024)
VALUES = ["forecast", "lo_80", "hi_80", "lo_95", "hi_95"]


@settings(max_examples=40)
@given(
    st.lists(st.floats(0.01, 1), min_size=3, max_size=20),
    st.sampled_from(["new", "active", "cumulative"]),
    st.floats(1e-3, 1e9),
    st.integers(-50, 3000),
)
def test_nothing_passes_the_cap_in_any_unit_or_calendar(shares, kind, cap, origin):
    shares = np.sort(shares) if kind == "cumulative" else np.array(shares)
    plain = jd.forecast(series(shares, kind), 12, cap=1)
    moved = jd.forecast(series(shares * cap, kind, origin + np.arange(len(shares))), 12, cap=cap)
    assert (moved.to_frame()[VALUES] <= cap).all(axis=None)
    assert kind == "new" or moved.outlook.ceiling_hi.item() <= cap
    np.testing.assert_allclose(moved.to_frame()[VALUES] / cap, plain.to_frame()[VALUES], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"year": YEARS, "adoption (%)": SHARES}),
        pd.DataFrame({"year": YEARS, "unit": "percent", "value": SHARES}),
        pd.DataFrame({"year": YEARS, "value": [f"{share}%" for share in SHARES]}),
    ],
)
def test_percentages_are_capped_with_a_note(frame):
    data = jd.read(frame, kind="active")
    result = jd.forecast(data, 10)
    assert result.to_frame().hi_95.max() == 100
    assert "capped at 100" in result.notes[0]
    assert jd.forecast(data, 10, cap=False).to_frame().hi_95.max() > 100


def test_percentages_that_have_passed_a_hundred_are_not_capped():
    result = jd.forecast(jd.read(pd.DataFrame({"year": YEARS, "percent": 2 * SHARES}), kind="active"))
    assert result.to_frame().forecast.max() > 110
    assert "no cap" in result.notes[0]


def test_each_series_can_have_its_own_cap():
    data = panel({"a": SHARES, "b": SHARES, "c": SHARES}, "active")
    for cap in ({"a": 60, "b": 80}, pd.Series({"a": 60, "b": 80})):
        tops = jd.forecast(data, 10, cap=cap).to_frame().groupby("series").hi_95.max()
        assert tops.a == 60
        assert tops.b == 80
        assert tops.c > 100


def test_a_moving_cap_binds_at_each_time_and_holds_beyond_its_last():
    population = pd.Series(100 + 5.0 * np.arange(15), np.arange(2014, 2029))
    users = series(SHARES / 100 * population[:10].to_numpy(), "active", YEARS)
    found = jd.forecast(users, 7, cap=population)
    table = found.to_frame()
    np.testing.assert_allclose(table.hi_95[1:], [*population[11:], 170, 170])
    assert (table.forecast < table.hi_80).all()
    assert found.outlook.ceiling_hi.item() == 170


def test_a_floor_below_the_forecast_changes_nothing_after_a_seasonal_peak():
    months = pd.date_range("2020-01", periods=48, freq="MS")
    data = series(np.where(months.month == 12, 300, 100) + np.arange(48) % 5, "new", months)
    free, floored = (jd.forecast(data, 6, floor=floor).to_frame() for floor in (None, 40))
    assert free.lo_95.min() > 40
    pd.testing.assert_frame_equal(floored, free)


@pytest.mark.parametrize(
    ("cap", "message"),
    [
        (50, "is 55 at 2023, above its cap of 50"),
        (-1, "positive number"),
        ("high", "positive number"),
        ({"x": 9}, "Unknown series"),
    ],
)
def test_a_bad_cap_is_a_clear_error(cap, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.forecast(series(SHARES, "active", YEARS), cap=cap)


def test_a_backtest_keeps_to_the_cap():
    found = jd.backtest(jd.Automatic(cap=60), series(SHARES, "active"), horizon=3, min_train=6).forecasts
    assert found.hi_95.max() == 60
    assert set(found.model) == {"Automatic(cap=60)"}
