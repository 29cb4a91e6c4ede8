import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdiff as jd
from tests.helpers import INPUTS

FIRST = [500, 205, 165, 145, 130, 120, 115, 110]
TRIANGLE = pd.read_csv(INPUTS / "cohort_triangle.csv")
LONG = TRIANGLE.melt("cohort", var_name="age", value_name="users").dropna().astype({"age": int})
SIZES = TRIANGLE["0"]
PERCENT = TRIANGLE.iloc[:, 1:].div(SIZES, axis=0) * 100
MONTHS = pd.to_datetime(LONG.cohort).dt.to_period("M") + LONG.age.to_numpy()
BY_DATE = LONG.assign(age=MONTHS.astype(str)).rename(columns={"age": "month"})
FORMS = {
    "triangle": TRIANGLE,
    "labelled ages": TRIANGLE.rename(columns=lambda name: f"Month {name}" if name.isdigit() else "Joined"),
    "zeros for the future": TRIANGLE.fillna(0),
    "newest first": TRIANGLE[::-1],
    "long": LONG,
    "long with dates": BY_DATE,
    "dates across": BY_DATE.pivot(index="cohort", columns="month", values="users").fillna(0).reset_index(),
    "cohorts across": TRIANGLE.set_index("cohort").T.rename_axis(index="age", columns=None).reset_index(),
    "percentages and sizes": pd.concat([TRIANGLE.cohort, SIZES.rename("users"), PERCENT], axis=1),
    "signs, from month 1": pd.concat(
        [TRIANGLE.cohort, SIZES.rename("users"), PERCENT.iloc[:, 1:].map("{}%".format).replace("nan%", "")],
        axis=1,
    ),
    "counts after a size": TRIANGLE.rename(columns={"0": "new customers"}),
    "long shares": LONG.assign(cohort_size=LONG.groupby("cohort").users.transform("max")).eval(
        "users = users / cohort_size"
    ),
}


def subscriptions(*rows, **options):
    return jd.read_cohorts(pd.DataFrame(rows, columns=["start", "end"]), **options)


def counts(cohorts):
    return cohorts.to_frame().groupby("cohort").active.agg(list).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_one_triangle_in_many_forms(form, tmp_path):
    FORMS[form].to_csv(tmp_path / "table.csv", index=False)
    cohorts = jd.read_cohorts(tmp_path / "table.csv")
    table = cohorts.to_frame()
    expected = LONG.sort_values(["cohort", "age"])
    assert table.cohort.tolist() == pd.to_datetime(expected.cohort).tolist()
    np.testing.assert_allclose(table[["age", "active"]], expected[["age", "users"]])
    assert cohorts.sizes_are_known
    assert jd.read(tmp_path / "table.csv", **cohorts.recipe).to_frame().equals(table)


@pytest.mark.parametrize("name", ["cohort_triangle", "pivot_cohorts", "cohort_long", "start_and_end_dates"])
def test_such_files_are_recognised(name):
    cohorts = jd.read(INPUTS / f"{name}.csv", cohorts="auto")
    assert counts(cohorts)[0][:8] == (FIRST if "cohort" in name else [8, 8, 5, 4, 4, 4, 4, 4])


def test_other_files_are_not():
    periods = pd.date_range("2020-01", periods=9, freq="MS")
    table = pd.DataFrame({"start": periods, "end": periods + pd.offsets.MonthEnd(), "sales": range(1, 10)})
    sources = [
        table,
        *(INPUTS / name for name in ("mixed_steps.csv", "year_kanji_headers.csv", "cum_num.csv")),
    ]
    assert not any(isinstance(jd.read(source, cohorts="auto"), jd.Cohorts) for source in sources)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 300), st.none() | st.integers(0, 200)), min_size=5, max_size=30))
@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
def test_a_list_counts_those_there_at_the_end_of_each_month(spells):
    start = pd.Timestamp("2020-01-02")
    rows = [
        (start + pd.Timedelta(days=day), length and start + pd.Timedelta(days=day + length))
        for day, length in spells
    ]
    table = pd.DataFrame([(start, start + pd.Timedelta(days=40)), *rows], columns=["joined", "left"])
    table["left"] = pd.to_datetime(table.left.mask(table.left.isin([0])))
    found = jd.read_cohorts(table, every="month", until="2020-12-31").to_frame()
    month_ends = (found.cohort.dt.to_period("M") + found.age.to_numpy()).dt.end_time
    for row, month_end in zip(found.itertuples(), month_ends):
        own = table[table.joined.dt.to_period("M") == row.cohort.to_period("M")]
        assert row.active == (len(own) if row.age == 0 else (~(own.left <= month_end)).sum())
    assert found.query("age == 0").active.sum() == len(table)


