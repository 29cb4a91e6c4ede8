import json
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest

import jaxdiff as jd
from tests.data.spreadsheets import cell_xml, row_xml, write_ods_xml

TABLE = pd.DataFrame({"year": [2020, 2021, 2022, 2023], "sales": [4, 9, 20, 17]})
RECORDS = TABLE.to_dict("records")
FORMS = {
    **{orient: TABLE.to_json(orient=orient) for orient in ("records", "columns", "split", "table")},
    "lines": TABLE.to_json(orient="records", lines=True),
    "lists": json.dumps(TABLE.to_dict("list")),
    "rows": json.dumps([list(TABLE), *TABLE.to_numpy().tolist()]),
    "inside an object": json.dumps({"ok": True, "result": {"page": 1, "items": RECORDS}}),
    "after its metadata": json.dumps([{"page": 1}, RECORDS]),
    "nested fields": json.dumps(
        [{"year": each["year"], "shop": {"sales": each["sales"]}} for each in RECORDS]
    ),
    "by period": json.dumps(dict(zip(TABLE.year.tolist(), TABLE.sales.tolist()))),
}


@pytest.mark.parametrize("form", FORMS)
def test_json(read, form):
    found = read(FORMS[form].encode(), kind="new").to_frame()
    assert found[["time", "value"]].to_numpy().tolist() == TABLE.to_numpy().tolist()


