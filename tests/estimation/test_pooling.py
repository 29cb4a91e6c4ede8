"""The pooled posterior, its attributes, and the checks on a posterior."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, Predictive
from scipy.stats import truncnorm

import jaxdiff as jd
from benchmarks import pooling
from benchmarks.pooling import read, world
from jaxdiff.estimation.posterior import chains
from jaxdiff.estimation.posterior import pooled as pooled_sampler
from jaxdiff.results.posterior_tables import simulated_data
from tests.helpers import Fatigue, bass, noisy_sales, panel, series

pytestmark = [
    pytest.mark.xdist_group("pooling"),
    pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning"),
]


@cache
def made():
    """Forty countries, and two that have not launched."""
    waiting = pd.DataFrame({"series": [98, 99], "time": 1, "value": np.nan, "income": [-1.5, 1.5]})
    table = pd.concat([world(40, 0.15), waiting])
    data = read(table.assign(income=1000 * table.income, region=np.where(table.series % 2, "east", "west")))
    return jd.sample(jd.Bass(), data, pool=True, attributes=["income", "region"], draws=400)


def test_the_population_and_an_attributes_effect_are_recovered():
    table = made().population
    truth = {("m", "mean"): 100, ("q", "mean"): 0.4, ("q", "deviation"): 0.15, ("q", "income"): 0.2 / 1000}
    truth |= {("m", "income"): 0, ("q", "region=east"): 0}
    assert all(abs(table.estimate[key] - value) < 3 * table.se[key] for key, value in truth.items())
    assert table.lo["q", "income"] > 0
    assert table.r_hat.max() < 1.02


def test_a_categorys_effect_is_its_contrast_with_the_others():
    fit = made()
    east = fit.population.loc["q", "region=east"]
    assert east.estimate == pytest.approx(-fit.population.estimate["q", "region=west"])
    # A difference of two means of twenty countries, each with a deviation of 0.15.
    assert east.se == pytest.approx(0.15 * np.sqrt(2 / 20), rel=0.35)


def test_a_country_without_data_is_forecast_from_its_attributes():
    fit = made()
    assert fit.params.q[99] / fit.params.q[98] == pytest.approx(np.exp(0.2 * 3), rel=0.2)
    future = fit.forecast(8).to_frame().query("series == 99")
    expected = np.diff(bass(np.arange(9), 100, 0.01, 0.4 * np.exp(0.3)))
    assert future.time.tolist() == list(range(1, 9))
    assert ((future.lo_80 < expected) & (expected < future.hi_80)).all()


def test_it_is_saved_whole(tmp_path):
    made().save(tmp_path / "fit")
    loaded = jd.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.population, made().population)
    pd.testing.assert_frame_equal(loaded.forecast(3).to_frame(), made().forecast(3).to_frame())


@pytest.mark.parametrize(
    ("kind", "panels"), [("prior", 12), ("predictive", 12), ("trace", 6), ("population", 3)]
)
def test_the_checks_are_drawn(kind, panels):
    assert len(made().plot(kind=kind).axes) == panels


def test_simulated_data_hold_the_observed_as_often_as_they_should():
    table = simulated_data(made()._inference, np.arange(40), from_priors=False)
    assert 0.88 < table.observed.between(table.lo_90, table.hi_90).mean() < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_it_mixes_when_countries_are_all_alike(seed):
    table = jd.sample(jd.Bass(), read(world(30, 0.0)), pool=True, attributes="income", seed=seed).population
    assert table.hi["q", "deviation"] < 0.04
    assert table.r_hat.max() < 1.01
    assert table.ess.min() > 400


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"attributes": "income"}, "pool=True"),
        ({"attributes": "value", "pool": True}, "one value for each series"),
        ({"attributes": jd.Log("income"), "pool": True}, "positive"),
    ],
)
def test_mistakes_are_named(keywords, words):
    with pytest.raises(jd.JaxdiffError, match=words):
        jd.sample(jd.Bass(), read(world(4)), **keywords)


@pytest.mark.slow
def test_numpyros_own_sampler_finds_the_same_posterior():
    data = read(world(6, points=24))
    ours = jd.sample(jd.Bass(), data, pool=True, attributes="income")
    with jax.enable_x64(True):
        model = jd.numpyro_model(jd.Bass(), data, pool=True, attributes="income")
        chain = MCMC(NUTS(model, dense_mass=True), num_warmup=700, num_samples=1500, progress_bar=False)
        chain.run(jax.random.key(0))
    theirs = {name: np.asarray(draws) for name, draws in chain.get_samples().items()}
    deviations = ours.population.xs("deviation", level=1)
    assert (
        np.abs(np.median(theirs["population_deviation"], axis=0) - deviations.estimate) < 0.25 * deviations.se
    ).all()
    q = ours.summary().xs("q", level=1)
    assert (np.abs(np.median(theirs["q"], axis=0) - q.estimate) < 0.25 * q.se).all()


@pytest.mark.slow
def test_moving_slow_series_further_renews_their_draws_and_keeps_the_posterior(monkeypatch):
    def draws_of(fit):
        mean = fit._inference.population.hyperparameters.effects[:, 0, -1]
        return np.log(fit.draws.q.unstack().to_numpy()), mean

    # Income explains most of q, so the series are nearly alike and closely tied to their population.
    data = read(world(20, 0.05))
    monkeypatch.setattr(chains, "_RETRIED_ESS", np.inf)  # so that every series counts as slow
    moved = jd.sample(jd.Bass(), data, pool=True, attributes="income", draws=200)
    monkeypatch.setattr(pooled_sampler, "_FURTHER_MOVES", ())
    plain = jd.sample(jd.Bass(), data, pool=True, attributes="income", draws=200)
    (after, mean), (before, same_mean) = draws_of(moved), draws_of(plain)
    np.testing.assert_array_equal(mean, same_mean)
    assert (np.abs(after.mean(axis=1) - before.mean(axis=1)) < 0.2 * before.std(axis=1)).all()
    np.testing.assert_allclose(after.std(axis=1), before.std(axis=1), rtol=0.15)
    # Each draw must still belong to its own population.
    ties = [np.corrcoef(each.mean(axis=0), mean)[0, 1] for each in (after, before)]
    assert ties[0] == pytest.approx(ties[1], abs=0.1)
    assert ties[1] > 0.3, "too weak a tie to tell from none"
    assert np.abs(np.corrcoef(after[0], before[0])[0, 1]) < 0.5


@pytest.mark.slow
def test_ranks_are_uniform():
    assert pooling.calibration(20).p.min() > 0.001


@pytest.mark.slow
def test_a_users_own_field_is_pooled():
    rng = np.random.default_rng(0)
    truths = [{"m": 100, "p": 0.01, "q": q, "leave": 0.08} for q in rng.lognormal(np.log(0.5), 0.1, 5)]
    users = [
        jd.simulate(Fatigue(), truth, np.arange(1, 25)).active + rng.normal(0, 0.5, 24) for truth in truths
    ]
    fit = jd.sample(Fatigue(), panel(np.array(users), "active", launch=0), pool=True, draws=100, chains=2)
    assert fit.population.estimate["leave", "mean"] == pytest.approx(0.08, rel=0.1)


@pytest.mark.slow
def test_a_backtest_pools_only_what_was_known():
    table = world(20, 0.1).query("time <= 8")
    keywords = {"horizon": 3, "min_train": 5, "step": 10}
    pooled, apart = (
        jd.backtest(jd.Bass(), read(table), pool=pool, default_priors=True, **keywords)
        for pool in (True, False)
    )
    assert pooled.scores().mdape.item() < apart.scores().mdape.item()
    changed = table.assign(value=table.value.where(table.time <= 5, 2 * table.value))
    assert jd.backtest(jd.Bass(), read(changed), pool=True, **keywords).forecasts.forecast.equals(
        pooled.forecasts.forecast
    )


def test_predictive_draws_from_the_stated_priors_and_simulates_data():
    model = jd.numpyro_model(jd.Bass(m=100, p=0.01, q=dist.Normal(0.1, 0.3)), series(noisy_sales(), "new"))
    drawn = jax.tree.map(np.asarray, Predictive(model, num_samples=2000)(jax.random.key(0)))
    assert np.median(drawn["q"]) == pytest.approx(truncnorm.median(-1 / 3, np.inf, 0.1, 0.3), abs=0.02)
    errors = drawn["y"][:, 0, 0, :24] - np.diff(bass(np.arange(25), q=drawn["q"]))
    assert (errors / drawn["dispersion"] / noisy_sales().max()).std() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_posteriors_are_ranked_by_a_score_that_agrees_with_arviz():
    arviz = pytest.importorskip("arviz")
    data = series(noisy_sales(), "new")
    fits = {"wrong": jd.sample(jd.Bass(q=0.2), data), "right": jd.sample(jd.Bass(), data)}
    table = jd.compare(fits).droplevel(0)
    assert list(table.index) == ["right", "wrong"]
    assert table.delta_score["wrong"] < -2 * table.delta_se["wrong"] < 0
    loo = arviz.loo(fits["right"].to_arviz())
    assert table.score["right"] == pytest.approx(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo, abs=0.3)
    assert table.score_se["right"] == pytest.approx(loo.se, rel=0.1)
    assert set(table.scored_on) == {"leave one out"}
    correlated = jd.sample(jd.Bass(), data, autocorrelated=True)
    assert jd.compare([correlated]).scored_on.item() == "one step ahead"
    assert correlated.to_arviz()["log_likelihood"].attrs["scored_on"] == "one step ahead"


@pytest.mark.slow
def test_with_a_prior_on_everything_nothing_is_pooled():
    model = jd.Bass(m=jd.Between(50, 200), p=jd.Between(0.005, 0.02), q=jd.Between(0.2, 0.8))
    with pytest.warns(jd.JaxdiffWarning, match="nothing is pooled"):
        pooled = jd.sample(model, read(world(2)), pool=True, draws=100)
    assert pooled.params.equals(jd.sample(model, read(world(2)), draws=100).params)
