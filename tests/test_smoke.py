"""One short pass over every dependency. `make test-versions` repeats it on the oldest and newest of each."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.cli.main import main
from tests.app.client import serving

pytestmark = pytest.mark.slow


def test_reading_forecasting_and_reporting(tmp_path):
    table = jd.datasets.load("seven_innovations").to_frame()
    table.to_excel(tmp_path / "sales.xlsx", index=False)
    table.to_parquet(tmp_path / "sales.parquet")
    assert jd.read(tmp_path / "sales.parquet", kind="new").to_frame().equals(table)
    log = pd.DataFrame({"created": pd.date_range("2024-01-01", periods=600, freq="6h")}).convert_dtypes()
    assert jd.read(log, count=True, every="month").values[0, 0, 0] == 124
    command = [
        "forecast",
        str(tmp_path / "sales.xlsx"),
        "--kind",
        "new",
        "--target",
        "1000",
        "--out",
        str(tmp_path),
    ]
    assert main([*command, "--plot", str(tmp_path / "chart.png")]) == 0


def test_the_app():
    with serving() as client:
        source = client.upload("users.csv", b"year,users\n2019,1\n2020,3\n2021,6\n2022,8\n")
        assert "The forecast for 2027" in client.view("answer", source)["parts"]["answer"]
        assert client.request("static/page.js").status == client.request("shared/chart.js").status == 200


def test_fitting_sampling_and_drift():
    data = jd.datasets.load("televisions")
    assert jd.fit(jd.Bass(), data).params.m.item() == pytest.approx(99_976_751, rel=1e-5)
    assert jd.sample(jd.Bass(), data).params.m.item() == pytest.approx(1e8, rel=0.15)
    assert np.isfinite(jd.fit(jd.Bass(), data, drift=True).forecast(2).to_frame().hi_95).all()
