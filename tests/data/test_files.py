"""A file in any of the forms that people save gives what the clean file gives."""

import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff import limits
from tests.helpers import reference

MONTHS = pd.date_range("2019-01-01", periods=14, freq="MS")
VALUES = [
    12.5,
    80.25,
    410.5,
    950.0,
    1234.5,
    2500.75,
    4100.5,
    6000.5,
    7200.25,
    8100.5,
    8800.5,
    9300.5,
    9600.5,
    9800.5,
]
NAMES = ["Côte d'Ivoire", "NA", "Korea, Rep."]


def text(date="%Y-%m-%d", number="{}".format, sep=",", header=("month", "users"), reverse=False):
    rows = [(f"{when:{date}}", number(value)) for when, value in zip(MONTHS, VALUES)][:: -1 if reverse else 1]
    quoted = [
        [f'"{cell}"' if sep in cell else cell for cell in row] for row in [*filter(None, [header]), *rows]
    ]
    return "".join(sep.join(row) + "\n" for row in quoted)


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


SINGLE = {
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text(sep="\t").encode("utf-16"),
    "code page": text(header=("Monat", "Nutzer in Österreich"), number="{} €".format).encode("cp1252"),
    "CRLF": text().replace("\n", "\r\n"),
    "decimal commas": text(number=german, sep=";"),
    "thousands": text(number="{:,}".format),
    "spaces": text(number=lambda value: f"{value:,}".replace(",", "\u202f")),
    "currency": text(number="${:,.2f}".format),
    "full-width digits": text(number=lambda value: "".join(chr(ord(c) + 0xFEE0) for c in str(value))),
    "percent": text(number="{}%".format),
    "suffix": text(number=lambda value: f"{value / 1000}K"),
    "title and footnote": f"Our users\nExported for the board\n\n{text()}\nSource: our own count\n",
    "no header": text(header=None),
    "empty rows": text().replace("\n", "\n,\n\n", 4),
    "upper case": text(date="%b %Y").upper(),
    "newest first": text(reverse=True),
    "missing marks": text() + "2020-03-01,n/a\n2020-04-01,-\n2020-05-01,\n2020-06-01,#N/A\n",
    **{
        f"dates {form}": text(date=form)
        for form in ("%Y-%m", "%m-%Y", "%b %Y", "%B %Y", "%d/%m/%Y", "%m/%d/%Y", "%b-%y")
    },
}


