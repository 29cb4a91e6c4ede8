"""Rows gathered into periods."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.data import sheets as text_files
from tests.helpers import INPUTS

DAY = np.timedelta64(1, "D")
DAYS = pd.DataFrame({"date": pd.date_range("2021-01-01", "2021-06-30"), "sales": 1.0})


def events(count=30_000):
    seconds = np.random.default_rng(0).integers(0, 86400 * 150, count)
    return pd.Timestamp("2021-01-10") + pd.to_timedelta(seconds, "s")


def test_the_faults_logs():
    signups = jd.read(INPUTS / "signup_log.csv", count=True, every="month")
    assert signups.values.ravel().tolist() == [1, 1, 5, 1, 5, 9, 7, 4, 5, 0, 1, 1]
    assert signups.kind == "new"
    assert signups.to_frame().time[0] == pd.Timestamp("2022-01-01")
    assert jd.read(INPUTS / "order_log.csv", every="day", kind="new").values.ravel().tolist() == list(
        range(4, 24, 2)
    )
    with pytest.raises(jd.JaxdiffError, match="--every day"):
        jd.read(INPUTS / "order_log.csv", kind="new")
    tied = jd.read(INPUTS / "tied_event_times.csv", kind="cumulative")
    assert tied.times[0].tolist() == [2, 9, 21, 40, 77, 120, 190, 310, 480, 800]
    assert tied.values.ravel().tolist() == [1, 2, 3, 5, 6, 8, 9, 10, 11, 12]


def test_ties_are_not_settled_where_two_series_may_be_mixed(read):
    with pytest.raises(jd.JaxdiffError, match="duplicate"):
        read("t,total|1,1|1,10|2,2|2,20|3,3|3,30", kind="cumulative")
    assert read(
        "date,total|2020-01-03,4|2020-01-03,3|2020-01-02,2|2020-01-01,1", kind="cumulative"
    ).values.ravel().tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (slice(None), [31, 28, 31, 30, 31, 30]),
        (slice(1, None), [28, 31, 30, 31, 30]),
        (slice(-1), [31, 28, 31, 30, 31]),
    ],
)
def test_an_unfinished_period_is_left_out_with_a_note(rows, expected):
    data = jd.read(DAYS[rows], every="month")
    assert data.values.ravel().tolist() == expected
    assert any("only in part" in note for note in data.notes) == (len(expected) < 6)


def test_weekends_ends_and_month_end_dates_are_judged_by_the_calendar():
    workdays = DAYS[DAYS.date.dt.day_of_week < 5].query("date < '2021-03'")  # February ends on a Sunday
    assert jd.read(workdays, every="month").values.ravel().tolist() == [21, 20]
    assert jd.read(DAYS, every="month", end="2021-03-15").values.ravel().tolist() == [31, 28]
    months = pd.Series(1.0, pd.date_range("2020-01-31", periods=23, freq="ME"), name="sales")
    assert jd.read(months, every="year").values.ravel().tolist() == [12]
    assert jd.read(DAYS, every="week").to_frame().time[0] == pd.Timestamp("2021-01-04")
    with pytest.raises(jd.JaxdiffError, match="cannot be gathered"):
        jd.read(DAYS[::7], every="day")


def test_a_level_takes_its_last_and_each_series_stays_apart():
    users = pd.concat(
        DAYS[["date"]].assign(country=name, users=factor * np.arange(181))
        for name, factor in (("a", 1), ("b", 2))
    )
    assert jd.read(users[::-1], every="quarter").values[:, 0].tolist() == [[178, 360], [89, 180]]
    with pytest.raises(jd.JaxdiffError, match="no last value"):
        jd.read(users.drop(columns="country"), every="quarter")


def test_a_missing_measurement_is_not_a_fall_in_sales():
    data = jd.read(DAYS.assign(sales=DAYS.sales.mask(DAYS.index == 40)), every="month")
    assert data.values.ravel().tolist() == [31, 31, 30, 31, 30]


def test_counts_by_group_and_as_a_running_total():
    log = pd.DataFrame({"created": events(3000), "plan": ["free", "free", "paid"] * 1000})
    expected = log.groupby([log.created.dt.month, "plan"]).size().unstack()
    assert (
        jd.read(log, count=True, every="month", by="plan").values[:, 0].tolist()
        == expected[1:-1].T.to_numpy().tolist()
    )
    totals = jd.read(log, count=True, every="month", kind="cumulative")
    assert totals.values.ravel().tolist() == expected.sum(axis=1).cumsum()[:-1].tolist()


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S+02:00", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "unix"]
)
@pytest.mark.parametrize("in_columns", [False, True])
def test_a_long_log_in_any_form(read, monkeypatch, form, in_columns):
    monkeypatch.setattr(text_files, "LARGE_BYTES", 0 if in_columns else 10**9)
    times = events()
    stamps = (times - pd.Timestamp(0)) // pd.Timedelta("1s") if form == "unix" else times.strftime(form)
    text = pd.DataFrame({"order_id": range(len(times)), "timestamp": stamps, "quantity": 2}).to_csv(
        index=False
    )
    found = read(f"Orders|{text}Exported today|", every="month").values.ravel()
    assert found.tolist() == (2 * times.month.value_counts().sort_index()[1:-1]).tolist()


@pytest.mark.parametrize("start", ["2023-10-28 22:00", "2023-03-25 22:00"])
@pytest.mark.parametrize("form", ["index", "text", "objects"])
def test_hours_run_steadily_when_the_clocks_change(start, form):
    times = pd.date_range(start, periods=8, freq="h", tz="Europe/Berlin")
    cells = {
        "index": times,
        "text": [each.isoformat() for each in times],
        "objects": pd.Series(list(times), dtype=object),
    }[form]
    data = jd.read(pd.DataFrame({"time": cells, "users": range(1, 9)}))
    np.testing.assert_allclose(np.diff(data.times), 1)
    assert data.to_frame().time.iloc[-1] == times[-1].tz_localize(None)


def test_days_keep_their_dates_when_the_clocks_change():
    days = pd.date_range("2023-03-20", periods=14, tz="Europe/Berlin")
    assert (
        jd.read(pd.Series(range(1, 15), days, name="users")).to_frame().time.tolist()
        == days.tz_localize(None).tolist()
    )
    hours = pd.Series(
        1.0, pd.date_range("2023-03-25", "2023-03-27 23:00", freq="h", tz="Europe/Berlin"), name="sales"
    )
    assert jd.read(hours, every="day").values.ravel().tolist() == [24, 23, 24]


def test_absent_days_are_not_taken_for_a_fall_in_sales():
    data = jd.read(DAYS[~DAYS.date.between("2021-03-05", "2021-03-28")], every="month")
    assert data.values.ravel().tolist() == [31, 28, 30, 31, 30]
    assert any("Left out Mar 2021, where rows are missing" in note for note in data.notes)


def test_one_absent_day_is_noted_and_one_absent_month_is_too_many():
    data = jd.read(DAYS.drop(40), every="month")
    assert data.values[0, 0, 1] == 27
    assert any("missing in Feb 2021" in note for note in data.notes)
    months = pd.Series(1.0, pd.date_range("2020-01", periods=36, freq="MS"), name="sales")
    assert jd.read(months.drop("2021-02-01"), every="year").to_frame().time.dt.year.tolist() == [2020, 2022]


@pytest.mark.parametrize("kind", ["new", "cumulative", "active"])
@pytest.mark.parametrize("days", [slice(156), slice(12, None), slice(40, 100)])
def test_a_series_is_gathered_as_it_would_be_alone(kind, days):
    own = DAYS[days].assign(shop="B")
    alone = jd.read(own, by="shop", every="month", kind=kind).to_frame()
    together = jd.read(
        pd.concat([own, DAYS.assign(shop="A")]), by="shop", every="month", kind=kind
    ).to_frame()
    pd.testing.assert_frame_equal(together[together.series == "B"], alone)


def test_a_log_that_falls_silent_before_the_others_is_doubted():
    log = pd.DataFrame({"created": events(3000), "shop": ["A", "B"] * 1500})
    log = log[(log.shop == "A") | (log.created < "2021-04-10")]
    with pytest.warns(jd.JaxdiffWarning, match="rows of B stop before"):
        jd.read(log, count=True, every="month", by="shop")


def test_a_list_of_customers_is_not_silently_split_by_their_traits():
    rng = np.random.default_rng(0)
    traits = {name: rng.choice(list("abcd"), 600) for name in ("plan", "country", "device")}
    joined = np.datetime64("2022-01-01") + rng.integers(0, 365, 600) * DAY
    customers = pd.DataFrame({"joined": joined, "revenue": rng.integers(10, 16, 600), **traits})
    with pytest.warns(jd.JaxdiffWarning, match="scattered days"):
        counting, adding, _ = jd.read(customers).doubts[0].remedies
    assert jd.read(customers, **counting).to_frame().value.sum() == len(customers)
    assert jd.read(customers, **adding).to_frame().value.sum() == customers.revenue.sum()


def test_weekly_series_that_report_on_different_weekdays_are_not_doubted():
    weeks = np.datetime64("2022-01-03") + 7 * np.arange(20) * DAY
    shops = [
        pd.DataFrame({"shop": f"shop {day}", "date": weeks + day * DAY, "sales": 50 + 9 * day})
        for day in range(7)
    ]
    assert not [doubt for doubt in jd.read(pd.concat(shops)).doubts if "scattered" in doubt.text]
