"""Judgements over a forecast, and order quantities."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.forecasting.test_updates import BANDS, MONTHS, one, panel_forecast, reopened, sales, with_last

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning"),
    pytest.mark.xdist_group("updates"),
]


def test_an_adjustment_moves_only_its_series_and_dates_and_the_total_follows():
    plain = panel_forecast()
    adjusted = plain.adjust("+10%", start="2022-11", end="2022-12", series="south", reason="fair").adjust(-5)
    table = plain.to_frame()
    factors = np.where((table.series == "south") & table.time.isin(MONTHS[22:24]), 1.1, 1)
    np.testing.assert_allclose(adjusted.to_frame()[BANDS], table[BANDS].mul(factors, axis=0) - 5)
    np.testing.assert_array_equal(adjusted.to_frame().unadjusted, table.forecast)
    assert adjusted.unadjusted.to_frame().equals(table)
    sums = adjusted.paths().groupby(["time", "draw"]).value.sum().groupby("time").median()
    np.testing.assert_allclose(adjusted.total().to_frame().forecast, sums)
    assert "Adjusted by +10% for south from Nov 2022 to Dec 2022 (fair)." in adjusted.notes
    assert list(adjusted.adjustments.change) == ["+10%", "-5"]


def test_an_adjustment_reaches_beyond_the_horizon():
    plain = jd.forecast(one(20), 3)
    with pytest.warns(jd.JaxdiffWarning, match="changes nothing in this forecast"):
        adjusted = plain.adjust("+10,000", start="2023-03")
    assert [adjusted.probability(10_000, by).item() for by in ("2023-02", "2023-03")] == [0, 1]


def test_a_running_total_is_adjusted_as_its_sales_are():
    plain = jd.forecast(jd.read(one(20).eval("sales = sales.cumsum()"), kind="cumulative"), 4)
    gains = np.diff(plain.to_frame().forecast, prepend=one(20).sales.sum())
    found = plain.adjust("-50%", start="2022-10", end="2022-11").to_frame().forecast
    np.testing.assert_allclose(np.diff(found, prepend=one(20).sales.sum()), gains * [1, 0.5, 0.5, 1])


@pytest.mark.parametrize("kind", ["new", "cumulative"])
@pytest.mark.parametrize("end", [None, "2022-11"])
def test_an_adjustment_that_comes_true_is_neither_counted_twice_nor_forgotten(tmp_path, kind, end):
    def read(table):
        return jd.read(table.eval("sales = sales.cumsum()") if kind == "cumulative" else table, kind=kind)

    def gains(forecast):
        values = forecast.to_frame().forecast
        return np.diff(values, prepend=forecast.data.values[0, 0, -1]) if kind == "cumulative" else values

    forecast = jd.forecast(read(one(20)), 6).adjust("+50%", end=end, reason="new distributor")
    for months in (21, 22):
        grown = read(with_last(one(months), 1.5, slice(20, None)))
        forecast = reopened(forecast.update(grown), tmp_path)
    factors = np.where((np.arange(6) == 0) | (end is None), 1.5, 1)
    # Of a passing one, noise can hide some of what came true.
    truth = factors * gains(jd.forecast(read(one(22)), 6))
    np.testing.assert_allclose(gains(forecast), truth, rtol=0.15 if end else 1e-7)
    assert forecast.unadjusted.to_frame().equals(jd.forecast(grown, 6).to_frame())
    assert forecast.changes.other.item() == pytest.approx(0, abs=1e-6)
    scores = forecast.track_scores().iloc[0]
    assert scores.n_adjusted == 3
    assert scores.mdape_adjusted < scores.mdape_unadjusted / 2


@pytest.mark.parametrize(
    ("change", "cap", "outcome"), [(2000, None, 1), ("-90%", None, 1), ("+90%", 1.2, 1.2)]
)
def test_a_passing_adjustment_that_fails_or_meets_a_cap_leaves_no_trace(tmp_path, change, cap, outcome):
    steady = pd.DataFrame({"month": MONTHS, "sales": 1000 + 5 * np.cos(2.0 * np.arange(len(MONTHS)))})
    forecast = jd.forecast(steady[:29], 4, cap=cap and 1010 * cap).adjust(change, end="2023-06")
    updated = reopened(forecast.update(with_last(steady, outcome)), tmp_path)
    np.testing.assert_allclose(updated.to_frame().forecast, 1000, rtol=0.03)
    assert updated.changes.surprise.item() == (cap is None)


def test_an_adjustment_that_starts_in_the_past_is_already_in_the_data():
    with pytest.warns(jd.JaxdiffWarning, match="include its effect already"):
        late = jd.forecast(with_last(one(22), 1.3, slice(20, None)), 3).adjust("+30%", start="2022-09")
    np.testing.assert_allclose(late.to_frame().forecast, 1.3 * jd.forecast(one(22), 3).to_frame().forecast)


def test_what_was_observed_before_an_adjustment_was_made_is_not_taken_out():
    ragged = sales(21).drop(index=20)
    plain = jd.forecast(ragged, 3)
    np.testing.assert_allclose(plain.adjust("+50%").to_frame().forecast, 1.5 * plain.to_frame().forecast)


@pytest.mark.parametrize("dates", ["MS", "ME"])
def test_a_date_stands_for_the_period_that_holds_it(dates):
    table = one(20).assign(month=pd.date_range("2021-01-01", periods=20, freq=dates))
    adjusted = jd.forecast(table, 4).adjust("+1%", start="2022-10-15", end="2022-11-02").to_frame()
    assert list(adjusted.forecast > adjusted.unadjusted) == [False, True, True, False]


def test_a_series_that_misses_one_export_keeps_its_cap_and_adjustment(tmp_path):
    forecast = jd.forecast(sales(20), 6, cap={"west": 800}).adjust("+50%", start="2022-12", series="west")
    forecast = reopened(forecast.update(sales(21, ["north", "south"])), tmp_path).update(sales(22))
    assert list(forecast.to_frame().query("series == 'west'").forecast[1:]) == [800] * 5


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ("more", {}, "percentage"),
        ("-120%", {}, "at least -100%"),
        (np.nan, {}, "percentage"),
        ("1,5%", {}, "percentage"),
        ("+1%", {"end": "2021-05"}, "before it can begin"),
        ("+1%", {"series": "nrth"}, "Did you mean 'north'"),
    ],
)
def test_a_bad_adjustment_is_refused(change, keywords, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        panel_forecast().adjust(change, **keywords)


@pytest.mark.parametrize(("margin", "cost"), [(30, 10), (1, 4)])
def test_no_other_quantity_earns_more_on_the_paths(margin, cost):
    forecast = panel_forecast()
    order = forecast.order_quantity(margin, cost, by="2022-11").loc["south"]
    paths = forecast.paths().query("series == 'south' and time < '2022-12'")
    demand = paths.groupby("draw").value.sum().to_numpy()
    sold = np.minimum(demand[:, None], demand)
    profits = (margin * sold - cost * (demand[:, None] - sold)).mean(axis=1)
    assert order.expected_profit == pytest.approx(profits.max())
    assert order.chance_of_selling_out == pytest.approx(cost / (margin + cost), abs=0.002)


def test_there_is_an_order_quantity_before_launch():
    planned = jd.read(pd.DataFrame({"month": ["2020-12"], "sales": [None]}), launch="2020-12")
    order = jd.forecast(planned, 12, like=sales(30)).order_quantity(3, 1).iloc[0]
    sold = sales(12).groupby("region").sales.sum()
    assert sold.min() < order.median_demand < sold.max()
    assert order.quantity > order.median_demand


def test_an_order_needs_sales_and_positive_amounts():
    with pytest.raises(jd.JaxdiffError, match="needs sales"):
        jd.forecast(jd.datasets.load("facebook")).order_quantity(1, 1)
    with pytest.raises(jd.JaxdiffError, match="positive amount"):
        panel_forecast().order_quantity(1, 0)
    with pytest.raises(jd.JaxdiffError, match="needs a value for south and west"):
        panel_forecast().order_quantity({"north": 1}, 1)
