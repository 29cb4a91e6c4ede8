"""Archives, workbooks, several tables in a file, and other libraries' tables."""

import bz2
import datetime as dt
import decimal
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdiff as jd
from jaxdiff import limits
from tests.helpers import INPUTS

TEXT = b"year,users\n2001,1\n2002,3\n2003,7\n"
VISITS = [41, 66, 90, 118, 150, 171, 205, 222, 260, 281, 300, 322, 335, 351]


def zipped(content, **others):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in ({"data.csv": content} | others).items():
            archive.writestr(name, each)
    return packed.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped]


def workbook(rows, number_format="General"):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = number_format
    book.save(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_files_within_the_limit(read, monkeypatch, pack):
    assert jd.read(INPUTS / "zipped.csv.zip", kind="new").values.ravel()[[0, -1]].tolist() == [12, 260]
    assert read(pack(TEXT)).values.ravel().tolist() == [1, 3, 7]
    with pytest.raises(jd.JaxdiffError, match="damaged"):
        read(pack(TEXT)[:-9])
    monkeypatch.setattr(limits, "FILE_BYTES", 100_000)
    with pytest.raises(jd.JaxdiffError, match="unpacked bytes is over the limit"):
        read(pack(TEXT + b"\n" * 1_000_000))


def test_an_archive_of_several_files(read):
    assert len(read(zipped(TEXT, README="Our users", Metadata_x="a,b"))) == 1
    both = zipped(TEXT, other=workbook([("year", "users"), (2001, 2), (2002, 4), (2003, 9)]))
    with pytest.raises(jd.JaxdiffError, match="--sheet data.csv or --sheet other/Sheet"):
        read(both)
    assert read(both, sheet="other/Sheet").values.ravel().tolist() == [2, 4, 9]


@pytest.mark.parametrize(
    ("form", "first"), [("#,##0_)_%;(#,##0)_%", 1), ("0*%", 1), ('0"%"', 1), ("0.0%_)", 100)]
)
def test_only_a_real_percent_format_scales(read, form, first):
    assert read(workbook([("year", "users"), (2001, 1), (2002, 3), (2003, 7)], form)).values[0, 0, 0] == first


@pytest.mark.parametrize("first", [0, 7])
def test_formulas_with_no_stored_value_are_refused(read, first):
    rows = [(2000 + i, f"=5*{i + 1}" if i >= first else 5 * (i + 1)) for i in range(10)]
    with pytest.raises(jd.JaxdiffError, match=f"Row {first + 2} .* formula .* save it"):
        read(workbook([("year", "users"), *rows]))


def test_formulas_outside_the_data_do_no_harm(read):
    rows = [
        ("year", "users", "double"),
        *((2001 + i, 3 * i + 2, f"=2*B{i + 2}") for i in range(4)),
        ("Total", "=SUM(B2:B5)"),
    ]
    assert read(workbook(rows)).values.ravel().tolist() == [2, 5, 8, 11]


def test_closing_totals(read):
    assert jd.read(INPUTS / "analytics_total_row.csv").values.ravel().tolist() == VISITS
    assert read("Jahr;Absatz|2001;600|2002;700|2003;900|;2.200").values.ravel().tolist() == [600, 700, 900]
    assert jd.read(pd.DataFrame({"year": [2001, 2002, 2003, "Total"], "sales": [5, 6, 7, 18]})).lengths == 3
    assert list(read("country,2001,2002,2003|A,1,2,4|B,3,4,6|Total,4,6,10", kind="new").names) == ["A", "B"]
    with pytest.raises(jd.JaxdiffError, match="Row 5 has a value but no time"):
        read("year,users|2001,5|2002,6|2003,7|,8")


def test_several_tables_in_one_file(read):
    first, second = (jd.read(INPUTS / "analytics_stacked.csv", sheet=sheet) for sheet in (None, 2))
    assert first.values.ravel().tolist() == VISITS
    assert first.times[0, -1] == 13
    assert "first of 3 tables" in first.notes[0]
    assert (second.label, second.values[0, 0, 0]) == ("New users", 13)
    titled = "Kenya|year,users|2001,1|2002,3|2003,7|Ghana|year,users|2001,2|2002,5|2003,9"
    assert read(titled, sheet=2).values.ravel().tolist() == [2, 5, 9]
    rows = [
        ("year", "users"),
        (2001, 1),
        (2002, 3),
        (2003, 7),
        (),
        ("year", "sales"),
        (2001, 4),
        (2002, 2),
        (2003, 1),
    ]
    assert read(workbook(rows), sheet="Sheet#2").kind == "new"
    assert read("year,users|2001,1|2002,3|2003,7||year,users|2004,8|2005,9").lengths == 5


@pytest.mark.parametrize(("name", "encoding"), [("北京", "gbk"), ("Łódź", "cp1250"), ("Côte", "cp1252")])
def test_a_short_file_in_a_legacy_code_page_warns(read, name, encoding):
    content = f"year,{name}\n2001,1\n2002,3\n".encode(encoding)
    with pytest.warns(jd.JaxdiffWarning, match="may be garbled"):
        read(content, kind="new")
    assert read(content, kind="new", encoding=encoding).names[0] == name


COLUMNS = {
    "date": [dt.date(2020, month, 1) for month in (1, 2, 3)] * 2,
    "country": list("aaabbb"),
    "users": [None, 2, 3, 4, 5, 6],
}
TABLES = {
    "nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "Arrow columns": lambda: pyarrow.table(COLUMNS).to_pandas(types_mapper=pd.ArrowDtype),
    "categories": lambda: pd.DataFrame(COLUMNS).astype("category"),
    "nullable, wide": lambda: (
        pd.DataFrame(COLUMNS).pivot(index="date", columns="country", values="users").convert_dtypes()
    ),
    "decimals": lambda: pyarrow.table(COLUMNS | {"users": [None, *map(decimal.Decimal, range(2, 7))]}),
    "PyArrow": lambda: pyarrow.table(COLUMNS),
    "Polars": lambda: polars.DataFrame(COLUMNS),
    "lazy Polars": lambda: polars.LazyFrame(COLUMNS),
}


@pytest.mark.parametrize("form", TABLES)
def test_any_librarys_table(form):
    expected = jd.read(pd.DataFrame(COLUMNS)).to_frame()
    pd.testing.assert_frame_equal(jd.read(TABLES[form](), kind="active").to_frame(), expected)


MONTHS = pd.date_range("2019-07-01", periods=18, freq="MS")
KNOWN = pd.DataFrame(
    [
        (name, month, size * (i + 1) ** 2 + 0.5)
        for name, size in (("Peru", 3), ("Chad", 70))
        for i, month in enumerate(MONTHS)
    ],
    columns=["series", "time", "value"],
)


@given(
    layout=st.sampled_from(["long", "down", "across", "year and month", "many measures"]),
    date=st.sampled_from(["%Y-%m", "%Y-%m-%d", "%b %Y", "%m/%Y", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d"]),
    marks=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    pack=st.sampled_from([bytes, *PACKERS]),
    extras=st.sets(st.sampled_from(["title", "id", "constant", "reversed", "second table", "footnote"])),
)
def test_one_table_in_many_forms_reads_back_equal_or_is_refused(
    tmp_path_factory, layout, date, marks, encoding, pack, extras
):
    frame = KNOWN.set_axis(["country", "date", "users"], axis=1)
    options = {}
    if layout == "year and month":
        frame = frame.assign(Jahr=frame.date.dt.year, Monat=frame.date.dt.month).drop(columns="date")
    elif layout in ("down", "across"):
        frame = frame.pivot(index="date", columns="country", values="users").rename(
            index=f"{{:{date}}}".format
        )
        frame = (frame.T if layout == "across" else frame).reset_index()
    else:
        frame["date"] = frame.date.dt.strftime(date)
    if layout == "many measures":
        frame = pd.concat([frame.assign(mode="Cars"), frame.assign(mode="Vans", users=1.5)])
        options = {"where": {"mode": "Cars"}}
    for extra, column in (("id", np.arange(len(frame)) + 501), ("constant", 7)):
        if extra in extras:
            frame.insert(0, extra, column)
    text = frame[:: -1 if "reversed" in extras else 1].to_csv(index=False, sep=marks[0], decimal=marks[1])
    text = "Our users\n\n" * ("title" in extras) + text + "Source: us\n" * ("footnote" in extras)
    text += "\npage,views\na,1\nb,2\n".replace(",", marks[0]) * ("second table" in extras)
    (path := tmp_path_factory.mktemp("forms") / "file").write_bytes(pack(text.encode(encoding)))
    try:
        found = jd.read(path, kind="active", **options).to_frame()
    except jd.JaxdiffError as error:
        # Bare eight-digit headers cannot be told from values. Every other form must be read.
        assert (layout, date) == ("across", "%Y%m%d")
        assert "--" in str(error)
        return
    assert sorted(found.to_numpy().tolist()) == sorted(KNOWN.to_numpy().tolist())