def read_bytes(tmp_path, content, name="file.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return jd.read(tmp_path / name, **options)


@pytest.mark.parametrize("form", SINGLE)
def test_one_series(tmp_path, form):
    frame = read_bytes(tmp_path, SINGLE[form], kind="active").to_frame()
    assert frame.time.tolist() == MONTHS.tolist()
    np.testing.assert_allclose(frame.value, VALUES, rtol=1e-12)


LONG = pd.DataFrame(
    [(name, 2001 + i, value * (k + 1)) for k, name in enumerate(NAMES) for i, value in enumerate(VALUES)],
    columns=["country", "year", "users"],
)
DOWN = LONG.pivot(index="year", columns="country", values="users")[NAMES]
WRITERS = {
    "long.csv": lambda path: LONG.to_csv(path, index=False),
    "legacy.csv": lambda path: LONG.to_csv(path, index=False, sep=";", decimal=",", encoding="cp1252"),
    "down.tsv": lambda path: DOWN.to_csv(path, sep="\t"),
    "across.csv": lambda path: DOWN.T.to_csv(path),
    "long.parquet": LONG.to_parquet,
    "long.xlsx": lambda path: LONG.to_excel(path, index=False, startrow=2, startcol=1),
    "across.xlsx": DOWN.T.to_excel,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_panel(tmp_path, name):
    WRITERS[name](tmp_path / name)
    data = jd.read(tmp_path / name, kind="active")
    assert data.to_frame().to_numpy().tolist() == LONG.to_numpy().tolist()
    assert data.unit == "year"
    assert data.notes


@pytest.mark.parametrize(
    "spelling", ["Côte\xa0d'Ivoire", "Côte d’Ivoire", "CÔTE  D'IVOIRE", "Co\u0302te d'Ivoire"]
)
def test_a_name_spelt_in_two_ways_is_one_series(tmp_path, spelling):
    data = read_bytes(tmp_path, LONG.to_csv(index=False).replace(NAMES[0], spelling, 1))
    assert data.to_frame().to_numpy().tolist() == LONG.to_numpy().tolist()
    assert any(repr(spelling) in note for note in data.notes)


def test_like_names_that_share_a_time_stay_apart():
    assert list(jd.read(LONG.replace({"Korea, Rep.": "Na"})).names) == [NAMES[0], "NA", "Na"]


def test_a_stray_byte_does_not_garble_the_names(tmp_path):
    data = read_bytes(tmp_path, LONG.to_csv(index=False).encode() + b"Source: Soci\xe9t\xe9\n")
    assert list(data.names) == NAMES


def test_sheets_and_excels_own_dates(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes about the data"])
    for factor in (1, 2):
        sheet = book.create_sheet(f"Plan {factor}")
        for row in [
            ("month", "users"),
            *((datetime(*when.timetuple()[:3]), factor * value) for when, value in zip(MONTHS, VALUES)),
        ]:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(jd.JaxdiffError, match="'Plan 1' and 'Plan 2'.*--sheet"):
        jd.read(tmp_path / "book.xlsx")
    frame = jd.read(tmp_path / "book.xlsx", sheet="plan 2").to_frame()
    assert frame.time.tolist() == MONTHS.tolist()
    assert frame.value.tolist() == [2 * value for value in VALUES]


@pytest.mark.parametrize(
    ("content", "flag", "options", "first"),
    [
        (
            "date,users\n01/02/2019,1\n03/04/2019,2\n07/05/2019,4\n",
            "--dates",
            {"dates": "day-first"},
            (pd.Timestamp("2019-02-01"), 1),
        ),
        ("year;users\n2001;1,234\n2002;2,345\n2003;3,456\n", "--decimal", {"decimal": ","}, (2001, 1.234)),
        ("year,x\n2001,5\n2002,9\n2003,7\n", "--kind", {"kind": "new"}, (2001, 5)),
        (
            "country,year,users,revenue\na,1,5,7\na,2,6,8\nb,1,2,3\nb,2,3,4\n",
            "--value",
            {"value": "users"},
            (1, 5),
        ),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(tmp_path, content, flag, options, first):
    with pytest.raises(jd.JaxdiffError, match=flag):
        read_bytes(tmp_path, content)
    assert tuple(read_bytes(tmp_path, content, **options).to_frame().iloc[0, 1:]) == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("year,users\n2001,1\n2002,2\n2002,3\n2003,4\n", "duplicate"),
        ("year,users\n2001,1\n2002,inf\n2003,4\n", "not finite"),
        ("year,users\n2001,1\n2002,two\n2003,4\n2004,5\n", "'two'"),
        (b"PK\x03\x04 not a workbook", "damaged"),
    ],
)
def test_broken_files(tmp_path, content, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        read_bytes(tmp_path, content)


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    LONG.to_excel(tmp_path / "book.xlsx")
    with zipfile.ZipFile(tmp_path / "book.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", " " * 20_000_000)
    monkeypatch.setattr(limits, "FILE_BYTES", 1_000_000)
    with pytest.raises(jd.JaxdiffError, match="over the limit"):
        jd.read(tmp_path / "book.xlsx")


def test_world_bank():
    path = reference("world_bank.csv", "exports")
    raw = pd.read_csv(path, skiprows=4, index_col=0).filter(regex=r"^\d+$").stack().dropna()
    ours = jd.read(path).to_frame()
    assert list(zip(ours.series, ours.time.astype(str))) == raw.index.tolist()
    np.testing.assert_allclose(ours.value, raw, rtol=1e-12)


def test_eurostat():
    path = reference("eurostat.tsv", "exports")
    cells = pd.read_csv(path, sep="\t", index_col=0, dtype=str).stack()
    raw = pd.to_numeric(cells.str.extract(r"([\d.]+)")[0]).dropna()
    ours = jd.read(path, kind="active").to_frame()
    assert ours.value.tolist() == raw.tolist()
    assert ours.time.tolist() == [int(year) for _, year in raw.index]
    assert ours.series.tolist() == [" / ".join(key.split(",")[2:]) for key, _ in raw.index]


def test_google_trends():
    path = reference("google_trends.csv", "exports")
    raw = pd.read_csv(path, skiprows=2, dtype=str)
    ours = jd.read(path, kind="active").to_frame()
    assert ours.value.tolist() == raw.iloc[:, 1].replace("<1", "0.5").astype(float).tolist()
    assert ours.time.dt.strftime("%Y-%m").tolist() == raw.Month.tolist()


def test_statista():
    path = reference("statista.xlsx", "exports")
    raw = pd.read_excel(path, "Data", header=None).iloc[:, 1:3].dropna().astype(float)
    assert jd.read(path).to_frame()[["time", "value"]].to_numpy().tolist() == raw.to_numpy().tolist()
