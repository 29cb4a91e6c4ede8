"""`nixtla_forecast` needs no statsforecast, so these run everywhere. pandas gives the true dates."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
FREQUENCIES = (
    "YS YE YE-JUN BYE QS QE QS-FEB BQE MS ME 2MS BMS BME SMS SME WOM-2TUE W W-WED 2W 4W-FRI 30D 3D D B"
)
WITHIN_DAYS = "h 6h bh 15min min 10s"


def table_of(dates, name="a"):
    return pd.DataFrame({"unique_id": name, "ds": dates, "y": 100.0 + 5 * np.arange(len(dates))})


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("frequency", f"{FREQUENCIES} {WITHIN_DAYS}".split())
def test_the_dates_are_those_that_pandas_gives_next(frequency, zone):
    # The clocks change in the forecast's first days.
    dates = pd.date_range(
        end="2021-03-26 23:00" if frequency in WITHIN_DAYS.split() else "2021-03-26",
        periods=16,
        freq=frequency,
        tz=zone,
    )
    found = jd.interop.nixtla_forecast(table_of(dates), 5, kind="active")
    assert found.ds.tolist() == [dates[-1] + step * dates.freq for step in range(1, 6)]
    assert found.ds.dtype == dates.dtype
    assert 172 < found.jaxdiff[0] < 190


def test_periods_and_weeks_that_end_on_different_days():
    months = pd.period_range("2020-01", periods=20, freq="M")
    assert jd.interop.nixtla_forecast(table_of(months[:17]), 3, kind="active").ds.tolist() == list(
        months[17:]
    )
    weeks = [pd.date_range("2020", periods=20, freq=name) for name in ("W-MON", "W-THU")]
    table = pd.concat(table_of(own[:17], place) for place, own in enumerate(weeks))
    assert jd.interop.nixtla_forecast(table, 3, kind="active").ds.tolist() == [*weeks[0][17:], *weeks[1][17:]]


def test_a_blank_last_row_and_a_gap_do_not_move_the_dates():
    dates = pd.date_range("2020", periods=20, freq="BME")
    table = table_of(dates[:17]).drop(5)
    found = jd.interop.nixtla_forecast(table.assign(y=table.y.mask(table.index == 16)), 3, kind="active")
    assert found.ds.tolist() == list(dates[17:])
    assert found.jaxdiff[0] == jd.interop.nixtla_forecast(table[:-1], 2, kind="active").jaxdiff[1]


@pytest.mark.parametrize("from_a_file", [False, True])
def test_every_series_comes_back_under_its_own_name(from_a_file, tmp_path):
    sizes = {"a": 1, "A": 2, "Total": 3}
    table = pd.concat(table_of(range(1, 13), name).eval(f"y = y * {size}") for name, size in sizes.items())
    table.to_csv(tmp_path / "table.csv", index=False)
    found = jd.interop.nixtla_forecast(tmp_path / "table.csv" if from_a_file else table, 1, kind="active")
    assert found.unique_id.tolist() == list(sizes)
    np.testing.assert_allclose(found.jaxdiff, [160, 320, 480], rtol=0.05)


def test_our_notes_are_warnings():
    table = pd.concat([table_of(range(1, 13), "whole"), table_of(range(1, 13), "gappy").drop(5)])
    with pytest.warns(jd.JaxdiffWarning, match="Gaps in the history of gappy"):
        jd.interop.nixtla_forecast(table, 1, kind="active")


def test_series_that_are_all_zero_or_new_keep_their_last_values():
    table = pd.concat(
        [table_of(range(1, 13), "zero").assign(y=0.0), table_of(range(1, 13)), table_of([11, 12], "new")]
    )
    with pytest.warns(jd.JaxdiffWarning, match="zero and new: with under 3 points"):
        found = jd.interop.nixtla_forecast(table, 2, [80], kind="active")
    assert found.unique_id.tolist() == ["zero", "zero", "a", "a", "new", "new"]
    np.testing.assert_allclose(found.jaxdiff, [0, 0, 160, 165, 105, 105], rtol=0.05)
    assert found.ds.tolist() == [13, 14] * 3


def test_weekends_are_no_gaps_in_business_days():
    users = 100 / (1 + np.exp(-(np.arange(31) - 18) / 4))
    table = table_of(pd.date_range("2021-02-01", periods=30, freq="B")).assign(y=users[:30])
    assert jd.interop.nixtla_forecast(table, 1, kind="active").jaxdiff.item() == pytest.approx(
        users[30], abs=2
    )
