"""The forms in which people keep their customers. Each is checked against a count made here."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import jaxdiff as jd
from tests.helpers import INPUTS

pytestmark = pytest.mark.xdist_group("cohorts")


def guessed(name, **keywords):
    cohorts = jd.read(INPUTS / f"{name}.csv", cohorts="auto", **keywords)
    assert isinstance(cohorts, jd.Cohorts)
    assert jd.read(INPUTS / f"{name}.csv", **cohorts.recipe).to_frame().equals(cohorts.to_frame())
    return cohorts


def test_a_snapshot_has_the_kaplan_meier_curve_and_todays_revenue():
    table = pd.read_csv(INPUTS / "tenure_and_flag.csv")
    cohorts = guessed("tenure_and_flag")
    expected = SurvfuncRight(table.tenure, table.Churn == "Yes")
    # With amounts, each tier has a curve of its own.
    curve = guessed("tenure_and_flag", amount="(none)").as_series().to_frame().set_index("time").value
    ages = expected.surv_times[expected.surv_times > 0]
    np.testing.assert_allclose(curve[ages], expected.surv_prob[-len(ages) :])
    forecast = jd.forecast(cohorts, 3)
    staying = table[table.Churn == "No"]
    assert forecast.data.to_frame().value.tolist() == pytest.approx([len(staying)])
    assert forecast.revenue.data.to_frame().value.item() == pytest.approx(staying.MonthlyFee.sum())


def test_a_log_of_orders_counts_who_bought_in_each_month():
    log = pd.read_csv(INPUTS / "purchase_log.csv")
    month = pd.to_datetime(log.date.astype(str)).dt.to_period("M")
    cohort = month.groupby(log.id).transform("min")
    age = month.astype("int64") - cohort.astype("int64")
    expected = log.id[month <= "2021-12"].groupby([cohort, age]).nunique()
    cohorts = jd.read_cohorts(
        log.sample(frac=1, random_state=0), customer="id", time="date", until="2021-12-31"
    )
    assert cohorts.to_frame().query("active > 0").active.tolist() == expected.tolist()
    assert not cohorts.doubts


def test_movements_give_the_running_sum_as_revenue():
    log = pd.read_csv(INPUTS / "mrr_movements.csv", parse_dates=["event_date"])
    upgrade = (
        log.query("mrr_amount > 0")
        .groupby("customer_id")
        .filter(lambda own: (log.customer_id == own.name).sum() == 1)
    )
    upgrade = upgrade.assign(event_date=upgrade.event_date + pd.Timedelta(days=45), mrr_amount=7)
    for table in (log, pd.concat([log, upgrade])):
        cohorts = jd.read(table, cohorts="auto", end="2023-05-31")
        running = table.set_index("event_date").mrr_amount.resample("MS").sum().cumsum()[:"2023-05"]
        np.testing.assert_allclose(jd.forecast(cohorts, 1).revenue.data.to_frame().value, running)


def test_columns_of_percentages_at_some_ages():
    table = guessed("milestone_columns").to_frame()
    assert table.cohort.nunique() == 14
    assert table[:4].age.tolist() == [0, 1, 3, 6]
    np.testing.assert_allclose(table[:4].active, 112 * np.array([1, 0.95, 0.84, 0.699]))
    assert (table.active > 0).all()


@pytest.mark.parametrize("whole", [1, 100])
def test_shares_beside_a_size_need_not_begin_at_everyone(whole):
    ages = {f"Month {age}": [whole * 0.97 * 0.9**age] * (8 - age) + [np.nan] * age for age in range(8)}
    table = pd.DataFrame({"cohort": pd.date_range("2023-01", periods=8, freq="MS"), "size": 500, **ages})
    found = jd.forecast(jd.read_cohorts(table), 1, signups=0).to_frame().forecast.item()
    assert found == pytest.approx(sum(500 * 0.97 * 0.9**age for age in range(1, 9)), rel=0.01)


def test_fractions_that_begin_near_one_are_shares():
    forecast = jd.forecast(guessed("fractions_below_one", size=200), 1)
    assert forecast.data.to_frame().value.iloc[-1] == pytest.approx(715, abs=1)
    with pytest.warns(jd.JaxdiffWarning, match="size="):
        paths = jd.forecast(guessed("fractions_below_one"), 3).paths()
    assert paths.value.nunique() > 100


def test_one_retention_curve_is_a_cohort_and_its_fit_goes_on_below_the_last_share():
    table = jd.fit(jd.Retention(), guessed("one_curve")).forecast(3).to_frame()
    assert ((table.lo_80 < table.forecast) & (table.forecast < table.hi_80) & (table.hi_80 <= 0.073)).all()


def test_a_spreadsheets_day_numbers_are_starts_and_ends():
    cohorts = guessed("serial_dates").to_frame().cohort
    assert (cohorts.min(), cohorts.nunique()) == (pd.Timestamp("2022-01-01"), 19)


@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
def test_cancelled_orders_are_not_subscriptions():
    with pytest.raises(jd.JaxdiffError, match="could hold the values"):
        jd.read(INPUTS / "shop_orders.csv", cohorts="auto")


def test_missing_leavers_are_noticed_and_since_mends_them():
    with pytest.warns(jd.JaxdiffWarning, match="Nobody leaves before 2022-01-01.*--since 2022-01-01"):
        jd.read_cohorts(INPUTS / "late_entry.csv")
    cohorts = jd.read_cohorts(INPUTS / "late_entry.csv", since="2022-01-01")
    equity = jd.customer_equity(cohorts, margin=10, discount=0.008, signups=0).iloc[0]
    assert equity.estimate == pytest.approx(42_900, rel=0.15)
    assert jd.forecast(cohorts, 1).data.to_frame().time.iloc[0] == pd.Timestamp("2021-12-01")


@pytest.mark.parametrize("ages", ["age", "months"])
def test_half_years_are_periods_of_their_own(ages):
    months = 6 if ages == "months" else 1
    starts = pd.date_range("2020-01", periods=8, freq="6MS")
    rows = [(starts[c], months * age, round(9000 * 0.8**age)) for c in range(8) for age in range(8 - c)]
    cohorts = jd.read_cohorts(pd.DataFrame(rows, columns=["cohort", ages, "active"]))
    table = jd.forecast(cohorts, 2, signups=0).to_frame()
    assert table.time.tolist() == [pd.Timestamp("2024-01-01"), pd.Timestamp("2024-07-01")]
    value = jd.customer_equity(cohorts, margin=1, discount="21%/year", signups=0).new_customer.item()
    assert value == pytest.approx(1 / (1 - 0.8 / 1.1), rel=0.01)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("start_and_end_dates", {"size": 100}),
        ("start_and_end_dates", {"absent": "zero"}),
        ("cohort_triangle", {"since": "2023-03"}),
        ("cohort_triangle", {"every": "quarter"}),
        ("cohort_long", {"amount": "active_users"}),
        ("tenure_and_flag", {"since": 3}),
        ("tenure_and_flag", {"until": 3}),
        ("purchase_log", {"customer": "id", "amount": "spent"}),
    ],
)
def test_a_keyword_that_does_not_apply_is_refused(name, keywords):
    with pytest.raises(jd.JaxdiffError, match="does not apply|cannot be gathered|these are orders"):
        jd.read_cohorts(INPUTS / f"{name}.csv", **keywords)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("Churn", "maybe", "does not say whether"),
        ("tenure", -1, "negative tenure"),
        ("MonthlyFee", None, "no number in 'MonthlyFee'"),
        ("MonthlyFee", -5, "negative amount"),
    ],
)
def test_a_bad_cell_is_named(column, cell, message):
    table = pd.read_csv(INPUTS / "tenure_and_flag.csv").astype(object)
    table.loc[7, column] = cell
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.read_cohorts(table, tenure="tenure", churned="Churn", amount="MonthlyFee")


def test_a_refund_does_not_make_invoices_into_movements():
    dates = np.tile(pd.date_range("2022", periods=12, freq="MS"), 20)
    log = pd.DataFrame({"customer": np.arange(20).repeat(12), "date": dates, "amount": 10})
    log.loc[1, "amount"] = -10
    with pytest.raises(jd.JaxdiffError, match="these are orders"):
        jd.read_cohorts(log, customer="customer", time="date", amount="amount")


def test_a_segment_whose_table_stops_early_gets_a_doubt():
    months = pd.date_range("2022", periods=8, freq="MS")
    rows = [
        (plan, months[cohort], age, 100 - 5 * age)
        for plan, known in (("basic", 8), ("pro", 5))
        for cohort in range(known)
        for age in range(known - cohort)
    ]
    with pytest.warns(jd.JaxdiffWarning, match="stops before the others', from May 2022"):
        jd.read_cohorts(pd.DataFrame(rows, columns=["plan", "cohort", "age", "active"]), by="plan")


def test_a_list_may_begin_with_end_dates_that_are_empty(tmp_path):
    table = pd.read_csv(INPUTS / "monthly_billing.csv")
    table = pd.concat([table[table.end_date.isna()][:4], table])
    table[["end_date", "start_date"]].assign(name="a customer").to_csv(tmp_path / "list.csv", index=False)
    assert jd.read_cohorts(tmp_path / "list.csv").to_frame().equals(jd.read_cohorts(table).to_frame())
