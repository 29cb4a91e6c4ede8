"""The studies behind the docs' tables still come out as the docs say."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from benchmarks import accuracy, coverage, knowledge, real_coverage, recovery
from tests.helpers import reference
from training import corpus

pytestmark = pytest.mark.slow


def test_intervals_cover_after_the_peak():
    table = coverage.study("Bass, after the peak")[["covers m", "covers the future"]]
    assert ((table >= 85) & (table <= 95)).all(axis=None)


def test_before_the_peak_nuts_covers_and_the_fit_warns():
    table = coverage.study("Bass, before the peak").droplevel("case")
    assert (table.loc["NUTS"] >= 85).all()
    assert (table["says m is weak"] >= 95).all()


@pytest.mark.parametrize("name", ["Mobile phones", "Broadband", "US technologies", "Online services"])
def test_the_automatic_forecast_beats_its_rivals_with_honest_intervals(name):
    path, horizon = accuracy.FILES[name]
    found = accuracy.score(jd.read(reference(path, ""), kind="active"), horizon)
    assert found["against trend"] < 0.95
    # Alone, the US technologies only tie with the trend, as the docs say.
    assert found["alone against trend"] <= (1 if name == "US technologies" else 0.99)
    assert found["against Bass"] < 0.7
    assert 72 <= found["80% covers"] <= 88
    assert 90 <= found["95% covers"] <= 99


@pytest.mark.parametrize("name", recovery.MODELS)
def test_recovery_is_calibrated(name):
    table = recovery.study(name, recovery.FIRMS[::7])  # a stride that meets every value of the grid
    assert 3 < table.ours.mean() < 7
    assert table["failed fits"].max() <= 3


@pytest.mark.parametrize("name", real_coverage.PANELS)
def test_drifting_bass_covers_real_series(name):
    reference(f"{real_coverage.PANELS[name][0]}.csv")
    found = real_coverage.bass_on(name, "drift")
    assert 72 <= found["80% covers"] <= 90
    assert found["95% covers"] >= 89


def test_what_a_user_knows_helps_on_real_series():
    reference("catalogue.csv", "corpus")
    families = corpus.families("judge")
    removed, cost = pd.DataFrame(map(knowledge.promotions, families)).mean()
    assert removed > 70
    assert cost < 2
    believed = pd.DataFrame(knowledge.beliefs(each) for each in families if each.finished).mean()
    assert believed["far, with the belief"] < 0.9 * believed["far, alone"]
    assert 75 < believed["80% covers, with the belief"] < 87
    chances, brier_ratio = knowledge.peak_chances()
    assert brier_ratio < 0.8
    assert np.average(np.abs(chances.said - chances.was), weights=chances.cases) < 10


def test_pooling_does_smooth_totals_no_harm():
    assert max(knowledge.pooling(knowledge.smooth_totals(np.random.default_rng(0))).values()) < 1.03
