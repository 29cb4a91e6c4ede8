"""Files in the form of real exports, each of which was once refused or misread."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import INPUTS

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")

SALES = [12, 21, 37, 63, 104, 163, 240, 327, 411, 481]
COHORT = [500, 205, 165, 145, 130, 120, 115, 110]
NORTH = [43, 58, 80, 107, 143, 188, 242, 305, 376, 450, 524, 595]
ACTIVE = [8, 15, 20, 23, 27, 31, 34, 38, 42, 46, 49, 53]
MONTHLY = {"count": True, "every": "month"}
# file: keywords, number of series, a series' name, its first time, the unit, its values
RIGHT = {
    "years_under_total_header.xlsx": (
        {"value": "Heat Pump Sales"},
        1,
        "Heat Pump Sales",
        "2014",
        "year",
        SALES,
    ),
    "index_taken_as_time.csv": (
        {"where": {"Interval": "Quarterly"}},
        2,
        "North",
        "Jan 2020",
        "quarter",
        NORTH,
    ),
    "start_and_end_dates.csv": (MONTHLY | {"kind": "active"}, 1, "count", "Jan 2023", "month", ACTIVE),
    "year_kanji_headers.csv": ({}, 4, "乙市", "2014", "year", SALES),
    "not_available.csv": ({}, 1, "sales", "2014", "year", SALES),
    "plain.ods": ({}, 1, "sales", "2014", "year", SALES),
    "records.json": ({}, 1, "downloads", "2024-03-01", "day", SALES),
    "code_joined_as_week.csv": ({"kind": "active"}, 4, "AAA / NONE", "2014", "year", SALES),
    "pivot_cohorts.csv": ({}, 8, "2023-01-01", "1", None, COHORT),
    "cohort_triangle.csv": ({}, 8, "2023-01", "0", None, COHORT),
    "cohort_long.csv": ({}, 8, "2023-03-01", "0", "day", COHORT),
    "cum_num.csv": ({}, 1, "cum.num", "1", None, SALES),
    "codes_for_names.csv": (
        {"value": "VALUE", "kind": "new"},
        4,
        "North / Battery",
        "2014",
        "year",
        [2 * x for x in SALES],
    ),
    "payments_log.csv": (
        {"kind": "new", "every": "month"},
        1,
        "Amount",
        "Jan 2024",
        "month",
        [204, 252, 210, 264, 378, 348],
    ),
}


def history(data, name):
    return data.to_frame().query("series == @name")


@pytest.mark.parametrize("file", RIGHT)
def test_the_right_values_and_the_same_again_from_the_recipe(file):
    keywords, count, name, first, unit, values = RIGHT[file]
    data = jd.read(INPUTS / file, **keywords)
    own = history(data, name)
    assert (len(data), data.clock.text(own.time.iloc[0]), data.unit) == (count, first, unit)
    assert own.value.tolist() == values
    pd.testing.assert_frame_equal(jd.read(INPUTS / file, **data.recipe).to_frame(), data.to_frame())


def test_javascript_dates():
    table = jd.read(INPUTS / "javascript_dates.csv").to_frame()
    assert (len(table), str(table.time.iloc[-1].date()), table.value.iloc[-1]) == (8, "2024-07-01", 1050)


def test_line_breaks_in_quoted_cells():
    counts = jd.read(INPUTS / "line_breaks_in_cells.csv", **MONTHLY).to_frame().value
    assert (counts.sum(), counts.iloc[-1]) == (120, 9)


def test_stacked_tables_with_three_header_rows():
    data = jd.read(INPUTS / "two_tables_three_header_rows.xlsx")
    assert list(data.names) == ["Food", "Clothes", "Toys"]
    assert data.describe().endswith("Jan 2019 to Dec 2023")
    assert history(data, "Clothes").value.iloc[-1] == 25.7
    second = jd.read(INPUTS / "two_tables_three_header_rows.xlsx", sheet=2, kind="active")
    assert history(second, "Clothes").value.iloc[-1] == 0.1


def test_labels_are_preferred_to_codes_which_still_select():
    data = jd.read(INPUTS / "code_row_under_header.xlsx")
    assert data.names[0] == "All orders (million)"
    assert data.percentages.tolist() == [False, False, True]
    assert jd.read(INPUTS / "code_row_under_header.xlsx", value="AB2D").names[0] == "Online orders (million)"
    by_code = jd.read(INPUTS / "codes_for_names.csv", value="VALUE", kind="new", series="v770101")
    assert list(by_code.names) == ["North / Hybrid"]


def test_a_running_count_is_no_id():
    assert jd.read(INPUTS / "cum_num.csv").kind == "cumulative"


# file: keywords, words of the doubt, its first remedy
DOUBTED = {
    "national_total_twice.csv": (
        {},
        "'Freedonia' seems to be the sum",
        {"series": ["North", "South", "West"]},
    ),
    "daily_gains_headed_subscribers.csv": ({}, "another kind", {"kind": "new"}),
    "trailing_zeros.csv": ({"kind": "active"}, "straight to zero", {"end": 2021}),
    "unfinished_last_month.csv": ({}, "from 1,848 to 560", {"end": "2026-11"}),
    "absent_months_are_zero.csv": ({}, "Gas sold few", {"absent": "zero"}),
    "payments_log.csv": ({"kind": "new"}, "single sale", {"every": "month"}),
    "start_and_end_dates.csv": (
        MONTHLY,
        "'end_date' are ignored",
        {"time": ["start_date", "end_date"], "kind": "active"},
    ),
}


@pytest.mark.parametrize("file", DOUBTED)
@pytest.mark.parametrize("in_memory", [False, True])
def test_a_doubt_warns_and_its_remedy_settles_it(file, in_memory):
    keywords, words, remedy = DOUBTED[file]
    source = pd.read_csv(INPUTS / file) if in_memory else INPUTS / file
    with pytest.warns(jd.JaxdiffWarning, match=words):
        (doubt,) = jd.read(source, **keywords).doubts
    assert doubt.remedies[0] == remedy
    with warnings.catch_warnings(action="error", category=jd.JaxdiffWarning):
        jd.read(source, **keywords | remedy)


def test_a_total_does_not_count_a_whole_twice():
    forecast = jd.forecast(INPUTS / "national_total_twice.csv", 1)
    with pytest.warns(jd.JaxdiffWarning, match="leaves out Freedonia"):
        assert forecast.total().data.to_frame().value.iloc[-1] == 2886
    insisting = forecast.total(dict.fromkeys(forecast.data.names, "all"))
    assert insisting.data.to_frame().value.iloc[-1] == 2 * 2886


def test_an_unfinished_month_makes_no_seasons():
    assert not any("seasons" in note for note in jd.forecast(INPUTS / "unfinished_last_month.csv").notes)
    mended = jd.forecast(jd.read(INPUTS / "unfinished_last_month.csv", end="2026-11"), 2)
    assert mended.to_frame().forecast.iloc[-1] == pytest.approx(1900, rel=0.03)


def test_absent_months_can_be_zero():
    forecast = jd.forecast(jd.read(INPUTS / "absent_months_are_zero.csv", absent="zero"))
    gas = forecast.to_frame().query("series == 'Gas'")
    assert gas.time.iloc[-1] == pd.Timestamp("2024-12-01")
    assert gas.forecast.max() < 0.5
    assert forecast.outlook.ceiling["Gas"] < 10


@pytest.mark.parametrize("method", [None, jd.Bass(), jd.LinearTrend()], ids=["automatic", "fit", "baseline"])
def test_a_panel_is_forecast_to_one_horizon(method):
    data = jd.read(INPUTS / "mixed_steps.csv")
    forecast = jd.forecast(data, 12) if method is None else jd.fit(method, data).forecast(12)
    assert set(forecast.to_frame().groupby("series").time.max()) == {pd.Timestamp("2023-03-25")}


def test_sales_in_longer_periods_stop_at_the_panels_horizon():
    months = pd.date_range("2020-01", "2022-10", freq="MS")
    table = pd.concat(
        pd.DataFrame(
            {"shop": shop, "month": months[::step], "sales": 50.0 * step + np.arange(len(months[::step]))}
        )
        for shop, step in (("a", 1), ("b", 1), ("c", 3))
    )
    assert set(jd.forecast(table, 12).to_frame().groupby("series").time.max()) == {pd.Timestamp("2023-10-01")}


def test_a_refusal_says_each_thing_once():
    sales = pd.DataFrame({"year": range(2001, 2011), "sales": SALES})
    with pytest.raises(jd.JaxdiffError) as refusal:
        jd.read(sales, time="year", value="sale", kind="new")
    assert str(refusal.value).count("Unknown column") == 1
    refusal.value.outcomes = ["1 series, 18 months"] * 3
    assert str(refusal.value).count("18 months") == 1
