"""What holds for every forecast holds for that of cohorts, whose data the other worlds cannot give."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from benchmarks import subscriptions
from benchmarks.businesses import business

pytestmark = pytest.mark.xdist_group("cohorts")
BANDS = ["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]
SHARES = [0.025, 0.1, 0.5, 0.9, 0.975]
TABLE = pd.concat(
    business(signups, "shocks", np.random.default_rng(seed))
    .table()
    .query("age + cohort.dt.month <= 12 and cohort < '2021'")
    .assign(plan=signups)
    for seed, signups in enumerate(["steady", "growing"])
)
every_source = pytest.mark.parametrize("signups", [None, 40])


@cache
def forecast_of(signups):
    return jd.forecast(jd.read_cohorts(TABLE), 5, signups=signups)


@every_source
def test_intervals_totals_and_chances_are_read_off_the_paths(signups):
    forecast = forecast_of(signups)
    paths = forecast.paths().value.to_numpy().reshape(2, -1, 5)
    assert paths.min() >= 0
    np.testing.assert_allclose(
        forecast.to_frame()[BANDS].T, np.quantile(paths, SHARES, axis=1).reshape(5, -1)
    )
    np.testing.assert_allclose(
        forecast.total().to_frame()[BANDS].T, np.quantile(paths.sum(axis=0), SHARES, axis=0)
    )
    target = max(np.median(paths[1].max(axis=1)), forecast.data.values[1].max() + 1)
    chance = (paths[1].max(axis=1) >= target).mean()
    assert (
        forecast.probability(target, "2021-05")["growing"]
        == forecast.when(target).chance["growing"]
        == chance
    )
    np.testing.assert_allclose(forecast.parts.existing + forecast.parts.new, forecast.to_frame().forecast)


@every_source
def test_neither_the_order_of_rows_nor_other_segments_matter(signups):
    expected = forecast_of(signups).to_frame().query("series == 'growing'")[BANDS]
    for table in (TABLE[::-1], TABLE.query("plan == 'growing'")):
        found = jd.forecast(jd.read_cohorts(table, by="plan"), 5, signups=signups).to_frame()
        np.testing.assert_allclose(found.query("series == 'growing'")[BANDS], expected, rtol=1e-3)


def test_without_signups_no_path_rises():
    paths = jd.forecast(jd.read_cohorts(TABLE), 5, signups=0).paths().value.to_numpy().reshape(-1, 5)
    assert (np.diff(paths) <= 0).all()


def test_a_segment_too_young_to_forecast_is_named_and_spares_the_others():
    newcomer = pd.DataFrame({"cohort": [pd.Timestamp("2020-12")], "age": 0, "customers": 9, "plan": "new"})
    with pytest.warns(jd.JaxdiffWarning, match="No forecast for new"):
        forecast = jd.forecast(jd.read_cohorts(pd.concat([TABLE, newcomer])), 5)
    np.testing.assert_allclose(forecast.to_frame()[BANDS], forecast_of(None).to_frame()[BANDS], rtol=1e-3)


def test_a_saved_fit_keeps_the_cohorts(tmp_path):
    forecast_of(None).fit.save(tmp_path / "fit")
    assert jd.forecast(jd.load(tmp_path / "fit").data, 5).to_frame().equals(forecast_of(None).to_frame())


def test_when_everyone_pays_the_same_revenue_is_customers_times_the_price():
    truth = subscriptions.business("unlike customers", np.random.default_rng(0), customers=2000)
    cohorts = jd.read_cohorts(truth.listed().assign(amount=7.0), amount="amount", until=truth.today)
    forecast = jd.forecast(cohorts, 5)
    np.testing.assert_allclose(forecast.revenue.to_frame()[BANDS], 7 * forecast.to_frame()[BANDS], rtol=0.02)
    terms = {"discount": "10%/year", "signups": 0}
    by_amount, by_margin = (jd.customer_equity(cohorts, margin=each, **terms) for each in ("50%", 3.5))
    assert by_amount.estimate.item() == pytest.approx(by_margin.estimate.item())
