"""Fuzz our own parsers with atheris: `python -m tests.data.fuzz dates|json|ods -max_total_time=600`.

Whatever the bytes, the outcome must be cells or a `JaxdiffError`. pytest does not run this file.
"""

import io
import sys
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import atheris
import pandas as pd

with atheris.instrument_imports(include=["jaxdiff"]):
    from jaxdiff.data.columns import Notation
    from jaxdiff.data.dates import parse_times
    from jaxdiff.data.journal import Journal
    from jaxdiff.data.sources import opened_content
    from jaxdiff.errors import JaxdiffError

ORDERS = (None, "day-first", "month-first")
SEEDS = {
    "dates": [
        "2019Q3|2019Q4|Q1 '20",
        "Mar 2019|Apr 2019|2019",
        "31/03/2019|01/04/2019",
        "2019-03-01T10:00:00+02:00|2019-03-01 11:00Z",
        "FY16|FY17|2019/20",
        "Week ending 5 Jan 2020|2020-W03|2020 W53",
        "2019年3月|201904|201913",
        "Y1 Q2|1-01|W3|Jan",
        "Mon Jan 06 2020 00:00:00 GMT+0100 (CET)|1577836800|43831",
    ],
    "json": [
        '[{"year": 2020, "sales": 1, "country": {"name": "A"}}, {"year": 2021, "sales": null}]',
        '{"data": [["year", "sales"], [2020, 1.5e3]], "meta": {"n": true}}',
        '{"2020": {"a": 1}, "2021": {"a": 2}}',
        '{"columns": ["year", "sales"], "index": [0], "data": [[2020, 1]]}',
        '{"year": [2020, 2021], "sales": [1, 2]}\n{"year": 3}',
    ],
    "ods": [
        '<row number-rows-repeated="2"><cell value-type="float" value="1" number-columns-repeated="3"/>'
        "</row>",
        '<row><cell value-type="date" date-value="2020-01-01T10:00:00+01:00"/><covered-table-cell/></row>',
        '<row><cell value-type="string" string-value="a"><p>b<s c="3"/>c<tab/></p><annotation/></cell></row>',
        '<row><cell value-type="percentage" value="0.4"/><cell formula="of:=1/0"><p>#DIV/0!</p></cell></row>',
        '<row><cell value-type="boolean" boolean-value="true"/>'
        '<cell value-type="time" time-value="PT1H"/></row>',
    ],
}


def dates(content):
    labels = pd.Series(content.decode(errors="replace").split("|"), name="date", dtype=object)
    parse_times(labels, Notation(dates=ORDERS[len(content) % len(ORDERS)]), Journal())


def json(content):
    opened_content("file.json", content, "utf-8", Journal())


def ods(content):
    rows = content.replace(b"<row", b"<table-row").replace(b"</row", b"</table-row")
    rows = rows.replace(b"<cell", b"<table-cell").replace(b"</cell", b"</table-cell")
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("content.xml", b'<spreadsheet><table name="Data">%b</table></spreadsheet>' % rows)
    opened_content("file.ods", file.getvalue(), None, Journal())


def main(name, *flags):
    def attempt(content):
        with suppress(JaxdiffError):
            {"dates": dates, "json": json, "ods": ods}[name](content)

    corpus = Path(tempfile.mkdtemp())
    for place, seed in enumerate(SEEDS[name]):
        (corpus / str(place)).write_bytes(seed.encode())
    atheris.Setup([name, str(corpus), "-timeout=20", *flags], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
