"""Revenue and value, against businesses that are simulated one customer and one day at a time."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from benchmarks import cohorts as study
from benchmarks.subscriptions import STORIES, business
from jaxdiff.cli.main import main
from tests.helpers import INPUTS, reference

pytestmark = pytest.mark.xdist_group("cohorts")
MONEY = {"discount": "10%/year", "signups": 0}


@cache
def simulated(story):
    truth = business(story, np.random.default_rng(1), customers=30_000)
    return truth, jd.read_cohorts(truth.listed(), amount="amount", until=truth.today, since=truth.since)


@pytest.mark.parametrize("story", STORIES)
def test_equity_and_next_years_revenue(story):
    truth, cohorts = simulated(story)
    assert jd.customer_equity(cohorts, **MONEY).estimate.item() == pytest.approx(truth.equity(), rel=0.1)
    parts = jd.forecast(cohorts, 12).revenue.parts
    np.testing.assert_allclose(parts.existing, truth.revenue(12, only_todays=True), rtol=0.05)
    assert parts.forecast.sum() == pytest.approx(truth.revenue(12).sum(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("story", ["trials", "annual plans"])
def test_equity_is_the_discounted_sum_of_the_forecasts_paths(story):
    cohorts = simulated(story)[1]
    paths = jd.forecast(cohorts, 240, signups=50).revenue.paths(200).value.to_numpy().reshape(200, -1)
    discounts = 1.4 ** -(np.arange(1, 241) / 12)
    by_paths = np.quantile((0.7 * paths - 30 * 50) @ discounts, [0.5, 0.1, 0.9])
    terms = {"margin": "70%", "acquisition_cost": 30, "discount": "40%/year", "signups": 50, "level": 80}
    equity = jd.customer_equity(cohorts, **terms)[["estimate", "lo", "hi"]]
    np.testing.assert_allclose(equity.iloc[0], by_paths, rtol=0.02)


def test_the_values_by_tenure_add_up_to_the_equity():
    cohorts = simulated("annual plans")[1]
    tenures = jd.customer_equity(cohorts, **MONEY, by_tenure=True)
    now = jd.forecast(cohorts, 1).revenue.data.values[0, 0, -1]
    assert tenures.customers @ tenures.estimate - now == pytest.approx(
        jd.customer_equity(cohorts, **MONEY).present.item()
    )
    assert tenures.estimate.iloc[12] > 1.2 * tenures.estimate.iloc[11]  # one has just renewed


def test_lifetime_value_lifetime_and_payback_in_closed_form():
    starts = pd.date_range("2020-01", periods=24, freq="MS")
    rows = [(starts[c], age, round(1e5 * 0.9**age)) for c in range(24) for age in range(24 - c)]
    cohorts = jd.read_cohorts(pd.DataFrame(rows, columns=["cohort", "age", "active"]))
    row = jd.customer_equity(cohorts, margin=10, acquisition_cost=10 + 9 + 8.1, **MONEY).iloc[0]
    assert row.new_customer == pytest.approx(10 / (1 - 0.9 / 1.1 ** (1 / 12)), rel=0.005)
    assert row.lifetime == pytest.approx(10, rel=0.005)
    assert row.payback == pytest.approx(3, rel=0.005)
    assert np.isnan(jd.customer_equity(cohorts, margin=10, acquisition_cost=101, **MONEY).payback.item())


def values_by_period(table, until):
    """With payment due in the middle of each period, and not at its end."""
    values = []
    for every, months in (("week", 7 / 30.44), ("month", 1), ("quarter", 3)):
        cohorts = jd.read_cohorts(table, every=every, until=until)
        row = jd.customer_equity(cohorts, margin=months, **MONEY).iloc[0]
        half_a_payment = months / 2 * jd.forecast(cohorts, 1).data.values[0, 0, -1]
        values.append(row.estimate + half_a_payment)
    return values


@pytest.mark.slow
@pytest.mark.parametrize("story", ["constant churn", "annual plans"])
def test_weeks_months_and_quarters_agree_once_payment_falls_due_at_the_same_time(story):
    truth = simulated(story)[0]
    values = values_by_period(truth.listed(), truth.today - pd.offsets.QuarterEnd())
    assert max(values) / min(values) < 1.07


def test_a_small_list_whose_churn_may_or_may_not_fall_has_one_value_by_any_period():
    values = values_by_period(INPUTS / "monthly_billing.csv", "2022-06-30")
    assert max(values) / min(values) < 1.1


@pytest.mark.parametrize(("bad_months", "churn"), [(1, 0.02), (5, 0.15)])
def test_one_bad_month_is_a_shock_until_later_months_show_otherwise(bad_months, churn):
    rng = np.random.default_rng(0)
    chances = np.where(np.arange(24) < 24 - bad_months, 0.02, 0.15)
    start = rng.integers(0, 24, 6000)
    leaves = (rng.random((6000, 24)) < chances) & (np.arange(24) > start[:, None])
    months = pd.date_range("2020-01", periods=24, freq="MS")
    table = pd.DataFrame(
        {"start": months[start], "end": months[leaves.argmax(axis=1)].where(leaves.any(axis=1))}
    )
    forecast = jd.forecast(jd.read_cohorts(table, until="2021-12-31"), 4, signups=0)
    expected = forecast.data.values[0, 0, -1] * (1 - churn) ** np.arange(1, 5)
    np.testing.assert_allclose(forecast.to_frame().forecast, expected, rtol=0.07)


@cache
def two_plans():
    truth = business("constant churn", np.random.default_rng(2), customers=3000)
    table = truth.listed().assign(plan=lambda own: np.where(own.amount > 10, "pro", "basic"))
    return table, jd.read_cohorts(table, by="plan", amount="amount", until=truth.today)


@pytest.mark.parametrize("given", [{"pro": 5, "basic": 90}, {"pro": [5, 6], "basic": [90, 80]}])
@pytest.mark.slow
def test_signups_by_segment_mean_the_same_in_every_call(given):
    cohorts = two_plans()[1]
    for form in (given, pd.Series(given)):
        parts = jd.forecast(cohorts, 2, signups=form).parts
        assert parts.groupby("series").signups.first().to_dict() == {"basic": 90, "pro": 5}
    first, second = (
        jd.customer_equity(cohorts, discount=0.01, signups=form) for form in (given, pd.Series(given))
    )
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.slow
def test_a_total_of_segments_has_targets_and_the_signups_that_they_need():
    cohorts = two_plans()[1]
    forecast = jd.forecast(cohorts, 6)
    target = 1.3 * forecast.total().to_frame().forecast.iloc[-1]
    needed = forecast.total().signups_needed(target).estimate.item()
    usual = forecast.parts.groupby("series").signups.mean()
    reached = (
        jd.forecast(cohorts, 6, signups=needed * usual / usual.sum()).total().to_frame().forecast.iloc[-1]
    )
    assert reached == pytest.approx(target, rel=0.02)
    assert forecast.revenue.total().probability(1e9, by="2030-01").item() == 0


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"discount": "10%"}, "10%/year"),
        ({"discount": 10}, "for each month"),
        ({"discount": 0.01, "margin": "70%"}, "no amounts"),
        ({"discount": 0.01}, "no amounts"),
    ],
)
def test_unclear_terms_are_refused(terms, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.customer_equity(jd.read_cohorts(INPUTS / "start_and_end_dates.csv"), **terms)


def test_cohorts_and_ages_with_unlike_steps_are_refused_by_every_call():
    rows = [(2020 + c, age, round(20_000 / (20 + age))) for c in range(4) for age in range(12 * (4 - c))]
    cohorts = jd.read_cohorts(pd.DataFrame(rows, columns=["cohort", "month", "active"]))
    for call in (jd.forecast, lambda data: jd.customer_equity(data, margin=1, discount=0.01)):
        with pytest.raises(jd.JaxdiffError, match="not one month apart"):
            call(cohorts)


@pytest.mark.slow
def test_the_command_and_the_report_show_revenue_and_value(tmp_path, capsys):
    table, cohorts = two_plans()
    table.to_csv(tmp_path / "list.csv", index=False)
    flags = f"--by plan --amount amount --margin 70% --acquisition-cost 40 --end {cohorts.recipe['end'][:10]}"
    words = ["forecast", str(tmp_path / "list.csv"), *flags.split(), "--total", "--target", "5000"]
    assert main([*words, "--out", str(tmp_path)]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert all(
        text in printed for text in ("Recurring revenue is", "over the next year", "must join each month")
    )
    report = (tmp_path / "report.html").read_text()
    assert all(text in report for text in ("Revenue and value", "lifetime value is", "paid back in"))
    expected = jd.customer_equity(cohorts, margin="70%", acquisition_cost=40, discount="10%/year", level=80)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "value.csv").estimate, expected.estimate)
    assert len(pd.read_csv(tmp_path / "revenue.csv")) == 24


@pytest.mark.slow
def test_money_is_accurate_over_many_businesses():
    """A few of each kind. The study in the manual has enough to judge each kind alone."""
    found = pd.DataFrame([study.money(story, replicates=6) for story in STORIES]).mean()
    assert max(found["equity: error"], found["revenue: error"]) < 7
    assert min(found["equity: 80% covers"], found["revenue: 80% covers"]) > 72


@pytest.mark.slow
def test_a_real_gym_is_forecast_as_well_as_by_constant_churn():
    reference("gym_members.csv")
    table = study.from_a_list("gym_members.csv", study.GYM_CUTS)
    errors = np.log(table[["forecast", "constant"]].div(table.actual, axis=0)).abs().mean()
    assert errors.forecast <= errors.constant


@pytest.mark.parametrize("until", ["2023-09-30", "2023-11-30"])
def test_a_shops_buyers_return_each_december(until):
    rng = np.random.default_rng(0)
    months = pd.date_range("2021-01", periods=48, freq="MS")
    first = rng.integers(0, 48, (6000, 1))
    ages = np.arange(48) - first
    rates = rng.gamma(1, 0.3, first.shape) * np.where(months.month == 12, 3, 1)
    is_alive = (ages > 0) & (ages < rng.exponential(24, first.shape))
    buys = (ages == 0) | (is_alive & (rng.poisson(rates) > 0))
    customer, month = np.nonzero(buys)
    log = pd.DataFrame({"customer": customer, "date": months[month]})
    found = jd.forecast(jd.read_cohorts(log, every="month", until=until), 12).to_frame()
    np.testing.assert_allclose(found.forecast, buys.sum(axis=0)[months.get_indexer(found.time)], rtol=0.15)


def test_signups_with_dates_are_taken_by_their_dates():
    cohorts = jd.read_cohorts(INPUTS / "monthly_billing.csv", until="2022-06-30")
    schedule = pd.Series([10.0, 20, 30], pd.date_range("2022-07", periods=3, freq="ME"))
    assert jd.forecast(cohorts, signups=schedule[::-1]).parts.signups.tolist() == [10, 20, 30]
    with pytest.raises(jd.JaxdiffError, match="each period from Jul 2022"):
        jd.forecast(cohorts, signups=schedule[1:])


def test_terms_that_would_misprice_customers_are_warned_of():
    with pytest.warns(jd.JaxdiffWarning, match="write it as a percentage: 70%"):
        jd.customer_equity(jd.datasets.load("simulated_subscriptions"), margin=0.7, discount="10%/year")
    starts = pd.Series(pd.date_range("2019-01-01", "2023-12-31"))
    ends = starts + pd.to_timedelta(30 * np.random.default_rng(0).geometric(0.08, len(starts)), "D")
    monthly_payers = pd.DataFrame({"start": starts, "end": ends.where(ends <= starts.max())})
    with pytest.warns(jd.JaxdiffWarning, match="as if they paid once a year"):
        jd.customer_equity(jd.read_cohorts(monthly_payers, every="year"), margin=240, discount=0.1)
