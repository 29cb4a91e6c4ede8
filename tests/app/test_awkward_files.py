"""Each file that once went wrong reaches the right forecast without leaving the page."""

import pytest

import jaxdiff as jd
from tests.app.pages import as_shown, bring, correct, press, settle, shown_numbers, unfold
from tests.helpers import INPUTS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("app"),
    pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning"),
]
USERS = "Users or customers"
SALES = "Sales or sign-ups"
# What is clicked: a button's text, a kind, a cell with its menu's choice, or a list with its option.
# And then the keywords with which the reader's own tests get the right values.
FILES = {
    "absent_months_are_zero.csv": (["Take absent periods as zero"], {"absent": "zero"}),
    "code_joined_as_week.csv": ([USERS], {"kind": "active"}),
    "code_row_under_header.xlsx": ([], {}),
    "codes_for_names.csv": (["Take the values from VALUE", SALES], {"value": "VALUE", "kind": "new"}),
    "cum_num.csv": ([], {}),
    "daily_gains_headed_subscribers.csv": ([SALES], {"kind": "new"}),
    "floor_column.csv": ([USERS], {"kind": "active"}),
    "index_taken_as_time.csv": ([(8, 2, "Keep only rows like this")], {"where": {"Interval": "Quarterly"}}),
    "javascript_dates.csv": ([], {}),
    "line_breaks_in_cells.csv": (["Count the rows"], {"count": True, "every": "month"}),
    "mixed_steps.csv": ([], {}),
    "national_total_twice.csv": ([], {}),
    "not_available.csv": ([], {}),
    "payments_log.csv": ([SALES, "Gather into months"], {"kind": "new", "every": "month"}),
    "plain.ods": ([], {}),
    "records.json": ([], {}),
    "trailing_zeros.csv": ([USERS, "Stop at 2021"], {"kind": "active", "end": 2021}),
    "two_tables_three_header_rows.xlsx": ([], {}),
    "unfinished_last_month.csv": (["Stop at"], {"end": "2026-11"}),
    "year_kanji_headers.csv": ([], {}),
    "years_under_total_header.xlsx": ([(5, 1, "Holds the values to forecast")], {"value": "Heat Pump Sales"}),
}


def click(page, what):
    unfold(page)
    if what in (USERS, SALES):
        page.get_by_role("radio", name=what).check()
        settle(page)
    elif isinstance(what, str):
        press(page, what)
    else:
        correct(page, *what)


@pytest.mark.parametrize("name", FILES)
def test_it_reaches_the_right_forecast(open_page, name):
    clicks, keywords = FILES[name]
    page = open_page()
    bring(page, INPUTS / name)
    for what in clicks:
        click(page, what)
    data = jd.read(INPUTS / name, **keywords)
    assert data.describe() in page.text_content("#check .lead")
    expected = jd.forecast(data).to_frame()
    assert shown_numbers(page) == as_shown(expected[expected.series == expected.series[0]])
