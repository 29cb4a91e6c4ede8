"""What must hold where the series of a panel bear on each other, or must not."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import noisy_totals, panel

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
SOURCES = {
    "automatic": lambda data: jd.forecast(data, 10),
    "unpooled": lambda data: jd.forecast(data, 10, pool=False),
    "fitted": lambda data: jd.fit(jd.Logistic(), data).forecast(10),
    "baseline": lambda data: jd.fit(jd.DampedTrend(), data).forecast(10),
}


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("source", SOURCES)
def test_shares_that_always_add_up_have_a_narrow_total(source, count):
    walks = np.random.default_rng(0).normal(0, 0.08, (count, 24)).cumsum(axis=1)
    strengths = np.exp(walks + np.linspace(0, 0.15, count)[:, None] * np.arange(-18, 6))
    forecast = SOURCES[source](
        panel(100 * strengths / strengths.sum(axis=0), "active", np.arange(2000, 2024))
    )
    np.testing.assert_allclose(forecast.total().to_frame()[["lo_95", "hi_95"]], 100)
    assert forecast.paths(200).groupby(["series", "time"]).value.std().min() > 0


def test_the_order_of_rows_does_not_matter_where_the_pool_learns_from_only_some():
    table = panel(noisy_totals(220)).to_frame()
    first, second = (
        jd.forecast(jd.read(each, by="series", kind="cumulative"), 3)
        .to_frame()
        .sort_values(["series", "time"])
        for each in (table, table.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(first.forecast, second.forecast, rtol=1e-8)


@pytest.mark.parametrize("count", [6, 220])
def test_the_names_of_series_do_not_change_a_pooled_forecast(count):
    table = panel(noisy_totals(count)).to_frame()
    first, second = (
        jd.forecast(jd.read(each, by="series", kind="cumulative"), 3).to_frame()
        for each in (table, table.assign(series="market " + table.series.astype(str)))
    )
    np.testing.assert_allclose(first[["forecast", "hi_80"]], second[["forecast", "hi_80"]], rtol=1e-8)


def test_a_longer_neighbour_does_not_change_the_seasons_of_a_series():
    months = pd.date_range("2015-01", periods=90, freq="MS")
    steps = np.arange(90)
    sales = (
        (20 + steps) ** 2 * (1.5 + np.sin(steps * np.pi / 6)) * np.random.default_rng(0).lognormal(0, 0.1, 90)
    )
    long = pd.DataFrame({"shop": "old", "month": months, "sales": sales})
    short = long[-30:].assign(shop="new")
    alone, together = (
        jd.forecast(each, 12, pool=False).to_frame()[:12] for each in (short, pd.concat([short, long]))
    )
    pd.testing.assert_frame_equal(alone, together, rtol=1e-9)


def test_without_pooling_each_series_infers_its_own_cap():
    years = np.arange(2001, 2013)
    rising = pd.DataFrame({"country": "a", "year": years, "percent": np.linspace(20, 97, 12)})
    table = pd.concat([rising, rising.assign(country="b", percent=1.3 * rising.percent)])
    tops = jd.forecast(table, 10, pool=False).to_frame().groupby("series").hi_95.max()
    assert tops["a"] == 100
    assert tops["b"] > 130


def test_a_cap_that_will_fall_binds_a_running_total_at_once():
    totals = pd.Series(np.linspace(10, 60, 10), range(2001, 2011), name="adopters")
    assert (
        jd.forecast(totals, 20, cap=pd.Series({2001: 200, 2015: 200, 2020: 70})).to_frame().hi_95.max() <= 70
    )
    with pytest.raises(jd.JaxdiffError, match="above its cap"):
        jd.forecast(totals, 20, cap=pd.Series({2001: 200, 2015: 200, 2020: 50}))


def test_a_predecessor_that_is_recorded_late_is_not_copied_back_to_its_launch():
    decay = np.exp(-0.41 * np.arange(31))
    sales = np.diff((1 - decay) / (1 + 40 * decay))
    earlier = panel(
        {size: size * sales[7:] for size in (900, 1000, 1150)}, "new", np.arange(1998, 2021), launch=1990
    )
    product = jd.read(pd.DataFrame({"year": [2030], "sales": [None]}), launch=2030)
    with pytest.warns(jd.JaxdiffWarning, match="begin after their launch"):
        first = jd.forecast(product, 4, like=earlier).to_frame().iloc[0]
    assert first.lo_80 < 1000 * sales[0] < first.hi_80


@pytest.mark.parametrize("frequency", ["B", "BME", "BMS"])
def test_the_adapter_keeps_the_tables_own_calendar(frequency):
    dates = pd.date_range("2015-01-01", periods=34, freq=frequency)
    table = pd.DataFrame({"unique_id": "a", "ds": dates[:27], "y": np.arange(1, 28.0)})
    assert jd.interop.nixtla_forecast(table, 7, kind="active").ds.tolist() == dates[27:].tolist()


def test_sales_on_working_days_only_are_doubted():
    sales = pd.Series(
        100.0 + np.arange(30) % 7, pd.date_range("2024-01-01", periods=30, freq="B"), name="sales"
    )
    with pytest.warns(jd.JaxdiffWarning, match="no rows for weekends"):
        jd.read(sales)
