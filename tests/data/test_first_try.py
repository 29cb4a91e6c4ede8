"""An ordinary file is answered at once, or else its first advice is worth pasting."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.errors import Refusal
from tests.helpers import INPUTS

MONTHS = pd.date_range("2021-01-01", periods=24, freq="MS")
HUMP = 1000 * np.exp(-(((np.arange(24) - 15) / 14) ** 2))
ROUGH = np.round(HUMP * np.random.default_rng(0).uniform(0.7, 1.3, 24))


def refusal_of(source, **keywords):
    with pytest.raises(Refusal) as caught:
        jd.read(source, **keywords)
    return caught.value


@pytest.mark.parametrize(
    "name, values, kind",
    [
        ("export.csv", ROUGH, "new"),
        ("export.csv", HUMP, "active"),
        ("installs.csv", HUMP, "new"),
        ("active_users_2024.csv", ROUGH, "active"),
    ],
)
def test_the_kind_is_taken_from_the_files_name_or_else_the_shape(read, name, values, kind):
    data = read(pd.DataFrame({"ds": MONTHS, "y": values}).to_csv(index=False), name)
    assert data.kind == kind and data.kind_is_guessed
    assert sum(f"as {kind}" in note for note in data.notes) == 1


def test_a_guessed_kind_holds_back_only_what_depends_on_it(tmp_path):
    guessed = jd.read(INPUTS / "installs.csv")
    stated = jd.read(INPUTS / "installs.csv", kind="new")
    ours, theirs = jd.forecast(guessed), jd.forecast(stated)
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame())
    assert ours.outlook.ceiling.isna().all() and theirs.outlook.ceiling.notna().all()
    assert "For a lifetime total, confirm" in ours.outlook.verdict.item()
    with pytest.warns(jd.JaxdiffWarning, match="guessed to be new"):
        ours.total(every="week")
    with pytest.warns(jd.JaxdiffWarning, match="guessed to be new"):
        jd.fit(jd.Bass(), guessed).save(tmp_path / "fit.jaxdiff")
    assert jd.load(tmp_path / "fit.jaxdiff").data.kind_is_guessed


def test_gathering_still_asks_for_the_kind():
    refusal = refusal_of(pd.DataFrame({"ds": MONTHS, "y": ROUGH}), every="quarter")
    assert refusal.choices == [{"kind": "new"}, {"kind": "active"}]
    assert refusal.outcomes == ["1 series, 8 quarters"] * 2


def test_a_measure_called_generation_names_no_series():
    refusal = refusal_of(INPUTS / "generation_column.csv")
    assert refusal.choices[0] == {"value": "generation_gwh"}
    assert refusal.outcomes[0] == "16 series, 6 years"


@pytest.mark.parametrize("keywords", [{}, {"value": "books_bought", "kind": "new"}])
def test_a_log_of_purchases_is_offered_by_month(keywords):
    path = INPUTS / "purchase_log.csv"
    data = jd.read(path, **keywords | refusal_of(path, **keywords).choices[0])
    log = pd.read_csv(path)
    by_month = log.groupby(log.date // 100).books_bought.sum()
    assert len(data) == 1 and data.unit == "month"
    assert list(data.to_frame().value) == list(by_month[:13])


def test_a_shops_orders_are_offered_by_month():
    refusal = refusal_of(INPUTS / "shop_orders.csv", cohorts="auto")
    assert refusal.choices[0]["every"] == "month"
    assert refusal.outcomes[0] == "1 series, 4 months"


@pytest.mark.parametrize(
    "name, outcome, driver",
    [("y_with_regressors", "y", "x1"), ("target_is_ninth", "conversions", "Ch0_spend")],
)
def test_the_outcome_is_read_alone_in_any_order_of_columns(name, outcome, driver):
    table = pd.read_csv(INPUTS / f"{name}.csv")
    for columns in (table.columns, table.columns[::-1], sorted(table)):
        data = jd.read(table[columns])
        assert list(data.to_frame().value) == list(table[outcome])
        assert any(driver in note and "covariates" in note for note in data.notes)


def test_technologies_named_like_media_are_still_series():
    table = pd.DataFrame({"month": MONTHS, "TV": HUMP, "Radio": ROUGH, "Internet": HUMP / 2})
    assert list(jd.read(table, kind="active").names) == ["TV", "Radio", "Internet"]


def test_year_and_quarter_beat_a_stray_date():
    data = jd.read(INPUTS / "fiscal_year_and_quarter.csv")
    assert data.unit == "quarter" and data.lengths[0] == 12 and data.values[0, 0, -1] == 5950


def test_dates_beat_the_year_and_month_that_they_fall_in():
    days = pd.date_range("2023-01-01", periods=20, freq="W")
    table = pd.DataFrame({"year": days.year, "month": days.month, "week_end": days, "sales": ROUGH[:20]})
    assert jd.read(table).recipe["time"] == "week_end"


def test_a_year_is_the_time_sooner_than_a_measure_of_some_years():
    table = pd.DataFrame(
        {"schooling years": np.arange(24) / 10 + 5, "Year": range(2000, 2024), "sales": ROUGH}
    )
    assert jd.read(table, value="sales").recipe["time"] == "Year"


@pytest.mark.parametrize("header, count", [("unique_id", 30), ("store_id", 30), ("customer_id", None)])
def test_only_a_customers_id_never_names_series(header, count):
    rows = [(f"A{number}", month, 5 + number) for number, month in itertools.product(range(30), MONTHS)]
    table = pd.DataFrame(rows, columns=[header, "month", "sales"])
    if count:
        assert len(jd.read(table)) == count
    else:
        assert refusal_of(table).outcomes[0] == "1 series, 24 months"


def test_a_list_of_customers_is_offered_as_cohorts_and_not_split_by_its_traits():
    rng = np.random.default_rng(1)
    traits = {name: rng.choice(["a", "b", "c"], 400) for name in ("plan", "contract", "payment", "region")}
    table = pd.DataFrame(traits).assign(
        tenure=rng.integers(1, 40, 400),
        MonthlyCharges=rng.uniform(20, 90, 400).round(2),
        Churn=rng.choice(["Yes", "No"], 400),
    )
    assert refusal_of(table).choices[0] == {"cohorts": True}


def test_notes_name_no_column_that_the_file_lacks(read):
    data = read("country,2019,2020,2021|Kenya,1,4,9|Peru,2,5,7", kind="active")
    assert not any("'time'" in note or "'value'" in note for note in data.notes)


def first_answer(table, **keywords):
    try:
        return jd.read(table, **keywords)
    except Refusal as refusal:
        return jd.read(table, **keywords | refusal.choices[0])


@pytest.mark.parametrize(
    "other, outcome",
    [
        ("Target", "Actual"),
        ("target", "sales"),
        ("Sales target", "Actual"),
        ("Sales & Marketing", "Logos won"),
        ("Refunds", "New MRR"),
        ("Refunds", "Number-transactions"),
    ],
)
def test_plans_and_means_do_not_come_before_the_outcome(other, outcome):
    data = first_answer(pd.DataFrame({"month": MONTHS, other: HUMP, outcome: ROUGH}))
    assert outcome in data.names


def test_customers_levels_are_not_added_up_over_time():
    rows = [(month, name, users) for month, users in zip(MONTHS, ROUGH) for name in ("C1", "C2")]
    refusal = refusal_of(pd.DataFrame(rows, columns=["month", "customer_id", "active_users"]))
    assert not any("kind" in choice for choice in refusal.choices)


def test_a_place_called_new_says_nothing_of_the_kind():
    assert jd.read(pd.DataFrame({"month": MONTHS, "New Zealand subscribers": ROUGH})).kind == "active"


DAYS = pd.Timestamp("2023-01-01") + pd.to_timedelta(np.arange(730) // 2, "D")


@pytest.mark.parametrize(
    "others",
    [
        {"app_version": np.resize([1.1, 1.2, 2.0], 730), "build": np.resize([101, 107, 130], 730)},
        {"county": np.resize([5, 9, 7], 730), "storenum": np.arange(730) + 7},
        {"date_of_birth": DAYS[::-1] - pd.to_timedelta(9000 + np.arange(730), "D")},
    ],
)
def test_a_log_with_nothing_to_add_up_is_counted(others):
    data = first_answer(pd.DataFrame(others | {"registered": DAYS}))
    assert list(data.to_frame().value[:2]) == [62, 56]


@pytest.mark.parametrize("header", ["Report date", "Announced"])
def test_a_quarter_is_not_dated_by_its_report(header):
    quarters = pd.period_range("2019Q1", periods=20, freq="Q")
    told = quarters.to_timestamp() + pd.to_timedelta(115 + np.arange(20) % 7, "D")
    table = pd.DataFrame(
        {header: told, "Year": quarters.year, "Quarter": quarters.quarter, "Units": ROUGH[:20]}
    )
    assert list(jd.read(table).to_frame().time) == list(quarters.to_timestamp())


def test_short_years_and_numbered_weeks_are_dates():
    table = pd.DataFrame({"Year": MONTHS.year % 100, "Month": MONTHS.month, "Units": ROUGH})[6:18]
    assert list(jd.read(table).to_frame().time) == list(MONTHS[6:18])
    weeks = jd.read(pd.DataFrame({"YEAR_WEEK": [201751, 201752, 201801, 201802], "sales": [4, 9, 7, 8]}))
    assert list(weeks.to_frame().time) == list(pd.date_range("2017-12-18", periods=4, freq="7D"))


@pytest.mark.parametrize("mark", [0, 2958465])
def test_a_spreadsheets_mark_of_no_date_is_an_open_end(mark):
    table = pd.read_csv(INPUTS / "serial_dates.csv")
    expected = jd.read(table, cohorts="auto").to_frame()
    pd.testing.assert_frame_equal(jd.read(table.fillna(mark), cohorts="auto").to_frame(), expected)


def test_a_first_row_that_lacks_its_value_is_no_header(read):
    data = read("n/a,Widget,Jan 2022|5,Widget,Feb 2022|9,Widget,Mar 2022|7,Widget,Apr 2022", kind="new")
    assert data.recipe["header"] == 0


def test_day_numbers_end_a_count_of_members_as_dates_do():
    numbers = pd.read_csv(INPUTS / "serial_dates.csv")
    dates = numbers.copy()
    for name in (name for name in numbers if "date" in name):
        dates[name] = pd.to_datetime(numbers[name], unit="D", origin="1899-12-30")
    counted = [
        jd.read(each, count=True, every="month", kind="active").to_frame() for each in (numbers, dates)
    ]
    pd.testing.assert_frame_equal(*counted)


def test_the_ends_of_fiscal_months_beat_their_numbers():
    table = pd.DataFrame(
        {
            "Fiscal Year": (MONTHS + pd.DateOffset(months=9)).year,
            "Fiscal Month": (MONTHS + pd.DateOffset(months=9)).month,
            "Month end": MONTHS + pd.offsets.MonthEnd(),
            "Sales": ROUGH,
        }
    )
    assert jd.read(table).recipe["time"] == "Month end"


@pytest.mark.parametrize("other", ["AOV", "Sales tax", "Churned customers"])
def test_ratios_and_deductions_come_after_the_outcome(other):
    data = first_answer(pd.DataFrame({"month": MONTHS, other: HUMP, "Units": ROUGH}))
    assert list(data.names) == ["Units"]
