"""Backtests whose intervals come from a bootstrap or a posterior."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.estimation import descent
from jaxdiff.estimation.posterior import smc
from tests.helpers import noisy_sales, reference, series

SALES = noisy_sales(20)
QUANTILES = ["lo_80", "forecast", "hi_80"]


def forecasts(values, uncertainty, model=None, **keywords):
    data = series(values, "new", launch=0)
    settings = {"horizon": 2, "min_train": 14, "level": 80} | keywords
    return jd.backtest(model or jd.Bass(), data, uncertainty=uncertainty, **settings).forecasts


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", ["bootstrap", "bayes"])
def test_the_last_window_has_the_intervals_of_a_fresh_run(uncertainty):
    known = series(SALES[:18], "new", launch=0)
    is_bayes = uncertainty == "bayes"
    fresh = jd.sample(jd.Bass(), known) if is_bayes else jd.bootstrap(jd.fit(jd.Bass(), known), 4000)
    expected = fresh.forecast(2, level=80).to_frame()[QUANTILES].to_numpy()
    found = forecasts(SALES, uncertainty).query("cutoff == 18")[QUANTILES].to_numpy()
    deviation = (expected[:, 2:] - expected[:, :1]) / 2.56
    assert (np.abs(found - expected) < 0.3 * deviation).all()


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", ["bootstrap", "bayes"])
def test_nothing_after_a_cutoff_reaches_its_intervals(uncertainty):
    changed = np.where(np.arange(20) < 16, SALES, 3 * SALES)
    before, after = (forecasts(each, uncertainty).drop(columns="actual") for each in (SALES, changed))
    past = before.cutoff <= 16
    pd.testing.assert_frame_equal(before[past], after[past])
    assert not np.allclose(before.hi_80[~past], after.hi_80[~past])


@pytest.mark.slow
def test_an_odes_posterior_is_backtested_too():
    active = jd.simulate(jd.SIR(), {"m": 100, "beta": 0.6, "i0": 0.01, "gamma": 0.1}, np.arange(1, 21)).active
    data = series(active.to_numpy() + np.random.default_rng(0).normal(0, 0.3, 20), "active", launch=0)
    found = jd.backtest(jd.SIR(), data, horizon=1, min_train=16, uncertainty="bayes").forecasts
    assert len(found) == 4 and found.actual.between(found.lo_95 - 0.3, found.hi_95 + 0.3).all()
    assert (found.hi_95 - found.lo_95 < 3).all()


@pytest.mark.slow
def test_a_window_that_did_not_converge_says_so(monkeypatch):
    temper = smc._tempered

    def failing_at_sixteen(problem, settings, prior, chosen, starts):
        particles, converged = temper(problem, settings, prior, chosen, starts)
        return particles, converged & (problem.counts[problem.usable[chosen]] != 16)

    monkeypatch.setattr(smc, "_tempered", failing_at_sixteen)
    with pytest.warns(jd.JaxdiffWarning, match="did not converge"):
        found = forecasts(SALES, "bayes")
    assert set(found.dropna().cutoff) == {14, 15, 17, 18, 19}


def test_an_uncertainty_that_cannot_apply_is_refused():
    with pytest.raises(jd.JaxdiffError, match="bayes"):
        forecasts(SALES, "bays")
    with pytest.raises(jd.JaxdiffError, match="makes its own intervals"):
        forecasts(SALES, "bootstrap", drift=True)


@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
@pytest.mark.parametrize(("country", "cutoff"), [("Germany", 2001), ("Sweden", 1998), ("Tunisia", 2005)])
def test_a_window_is_not_stranded_by_an_earlier_one_whose_market_ran_away(country, cutoff):
    path = reference("mobile.csv")
    tested = jd.backtest(jd.Bass(), jd.read(path, series=country, end=2012), horizon=3, min_train=8, level=())
    afresh = jd.fit(jd.Bass(), jd.read(path, series=country, end=cutoff)).forecast(3, ()).to_frame()
    np.testing.assert_allclose(
        tested.forecasts.query("cutoff == @cutoff").forecast, afresh.forecast, rtol=1e-3
    )


def test_a_window_that_did_not_converge_is_named(monkeypatch):
    monkeypatch.setattr(descent, "ROUNDS", (1,))
    with pytest.warns(jd.JaxdiffWarning, match=r"did not converge at \d of \d origins: \w+ to 19"):
        jd.backtest(jd.Bass(), jd.datasets.load("televisions"), level=())
