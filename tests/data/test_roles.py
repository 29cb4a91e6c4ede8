"""Which column is the time, the values, the names or the cap, and what kind the values are."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.cli.main import main
from tests.helpers import INPUTS

USERS = [4.0, 9, 20, 41, 70, 96, 115, 126]


def times_and_values(data):
    frame = data.to_frame()
    return [data.clock.text(time) for time in frame.time], frame.value.tolist()


def lines(header, *columns, sep=","):
    return "|".join([header, *(sep.join(map(str, row)) for row in zip(*columns))])


def test_the_evenly_spaced_column_is_the_time(read):
    data = jd.read(INPUTS / "value_column_first.csv", kind="active")
    assert data.times[0].tolist() == list(range(12))
    assert data.values[0, 0, -1] == 230.1
    for times in (range(0, 40, 5), range(2001, 2009)):
        data = read(lines("a,b", USERS, times), kind="active")
        assert data.times[0].tolist() == list(times)
        assert data.values[0, 0].tolist() == USERS


@pytest.mark.parametrize(
    "index", [range(2000, 2008), np.arange(2000.0, 2008), [1990, 1995, 1998, 2000, 2001, 2002, 2004, 2009]]
)
def test_an_unnamed_index_of_years_is_the_time(index):
    frame = pd.DataFrame({"Kenya": USERS, "Uganda": np.sqrt(USERS)}, index)
    data = jd.read(frame, kind="active")
    assert list(data.names) == ["Kenya", "Uganda"]
    assert data.times[0].tolist() == list(index)
    assert jd.read(frame, kind="active", value="Uganda").times[0].tolist() == list(index)


def test_two_plausible_readings_are_refused_with_a_command_for_each(tmp_path, capsys):
    pd.DataFrame({"Kenya": USERS, "Uganda": np.sqrt(USERS)}).to_csv(path := tmp_path / "a b.csv", index=False)
    assert main(["forecast", str(path), "--kind", "active"]) == 2
    commands = capsys.readouterr().err.splitlines()[-2:]
    assert commands == [
        f"  jaxdiff forecast '{path}' --kind active --time {time}" for time in ("Kenya", "'(row)'")
    ]
    assert len(jd.read(path, kind="active", time="(row)")) == 2


def test_years_are_joined_with_their_months_or_quarters():
    for time in (None, "Months", ["Year", "Months"]):
        times, values = times_and_values(jd.read(INPUTS / "months_plural.csv", time=time, kind="new"))
        assert (times[0], len(times), values[:2], values[-1]) == ("Apr 2021", 36, [73, 90], 8102)
    for time in (None, ["Año", "Trimestre"]):
        data = jd.read(INPUTS / "year_quarter_spanish.csv", time=time)
        assert data.unit == "quarter"
        assert times_and_values(data)[0][0] == "Jan 2019"
        assert data.values[0, 0, -1] == 7450


@pytest.mark.parametrize(
    ("header", "parts"),
    [
        ("Jahr;Quartal", ["1. Quartal", "2. Quartal", "3. Quartal", "4. Quartal"]),
        ("Année;Trim.", ["T1", "T2", "T3", "T4"]),
        ("Anno;Trimestre", ["I", "II", "III", "IV"]),
        ("Jaar;Periode", ["januari", "april", "juli", "oktober"]),
        ("Ano;Mês", [1, 4, 7, 10]),
        ("Rok;B", ["styczeń", "kwiecień", "lipiec", "październik"]),
        ("A;B", [1, 2, 3, 4]),
    ],
)
def test_parts_of_dates_in_any_language(read, header, parts):
    data = read(lines(f"{header};users", [2020] * 4 + [2021] * 4, parts * 2, USERS, sep=";"))
    assert data.to_frame().time.tolist() == pd.date_range("2020", periods=8, freq="QS").tolist()


def test_numbers_that_may_name_series_are_not_joined_to_the_year(read):
    text = lines(
        "year,B,users",
        np.repeat([2020, 2021, 2022], 4),
        [1, 2, 3, 4] * 3,
        np.tile([5, 900, 40, 300], 3) + np.arange(12),
    )
    with pytest.raises(jd.JaxdiffError, match="--time year --time B or --time year --by B"):
        read(text)
    assert len(read(text, time="year", by="B")) == len(read(text.replace("B", "store"))) == 4


def test_three_parts_and_a_time_of_day(read):
    assert (
        times_and_values(read("year,month,day,users|2020,2,28,1|2020,2,29,2|2020,3,1,4"))[0][1]
        == "2020-02-29"
    )
    data = read("d,clock,users|2020-02-28,23:00,1|2020-02-29,00:00,2|2020-02-29,01:00,4", time=["d", "clock"])
    assert data.unit == "hour"
    assert data.steps[0] == pytest.approx(1)
    with pytest.raises(jd.JaxdiffError, match="Cannot make a date"):
        read("a,b,users|x,y,1|z,w,2", time=["a", "b"])


def test_fiscal_years_with_months_are_not_taken_for_calendar_ones(read):
    months = [f"{month:%B}" for month in pd.date_range("2020-04", periods=24, freq="MS")]
    with pytest.raises(jd.JaxdiffError, match="fiscal"):
        read(lines("year,month,sales", [2021] * 12 + [2022] * 12, months, range(24)))


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("record_id", range(101, 109)),
        ("Order No.", [7, 9, 12, 13, 20, 22, 31, 40]),
        ("goal", [500] * 8),
        ("Latitude", np.linspace(1, 2, 8)),
    ],
)
def test_ids_constants_and_coordinates_are_not_series(read, header, cells):
    data = read(lines(f"year,{header},Kenya", range(2001, 2009), cells, USERS), kind="active")
    assert list(data.names) == ["Kenya"]
    assert any(header in note for note in data.notes)


def test_a_log_of_ids_and_flags_is_refused_with_the_way_to_count_it(read):
    for attempt in (
        lambda: jd.read(INPUTS / "signup_log.csv", kind="new"),
        lambda: read(lines("user_id,date", range(1, 9), pd.date_range("2020", periods=8, freq="MS").date)),
    ):
        with pytest.raises(jd.JaxdiffError, match="--count --every month"):
            attempt()


def test_a_cap_column_is_the_cap(read, tmp_path):
    data = jd.read(INPUTS / "ds_y_cap.csv", kind="active")
    assert list(data.names) == ["y"]
    assert jd.forecast(data, 60).to_frame().hi_95.max() == 9500
    rising = read(lines("ds,y,cap", range(2001, 2011), [*USERS, "", ""], range(120, 170, 5)), kind="active")
    assert jd.forecast(rising, 3).to_frame().hi_95.tolist() <= [160, 165, 165]
    assert jd.forecast(rising).outlook.ceiling_hi.item() == 165
    rows = lines(
        "name,ds,y,Cap", ["a"] * 8 + ["b"] * 8, [*range(2001, 2009)] * 2, USERS * 2, [130] * 8 + [140] * 8
    )
    jd.fit(jd.Bass(), read(rows, kind="active")).save(tmp_path / "fit")
    assert jd.forecast(jd.load(tmp_path / "fit").data).outlook.ceiling_hi.tolist() == [130, 140]


def test_the_kind_needs_the_header_and_the_values_to_agree(read):
    outlook = jd.forecast(jd.read(INPUTS / "percent_adoptions.csv")).outlook.iloc[0]
    assert outlook.ceiling == pytest.approx(92.6, rel=0.03)
    assert abs(outlook.peak - 2006) <= 1
    assert jd.read(INPUTS / "total_revenue.csv").kind == "new"
    years = range(2001, 2009)
    assert read(lines("year,share of new cars", years, np.divide(USERS[::-1], 2))).kind == "active"
    assert read(lines("year,sales", years, [f"{each / 2}%" for each in USERS])).kind == "cumulative"
    assert read(lines("Jahr,Umsatz", years, USERS[:5])).kind == "new"
    with pytest.raises(jd.JaxdiffError, match="--kind cumulative or --kind new"):
        read(lines("year,total revenue", years, np.cumsum(USERS)))
    with pytest.warns(jd.JaxdiffWarning, match="like a running total"):
        read(lines("year,sales", range(2001, 2011), [*USERS, 130, 131]))


@pytest.mark.parametrize("form", ["FY{}", "FY '{}", "fy{}E", "FY20{}"])
def test_fiscal_years(read, form):
    assert jd.read(INPUTS / "fiscal_fy.csv").times[0, 0] == 2016
    assert read(lines("Year,users", map(form.format, range(16, 24)), USERS)).times[0].tolist() == list(
        range(2016, 2024)
    )


def test_years_among_dates(read):
    whole, later = (
        jd.read(INPUTS / "years_then_months.csv", kind="active", start=start) for start in (None, 2014)
    )
    assert times_and_values(later) == (
        [str(year) for year in range(2014, 2021)],
        [1150, 1900, 2800, 3650, 4300, 4720, 4950],
    )
    assert whole.values[0, 0, :4].tolist() == [140, 310, 620, 1150]
    assert whole.steps[0] == 1
    assert read("date,users|2011,1|2012,2|2013-12-31,3|2014-12-31,4").to_frame().time[0] == pd.Timestamp(
        "2011-12-31"
    )
    mixed = "date,sales|2010,50|2011,100|2012,200|2013Q1,60|2013Q2,70|2013Q3,80"
    with pytest.raises(jd.JaxdiffError, match="--start 2013-01-01 or --end 2012"):
        read(mixed)
    assert read(mixed, start="2013-01-01").unit == "quarter"
    assert read(mixed, end=2012).values.ravel().tolist() == [50, 100, 200]


@pytest.mark.parametrize(
    ("labels", "unit"),
    [
        ([f"Y{1 + i // 4} Q{1 + i % 4}" for i in range(8)], "quarter"),
        ([f"W{i}" for i in range(1, 9)], "week"),
        (["Sep", "Oct", "Nov", "Dec", "Jan", "Feb", "Mar", "Apr"], "month"),
    ],
)
def test_periods_without_a_calendar(read, labels, unit):
    for time in (None, "Month"):
        data = jd.read(INPUTS / "relative_year_month.csv", time=time, kind="new")
        assert data.times[0].tolist() == list(range(1, 25))
        assert data.unit == "month"
    data = read(lines("period,users", labels, USERS))
    assert data.unit == unit
    assert (np.diff(data.times) == 1).all()
    assert data.values.ravel().tolist() == USERS


def test_blank_names(read):
    for value in (None, "value"):
        data = jd.read(INPUTS / "wide_blank_province.csv", value=value, kind="cumulative")
        assert list(data.names) == ["Arland", "North / Borvia", "South / Borvia", "Corsa"]
        assert data.values[:, 0, 0].tolist() == [2, 4, 6, 10]
    long = "state,country,year,users|,A,2001,1|,A,2002,2|N,B,2001,3|N,B,2002,4|S,B,2001,5|S,B,2002,6"
    assert list(read(long).names) == ["A", "N / B", "S / B"]
    with pytest.warns(jd.JaxdiffWarning, match="no name in 'country'") as caught:
        assert list(read("country,year,users|A,2001,1|A,2002,2|,2001,9|B,2001,3|B,2002,4").names) == [
            "A",
            "(blank)",
            "B",
        ]
    assert "pandas" not in str(caught[0].message)


MEASURES = pd.DataFrame(
    [
        (country, mode, measure, year, year - 2000)
        for country in "AB"
        for mode in ("Cars", "Buses")
        for measure in ("stock", "sales")
        for year in (2001, 2002, 2003)
    ],
    columns=["country", "mode", "parameter", "year", "value"],
)


def test_where_keeps_matching_rows():
    assert list(jd.read(MEASURES, where={"mode": "cars", "parameter": "stock"}, kind="active").names) == [
        "A",
        "B",
    ]
    assert jd.read(MEASURES, where={"year": ["2001", 2002.0]}, kind="active").lengths.tolist() == [2] * 8
    with pytest.raises(jd.JaxdiffError, match="Did you mean 'Cars'"):
        jd.read(MEASURES, where={"mode": "Car"})


def test_duplicates_name_the_columns_and_values_that_would_settle_them(tmp_path, capsys):
    MEASURES.to_csv(tmp_path / "long.csv", index=False)
    command = ["forecast", str(tmp_path / "long.csv"), "--by", "country", "--kind", "active"]
    assert main(command) == 2
    error = capsys.readouterr().err
    assert "'mode' (Cars and Buses)" in error and "--where mode=Cars" in error
    assert "'parameter' (stock and sales)" in error
    assert main([*command, "--where", "mode=Cars", "--where", "parameter=stock"]) == 0