def test_two_arrays_are_sheets(read):
    content = json.dumps({"north": RECORDS, "south": RECORDS[1:]})
    with pytest.raises(jd.JaxdiffError, match="--sheet north or --sheet south"):
        read(content)
    assert read(content, sheet="south").lengths == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [('{"a": 1}', "holds no table"), ('[{"year": 2020}, {"ye', "not valid JSON at line 1")],
)
def test_json_that_is_no_table(read, content, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        read(content)


def test_ods_repeats_dates_and_comments(tmp_path):
    comment = "<office:annotation><text:p>ask me</text:p></office:annotation>"
    header = [
        cell_xml("", repeats=2),
        cell_xml("month").replace("<text:p>", comment + "<text:p>"),
        cell_xml("sales"),
    ]
    rows = [row_xml([cell_xml("", repeats=16000)], 3), row_xml(header)]
    for month in (1, 2, 3):
        date = f'<table:table-cell office:value-type="date" office:date-value="2020-0{month}-01"/>'
        rows.append(row_xml([cell_xml("", repeats=2), date, cell_xml(5.5 * month)]))
    write_ods_xml(tmp_path / "a.ods", "".join(rows) + row_xml([cell_xml("", repeats=16000)], 1_048_000))
    data = jd.read(tmp_path / "a.ods", cells="C4:D7")
    assert (data.recipe["time"], data.unit, data.values.ravel().tolist()) == (
        "month",
        "month",
        [5.5, 11, 16.5],
    )


def test_an_ods_formula_with_no_value_is_refused(tmp_path):
    rows = [row_xml([cell_xml(2020 + i), '<table:table-cell table:formula="of:=2*3"/>']) for i in range(4)]
    write_ods_xml(tmp_path / "a.ods", "".join(rows))
    with pytest.raises(jd.JaxdiffError, match="formula '=2\\*3'"):
        jd.read(tmp_path / "a.ods", kind="new")


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_percent_formats_are_capped_as_percent_signs_are(tmp_path, suffix):
    shares = dict(enumerate([0.05, 0.1, 0.2, 0.35, 0.55, 0.72, 0.85, 0.95], 2010))
    path = tmp_path / f"shares.{suffix}"
    if suffix == "ods":
        rows = [[cell_xml(year), cell_xml(share, "percentage")] for year, share in shares.items()]
        write_ods_xml(path, "".join(map(row_xml, [map(cell_xml, ["year", "adoption"]), *rows])))
    else:
        book = openpyxl.Workbook()
        for row in [("year", "adoption"), *shares.items()]:
            book.active.append(row)
            book.active.cell(book.active.max_row, 2).number_format = "0%"
        book.save(path)
    data = jd.read(path, kind="active")
    assert data.values[0, 0, -1] == 95
    assert jd.forecast(data, 5).to_frame().hi_95.max() <= 100


OVERSIZE = {
    "deep.json": lambda path: path.write_text("[" * 1_000_000 + "]" * 1_000_000),
    "deep_record.json": lambda path: path.write_text(
        json.dumps([json.loads('{"a":' * 200 + "1" + "}" * 200)] * 3)
    ),
    "many.json": lambda path: path.write_text("[" + "[]," * 30_000_000 + "[]]"),
    "sparse.json": lambda path: path.write_text(json.dumps([{f"k{i}": i} for i in range(100_000)])),
    "rows.ods": lambda path: write_ods_xml(path, row_xml([cell_xml(1.0)], 10**12)),
    "columns.ods": lambda path: write_ods_xml(path, row_xml([cell_xml(1.0, repeats=10**12)])),
    "cells.ods": lambda path: write_ods_xml(path, row_xml([cell_xml(1.0, repeats=16_000)], 1_000_000)),
    "deep.ods": lambda path: write_ods_xml(path, "<a>" * 10**6 + "</a>" * 10**6),
    "entities.ods": lambda path: write_ods_xml(path, "&a;", '<!DOCTYPE x [<!ENTITY a "aaaa">]>'),
}
_READ_UNDER_A_CAP = """
import resource, sys, jaxdiff as jd
jd.read
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 500_000_000,) * 2)
for path in sys.argv[1:]:
    try:
        jd.read(path)
    except jd.JaxdiffError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is set as Linux does it")
def test_deep_and_oversize_files_are_refused_within_500_megabytes(tmp_path):
    for name, write in OVERSIZE.items():
        write(tmp_path / name)
    command = [sys.executable, "-c", _READ_UNDER_A_CAP, *(tmp_path / name for name in OVERSIZE)]
    messages = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert ["limit of" in each or "entities" in each for each in messages] == [True] * len(OVERSIZE)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ('<table:covered-table-cell office:value-type="float" office:value="7"/>', None),
        ('<table:table-cell office:value-type="float" office:value="0"><text:p>#N/A</text:p>{end}', None),
        (
            '<table:table-cell office:value-type="string" office:string-value="7"><text:p>vii</text:p>{end}',
            7,
        ),
        (
            "<table:table-cell><frame><text-box><text:p>8</text:p></text-box></frame><text:p>7</text:p>{end}",
            7,
        ),
    ],
)
def test_an_ods_cell_is_read_as_the_specification_says(tmp_path, cell, expected):
    rows = [[cell_xml("year"), cell_xml("sales")], *([cell_xml(2010 + i), cell_xml(i + 1)] for i in range(6))]
    rows[3][1] = cell.format(end="</table:table-cell>")
    write_ods_xml(tmp_path / "a.ods", "".join(map(row_xml, rows)))
    assert jd.read(tmp_path / "a.ods").to_frame().set_index("time").value.get(2012) == expected


@pytest.mark.parametrize("zone", ["Z", "+02:00", "T00:00:00-05:00"])
def test_an_ods_date_with_a_zone_keeps_its_day(tmp_path, zone):
    dates = (
        f'<table:table-cell office:value-type="date" office:date-value="2020-01-0{day}{zone}"/>'
        for day in "1234"
    )
    rows = [[cell_xml("date"), cell_xml("sales")], *([date, cell_xml(5)] for date in dates)]
    write_ods_xml(tmp_path / "a.ods", "".join(map(row_xml, rows)))
    assert jd.read(tmp_path / "a.ods").to_frame().time.tolist() == list(pd.date_range("2020", periods=4))


def test_a_file_of_too_many_columns_is_refused(tmp_path):
    (tmp_path / "wide.csv").write_text("c," * 300_000 + "\n" + "1," * 300_000)
    with pytest.raises(jd.JaxdiffError, match="columns is over the limit"):
        jd.read(tmp_path / "wide.csv")
