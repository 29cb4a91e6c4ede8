"""The app's four questions and the monthly update, by clicks alone."""

import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.app.question import Judgement, form_of
from jaxdiff.app.typed import future_in, number_in
from jaxdiff.datasets.catalogue import file_of
from jaxdiff.results import archive
from tests.app.pages import (
    assert_the_code_gives_the_pages_numbers,
    bring,
    download,
    output_of,
    press,
    settle,
    shown_code,
    shown_numbers,
)
from tests.forecasting.test_updates import FIXTURES, one, sales, with_last

pytestmark = [pytest.mark.xdist_group("app"), pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")]
QUESTIONS = ["How will it grow?", "Subscriptions and revenue", "A launch", "Price and advertising"]
DRAGGED_FILE = """text => {
  const dragged = new DataTransfer();
  dragged.items.add(new File([text], "september.csv"));
  return dragged;
}"""
MARKUP = "=<img src=x onerror=alert(1)>"


def example(page, question):
    press(page, f"See an example: {question}")
    page.locator("#code pre").first.wait_for()
    settle(page)


def type_in(page, label, text):
    page.get_by_label(label).first.fill(text)
    settle(page)


def card(page, heading):
    return (
        page.locator("#answer .highlights div", has_text=heading)
        .locator("dd")
        .evaluate("dd => dd.firstChild.data")
    )


def reloaded(page):
    """Everything on the page is the same afterwards."""

    def everything():
        values = "all => all.map(each => each.type === 'checkbox' ? each.checked : each.value)"
        return (
            page.inner_text("#step-answer"),
            shown_code(page),
            page.eval_on_selector_all("form input:not(#check *)", values),
        )

    before = everything()
    page.reload()
    page.locator("#panel .track").wait_for()
    settle(page)
    assert everything() == before


def written(table, path):
    table.to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("20,000", 20_000),
        ("20 000", 20_000),
        ("1.1M", 1_100_000),
        ("$20", 20),
        ("1,5", 1.5),
        ("1.234,5", 1234.5),
        ("0,125", 0.125),
        ("-3k", -3000),
        ("", None),
    ],
)
def test_numbers_as_people_type_them(text, value):
    assert number_in(text, "cap") == value


def test_a_comma_is_not_guessed_at():
    with pytest.raises(jd.JaxdiffError, match="must be a number"):
        number_in("1,2,3", "cap")
    futures = ["20,000", "1,000; 2,000", "8,9,10", "100,200,300", "-10%/year"]
    assert [future_in(text, 3) for text in futures] == [
        "20000",
        "1000,2000",
        "8,9,10",
        "100,200,300",
        "-10%/year",
    ]


@pytest.mark.slow
def test_growth_with_knowledge_of_one_series_survives_a_reload(open_page, tmp_path):
    page = open_page()
    bring(page, written(sales(20), tmp_path / "sales.csv"))
    page.locator("#find").fill("NOR")
    page.keyboard.press("Enter")
    page.locator(".subject", has_text="north").wait_for()
    type_in(page, "Cap", "260")  # which the other regions have passed
    type_in(page, "Likely size, from", "20M")
    type_in(page, "Likely size, to", "30M")
    type_in(page, "How many months ahead", "4")
    type_in(page, "Target", "1,000")
    page.get_by_text("Adjust the forecast").click()
    type_in(page, "Change", "-10%")
    press(page, "Add the adjustment")
    page.get_by_text("Adjust the forecast").click()
    assert "disagrees with the data" in page.inner_text("#answer")
    table = assert_the_code_gives_the_pages_numbers(page, tmp_path, "north")
    assert list(table.groupby("series").apply(lambda own: (own.forecast < own.unadjusted).all())) == [
        True,
        False,
        False,
    ]
    reloaded(page)

    type_in(page, "Title of the report", "Plan for 2023")
    report = download(page, "Download the report", tmp_path).read_text()
    assert "<h1>Plan for 2023</h1>" in report
    assert report.split("<h2>")[1].startswith("north</h2>")
    page.get_by_role("link", name="south").click()
    page.locator(".subject", has_text="south").wait_for()
    settle(page)
    assert page.get_by_label("Cap").input_value() == ""
    assert page.locator("#answer .warning").count() == 0


def test_a_cap_for_every_series_shows_in_each_and_outlasts_a_damaged_file(open_page, tmp_path):
    page = open_page()
    bring(page, written(sales(20), tmp_path / "sales.csv"))
    type_in(page, "Cap", "900")
    page.get_by_label("Set these for every series").check()
    page.locator("#code", has_text="--cap 900").wait_for()
    page.get_by_label("Set these for every series").uncheck()
    settle(page)
    assert page.get_by_label("Cap").get_attribute("placeholder") == "900, as for all"
    code = shown_code(page)
    (tmp_path / "cut.jaxdiff").write_bytes(b"PK")
    bring(page, tmp_path / "cut.jaxdiff")
    press(page, "Back to the earlier work")
    page.locator("#code pre").first.wait_for()
    assert shown_code(page) == code


