"""Beliefs, drivers and pooling from the command."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from benchmarks.pooling import read, world
from tests.helpers import noisy_sales

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
WORLD = "world.csv --value value --by series --kind new"


@pytest.fixture
def countries(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = world(5).assign(series=lambda table: "c" + table.series.astype(str))
    table.to_csv("world.csv", index=False)
    return read(table)


def test_each_series_may_have_a_belief_of_its_own(run, countries):
    table = run(f"forecast {WORLD} --ceiling c0=200..400 --ceiling c3=100..150 --format csv")
    beliefs = {"c0": jd.Between(200, 400), "c3": jd.Between(100, 150)}
    np.testing.assert_allclose(table.forecast, jd.forecast(countries, ceiling=beliefs).to_frame().forecast)
    assert not np.allclose(table.forecast, jd.forecast(countries).to_frame().forecast)


@pytest.mark.parametrize(("lift", "verb"), [(1.5, "raises"), (0.5, "lowers")])
def test_an_effect_lies_inside_the_interval_that_is_stated_with_it(run, tmp_path, lift, verb):
    event = np.isin(np.arange(24), [5, 9, 14, 18]).astype(int)
    table = pd.DataFrame({"time": np.arange(24), "sales": noisy_sales() * lift**event, "event": event})
    table.to_csv(tmp_path / "sales.csv", index=False)
    printed = " ".join(run("forecast --value sales --covariates event", tmp_path / "sales.csv").split())
    stated = re.search(rf"event {verb} a period's sales by (\S+)% \(95% interval (\S+)% to (\S+)%", printed)
    estimate, lo, hi = map(float, stated.groups())
    assert lo < estimate < hi
    assert estimate == pytest.approx(50, abs=10)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_pooled_fit_writes_the_librarys_population(run, countries, tmp_path):
    run(f"fit {WORLD} --model bass --uncertainty bayes --pool --attributes income --draws 100 --out report")
    expected = jd.sample(jd.Bass(), countries, pool=True, attributes="income", draws=100).population
    written = pd.read_csv(tmp_path / "report" / "population.csv", index_col=["parameter", "term"])
    assert written.index.equals(expected.index)
    assert (np.abs(written.estimate - expected.estimate) < expected.se).all()
