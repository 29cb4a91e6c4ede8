import datetime as dt

import openpyxl
import pandas as pd

import jaxdiff as jd
from jaxdiff.cli.main import main
from jaxdiff.report import workbook
from jaxdiff.report.findings import Findings
from tests.helpers import noisy_totals, panel


def test_the_command_writes_numbers_as_numbers_and_dates_as_dates(tmp_path):
    path = tmp_path / "new" / "facebook.xlsx"
    assert main(["forecast", "facebook", "--model", "bass", "--target", "1150", "--workbook", str(path)]) == 0
    sheets = pd.read_excel(path, sheet_name=None)
    assert list(sheets) == ["Summary", "Forecast", "Target", "Outlook", "Parameters", "Data"]
    expected = jd.fit(jd.Bass(), jd.datasets.load("facebook")).forecast(12).to_frame()
    pd.testing.assert_frame_equal(sheets["Forecast"], expected, check_dtype=False)
    assert isinstance(openpyxl.load_workbook(path)["Forecast"]["B2"].value, dt.datetime)


def test_it_never_overwrites_the_input(tmp_path, capsys):
    path = tmp_path / "users.xlsx"
    jd.datasets.load("facebook").to_frame().to_excel(path, index=False)
    assert main(["forecast", str(path), "--kind", "active", "--workbook", str(path)]) == 2
    assert "would overwrite the input" in capsys.readouterr().err


def test_odd_names_stay_text_and_long_tables_go_on_in_further_sheets(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "_ROWS_A_SHEET", 25)
    data = panel(dict(zip(["=A1", "#N/A\x07"], noisy_totals(2))))
    (tmp_path / "book.xlsx").write_bytes(workbook.workbook(Findings(jd.forecast(data)), "=title"))
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    assert [book[name].max_row for name in ("Data", "Data 2")] == [26, 16]
    assert {(cell.value, cell.data_type) for cell in book["Data"]["A"][1:]} == {("=A1", "s"), ("#N/A ", "s")}