@pytest.mark.slow
def test_a_cap_outlasts_a_tick_that_is_undone_and_an_export_dropped_after_saving(open_page, tmp_path):
    page = open_page()
    bring(page, written(sales(20), tmp_path / "august.csv"))
    type_in(page, "Cap", "900")
    page.get_by_role("link", name="west").click()
    page.locator(".subject", has_text="west").wait_for()
    type_in(page, "Cap", "800")
    page.get_by_label("Set these for every series").check()
    page.locator("#code", has_text="--cap 800").wait_for()
    page.get_by_label("Set these for every series").uncheck()
    page.locator("#code", has_text="north=900").wait_for()
    download(page, "Save this work", tmp_path)
    dropped = page.evaluate_handle(DRAGGED_FILE, sales(21).to_csv(index=False))
    page.dispatch_event("#answer", "drop", {"dataTransfer": dropped})
    page.locator("#answer h3", has_text="What changed").wait_for()
    assert "900 for north" in page.inner_text("#answer")


def test_the_controls_hold_the_cap_of_a_series_that_may_return():
    saved = jd.forecast(sales(20), 6, cap={"west": 9000}).update(sales(21, ["north", "south"]))
    assert form_of(saved)["own"] == {"west": {"cap": 9000}}


@pytest.mark.parametrize(("typed", "change"), [("10,5%", "+10.5%"), ("−5 %", "-5%"), ("1,000", "+1000")])
def test_adjustments_as_people_type_them(typed, change):
    assert Judgement.from_form({"change": typed}).change == change


@pytest.mark.slow
def test_a_plan_does_not_depend_on_the_name_of_the_price(client):
    def plan(name):
        content = file_of("simulated_sales").read_bytes().replace(b"price", name.encode())
        choices = {"value": "sales", "covariates": [name, "advertising"]}
        form = {f"decide:{name}": "on", "unit_cost": "4"}
        reply = client.view("plan", client.upload("sales.csv", content), choices=choices, plan=form)
        return re.search(r"The plan should earn [^<]*", reply["parts"]["plan"])[0]

    assert plan("avg_price_usd") == plan("price")


@pytest.mark.slow
def test_subscriptions_and_revenue(open_page, tmp_path):
    page = open_page()
    example(page, QUESTIONS[1])
    type_in(page, "Margin", "70%")
    assert "Revenue in Dec 2025" in page.inner_text("#answer .highlights")
    models = page.locator("#fit-form [name=model] option:not([hidden])").evaluate_all(
        "all => all.map(each => each.value)"
    )
    assert models == ["retention", "retention-ageing"]
    assert not page.get_by_label("Cap").is_visible()
    assert_the_code_gives_the_pages_numbers(page, tmp_path)
    reloaded(page)


def test_a_launch_with_no_data_is_saved_and_meets_its_first_sales(open_page, tmp_path):
    page = open_page()
    page.get_by_label("Choose a file: A launch").set_input_files(written(sales(30), tmp_path / "earlier.csv"))
    page.locator("#code pre").first.wait_for()
    for label, text in {
        "First sales in": "2021-01",
        "Likely size, from": "6k",
        "Likely size, to": "12,000",
        "Margin": "3",
        "Cost of a unit left": "1",
    }.items():
        type_in(page, label, text)
    table = assert_the_code_gives_the_pages_numbers(page, tmp_path)
    assert table.time[0] == pd.Timestamp("2021-01")
    assert float(card(page, "How much to build").replace(",", "")) > table.forecast.sum()
    reloaded(page)
    page.locator("#export").set_input_files(written(one(2), tmp_path / "first.csv"))
    page.get_by_text("2 earlier forecasts can now be checked").wait_for()


@pytest.mark.slow
@pytest.mark.optimised
def test_what_ifs_stand_beside_the_baseline_and_give_a_plan(open_page, tmp_path):
    page = open_page()
    example(page, QUESTIONS[3])
    type_in(page, "What if “price” is", "7")
    press(page, "Keep this what-if")
    type_in(page, "What if “advertising” is", "10")
    data = jd.datasets.load("simulated_sales")
    totals = [
        jd.forecast(data, covariates=each).to_frame().forecast.sum()
        for each in (None, {"price": 7}, {"advertising": 10})
    ]
    rows = page.locator("#what-ifs table").first.locator("tbody tr")
    assert rows.locator("td:first-child").all_text_contents() == ["baseline", "price 7", "advertising 10"]
    differences = rows.locator("td:nth-child(3)").all_text_contents()[1:]
    np.testing.assert_allclose(list(map(float, differences)), np.array(totals[1:]) - totals[0], rtol=1e-3)
    assert_the_code_gives_the_pages_numbers(page, tmp_path)

    type_in(page, "Budget for spending", "20")
    page.locator("#plan-form [name=unit_cost]").fill("4")
    press(page, "Find the best plan")
    command = page.text_content("#plan pre")
    assert "--decide price=7.0.." in command
    shown = page.locator("#plan tbody td:nth-child(2)").all_text_contents()
    np.testing.assert_allclose(list(map(float, shown)), output_of(command, tmp_path).price, rtol=1e-3)
    reloaded(page)
    assert page.text_content("#plan pre") == command


