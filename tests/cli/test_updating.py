"""The monthly routine, from the command."""

import json

import openpyxl
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.cli.main import main
from tests.forecasting.test_updates import one, sales, with_last

pytestmark = pytest.mark.xdist_group("updates")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one(20).to_csv("august.csv", index=False)
    one(21).to_csv("september.csv", index=False)
    with_last(one(21), 0.5).to_csv("fallen.csv", index=False)


def test_an_update_remembers_the_horizon_cap_target_and_order(run):
    flags = "--horizon 4 --cap 900 --target 300 --margin 3 --leftover-cost 1"
    run(f"forecast august.csv {flags} --save plan.jaxdiff")
    printed = run("update plan.jaxdiff september.csv")
    fresh = run(f"forecast september.csv {flags}")
    assert "within the 95% prediction interval" in " ".join(printed.split())
    assert printed.endswith("\n\n".join(fresh.split("\n\n")[2:4]) + "\n")
    assert run("forecast plan.jaxdiff").endswith(fresh)


def test_a_scheduled_job_gets_json_and_a_status(run, capsys, tmp_path):
    run("forecast august.csv --save plan.jaxdiff")
    saved = (tmp_path / "plan.jaxdiff").read_bytes()
    assert not json.loads(run("update plan.jaxdiff august.csv --format json --fail-on-surprise"))["updated"]
    run("update plan.jaxdiff september.csv --save other.jaxdiff --fail-on-surprise")
    assert "above its cap" in run("update plan.jaxdiff september.csv --cap 1", status=2)
    assert "needs a folder" in run("update plan.jaxdiff september.csv --out august.csv", status=2)
    assert (tmp_path / "plan.jaxdiff").read_bytes() == saved
    assert main(["update", "plan.jaxdiff", "fallen.csv", "--format", "json", "--fail-on-surprise"]) == 3
    account = json.loads(capsys.readouterr().out)
    assert account["surprise"]
    assert account["changes"][0]["actual"] == pytest.approx(one(21).sales.iloc[-1] / 2)
    assert "which saving over it would lose" in run("forecast fallen.csv --save plan.jaxdiff", status=2)


def test_an_order_whose_date_has_passed_does_not_block_the_update(run):
    run("forecast august.csv --margin 3 --leftover-cost 1 --order-until 2022-09 --save plan.jaxdiff")
    one(23).to_csv("november.csv", index=False)
    assert "build" not in run("update plan.jaxdiff november.csv --end 2022-10")
    assert len(jd.load("plan.jaxdiff").track_record) == 2


def test_adjustments_are_added_listed_and_cleared(run):
    plain = run("forecast august.csv --save plan.jaxdiff --format csv")
    run("adjust plan.jaxdiff -10% --reason rival")
    assert "Adjusted by -10% from Sep 2022 (rival)." in run("adjust plan.jaxdiff")
    assert list(run("forecast plan.jaxdiff --format csv").forecast) == pytest.approx(
        list(0.9 * plain.forecast)
    )
    run("adjust plan.jaxdiff --clear")
    pd.testing.assert_frame_equal(run("forecast plan.jaxdiff --format csv"), plain)
    assert "takes no --horizon" in run("forecast plan.jaxdiff --horizon 3", status=2)


def test_the_report_of_an_update_opens_with_what_changed_and_keeps_text_as_text(run, tmp_path):
    names = ["<b>north</b>", "=south"]
    jd.forecast(sales(20, names), 6).adjust("+5%", end="2022-12", reason="=<i>fair</i>").save("plan.jaxdiff")
    with_last(sales(21, names), 0.2).to_csv("grown.csv", index=False)
    run("update plan.jaxdiff grown.csv --out report --workbook book.xlsx --plot record.png")
    page = (tmp_path / "report" / "report.html").read_text()
    assert page.split("<h2>")[1].startswith("What changed")
    assert "<b>north" not in page
    assert "<i>fair" not in page
    assert pd.read_csv("report/changes.csv").series[0] == "'=south"
    book = openpyxl.load_workbook("book.xlsx")
    assert [cell.data_type for cell in (book["Changes"]["A2"], book["Adjustments"]["E2"])] == ["s", "s"]
