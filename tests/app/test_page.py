"""The app in a real browser."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxdiff as jd
from benchmarks.drivers import simulated
from benchmarks.marketing import Market
from tests.app.pages import (
    as_shown,
    ask,
    assert_the_code_gives_the_pages_numbers,
    bring,
    correct,
    download,
    output_of,
    press,
    settle,
    shown_code,
    shown_numbers,
    unfold,
)
from tests.forecasting.test_drivers import shop
from tests.helpers import INPUTS, noisy_totals, panel

pytestmark = [pytest.mark.xdist_group("app"), pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")]
HOSTILE = [
    "<script>document.title='run'</script>",
    '"><img src=x onerror=alert(1)>',
    "=1+1",
    "{{ 7*7 }} $(x)",
]


@pytest.fixture
def users(tmp_path):
    path = tmp_path / "our users.csv"
    panel(dict(zip(HOSTILE, noisy_totals(4))), times=np.arange(2001, 2021)).to_frame().to_csv(
        path, index=False
    )
    return path


def test_from_a_file_to_a_report_with_names_that_stay_text(open_page, users, tmp_path):
    page = open_page()
    bring(page, users)
    unfold(page)
    page.get_by_label("A running total").check()
    settle(page)
    page.get_by_label("Set these for every series").check()
    ask(page, horizon=7, cap=400, target=80)
    assert page.locator("#overview a").all_text_contents() == HOSTILE
    page.fill("#find", "1+")
    page.locator("#overview a:visible").click()
    page.locator(".subject", has_text="=1+1").wait_for()
    assert "target 80" in page.inner_html("#answer svg")
    table = assert_the_code_gives_the_pages_numbers(page, tmp_path, "=1+1")
    assert len(table) == 28
    assert page.title() == "jaxdiff"
    assert page.locator("main :is(img, script)").count() == 0

    sentence = page.locator("#answer .answer").first.text_content()
    book = openpyxl.load_workbook(download(page, "Download the Excel workbook", tmp_path))
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    rows = list(book["Forecast"].values)
    pd.testing.assert_frame_equal(pd.DataFrame(rows[1:], columns=rows[0]), table, check_dtype=False)
    recipe = json.loads(download(page, "Download the recipe", tmp_path).read_text())
    assert jd.read(users, **recipe).kind == "cumulative"
    assert sentence in download(page, "Download the report", tmp_path).read_text()

    page.get_by_label("Show the total").check()
    page.locator(".subject", has_text="All series together").wait_for()
    assert_the_code_gives_the_pages_numbers(page, tmp_path)


def test_a_misread_file_is_mended_by_clicks_alone(open_page, tmp_path):
    path = tmp_path / "mixed.csv"
    rows = [
        f"{2010 + i},{plan},{(i + 2) ** 2 * scale},{i % 3}"
        for plan, scale in (("A", 1), ("B", 5))
        for i in range(9)
    ]
    path.write_text("\n".join(["Year,Plan,Seats,Sales staff", *rows, "2019,B,0,0"]))
    page = open_page()
    bring(page, path)
    correct(page, 2, 2, "Holds the values to forecast")
    correct(page, 12, 1, "Keep only rows like this")
    page.get_by_label("Users or customers").check()
    settle(page)
    correct(page, 19, 0, "Stop at this time")
    assert "1 series, 9 values (active), 2010 to 2018" in page.text_content("#check .lead")
    assert page.locator("#grid .unread").count() == 9
    assert page.locator("#grid .body .value").all_text_contents()[:2] == ["20", "45"]
    expected = jd.forecast(jd.read(pd.Series(5 * np.arange(2, 11) ** 2, range(2010, 2019)), kind="active"))
    assert shown_numbers(page) == as_shown(expected.to_frame())
    assert_the_code_gives_the_pages_numbers(page, tmp_path)

    press(page, "Undo: Keep rows where Plan is B")
    page.reload()
    assert "2 series, 18 values" in page.text_content("#check .lead")


def test_pasted_cells_by_keyboard_on_a_narrow_screen(open_page, tmp_path):
    page = open_page(375)
    page.get_by_label("paste cells").fill(
        "year\tsales\tusers\n2019\t3\t3\n2020\t9\t11\n2021\t7\t16\n2022\t8\t22"
    )
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    page.locator("#grid [tabindex='0']").focus()
    for key in ("ArrowRight", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    page.locator("#menu").get_by_role("button", name="Holds the values to forecast").press("Enter")
    page.locator("#code", has_text="--value users").wait_for()
    settle(page)
    assert page.evaluate("document.activeElement.dataset.column") == "2"
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    unlabelled = "all => all.filter(each => !each.labels.length && !each.ariaLabel).length"
    assert page.eval_on_selector_all("input, select, textarea", unlabelled) == 0
    download(page, "Download what the lines below read", tmp_path)
    assert_the_code_gives_the_pages_numbers(page, tmp_path)


def test_a_model_and_a_backtest(open_page, tmp_path):
    page = open_page()
    page.get_by_label("try an example").select_option("televisions")
    page.locator("#answer svg").wait_for()
    press(page, "Fit the model")
    assert page.locator("#fit tbody td").all_text_contents()[:2] == ["m", "99.98M"]
    press(page, "Use this model for the answer")
    assert "--model bass" in shown_code(page)[0]
    assert_the_code_gives_the_pages_numbers(page, tmp_path)

    press(page, "Run the backtest")
    scores = output_of(page.text_content("#compare pre"), tmp_path)
    shown = page.locator("#compare tbody td:nth-child(2)").all_text_contents()
    assert list(map(float, shown)) == scores.mdape.round(1).tolist()


def test_tabs_are_apart_and_a_failure_ends_nothing(open_page, users, tmp_path):
    first = open_page()
    second = open_page()
    bring(first, users)
    before = shown_numbers(first)
    (tmp_path / "broken.xlsx").write_bytes(b"PK\x03\x04 not a workbook")
    bring(second, tmp_path / "broken.xlsx")
    assert "damaged" in second.text_content("#check .error")
    second.get_by_label("try an example").select_option("facebook")
    second.fill("[name=cap]", "5")
    assert "above its cap" in second.text_content("#answer-error:visible")
    assert shown_numbers(second) == shown_code(second) == []
    ask(first, horizon=6)
    assert shown_numbers(first)[:5] == before


def test_a_file_that_made_room_for_others_is_sent_again(open_page, client, users):
    page = open_page()
    bring(page, users)
    for _ in range(20):
        client.upload("other.csv", b"1")
    ask(page, horizon=2)
    assert len(shown_numbers(page)) == 2


def test_long_work_shows_progress_and_is_cancelled(open_page, endless_work):
    page = open_page()
    page.get_by_label("try an example").select_option("televisions")
    page.get_by_role("button", name="Run the backtest").click()
    page.locator("#compare-status", has_text="Counting").get_by_role("button", name="Cancel").click()
    assert endless_work.wait(60)
    assert page.text_content("#compare-error") == "Cancelled."


def test_subscriptions_are_recognised_and_shown_by_cohort(open_page):
    page = open_page()
    bring(page, INPUTS / "start_and_end_dates.csv")
    assert "12 cohorts of 90 customers" in page.text_content("#check .lead")
    ask(page, signups=20, target=300)
    assert page.locator("#answer .area").count() == 7
    assert "must join each month" in page.text_content("#answer")
    assert_the_code_gives_the_pages_numbers(page, INPUTS)
    press(page, "Fit the model")
    assert page.text_content("#fit tbody td") == "alpha"


@pytest.mark.slow
@pytest.mark.optimised
def test_what_if_a_driver_changes(open_page, tmp_path):
    data, past = simulated(Market(b_p_ads=0.0), 1, 20)
    table = data.to_frame()[["time", "value"]].assign(price=past["price"][0])
    table.rename(columns={"value": "sales"}).to_csv(tmp_path / "sales.csv", index=False)
    page = open_page()
    bring(page, tmp_path / "sales.csv")
    correct(page, 2, 2, "Is a driver, such as a price or an event")
    page.get_by_label("“price” counts").select_option("log")
    press(page, "Fit the model")
    press(page, "Use this model for the answer")
    held = assert_the_code_gives_the_pages_numbers(page, tmp_path)
    page.get_by_label("What if “price” is").fill("-30%/step")
    page.locator("#code", has_text="price=-30%/step").wait_for()
    settle(page)
    cut = assert_the_code_gives_the_pages_numbers(page, tmp_path)
    assert cut.forecast[0] / held.forecast[0] == pytest.approx(0.7**-1.5, rel=0.1)


def test_a_belief_and_an_event_in_the_automatic_forecast(open_page, tmp_path):
    shop()[1][:40].drop(columns="shop").to_csv(tmp_path / "sales.csv", index=False)
    page = open_page()
    bring(page, tmp_path / "sales.csv")
    correct(page, 2, 2, "Is a driver, such as a price or an event")
    page.get_by_label("Likely size, from").fill("15000")
    page.get_by_label("Likely size, to").fill("25000")
    page.get_by_label("What if “promotion” is").fill("1")
    page.locator("#code", has_text="--ceiling 15000..25000 --future promotion=1").wait_for()
    settle(page)
    assert_the_code_gives_the_pages_numbers(page, tmp_path)
    assert "When it is on, promotion raises" in page.locator("#answer").inner_text()
