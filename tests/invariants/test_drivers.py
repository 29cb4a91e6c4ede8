"""What must not matter to a driver's effect or to a plan, and what two routes must agree on."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from benchmarks.marketing import Market

pytestmark = [pytest.mark.xdist_group("driven"), pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")]
MONTHS = pd.date_range("2020-01-01", periods=24, freq="MS")
RNG = np.random.default_rng(0)
ADS = RNG.exponential(6, len(MONTHS)) * (RNG.random(len(MONTHS)) < 0.6)
SALES = Market(m=2000.0, q=0.1).sales(np.ones(len(MONTHS)), ADS) + RNG.standard_normal(len(MONTHS))
TABLE = pd.DataFrame({"month": MONTHS, "sales": SALES, "ads": ADS})
MODEL = jd.Driven(jd.Bass(), p=jd.Spend("ads"))
PROFIT = jd.Profit(price=2)
BANDS = ["forecast", "lo_80", "hi_80", "lo_95", "hi_95"]


def read(table, covariates="ads", **keywords):
    return jd.read(table, time="month", value="sales", kind="new", covariates=covariates, **keywords)


def by_day():
    days = pd.date_range(MONTHS[0], MONTHS[-1] + pd.offsets.MonthEnd())
    monthly = TABLE.set_index("month").reindex(days, method="ffill")
    return monthly.div(days.days_in_month, axis=0).rename_axis("month").reset_index()


@cache
def fitted():
    return jd.fit(MODEL, read(TABLE))


def planned(fit, highest=100.0, **keywords):
    return jd.plan(fit, {"ads": (0, highest)}, PROFIT, 6, draws=200, **keywords)


@pytest.mark.parametrize("units", [1, 1000])
def test_a_copy_of_a_driver_changes_no_forecast(units):
    alone = jd.forecast(read(TABLE), 3, covariates={"ads": 9})
    table = TABLE.assign(radio=units * ADS)
    both = jd.forecast(read(table, ["ads", "radio"]), 3, covariates={"ads": 9, "radio": 9 * units})
    np.testing.assert_allclose(both.to_frame()[BANDS], alone.to_frame()[BANDS], rtol=1e-6)
    assert any("ads and radio moved together" in note for note in both.notes)


def test_a_near_copy_widens_the_interval_only_where_the_two_part():
    table = TABLE.assign(radio=ADS * np.random.default_rng(1).uniform(0.99, 1.01, len(ADS)))

    def width(future):
        row = jd.forecast(read(table, list(future)), 1, covariates=future).to_frame().iloc[0]
        return np.log(row.hi_95 / row.lo_95)

    assert width({"ads": 15, "radio": 15}) == pytest.approx(width({"ads": 15}), rel=0.2)
    assert width({"ads": 15, "radio": 0}) > 1.3 * width({"ads": 15})


@pytest.mark.slow
def test_a_covariates_units_do_not_matter():
    in_cents = read(TABLE.assign(ads=100 * ADS))
    for ours, theirs in (
        (
            jd.forecast(read(TABLE), 3, covariates={"ads": 9}),
            jd.forecast(in_cents, 3, covariates={"ads": 900}),
        ),
        (
            fitted().forecast(3, covariates={"ads": 9}),
            jd.fit(MODEL, in_cents).forecast(3, covariates={"ads": 900}),
        ),
    ):
        np.testing.assert_allclose(theirs.to_frame()[BANDS], ours.to_frame()[BANDS], rtol=1e-4)
    best = jd.plan(jd.fit(MODEL, in_cents), {"ads": (0, 1e4)}, jd.Profit(price=200), 6, draws=200)
    np.testing.assert_allclose(best.schedule / 100, planned(fitted()).schedule, atol=0.01)


def test_a_future_changes_nothing_in_the_past_and_less_spending_never_sells_more():
    data = read(TABLE.assign(ads=ADS + 5))
    found = [jd.forecast(data, 1, covariates={"ads": ads}) for ads in (0, 0.01, 3, 10)]
    assert all(each.effects.equals(found[0].effects) for each in found)
    assert (np.diff([each.to_frame().forecast.item() for each in found]) > 0).all()


def test_a_temperatures_scale_does_not_matter():
    celsius = jd.forecast(read(TABLE.assign(temp=ADS + 1), "temp"), 3, covariates={"temp": 10})
    fahrenheit = jd.forecast(read(TABLE.assign(temp=1.8 * ADS + 33.8), "temp"), 3, covariates={"temp": 50})
    np.testing.assert_allclose(fahrenheit.to_frame()[BANDS], celsius.to_frame()[BANDS], rtol=1e-6)


@pytest.mark.slow
def test_a_plan_warns_of_spending_that_costs_nothing():
    with pytest.warns(jd.JaxdiffWarning, match="ads costs nothing"):
        jd.plan(fitted(), {"ads": (0, 9)}, jd.Profit(price=2, spending=[]), 6, draws=200)


@pytest.mark.slow
def test_data_gathered_by_us_or_by_hand_give_one_plan():
    ours = planned(jd.fit(MODEL, read(by_day(), every="month")))
    by_hand = planned(fitted())
    np.testing.assert_allclose(ours.schedule, by_hand.schedule, atol=0.01)
    np.testing.assert_allclose(ours.gain, by_hand.gain, rtol=1e-3)


@pytest.mark.slow
def test_a_plan_warns_of_spending_that_was_averaged():
    with pytest.warns(jd.JaxdiffWarning, match="ads was averaged over each month"):
        planned(jd.fit(MODEL, read(by_day(), every="month", flows="(none)")))


@pytest.mark.parametrize("budget", [None, 20])
@pytest.mark.slow
def test_a_looser_bound_that_does_not_bind_changes_no_plan(budget):
    tight = planned(fitted(), 70, budget=budget)
    assert 0 < tight.schedule.ads.max() < 70
    loose = planned(fitted(), 1e9, budget=budget)
    np.testing.assert_allclose(loose.schedule, tight.schedule, atol=0.05)
    np.testing.assert_allclose(loose.gain.estimate, tight.gain.estimate, rtol=1e-4)


@pytest.mark.slow
def test_a_budget_that_does_not_bind_changes_nothing_and_is_said_to_be_unspent():
    best = planned(fitted(), budget=1e4)
    np.testing.assert_allclose(best.schedule, planned(fitted()).schedule, atol=0.05)
    assert any("of the budget of 10,000 for ads unspent" in note for note in best.notes)


@pytest.mark.slow
def test_the_baseline_moves_the_gain_and_not_the_plan():
    against_none = planned(fitted(), baseline={"ads": 0})
    against_some = planned(fitted(), baseline={"ads": 5})
    np.testing.assert_allclose(against_some.schedule, against_none.schedule, atol=0.05)
    market = Market(**fitted().params.iloc[0])
    profits = [(2 * market.sales(np.ones(30), np.append(ADS, [ads] * 6))[-6:] - ads).sum() for ads in (0, 5)]
    gap = against_none.gain.estimate.item() - against_some.gain.estimate.item()
    assert gap == pytest.approx(profits[1] - profits[0], rel=1e-3)
    assert "The baseline of ads: 5 at every step." in against_some.notes


@pytest.mark.slow
def test_on_a_weak_fit_a_plan_and_a_goal_agree_with_the_forecast():
    fit = jd.fit(MODEL, read(TABLE[:11]))
    assert fit.status.item() == "weakly_identified"
    best = jd.plan(fit, {"ads": (4, 4)}, PROFIT, 6, baseline={"ads": 0})
    scenarios = fit.scenarios({"none": {"ads": 0}, "some": {"ads": 4}}, 6).query("scenario == 'some'")
    assert best.value.estimate.item() == pytest.approx((2 * scenarios.forecast - 4).sum(), rel=1e-3)
    assert best.gain.estimate.item() == pytest.approx((2 * scenarios.difference - 4).sum(), rel=1e-3)
    last = jd.plan(fit, {"ads": (4, 4)}, lambda x: x.sales * x.is_last, 6, baseline={"ads": 0}, level=95).gain
    gap = scenarios.iloc[-1]
    width = gap.difference_hi - gap.difference_lo
    assert last.hi.item() == pytest.approx(gap.difference_hi, abs=0.1 * width)
    target = fit.forecast(1, covariates={"ads": 4}).to_frame().forecast.item()
    needed = jd.goal_seek(fit, target, MONTHS[11], "ads").iloc[0]
    assert needed.estimate == pytest.approx(4, rel=1e-3)
    assert needed.lo < 4 < needed.hi


@pytest.mark.slow
def test_with_drift_a_plan_and_a_goal_follow_the_forecasts_paths():
    fit = jd.fit(MODEL, read(TABLE), drift=True)
    best = jd.plan(fit, {"ads": (4, 4)}, lambda x: x.sales, 12, baseline={"ads": 0}).value.iloc[0]
    totals = fit.forecast(12, covariates={"ads": 4}).paths().groupby("draw").value.sum()
    lo, hi = totals.quantile([0.1, 0.9])
    assert (best.lo, best.hi) == pytest.approx((lo, hi), abs=0.15 * (hi - lo))
    deadline = MONTHS[-1] + pd.DateOffset(months=12)
    needed = jd.goal_seek(fit, SALES.sum() + totals.median(), deadline, "ads", cumulative=True).iloc[0]
    assert needed.estimate == pytest.approx(4, rel=0.25)
    size = jd.goal_seek(
        fit, SALES.sum() + totals.median(), deadline, "m", cumulative=True, covariates={"ads": 4}
    )
    assert size.estimate.item() == pytest.approx(fit.params.m.item(), rel=0.1)
