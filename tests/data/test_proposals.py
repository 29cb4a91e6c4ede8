"""Layouts that are guessed, beyond one header row above one table."""

import pandas as pd
import pytest

import jaxdiff as jd

MONTHS = pd.date_range("2020-01", periods=24, freq="MS")
SALES = [100 + 5 * i + i % 3 for i in range(24)]
NAMES = [f"{month:%b}" for month in MONTHS[:12]]


def row(*cells):
    return ",".join(map(str, cells))


def by_month(form):
    return [form(month, sales) for month, sales in zip(MONTHS, SALES)]


ONE_MONTHLY_SERIES = {
    "years down, months across": [
        row("Year", *NAMES, "Total"),
        row(2020, *SALES[:12], sum(SALES[:12])),
        row(2021, *SALES[12:], sum(SALES[12:])),
    ],
    "months down, years across": ["Month,2020,2021", *map(row, NAMES, SALES[:12], SALES[12:])],
    "years above months": [row("", 2020, *[""] * 11, 2021), row("item", *NAMES * 2), row("Toys", *SALES)],
    "a year on its first row only": [
        "Year,Month,sales",
        *by_month(lambda month, sales: row(month.year if month.month == 1 else "", f"{month:%b}", sales)),
    ],
    "totals as month 13": [
        "YYYYMM,sales",
        *by_month(lambda m, s: row(f"{m:%Y%m}", s)),
        "202013,1500",
        "202113,2300",
    ],
    "totals as M13": [
        "year,period,sales",
        *by_month(lambda m, s: row(m.year, f"M{m:%m}", s)),
        "2020,M13,1500",
    ],
    "totals in words": [
        "year,month,sales",
        "2020,Annual,1500",
        *by_month(lambda m, s: row(m.year, f"{m:%B}", s)),
    ],
    "years, quarters and months": [
        "Title,Toy sales|CDID,AB1C|Unit,|Release date,15-01-2024|Important notes,",
        "2020,1500|2020 Q1,330|2020 Q2,360",
        *by_month(lambda month, sales: row(f"{month:%Y %b}".upper(), sales)),
    ],
    "side by side": [
        "month,sales,,month,price",
        *by_month(lambda m, s: row(f"{m:%Y-%m}", s, "", f"{m:%Y-%m}", s / 7)),
    ],
    "after a table of settings": [
        "name,value|version,3|rows,24|exported,2024-01-01||month,sales",
        *by_month(lambda month, sales: row(f"{month:%Y-%m}", sales)),
    ],
}


@pytest.mark.parametrize("form", ONE_MONTHLY_SERIES)
def test_one_monthly_series(read, form):
    content = "|".join(ONE_MONTHLY_SERIES[form])
    data = read(content, kind="new")
    assert data.to_frame()[["time", "value"]].to_numpy().tolist() == list(map(list, zip(MONTHS, SALES)))
    assert read(content, **data.recipe).to_frame().equals(data.to_frame())


def test_the_whole_years_among_months_can_be_read_instead(read):
    content = "|".join(ONE_MONTHLY_SERIES["totals as month 13"])
    assert read(content, every="year").values.ravel().tolist() == [1500, 2300]


@pytest.mark.parametrize(("year", "first"), [("2020/21", "2020-04"), ("FY2021", "2020-04")])
@pytest.mark.filterwarnings("ignore:Took each fiscal year")
def test_fiscal_years_with_months(read, year, first):
    later = {"2020/21": "2021/22", "FY2021": "FY2022"}[year]
    rows = map(row, [year] * 12 + [later] * 12, (NAMES[3:] + NAMES[:3]) * 2, SALES)
    found = read("|".join(["year,month,sales", *rows])).to_frame()
    assert found.time.tolist() == pd.date_range(first, periods=24, freq="MS").tolist()


def test_groups_above_repeated_headers_join_the_names(read):
    content = ",North,,South,|year,cars,vans,cars,vans|2001,1,2,7,4|2002,2,5,9,5|2003,4,6,12,9"
    assert list(read(content, kind="new").names) == [
        "North / cars",
        "North / vans",
        "South / cars",
        "South / vans",
    ]


def test_measures_under_periods_and_sections_among_rows_name_series(read):
    measures = "shop,2001,,2002,,2003,|,cars,vans,cars,vans,cars,vans|A,1,20,2,30,4,50"
    assert read(measures, kind="new").values[:, 0].tolist() == [[1, 2, 4], [20, 30, 50]]
    sections = ",2001,2002,2003|North|cars,1,2,4|vans,3,7,9|South|cars,20,30,50|vans,5,6,8"
    assert list(read(sections, kind="new").names) == [
        "North / cars",
        "North / vans",
        "South / cars",
        "South / vans",
    ]


def test_row_numbers_are_not_the_time_while_labels_could_be(read):
    content = ",wave,users|" + "|".join(row(i, f"y2020p{i + 1}", 3 + i * i) for i in range(8))
    with pytest.raises(jd.JaxdiffError, match="--time wave --time-format y%Yp%m"):
        read(content)


def test_a_duration_is_not_the_time(read):
    with pytest.raises(jd.JaxdiffError):
        read("status,Views,Watch time (hours)|all,10103,194.67|some,9033,172.31|few,1069,22.34", kind="new")


def test_a_name_with_a_stray_character_is_doubted():
    table = pd.DataFrame(
        {"country": ["Kenya"] * 6 + ["Ghana"] * 6, "year": [*range(2001, 2007)] * 2, "users": range(12)}
    )
    for slip in ("Kenya.", "Kenyya", "Kenia"):
        with pytest.warns(jd.JaxdiffWarning, match=f"'Kenya' and '{slip}' differ by one character"):
            jd.read(table.assign(country=table.country.mask(table.index == 3, slip)))
    versions = table.assign(country=["Windows 7"] * 3 + ["Windows 8"] * 3 + ["Ghana"] * 6)
    assert not jd.read(versions).doubts
