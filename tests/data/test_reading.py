import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd

FRAME = pd.DataFrame(
    {"country": list("aaabbb"), "year": [2001, 2002, 2003] * 2, "users": [1, 2, 3, 4, 5, 6.0]}
)


def test_series_and_ranges_can_be_selected():
    assert jd.read(FRAME, series="B", start=2002).to_frame().to_numpy().tolist() == [
        ["b", 2002, 5],
        ["b", 2003, 6],
    ]


@pytest.mark.parametrize(
    ("frequency", "unit"), [("MS", "month"), ("QE", "quarter"), ("YE", "year"), ("W", "week"), ("D", "day")]
)
def test_forecasts_continue_the_calendar(frequency, unit):
    times = pd.date_range("2019-01-01", periods=9, freq=frequency)
    data = jd.read(pd.Series(np.arange(1.0, 7), times[:6], name="users"))
    assert data.unit == unit
    assert jd.fit(jd.LinearTrend(), data).forecast(3).to_frame().time.tolist() == times[6:].tolist()


@pytest.mark.parametrize(
    ("header", "kind"),
    [("sales", "new"), ("cumulative sales", "cumulative"), ("MAU", "active"), ("new users", "new")],
)
def test_the_kind_comes_from_the_header_and_is_stated(header, kind):
    data = jd.read(FRAME.rename(columns={"users": header}))
    assert data.kind == kind
    assert any(kind in note for note in data.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": "user"}, "Did you mean 'users'"),
        ({"kind": "stock"}, "Unknown kind"),
        ({"series": "c"}, "Unknown series"),
        ({"launch": "soon"}, "estimate"),
        ({"start": 2050}, "no values"),
    ],
)
def test_bad_keywords(options, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.read(FRAME, **options)


def test_the_callers_frame_is_left_alone():
    frame = FRAME[::-1].copy()
    jd.read(frame)
    pd.testing.assert_frame_equal(frame, FRAME[::-1])


@pytest.mark.parametrize("name", jd.datasets.names())
def test_bundled_sets_carry_their_source(name):
    data = jd.datasets.load(name)
    assert data.source
    assert data.unit
    assert len(data.to_frame()) >= 10
