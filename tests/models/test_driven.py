"""Drivers on any model."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxdiff as jd
from benchmarks import drivers, marketing
from benchmarks.marketing import Market
from jaxdiff.models.calls import market_sizes
from tests.helpers import Fatigue
from tests.models.cases import CASES, TIMES

pytestmark = [pytest.mark.xdist_group("driven"), pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")]
MARKET = Market(b_m_income=0.4)
HELD = dict.fromkeys(["price", "ads", "income"], "hold")
QUICK = {"bass"}


@cache
def made():
    data, past = drivers.simulated(MARKET, 2, 30)
    return jd.fit(marketing.model(m="income"), data), past


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_with_no_effects_it_equals_its_model(name):
    case = CASES[name]
    others = [each for each in case.model.parameters if each not in market_sizes(case.model)]
    moved = ["pace", *market_sizes(case.model)[:1], others[0].partition("[")[0]]
    model = jd.Driven(case.model, dict.fromkeys(moved, "x"), **{f"b_{each}_x": 0 for each in moved})
    plain = jd.simulate(case.model, case.params, TIMES, covariates=case.covariates)
    covariates = (case.covariates or {}) | {"x": np.sin(TIMES)}
    driven = jd.simulate(model, case.params, TIMES, covariates=covariates)
    np.testing.assert_allclose(driven[["adopters", "active"]], plain[["adopters", "active"]], rtol=1e-5)


@pytest.mark.slow
def test_all_three_terms_agree_with_the_closed_form_period_by_period():
    past = {name: values[0] for name, values in made()[1].items()}
    curve = jd.simulate(marketing.model(m="income"), MARKET._asdict(), TIMES, covariates=past)
    np.testing.assert_allclose(curve.adopters, MARKET.sales(**past).cumsum(), rtol=1e-5)


def test_an_on_off_event_moves_attrition_in_a_users_model():
    outage = 1.0 * (TIMES % 7 == 0)
    truth = {"m": 100, "p": 0.01, "q": 0.5, "leave": 0.05, "b_leave_outage": 1.2}
    curve = jd.simulate(jd.Driven(Fatigue(), leave="outage"), truth, TIMES, covariates={"outage": outage})
    state = np.zeros(2)
    for event, active in zip(outage, curve.active):

        def field(_, y, event=event):
            joining = (0.01 + 0.5 * y[1]) * (1 - y[0])
            return joining, joining - 0.05 * np.exp(1.2 * event) * y[1]

        state = solve_ivp(field, (0, 1), state, rtol=1e-9, atol=1e-12).y[:, -1]
        assert active == pytest.approx(100 * state[1], rel=1e-5)


def test_a_shrinking_market_takes_no_adoption_back():
    truth = {"m": 100, "p": 0.05, "q": 0.5, "b_m_slump": -2.0}
    slump = 1.0 * ((TIMES > 6) & (TIMES < 15))
    adopters = jd.simulate(
        jd.Driven(jd.Bass(), m="slump"), truth, TIMES, covariates={"slump": slump}
    ).adopters
    assert np.diff(adopters).min() > -1e-6
    assert adopters.iloc[13] == pytest.approx(adopters.iloc[5], rel=1e-5)
    assert adopters.iloc[-1] == pytest.approx(100, abs=0.1)


def test_a_users_own_model_may_read_zero_covariates():
    class Promoted(jd.Model):
        parameters = {**jd.Bass.parameters}
        covariates = ("ads",)

        def initial(self, par):
            return 0.0

        def field(self, t, share, par):
            ads = jnp.interp(t, par.context.knots, par.context.covariates[:, 0])
            return (par.p * (1 + ads) + par.q * share) * (1 - share)

        def outputs(self, t, share, par):
            return {"adopters": par.m * share}

    truth = {"m": 100, "p": 0.01, "q": 0.3}
    curve = jd.simulate(Promoted(), truth, TIMES, covariates={"ads": 0 * TIMES})
    np.testing.assert_allclose(curve.adopters, jd.simulate(jd.Bass(), truth, TIMES).adopters, rtol=1e-5)


def test_effects_are_recovered_in_any_units():
    fit, past = made()
    summary = fit.summary(99.9).loc[0]
    assert all(summary.lo[name] < value < summary.hi[name] for name, value in MARKET._asdict().items())
    table = fit.data.to_frame().assign(**{name: 1000 * values.ravel() for name, values in past.items()})
    data = jd.read(table, time="time", value="value", by="series", kind="new", covariates=list(past))
    scaled = jd.fit(fit.model, data).params
    expected = fit.params.assign(
        scale_ads=1000 * fit.params.scale_ads, b_m_income=fit.params.b_m_income / 1000
    )
    np.testing.assert_allclose(scaled, expected, rtol=2e-3)


def test_a_scenario_follows_the_closed_form():
    fit, past = made()
    future = {
        "price": np.array([9.0, 8, 12]),
        "ads": np.array([0.0, 20, 0]),
        "income": np.array([1.0, 1.1, 1.2]),
    }
    whole = {name: np.append(past[name][0], future[name]) for name in past}
    expected = Market(**fit.params.loc[0]).sales(**whole)[-3:]
    np.testing.assert_allclose(
        fit.forecast(3, covariates=future).to_frame().forecast[:3], expected, rtol=1e-3
    )


@pytest.mark.slow
def test_contributions_are_the_fit_less_the_fit_without_a_driver():
    fit, past = made()
    own = {name: values[0] for name, values in past.items()}
    market = Market(**fit.params.loc[0])
    added = market.sales(**own) - market.sales(**own | {"ads": 0 * own["ads"]})
    np.testing.assert_allclose(fit.contributions().query("series == 0").ads, added, atol=0.05)
    assert "added by ads" in [text.get_text() for text in fit.plot(kind="drivers").legends[0].get_texts()]


@pytest.mark.slow
def test_a_backtest_knows_later_covariates_only_if_told():
    data = made()[0].data
    model = jd.Driven(jd.Bass(), pace=jd.Log("price"))
    held, actual = (
        jd.backtest(model, data, horizon=2, min_train=20, covariates=future, level=())
        .leaderboard()
        .mdape.item()
        for future in ("hold", "actual")
    )
    assert actual < held / 2


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["bootstrap", "sample", "drift"])
def test_every_estimator_finds_the_effect_and_saves_it(estimator, tmp_path):
    data = drivers.simulated(Market(b_p_ads=0.0), 1, 30)[0]
    model = jd.Driven(jd.Bass(), pace=jd.Log("price"))
    fit = {
        "bootstrap": lambda: jd.bootstrap(jd.fit(model, data), 200),
        "sample": lambda: jd.sample(model, data, draws=300),
        "drift": lambda: jd.fit(model, data, drift=True),
    }[estimator]()
    assert fit.params.b_pace_price.item() == pytest.approx(-1.5, abs=0.15)
    fit.save(tmp_path / "fit")
    cut, held = ({"price": price} for price in (5.0, 10.0))
    forecast = fit.forecast(2, covariates=cut).to_frame()
    pd.testing.assert_frame_equal(jd.load(tmp_path / "fit").forecast(2, covariates=cut).to_frame(), forecast)
    ratio = forecast.forecast[0] / fit.forecast(2, covariates=held).to_frame().forecast[0]
    assert ratio == pytest.approx(2**1.5, rel=0.25)
    best = jd.plan(fit, {"price": (8, 12)}, jd.Profit(unit_cost=7), 3, draws=100)
    assert best.schedule.price.min() == 12


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jd.Driven(jd.Bass(), z="price"), "parameter to drive"),
        (lambda: jd.Driven(jd.Bass(), pace=["price", jd.Log("price")]), "different covariates"),
        (lambda: jd.Driven(jd.Driven(jd.Bass(), p="a"), q="b"), "already driven"),
        (lambda: jd.fit(jd.Driven(jd.Bass(), p="rain"), made()[0].data), "needs the covariate 'rain'"),
        (lambda: jd.fit(jd.Driven(jd.Bass(), p=jd.Log("ads")), made()[0].data), "positive"),
        (lambda: made()[0].forecast(2), "future values"),
        (lambda: made()[0].forecast(2, covariates=HELD | {"ads": -1}), "cannot be negative"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(jd.JaxdiffError, match=words):
        make()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("study", [drivers.effects_covered, drivers.rivals_covered])
def test_ninety_percent_intervals_cover(study):
    assert study().between(85, 95).all()
