import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import noisy_totals

checks = pytest.importorskip("sktime.utils.estimator_checks", reason="run by `make test-interop`")
WIDE = pd.DataFrame(noisy_totals(12).T, pd.period_range("2001", periods=20, freq="Y", name="year"))
WIDE.columns = [f"s{i:02}" for i in range(12)]


def test_it_passes_sktimes_own_checks():
    results = checks.check_estimator(jd.interop.SktimeForecaster, verbose=False)
    assert len(results) > 100
    assert not (failed := {repr(each): name for name, each in results.items() if each != "PASSED"}), str(
        failed
    )


def test_a_panel_is_pooled_and_quantiles_are_our_intervals():
    expected = jd.forecast(jd.read(WIDE.to_timestamp(), kind="cumulative"), 3, 80).to_frame()
    panel = WIDE.stack().swaplevel().sort_index().to_frame("users")
    found = (
        jd.interop.SktimeForecaster(kind="cumulative")
        .fit(panel)
        .predict_quantiles([1, 2, 3], alpha=[0.1, 0.5, 0.9])
    )
    np.testing.assert_allclose(found, expected[["lo_80", "forecast", "hi_80"]], rtol=1e-6)
    assert found.index[-1] == ("s11", pd.Period("2023", "Y"))


def test_a_series_that_ends_early_is_forecast_further():
    ragged = WIDE.iloc[:, :2].copy()
    ragged.iloc[-2:, 1] = np.nan
    found = jd.interop.SktimeForecaster("bass", "cumulative").fit(ragged).predict([1])
    alone = jd.fit(jd.Bass(), jd.read(ragged.s01.dropna().to_timestamp(), kind="cumulative")).forecast(3)
    assert found.s01.item() == pytest.approx(alone.to_frame().forecast.iloc[-1])


def test_an_update_equals_a_fit_to_all_the_data():
    users = WIDE.s00
    updated = jd.interop.SktimeForecaster(kind="cumulative").fit(users[:15]).update(users[15:])
    whole = jd.interop.SktimeForecaster(kind="cumulative").fit(users)
    pd.testing.assert_series_equal(updated.predict([1, 2]), whole.predict([1, 2]))


@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(
    "frequency",
    [
        "YS",
        "YE",
        "QS",
        "QE",
        "MS",
        "ME",
        "2MS",
        "BME",
        "SMS",
        "W",
        "W-WED",
        "2W",
        "D",
        "3D",
        "B",
        "h",
        "15min",
    ],
)
def test_the_dates_are_those_of_sktimes_own_forecasters(frequency, zone):
    from sktime.forecasting.naive import NaiveForecaster

    dates = pd.date_range(end="2021-04-02", periods=16, freq=frequency, tz=zone)
    users = pd.Series(100.0 + 5 * np.arange(16), dates)
    try:
        theirs = NaiveForecaster().fit(users).predict([1, 2, 3])
    except ValueError, TypeError, AttributeError:
        pytest.skip("sktime itself does not take this frequency")
    ours = jd.interop.SktimeForecaster(kind="active").fit(users).predict([1, 2, 3])
    assert ours.index.tolist() == theirs.index.tolist()
    assert 172 < ours.iloc[0] < 190


@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
def test_a_long_panel_with_dates_and_a_series_that_has_just_begun():
    months = pd.date_range("2023-03", periods=26, freq="MS")
    parts = {"old": months[:24], "new": months[23:24]}
    table = pd.concat(pd.DataFrame({"id": name, "time": own, "y": 100.0}) for name, own in parts.items())
    found = jd.interop.SktimeForecaster(kind="new").fit(table.set_index(["id", "time"])).predict([1, 2])
    assert set(found.index) == {(name, month) for name in parts for month in months[24:]}
    np.testing.assert_allclose(found.y, 100, rtol=0.05)
