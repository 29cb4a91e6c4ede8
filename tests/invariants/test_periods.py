"""One history has one answer, whether it comes by day, week, month or quarter."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.report.findings import Findings
from tests.helpers import INPUTS, panel, reference

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning"),
    pytest.mark.xdist_group("periods"),
]
DAYS = pd.date_range("2020-01-01", "2023-12-31")
YEARS = np.arange(len(DAYS)) / 365.25
PERIODS = {"day": ("D", 366), "week": ("W-SUN", 53), "month": ("ME", 12), "quarter": ("QE", 4)}
# Orders arrive one by one at these rates, and are counted by the day.
RATES = {
    "steady": 1000 * np.where(DAYS.day_of_week > 4, 0.6, 1),
    "seasonal": 300 * (1 + 0.6 * np.cos(2 * np.pi * YEARS)),
    "growing": 40 * (1 + YEARS) ** 1.5,
    "past its peak": 900 * YEARS**2 * np.exp(-1.3 * YEARS),
    "sporadic": np.full(len(DAYS), 0.5),
}
shorter_periods = pytest.mark.parametrize("period", ["day", "week", "quarter"])


@cache
def forecast_of(story, period, kind="new"):
    rng = np.random.default_rng(0)
    sales = pd.Series(rng.poisson(RATES[story] * rng.gamma(25, 0.04, len(DAYS))), DAYS, float)
    rule, horizon = PERIODS[period]
    if kind == "new":
        return jd.forecast(jd.read(sales.resample(rule).sum().iloc[1:], kind=kind), horizon)
    levels = sales.cumsum() if kind == "cumulative" else sales.ewm(halflife=60, adjust=False).mean()
    return jd.forecast(jd.read(levels.resample(rule).last(), kind=kind), horizon)


def next_year(forecast):
    return forecast.total(every="year").to_frame().set_index("time").loc["2024"].iloc[0]


@shorter_periods
@pytest.mark.parametrize("story", RATES)
def test_next_years_total_and_its_interval(story, period):
    ours, by_month = (next_year(forecast_of(story, each)) for each in (period, "month"))
    assert ours.forecast == pytest.approx(by_month.forecast, rel=0.15)
    assert 0.5 < (ours.hi_80 - ours.lo_80) / (by_month.hi_80 - by_month.lo_80) < 3


@shorter_periods
@pytest.mark.parametrize("kind", ["new", "cumulative", "active"])
@pytest.mark.parametrize("story", ["steady", "growing", "past its peak"])
def test_the_ceiling_and_the_stage(story, kind, period):
    ours, by_month = (forecast_of(story, each, kind).outlook.iloc[0] for each in (period, "month"))
    assert ours.ceiling == pytest.approx(by_month.ceiling, rel=0.2)
    assert (ours.stage == "declining") == (by_month.stage == "declining")


@shorter_periods
@pytest.mark.parametrize("kind", ["cumulative", "active"])
@pytest.mark.parametrize("story", ["steady", "growing", "past its peak"])
def test_a_level_a_year_ahead(story, kind, period):
    ours, by_month = (next_year(forecast_of(story, each, kind)).forecast for each in (period, "month"))
    assert ours == pytest.approx(by_month, rel=0.15)


@pytest.mark.parametrize("period", PERIODS)
def test_a_steady_business_goes_on_with_no_end_in_sight(period):
    forecast = forecast_of("steady", period)
    assert next_year(forecast).forecast == pytest.approx(366 * RATES["steady"].mean(), rel=0.1)
    assert forecast.outlook.stage.item() == "steady"
    assert "no end in sight" in forecast.outlook.verdict.item()


@pytest.mark.parametrize("period", ["day", "week", "month"])
def test_the_seasons_of_the_year_come_again(period):
    quarters = forecast_of("seasonal", period).total(every="quarter").to_frame().forecast[:4]
    truth = pd.Series(RATES["seasonal"], DAYS)["2023"].resample("QE").sum()
    np.testing.assert_allclose(quarters / quarters.sum(), truth / truth.sum(), rtol=0.15)


def test_a_steady_rate_is_not_used_up_in_months():
    data = jd.read(INPUTS / "steady_daily.csv")
    outlook = jd.forecast(data).outlook.iloc[0]
    years_left = (outlook[["ceiling", "ceiling_hi"]] - data.values.sum()) / 350_000
    assert years_left.ceiling > 2
    assert years_left.ceiling_hi > 10


def test_a_noisy_series_is_not_forecast_from_its_last_two_points():
    assert jd.forecast(jd.read(INPUTS / "spiky_low_end.csv")).to_frame().forecast.between(45, 70).all()
    noise = np.random.default_rng(0).lognormal(4, 0.8, (40, 62))
    means = []
    for last in (15, 200):
        noise[:, -2:] = last
        means.append(jd.forecast(panel(noise, "new", DAYS[:62]), pool=False).to_frame().forecast.mean())
    assert means[1] / means[0] < (200 / 15) ** (1 / 3)  # the two have under a third of the weight


def test_real_page_views():
    views = pd.read_csv(reference("wikipedia_daily.csv"), index_col=0, parse_dates=True).views["2016":"2018"]
    by_day, by_month = (
        jd.forecast(jd.read(own, kind="new"), steps).to_frame().forecast.sum()
        for own, steps in ((views, 365), (views.resample("MS").sum(), 12))
    )
    assert by_day == pytest.approx(by_month, rel=0.1)


def test_a_slow_seller_is_not_inflated_by_the_day_and_its_rows_are_explained():
    sales = np.random.default_rng(0).poisson(0.1, (len(DAYS), 20))
    table = pd.DataFrame(sales, DAYS).rename_axis(index="date", columns="item").stack().rename("sales")
    totals = {}
    for every, horizon in (("month", 12), (None, 366)):
        data = jd.read(table.reset_index(), by="item", kind="new", every=every)
        forecast = jd.forecast(data, horizon, pool=False)
        totals[every] = Findings(forecast).sums(data.index).estimate.mean()
    assert totals[None] == pytest.approx(totals["month"], rel=0.25)
    assert "add up to less" in " ".join(Findings(forecast).about(data.index[0]))