def test_work_is_saved_opened_and_updated_and_its_text_stays_text(open_page, tmp_path):
    names = ["north", MARKUP]
    page = open_page()
    bring(page, written(sales(20, names), tmp_path / "august.csv"))
    page.get_by_role("link", name=MARKUP).click()
    page.locator(".subject", has_text=MARKUP).wait_for()
    page.get_by_text("Adjust the forecast").click()
    for label, text in {
        "Cap": "2,000",
        "How many": "4",
        "Title of": MARKUP,
        "Change": "+5%",
        "Ending in": "2022-12",
        "Reason": MARKUP,
    }.items():
        type_in(page, label, text)
    press(page, "Add the adjustment")
    numbers = shown_numbers(page)
    saved = download(page, "Save this work", tmp_path)

    page = open_page()
    bring(page, saved)
    assert shown_numbers(page) == numbers
    assert [page.get_by_label(label).first.input_value() for label in ("Cap", "Title of")] == ["2000", MARKUP]
    grown = written(with_last(sales(21, names), 0.3), tmp_path / "september.csv")
    dropped = page.evaluate_handle(DRAGGED_FILE, grown.read_text())
    page.dispatch_event("#answer", "drop", {"dataTransfer": dropped})
    page.get_by_text("further from the forecast than chance explains").wait_for()
    settle(page)
    assert page.locator("#answer h3").first.text_content() == "What changed"
    type_in(page, "Cap", "1,500")
    assert_the_code_gives_the_pages_numbers(page, tmp_path, MARKUP)
    reloaded(page)
    assert page.locator("main img").count() == 0
    assert "<img" not in download(page, "Download the report", tmp_path).read_text()
    book = openpyxl.load_workbook(download(page, "Download the Excel workbook", tmp_path))
    assert book["Summary"]["A1"].value == MARKUP
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    assert len(jd.load(download(page, "Save this work", tmp_path)).track_record) == 2

    page.locator("#export").set_input_files(
        written(sales(22, names).eval("sales = 1000 * sales"), tmp_path / "units.csv")
    )
    page.get_by_text("The unit seems to have changed").wait_for()
    assert "before-units.jaxdiff" in page.text_content("#check .lead")
    press(page, "Undo the update")
    page.get_by_text("2 earlier forecasts can now be checked").wait_for()


def test_a_damaged_or_oversize_saved_file_is_refused(client):
    def refusal(content):
        reply = client.view("check", client.upload("work.jaxdiff", content))
        assert reply["facts"] is None
        return reply["parts"]["check"]

    assert "is damaged" in refusal((FIXTURES / "format5_panel.jaxdiff").read_bytes()[:-200])
    assert "holds a fit" in refusal((FIXTURES / "format1_price.jaxdiff").read_bytes())
    large = io.BytesIO()
    with zipfile.ZipFile(large, "w") as packed:
        packed.writestr("forecast.json", "{}")
        packed.filelist[0].file_size = archive.FORECAST.most_bytes + 1
    assert "over the limit" in refusal(large.getvalue())


@pytest.mark.slow
@pytest.mark.parametrize("question", QUESTIONS)
def test_the_answer_comes_first_and_axe_finds_nothing_serious(open_page, question):
    from axe_playwright_python.sync_playwright import Axe

    def serious():
        found = Axe().run(page).response["violations"]
        return [
            (each["id"], each["nodes"][0]["html"])
            for each in found
            if each["impact"] in ("serious", "critical")
        ]

    def bottom(selector):
        box = page.locator(selector).first.bounding_box()
        return box["y"] + box["height"]

    page = open_page(1366, 768)
    assert serious() == []
    example(page, question)
    assert page.evaluate("scrollY") == 0
    assert max(bottom("#answer svg"), bottom("#answer .answer")) <= 768
    page.locator("#reading > summary").click()
    assert serious() == []
    page.locator("#reading > summary").click()
    page.set_viewport_size({"width": 375, "height": 667})
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    first_setting = page.locator("main :is(input, select):visible").first.bounding_box()["y"]
    assert bottom("#answer .answer") <= first_setting


def test_every_main_control_is_a_few_keys_away(open_page, tmp_path):
    page = open_page()
    bring(page, written(sales(8, [f"shop {place}" for place in range(60)]), tmp_path / "shops.csv"))

    def tabs_to(selector):
        for count in range(1, 60):
            page.keyboard.press("Tab")
            if page.evaluate("selector => document.activeElement.matches(selector)", selector):
                return count
        return np.inf

    assert tabs_to("[data-download=report]") == 2
    assert tabs_to("[href='#find']") == 2
    page.keyboard.press("Enter")
    page.keyboard.type("shop 5")
    page.keyboard.press("Enter")
    settle(page)
    assert page.text_content(".subject") == "shop 5"
    page.fill("#find", "")
    assert tabs_to("[data-download=workbook]") < 20
