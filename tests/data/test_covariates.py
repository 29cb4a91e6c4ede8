"""Covariates as people keep them, against the same table put in order by hand."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd

DAYS = pd.date_range("2020-01-01", "2021-12-31")
RNG = np.random.default_rng(0)
DAILY = pd.DataFrame(
    {
        "date": DAYS,
        "sales": RNG.poisson(50, len(DAYS)),
        "ads": RNG.uniform(0, 200, len(DAYS)),
        "price": RNG.uniform(9, 11, len(DAYS)),
        "holiday": 1.0 * (RNG.random(len(DAYS)) < 0.1),
    }
)
NAMES = ["ads", "price", "holiday"]
BY_HAND = {"sales": "sum", "ads": "sum", "price": "mean", "holiday": "mean"}


def read(table, covariates=NAMES, **keywords):
    return jd.read(table, time="date", value="sales", kind="new", covariates=covariates, **keywords)


def covariates(data):
    return data.covariates.values[0]


def test_spending_adds_up_and_a_price_is_averaged():
    data = read(DAILY, every="month")
    np.testing.assert_allclose(covariates(data), DAILY.resample("MS", on="date").agg(BY_HAND)[NAMES])
    assert any("added up 'ads', and averaged 'price' and 'holiday'" in note for note in data.notes)
    np.testing.assert_array_equal(covariates(jd.read(DAILY, **data.recipe)), covariates(data))


def test_with_names_that_say_nothing_the_contents_decide():
    table = DAILY.rename(columns={"ads": "x1", "price": "x2"})
    assert read(table, ["x1", "x2"], every="month").flows == ["x1"]


@pytest.mark.parametrize(("flows", "summed"), [("price", ["price"]), ("(none)", []), ([], [])])
def test_the_user_may_say_otherwise(flows, summed):
    by_hand = DAILY.resample("MS", on="date").agg(
        {name: "sum" if name in summed else "mean" for name in NAMES}
    )
    np.testing.assert_allclose(covariates(read(DAILY, every="month", flows=flows)), by_hand)


def test_only_a_covariate_can_be_a_flow():
    with pytest.raises(jd.JaxdiffError, match="'ads' is not a covariate"):
        read(DAILY, "price", flows="ads")


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS", "W-SUN"])
def test_covariates_that_are_recorded_more_often_than_the_values(frequency):
    table = DAILY[DAILY.date.between("2020-01-06", "2021-12-26")] if frequency == "W-SUN" else DAILY
    by_hand = table.resample(frequency, on="date").agg(BY_HAND)
    data = read(table.assign(sales=table.date.map(by_hand.sales)))
    np.testing.assert_allclose(covariates(data), by_hand[NAMES])
    pd.testing.assert_frame_equal(data.to_frame(), read(by_hand.reset_index()).to_frame())


def test_their_later_rows_are_the_future_in_whole_periods():
    by_hand = DAILY.resample("MS", on="date").agg(BY_HAND)
    table = DAILY.assign(sales=DAILY.date.map(by_hand.sales[:20]))[:-10]
    np.testing.assert_allclose(covariates(read(table)), by_hand[NAMES][:-1])


@pytest.mark.parametrize("every", [None, "quarter"])
def test_a_quarters_value_in_the_row_of_its_last_month(every):
    months = DAILY.resample("MS", on="date").agg(BY_HAND).reset_index()
    by_hand = months.resample("QS", on="date").agg(BY_HAND)
    months["sales"] = pd.Series(by_hand.sales.to_numpy(), range(2, 24, 3))
    data = read(months, every=every)
    np.testing.assert_allclose(covariates(data), by_hand[NAMES])
    np.testing.assert_allclose(data.to_frame().value, by_hand.sales)


def test_a_bill_on_the_first_of_each_month_is_that_months_spending():
    data = read(DAILY.assign(ads=DAILY.ads.where(DAYS.day == 1)), "ads", every="month")
    np.testing.assert_allclose(covariates(data)[:, 0], DAILY.ads[DAYS.day == 1])


@pytest.mark.parametrize(("on", "off"), [("x", ""), ("Yes", "No")])
def test_an_event_may_be_ticked(on, off):
    data = read(DAILY.assign(holiday=np.where(DAILY.holiday, on, off)), "holiday")
    np.testing.assert_array_equal(covariates(data)[:, 0], DAILY.holiday)


@pytest.mark.parametrize("has_times", [False, True])
def test_a_days_spending_beside_each_of_its_orders_counts_once(has_times):
    rng = np.random.default_rng(1)
    orders = DAILY.loc[DAILY.index.repeat(1 + rng.poisson(0.3, len(DAYS)))].reset_index(drop=True)
    orders["date"] += pd.to_timedelta(has_times * rng.integers(0, 86_400, len(orders)), "s")
    found = covariates(read(orders, "ads", every="month"))[:, 0]
    np.testing.assert_allclose(found, DAILY.resample("MS", on="date").ads.sum())


@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
@pytest.mark.parametrize("name", ["promo", "x"])
@pytest.mark.parametrize("every", [None, "month"])
def test_an_event_is_blank_when_it_is_off(name, every):
    table = DAILY.assign(**{name: DAILY.holiday * DAILY.ads})
    data = read(table.replace({name: {0: np.nan}}), name, every=every, flows=name)
    np.testing.assert_allclose(covariates(data), covariates(read(table, name, every=every, flows=name)))
    assert any(f"blank cell(s) of {name!r} as zero" in note for note in data.notes)


@pytest.mark.parametrize("name", ["price", "ads"])
def test_a_lost_record_is_interpolated_with_a_note(name):
    data = read(DAILY.assign(**{name: DAILY[name].mask(DAILY.index == 40)}), name)
    assert covariates(data).shape == (len(DAILY) - 1, 1)
    assert any(f"{name!r} is blank beside 1 value(s)" in note for note in data.notes)


def test_a_monthly_budget_among_days_gets_a_doubt():
    with pytest.warns(jd.JaxdiffWarning, match="total for several periods"):
        read(DAILY.assign(ads=DAILY.ads.where(DAYS.day == 1)), "ads")