def test_the_still_active_are_censored_and_an_unfinished_month_is_left_out():
    days = pd.date_range("2024-01-01", "2024-04-10")
    rows = [(day, None) for day in days] + [("2024-01-05", "2024-04-03"), ("2024-01-06", "2024-02-20")]
    cohorts = subscriptions(*[(pd.Timestamp(start), pd.Timestamp(end)) for start, end in rows], every="month")
    assert counts(cohorts) == [[33, 32, 32], [29, 29], [31]]
    assert any("Left out the month from 2024-04-01" in note for note in cohorts.notes)
    np.testing.assert_allclose(cohorts.values[0, 0], 61 / 62)


@pytest.mark.parametrize("ends", [("2024-02-01", "2024-03-01"), ("2024-01-31", "2024-02-29")])
def test_an_end_may_be_the_last_day_or_the_day_after(ends):
    others = [("2024-01-01", "active"), ("2024-01-01", "9999-12-31"), ("2024-03-01", "")]
    cohorts = subscriptions(
        *(("2024-01-01", end) for end in ends), *others, every="month", until="2024-03-31"
    )
    assert counts(cohorts)[0] == [4, 3, 2]


def test_ends_long_after_the_last_start_are_doubted():
    rows = [(f"2023-0{month}-01", "2023-09-01" if month == 1 else None) for month in (1, 2, 3, 3)]
    with pytest.warns(jd.JaxdiffWarning, match="may only be planned.*--end 2023-03-01"):
        assert len(counts(subscriptions(*rows))[0]) == 9


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2023-05-01,2023-04-01", r"Row 14 ends \(2023-04-01\) before it starts"),
        ("2023-05-01,soon", "Row 14 of column 'end' holds 'soon'"),
        ("25/04/2023,\n04/26/2023,\n27/04/2023,", "Row 15 of column 'start' holds '04/26/2023'"),
        (",2023-04-01", "Row 14 has a value but no time"),
    ],
)
def test_a_bad_row_is_named(row, message, tmp_path):
    good = [f"2023-{month:02}-13,{'2023-12-20' * (month % 2)}" for month in range(1, 13)]
    (tmp_path / "list.csv").write_text("\n".join(["start,end", *good, row]))
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.read_cohorts(tmp_path / "list.csv")


def test_segments_numbered_periods_and_named_columns():
    table = pd.DataFrame({"a": [1, 1, 2, 1, 3], "b": [2, None, 3, 3, None], "plan": list("xxxyy")})
    cohorts = jd.read_cohorts(table, start="a", end="b", by="plan")
    assert list(cohorts.names) == ["x", "y"]
    assert cohorts.to_frame().active.tolist() == [2, 1, 1, 1, 0, 1, 1, 0, 1]
    both = pd.concat([LONG.assign(plan="x"), LONG.assign(plan="y")])
    assert list(jd.read_cohorts(both).names) == ["x", "y"]


def test_returning_customers_are_doubted_and_still_fitted():
    table = TRIANGLE.copy()
    table.loc[0, "4"] = 160
    with pytest.warns(jd.JaxdiffWarning, match="some customers return"):
        cohorts = jd.read_cohorts(table)
    assert counts(cohorts)[0][4] == 160
    assert (np.diff(cohorts.values) <= 0).all()


def test_an_unfinished_last_diagonal_is_doubted():
    table = LONG.assign(users=LONG.users.where((MONTHS != "2023-08") | (LONG.age == 0), LONG.users // 3))
    with pytest.warns(jd.JaxdiffWarning, match="may be unfinished.*--end 2023-07-01"):
        jd.read_cohorts(table)
    assert counts(jd.read_cohorts(table, until="2023-07-01"))[0] == FIRST[:7]


def test_days_since_a_monthly_cohort_are_fitted_but_not_added_up():
    table = pd.DataFrame(
        {"cohort": ["2024-01", "2024-02"], "Day 0": 900, "Day 1": 400, "Day 7": 200, "Day 30": 90}
    )
    cohorts = jd.read_cohorts(table)
    assert cohorts.times.tolist() == [[1, 7, 30]]
    with pytest.raises(jd.JaxdiffError, match="not one day apart"):
        jd.forecast(cohorts)
