from contextlib import suppress
from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdiff import JaxdiffError
from jaxdiff.data.columns import Notation
from jaxdiff.data.date_labels import parse_period
from jaxdiff.data.dates import parse_times
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import parse_numbers

DAYS = st.dates(date(1971, 1, 1), date(2029, 12, 31))


def numbers(cells, decimal=None):
    return parse_numbers(pd.Series(cells, dtype=object, name="users"), decimal, (), Journal())


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ","), ("\xa0", ".")]),
    st.sampled_from(["{}", "${}", "{} €", "{}%", " {} ", "USD {}"]),
)
def test_any_written_number_reads_back(cents, marks, wrapping):
    cells = [
        wrapping.format(f"{each / 100:,.2f}".translate(dict(zip(map(ord, ",."), marks)))) for each in cents
    ]
    np.testing.assert_allclose(numbers(cells), np.array(cents) / 100, rtol=1e-14)


@given(st.integers(1, 999), st.sampled_from([("k", 1e3), ("M", 1e6), (" million", 1e6), ("bn", 1e9)]))
def test_suffixes(tenths, suffix):
    assert numbers([f"{tenths / 10}{suffix[0]}"])[0] == pytest.approx(tenths / 10 * suffix[1])


@given(st.lists(st.text("0123456789.,-+e %$kMQ/'():", max_size=12), min_size=1, max_size=4))
def test_any_text_is_read_or_refused_clearly(cells):
    with suppress(JaxdiffError):
        assert len(numbers(cells)) == len(cells)
    with suppress(JaxdiffError):
        assert len(
            parse_times(pd.Series(cells, dtype=object, name="time"), Notation(), Journal()).values
        ) == len(cells)


@given(DAYS, st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y/%m/%d"]))
def test_days_read_back(day, form):
    assert pd.Timestamp(parse_period(day.strftime(form), day_first=True).start) == pd.Timestamp(day)


@given(
    DAYS,
    st.sampled_from(["%Y-%m", "%m-%Y", "%b %Y", "%B %Y", "%m/%Y", "%YM%m"]),
    st.sampled_from([str.upper, str.lower]),
)
def test_months_read_back(day, form, case):
    assert pd.Timestamp(parse_period(case(day.strftime(form)), None).start) == pd.Timestamp(
        day.replace(day=1)
    )


@given(DAYS, st.sampled_from(["%YQ{}", "%Y-Q{}", "Q{} %Y", "Q{} '%y", "%Y q{}"]))
def test_quarters_read_back(day, form):
    quarter = pd.Period(day, "Q")
    assert (
        pd.Timestamp(parse_period(day.strftime(form.format(quarter.quarter)), None).start)
        == quarter.start_time
    )


@pytest.mark.parametrize(
    ("label", "start", "months"),
    [
        ("Mon Feb 06 2023 09:15:07 GMT+0100 (Central European Standard Time)", "2023-02-06 09:15:07", 0),
        ("Tue, 07 Mar 2023 10:00:00 GMT", "2023-03-07 10:00", 0),
        ("Week ending 5 January 2020", "2020-01-05", 0),
        ("2020-01-05 - 2020-01-11", "2020-01-05", 0),
        ("Week 3, 2020", "2020-01-13", 0),
        ("2020 Q2 (April to June)", "2020-04-01", 3),
        ("3rd quarter of 2020", "2020-07-01", 3),
        ("Apr-Jun 2020", "2020-04-01", 3),
        ("2019/20 Q2", "2019-04-01", 3),
        ("March 2021 provisional", "2021-03-01", 1),
        ("5 de enero de 2020", "2020-01-05", 0),
        ("5 января 2020 г.", "2020-01-05", 0),
        ("2023年3月", "2023-03-01", 1),
        ("2023年第二季度", "2023-04-01", 3),
        ("2023년 3월 5일", "2023-03-05", 0),
        ("令和元年5月", "2019-05-01", 1),
        ("民國112年3月", "2023-03-01", 1),
        ("مارس ٢٠٢٣", "2023-03-01", 1),
        ("2019 M13", "2019-01-01", 12),
        ("2019 Total", "2019-01-01", 12),
    ],
)
def test_dates_in_other_scripts_and_with_extra_words(label, start, months):
    assert parse_period(label, None)[:2] == (pd.Timestamp(start), months)


@pytest.mark.parametrize("label", ["Gen 10", "Sat", "Windows 2000 Server", "Sunbeam 2020", "12", "Set 12"])
def test_names_are_not_dates(label):
    assert parse_period(label, None) is None
