"""Paths, chances, times and totals agree with each other, whatever made the forecast."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import noisy_totals, panel, series

pytestmark = pytest.mark.xdist_group("drift")
DATA = panel(noisy_totals(3, 14))
MAKERS = {
    "automatic": lambda: jd.forecast(DATA, 6),
    "asymptotic": lambda: jd.fit(jd.Bass(), DATA).forecast(6),
    "bootstrap": lambda: jd.bootstrap(jd.fit(jd.Bass(), DATA), 1000).forecast(6),
    "drift": lambda: jd.fit(jd.Bass(), DATA, drift=True).forecast(6),
    "baseline": lambda: jd.fit(jd.DampedTrend(), DATA).forecast(6),
}
every_source = pytest.mark.parametrize("source", MAKERS)
MONTHS = pd.date_range("2020-01", periods=27, freq="MS")


@cache
def made(source):
    return MAKERS[source]()


def shops(common=0.0, count=3, points=27):
    rng = np.random.default_rng(0)
    shocks = np.sqrt(common) * rng.standard_normal(points) + np.sqrt(1 - common) * rng.standard_normal(
        (count, points)
    )
    return 100 * np.exp(0.05 * shocks.cumsum(axis=1))


@every_source
def test_the_paths_quantiles_are_the_intervals(source):
    table = made(source).to_frame()
    paths = made(source).paths()
    assert list(paths) == ["series", "draw", "time", "value"]
    assert len(paths) == 1000 * len(table)
    paths = paths.merge(table)
    # A running total's paths pile up at its last value, so a lower bound may be tied with many of them.
    assert (paths.value < paths.lo_80).mean() - 0.015 <= 0.1 <= (paths.value <= paths.lo_80).mean() + 0.015
    assert (paths.value > paths.hi_95).mean() == pytest.approx(0.025, abs=0.008)
    assert made(source).paths(50, 1).equals(made(source).paths(50, 1))
    assert not made(source).paths(50, 1).equals(made(source).paths(50, 2))


@every_source
def test_chances_times_and_totals_are_read_off_the_paths(source):
    forecast = made(source)
    paths = forecast.paths()
    target = forecast.to_frame().query("series == 0").forecast.iloc[2]
    own = paths.query("series == 0")
    first = own.time.where(own.value >= target, np.inf).groupby(own.draw).min()
    assert forecast.probability(target, by=18)[0] == (first <= 18).mean()
    when = forecast.when(target).loc[0]
    assert when.chance == np.isfinite(first).mean()
    assert when.lo == first.quantile(0.1, "lower") <= when.estimate
    sums = paths.groupby(["time", "draw"]).value.sum().groupby("time")
    np.testing.assert_allclose(forecast.total().to_frame().hi_80, sums.quantile(0.9))


def test_targets_in_the_past_and_out_of_reach():
    forecast = jd.forecast(jd.datasets.load("facebook"), 6)
    past, never = (forecast.when(target).iloc[0] for target in (500, 1e6))
    assert past.estimate == past.hi == pd.Timestamp("2010-07")
    assert past.chance == 1
    assert pd.isna(never.lo)
    assert never.chance == 0
    assert forecast.probability(500, by="2009").item() == 0
    assert (
        forecast.probability(1500, by="2013-09").item() < 0.1 < forecast.probability(1500, by="2020").item()
    )


def test_a_target_for_all_sales():
    forecast = jd.forecast(jd.datasets.load("televisions"))
    assert forecast.when(85e6).chance.item() == 0
    assert forecast.when(85e6, cumulative=True).estimate.item() == 1962


@pytest.mark.parametrize(
    "make", [jd.forecast, lambda data, steps: jd.fit(jd.LastValue(), data).forecast(steps)]
)
def test_series_that_move_together_give_a_wider_total(make):
    widths = []
    for common in (0, 0.9):
        forecast = make(panel(shops(common, 30, 40), "active"), 4)
        total, parts = (each.to_frame().query("time == 44") for each in (forecast.total(), forecast))
        widths.append((total.hi_80 - total.lo_80).sum() / (parts.hi_80 - parts.lo_80).sum())
    assert widths[0] < 0.5
    assert widths[1] > 0.75


def test_years_include_what_was_observed_and_leave_out_an_unfinished_one():
    sales = shops()
    forecast = jd.forecast(panel(sales, "new", MONTHS), 24)
    years = forecast.total({0: "a", 1: "a", 2: "b"}, every="year")
    assert years.to_frame().time.dt.year.tolist() == [2022, 2023] * 2
    assert "last year is left out" in years.notes[0]
    np.testing.assert_allclose(years.data.values[1, 0], sales[2, :24].reshape(2, 12).sum(axis=1))
    rest = forecast.paths().query("series == 2 and time < '2023'").groupby("draw").value.sum()
    assert years.to_frame().forecast[2] == pytest.approx(sales[2, 24:].sum() + rest.median())
    with pytest.raises(jd.JaxdiffError, match="longer horizon"):
        jd.forecast(forecast.data, 3).total(every="year")


def test_levels_take_each_years_last_value():
    forecast = jd.forecast(series(shops()[0], "active", MONTHS), 9)
    assert forecast.total(every="year").to_frame().forecast.item() == pytest.approx(
        forecast.to_frame().forecast.iloc[-1], rel=1e-3
    )


def test_a_series_that_lags_or_starts_late_is_still_counted():
    users = shops()
    users[0, :10] = users[1, -2:] = np.nan
    total = jd.forecast(panel(users, "active"), 3).total()
    assert total.to_frame().time.tolist() == [28, 29, 30]
    assert "end before" in total.notes[0]
    assert total.data.values[0, 0, 25] == pytest.approx(users[[0, 2], 25].sum() + users[1, 24], rel=0.02)
    assert total.data.values[0, 0, 0] == users[1:, 0].sum()


def test_what_is_left_out_of_a_total_is_named():
    with pytest.warns(jd.JaxdiffWarning, match="leaves out 2, with no group"):
        made("automatic").total({0: "a", 1: "a"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.total({9: "a"}), "Unknown series"),
        (lambda f: f.total(every="month"), "need dates"),
        (lambda f: f.total(every="decade"), "Unknown period"),
        (lambda f: f.total().probability(1, by=99), "longer horizon"),
        (lambda f: f.when("many"), "must be a number"),
        (lambda f: f.paths(0), "draws"),
        (lambda f: jd.forecast(f.data, 5000).paths(100_000), "over the limit"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        call(made("automatic"))
