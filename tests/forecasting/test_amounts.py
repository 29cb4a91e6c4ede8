"""Amounts as billing systems export them, against a business whose every payment is known."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd

pytestmark = pytest.mark.xdist_group("cohorts")
TODAY = pd.Timestamp("2024-12-31")
MONTH_ENDS = pd.date_range("2025-01-31", periods=12, freq="ME")
RNG = np.random.default_rng(0)
COUNT = 20_000
STARTS = pd.Series(pd.Timestamp("2023-01-01") + pd.to_timedelta(np.sort(RNG.integers(0, 1096, COUNT)), "D"))


def days(mean):
    return pd.to_timedelta(np.ceil(RNG.exponential(mean, COUNT)), "D")


ENDS = STARTS + days(500)
UPGRADES = STARTS + days(400)
TRIES_ONLY = RNG.random(COUNT) < 0.6


def exported(amounts, ends=ENDS):
    table = pd.DataFrame({"start": STARTS, "end": ends.where(ends <= TODAY), "mrr": amounts})
    return table[STARTS <= TODAY]


def assert_next_year(cohorts, paid_on, ends=ENDS):
    truth = [(paid_on(day) * ((day >= STARTS) & (ends > day))).sum() for day in MONTH_ENDS]
    np.testing.assert_allclose(jd.forecast(cohorts, 12).revenue.to_frame().forecast, truth, rtol=0.05)


@pytest.mark.parametrize("shown", [0, np.nan])
def test_leavers_whose_amount_has_been_wiped(shown):
    with pytest.warns(jd.JaxdiffWarning, match="0 or blank for"):
        cohorts = jd.read_cohorts(exported(np.where(ENDS <= TODAY, shown, 20)))
    assert_next_year(cohorts, lambda day: 20)


def test_new_customers_pay_a_price_that_has_already_risen():
    prices = np.where(STARTS >= "2024-10-01", 30, 20)
    assert_next_year(jd.read_cohorts(exported(prices)), lambda day: prices)


def test_those_on_a_free_trial_will_pay():
    trial_ends = STARTS + pd.Timedelta(days=30)
    ends = (ENDS + pd.Timedelta(days=30)).mask(TRIES_ONLY, trial_ends)
    cohorts = jd.read_cohorts(exported(np.where(TRIES_ONLY | (trial_ends >= TODAY), 0, 20), ends))
    assert_next_year(cohorts, lambda day: 20 * (trial_ends < day), ends)


def test_upgrades_go_on_and_are_in_the_value():
    upgrades = UPGRADES < ENDS
    moves = [(STARTS, 10, True), (UPGRADES, 40, upgrades), (ENDS, np.where(upgrades, -50, -10), True)]
    log = pd.concat(
        pd.DataFrame({"id": range(COUNT), "date": when, "mrr": amount})[(when <= TODAY) & happens]
        for when, amount, happens in moves
    )
    cohorts = jd.read_cohorts(log.reset_index(drop=True), customer="id", time="date", amount="mrr")
    assert_next_year(cohorts, lambda day: np.where(day >= UPGRADES, 50, 10))
    revenue = jd.forecast(cohorts, 60, signups=0).revenue.to_frame().forecast
    value = jd.customer_equity(cohorts, discount=0.1, signups=0).estimate.item()
    assert value == pytest.approx(revenue @ np.exp(-0.1 * np.arange(1, 61)), rel=0.01)


def test_tenures_in_days_with_a_months_amount():
    table = exported(20)
    tenures = (table.end.fillna(TODAY) - table.start).dt.days
    snapshot = pd.DataFrame({"tenure_days": tenures, "churned": table.end.notna(), "mrr": 20})
    value = jd.customer_equity(jd.read_cohorts(snapshot), discount="10%/year", signups=0).present.item()
    kept = np.exp(-30.44 / 500) / 1.1 ** (1 / 12)
    assert value == pytest.approx(20 * table.end.isna().sum() * kept / (1 - kept), rel=0.1)


def test_the_day_of_the_export_as_everyones_end():
    table = exported(20)
    with pytest.warns(jd.JaxdiffWarning, match="taken as still active"):
        cohorts = jd.read_cohorts(table.fillna({"end": TODAY}))
    last = cohorts.to_frame().groupby("cohort").active.last().sum()
    assert last == pytest.approx(table.end.isna().sum(), rel=0.03)


def test_a_years_amount_read_by_month_gets_a_doubt():
    with pytest.warns(jd.JaxdiffWarning, match="seems to be a year's amount"):
        jd.read_cohorts(exported(240).rename(columns={"mrr": "arr"}), amount="arr")


def test_the_sizes_may_stand_after_the_ages():
    shares = {"month_0_pct": [100, 100, 100], "month_1_pct": [80, 81, None], "month_2_pct": [70, None, None]}
    table = pd.DataFrame({"cohort": ["2024-01", "2024-02", "2024-03"], **shares, "size": [500, 600, 700]})
    assert jd.read_cohorts(table).to_frame().active.tolist() == [500, 400, 350, 600, 486, 700]
