import json

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.cli.main import main
from tests.helpers import INPUTS, panel, series

FALLING = 800 + 2400 / (1 + np.exp(0.25 * (np.arange(40) - 12)))


def test_a_floor_column_is_read_kept_and_overridden(tmp_path):
    data = jd.read(INPUTS / "floor_column.csv", kind="active")
    assert len(data) == 1
    assert jd.forecast(data, 60).to_frame().lo_95.min() >= 800
    assert jd.forecast(data, 60, floor=False).to_frame().forecast.min() < 800
    jd.fit(jd.Bass(), data).save(tmp_path / "fit")
    assert jd.forecast(jd.load(tmp_path / "fit").data, 60).to_frame().lo_95.min() >= 800


def test_a_true_floor_brings_the_forecast_closer():
    errors = [
        np.abs(
            jd.forecast(series(FALLING[:22], "active"), 18, floor=floor).to_frame().forecast - FALLING[22:]
        )
        for floor in (None, 800)
    ]
    assert errors[1].mean() < errors[0].mean() / 2


def test_a_floor_by_series_leaves_the_others_alone():
    data = panel({"a": FALLING[:22], "b": FALLING[:22]}, "active")
    plain, floored = (jd.forecast(data, 9, floor=floor).to_frame() for floor in (None, {"a": 800}))
    pd.testing.assert_frame_equal(floored[9:], plain[9:])
    binds = plain.lo_95[:9] < 800
    assert binds.any()
    assert ((floored.forecast[:9] > plain.forecast[:9]) == binds).all()


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"floor": 2000}, "below its floor of 2,000"),
        ({"floor": -1}, "floor must be a positive number"),
        ({"floor": pd.Series({40: 0, 50: 5000}), "cap": 4000}, "rises above its cap"),
    ],
)
def test_a_floor_that_cannot_hold_is_refused(limits, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.forecast(series(FALLING, "active"), **limits)


def test_the_floors_of_a_building_can_name_series():
    table = pd.DataFrame({"year": [2020, 2021, 2022] * 2, "floor": [1] * 3 + [2] * 3, "users": range(10, 16)})
    data = jd.read(table, by="floor")
    assert list(data.names) == [1, 2]
    assert data.floors is None


def test_the_flag(capsys):
    assert main(["forecast", "warcraft", "--floor", "1.4", "--horizon", "90", "--format", "json"]) == 0
    assert pd.DataFrame(json.loads(capsys.readouterr().out)).lo_95.min() >= 1.4
