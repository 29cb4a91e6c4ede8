"""Plans, goals and sensitivities, against SciPy and closed forms."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize

import jaxdiff as jd
from benchmarks import drivers, marketing
from benchmarks.marketing import Market
from tests.helpers import bass, noisy_sales, series

pytestmark = [pytest.mark.xdist_group("driven"), pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")]
PRICED = jd.Driven(jd.Bass(m=1, p=0.03, q=0.38), pace="price", b_pace_price=-1)
DECIDE = {"price": (7, 14), "ads": (0, 20)}
PROFIT = jd.Profit(unit_cost=4)


@cache
def made():
    data, past = drivers.simulated(Market(m=2000.0, q=0.1), 2, 20)
    return jd.fit(marketing.model(), data), past


@pytest.mark.parametrize(
    ("periods", "rate", "value", "prices"),
    [
        (10, 0, 0.0539220, (1.467, 1.980, 1.980)),
        (40, 0, 0.4442417, (0.819, 2.044, 2.006)),
        (20, 0.1, 0.0499031, (1.502, 1.986, 1.986)),
    ],
)
def test_the_prices_of_robinson_and_lakhani(periods, rate, value, prices):
    """SciPy's optima, with the first, highest and last price."""
    best = jd.plan(jd.prelaunch(PRICED), {"price": (0, 10)}, jd.Profit(unit_cost=1), periods, discount=rate)
    price = best.schedule.price
    assert best.value.estimate.item() == pytest.approx(value, rel=1e-5)
    assert (price.iloc[0], price.max(), price.iloc[-1]) == pytest.approx(prices, abs=0.004)


def test_a_budget_for_a_model_with_attrition_is_spent_as_well_as_slsqp_spends_it():
    effects = {"b_p_ads": 1.0, "carry_ads": 0.3, "scale_ads": 2.0}
    model = jd.Driven(jd.Services(m=100, p=0.01, q=0.4, delta=0.1), p=jd.Spend("ads"), **effects)
    profit = jd.Profit(margin=1, customer_value=2)
    best = jd.plan(jd.prelaunch(model, kind="active"), {"ads": (0.1, 5)}, profit, 8, budget=12, discount=0.05)

    def value(spending):
        active = stock = total = 0.0
        for step, spent in enumerate(spending, 1):
            stock = spent + 0.3 * stock

            def field(_, n, p=0.01 * (1 + stock / 2)):
                return (p + 0.4 * 0.9 * n / 100) * (100 - n) - 0.1 * n

            active = solve_ivp(field, (0, 1), [active], rtol=1e-10, atol=1e-12).y[0, -1]
            total += (active * (1 + 2 * (step == 8)) - spent) * np.exp(-0.05 * step)
        return total

    limit = {"type": "ineq", "fun": lambda spending: 12 - spending.sum()}
    found = minimize(
        lambda x: -value(x), np.ones(8), method="SLSQP", bounds=[(0.1, 5)] * 8, constraints=limit
    )
    ads = best.schedule.ads
    assert value(ads) >= -found.fun * (1 - 1e-6)
    assert best.value.estimate.item() == pytest.approx(value(ads), rel=1e-5)
    assert 11.99 < ads.sum() <= 12
    assert (ads.min(), ads.max()) == (0.1, 5)


@pytest.mark.slow
@pytest.mark.optimised
def test_countries_share_a_budget_and_the_forecast_follows_the_plan():
    fit, past = made()
    best = jd.plan(fit, DECIDE, PROFIT, 6, budget=30, draws=200)
    assert 29.99 < best.schedule.ads.sum() <= 30
    halves = [jd.plan(fit, DECIDE, PROFIT, 6, budget=15, draws=200, series=name) for name in (0, 1)]
    assert best.value.estimate.sum() > sum(half.value.estimate.item() for half in halves)
    own = best.schedule.loc[1]
    whole = {name: np.append(past[name][1], own[name]) for name in DECIDE}
    sales = Market(**fit.params.loc[1]).sales(**whole)[-6:]
    np.testing.assert_allclose(best.forecast.to_frame().query("series == 1").forecast, sales, rtol=1e-3)
    assert best.value.estimate[1] == pytest.approx(((own.price - 4) * sales - own.ads).sum(), rel=0.05)
    assert [panel.get_title("left") for panel in best.plot().axes][:2] == ["price", "ads"]


@pytest.mark.slow
def test_a_series_that_the_model_does_not_describe_does_not_stop_the_others():
    past = made()[1]
    seasonal = 50 + 20 * np.sin(np.arange(20) * 0.95)
    table = made()[0].data.to_frame().assign(price=past["price"].ravel(), ads=past["ads"].ravel())
    table.loc[table.series == 1, "value"] = seasonal
    data = jd.read(table, time="time", value="value", by="series", kind="new", covariates=list(DECIDE))
    with pytest.warns(jd.JaxdiffWarning, match="No plan for 1. The model does not describe"):
        best = jd.plan(jd.fit(marketing.model(), data), DECIDE, PROFIT, 6, draws=200)
    assert list(best.gain.dropna().index) == [0]


@pytest.mark.slow
def test_a_series_whose_size_ran_away_is_planned_as_it_is_forecast():
    data = drivers.simulated(Market(m=2000.0, q=0.1), 200, 20)[0].take(np.array([41, 42]))
    with pytest.warns(jd.JaxdiffWarning, match="do not pin down the fit of 42"):
        best = jd.plan(jd.fit(marketing.model(), data), DECIDE, PROFIT, 6, draws=200)
    own = best.schedule.loc[42]
    sales = best.forecast.to_frame().query("series == 42").forecast.to_numpy()
    assert best.value.estimate[42] == pytest.approx(((own.price - 4) * sales - own.ads).sum(), rel=0.01)


@pytest.mark.slow
def test_a_plan_is_refused_where_many_draws_have_no_value():
    belief = jd.prelaunch(
        jd.Driven(jd.Bass(m=jd.Between(0.5, 2), p=0.03, q=0.38), pace="price", b_pace_price=-1)
    )
    with pytest.raises(jd.JaxdiffError, match="over 25% of its draws"):
        jd.plan(belief, {"price": (0, 0)}, lambda x: jnp.log(x.adopters - 0.036), 3)


@pytest.mark.slow
def test_a_large_and_a_small_market_share_a_budget_as_slsqp_shares_it():
    markets = {"big": Market(m=1e6, scale_ads=1000.0), "small": Market(m=1e4, scale_ads=10.0)}
    shares = np.random.default_rng(0).uniform(0, 2, 20)
    past = {name: shares * market.scale_ads for name, market in markets.items()}
    table = pd.concat(
        pd.DataFrame({"c": name, "t": range(1, 21), "price": 1, "ads": ads}).assign(
            sales=markets[name].sales(np.ones(20), ads)
        )
        for name, ads in past.items()
    )
    data = jd.read(table, time="t", value="sales", by="c", kind="new", covariates=["price", "ads"])
    fit = jd.fit(marketing.model(), data)
    best = jd.plan(fit, {"ads": (0, 1e9)}, jd.Profit(price=1), 4, budget=2000, draws=16)

    def value(spending):
        return sum(
            markets[name].sales(np.ones(24), np.append(past[name], own))[20:].sum() - own.sum()
            for name, own in zip(markets, np.reshape(spending, (2, 4)))
        )

    limit = {"type": "ineq", "fun": lambda thousands: 2 - thousands.sum()}
    found = minimize(
        lambda x: -value(1000 * x) / 1000, np.full(8, 0.1), bounds=[(0, 2)] * 8, constraints=limit
    )
    idle = value(np.zeros(8))
    assert value(best.schedule.ads.to_numpy()) - idle > 0.999 * (-1000 * found.fun - idle)


@pytest.mark.parametrize(("last", "is_unusual"), [(0.0, True), (6.0, False)])
def test_a_baseline_that_is_unusual_gets_a_warning(last, is_unusual):
    ads = np.append(np.random.default_rng(0).uniform(4, 8, 19), last)
    price = 10 * 0.97 ** np.arange(20)
    table = pd.DataFrame({"t": range(1, 21), "sales": Market().sales(price, ads), "price": price, "ads": ads})
    fit = jd.fit(marketing.model(), jd.read(table, value="sales", kind="new", covariates=list(DECIDE)))
    notes = " ".join(jd.plan(fit, DECIDE, PROFIT, 6, draws=200).notes)
    assert f"The baseline of ads: held at its last value, {last:g}." in notes
    assert ("ads at today's value, which is unusual" in notes) == is_unusual
    assert "price at today's value" not in notes


@pytest.mark.slow
def test_caution_gives_up_some_of_the_mean_for_a_better_worst_fifth():
    effects = {"b_p_ads": jd.Between(0, 1.5), "carry_ads": 0.3, "scale_ads": 2.0}
    belief = jd.prelaunch(jd.Driven(jd.Bass(m=100, p=0.01, q=0.3), p=jd.Spend("ads"), **effects))
    bold, cautious = (
        jd.plan(belief, {"ads": (0, 20)}, jd.Profit(price=2), 6, risk=risk, draws=300) for risk in (None, 0.2)
    )
    assert cautious.schedule.ads.sum() < bold.schedule.ads.sum() / 2
    assert cautious.value.lo.item() > bold.value.lo.item()
    assert cautious.value.estimate.item() < bold.value.estimate.item()


def test_a_plan_says_what_it_takes_on_trust():
    data = drivers.simulated(Market(b_p_ads=0.0), 1, 20)[0]
    with pytest.warns(jd.JaxdiffWarning) as caught:
        best = jd.plan(jd.fit(marketing.model(), data), DECIDE | {"price": (30, 40)}, PROFIT, 6, draws=200)
    said = " ".join(str(each.message) for each in caught)
    assert "outside the range seen in the data" in said
    assert "b_p_ads may be zero" in said
    assert "need not be a cause" in repr(best)
    assert "outside the bounds" in repr(best)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"decide": {"rain": (0, 1)}}, "covariate to decide"),
        ({"decide": {"price": (0, 5)}}, "Raise its lower bound"),
        ({"decide": {"price": (9, 5)}}, "lowest, highest"),
        ({"decide": {"ads": (5, 9)}, "budget": 1}, "pays for the lower bounds"),
        ({"objective": lambda period: period.profit}, "attribute of a period"),
        ({"objective": lambda period: np.log(period.sales)}, "pure JAX"),
        ({"baseline": {"rain": 1}}, "baseline is for the decisions"),
        ({"baseline": {"ads": 1}, "covariates": {"ads": 2}}, "both a baseline and a future"),
        ({"discount": 10}, "0.1 for 10%"),
        ({"risk": 20}, "worst fifth"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises(jd.JaxdiffError, match=words):
        jd.plan(made()[0], **{"decide": DECIDE, "objective": PROFIT, "horizon": 6} | changes)


def test_generalized_bass_cannot_choose_a_price():
    fit = jd.fit(jd.GeneralizedBass(["price"]), made()[0].data)
    with pytest.raises(jd.JaxdiffError, match="only the ratios"):
        jd.plan(fit, {"price": (7, 14)}, PROFIT, 6)


def test_the_price_that_reaches_a_goal():
    fit, past = made()
    market = Market(**fit.params.loc[0])

    def total(price):
        ads = np.append(past["ads"][0], [past["ads"][0, -1]] * 5)
        ahead = market.sales(np.append(past["price"][0], [price] * 5), ads)[-5:]
        return fit.data.to_frame().query("series == 0").value.sum() + ahead.sum()

    needed = jd.goal_seek(fit, total(8.0), 25, "price", cumulative=True).loc[0]
    assert needed.estimate == pytest.approx(8, rel=1e-3)
    assert needed.lo < 8 < needed.hi
    with pytest.warns(jd.JaxdiffWarning, match="reached whatever price is"):
        assert jd.goal_seek(fit, 100, 25, "price", cumulative=True).estimate.isna().all()
    with pytest.warns(jd.JaxdiffWarning, match="cannot be reached"):
        assert jd.goal_seek(fit, 1e6, 25, "price", cumulative=True).estimate.isna().all()


@pytest.mark.parametrize("kind", ["new", "cumulative"])
def test_the_word_of_mouth_that_reaches_a_goal_from_what_was_really_sold(kind):
    sales = np.ravel(noisy_sales(10, 0.1))
    fit = jd.fit(jd.Bass(), series(sales if kind == "new" else sales.cumsum(), kind))
    m, p, q = fit.params.iloc[0]

    def short_of_the_goal(q_from_now):
        start = [bass(10, m, p, q)]
        found = solve_ivp(lambda _, n: (p + q_from_now * n / m) * (m - n), (0, 4), start, rtol=1e-9)
        return sales.sum() + found.y[0, -1] - start[0] - 0.85 * m

    needed = jd.goal_seek(fit, 0.85 * m, 14, "q", cumulative=True)
    assert needed.estimate.item() == pytest.approx(brentq(short_of_the_goal, 0.1, 3), rel=1e-3)


def test_sensitivity_agrees_with_finite_differences():
    data = series(noisy_sales(12), "new")
    fit = jd.fit(jd.Bass(), data)
    found = jd.sensitivity(fit, 20).droplevel(0)
    values = fit.params.iloc[0]
    for name in values.index:
        moved = dict(values) | {name: values[name] * np.exp(1e-6)}
        change = np.log(np.diff(bass([19, 20], **moved)) / np.diff(bass([19, 20], **values))).item()
        assert found.elasticity[name] == pytest.approx(change / 1e-6, rel=1e-3)
    assert found.share.sum() == pytest.approx(1)
    only_size = jd.sensitivity(jd.fit(jd.Bass(p=0.01, q=0.3), data), 20).droplevel(0)
    assert only_size.share.to_dict() == pytest.approx({"m": 1, "p": 0, "q": 0})


@pytest.mark.slow
@pytest.mark.optimised
def test_plans_earn_what_they_promise():
    assert 72 <= drivers.promises_kept()["gain in its 80% interval"] <= 88


@pytest.mark.slow
@pytest.mark.optimised
def test_plans_for_markets_that_drift_have_honest_intervals():
    assert 70 <= drivers.promises_under_drift(100) <= 90


def test_a_driven_peak_is_no_surer_than_one_period():
    peak = made()[0].milestones().loc[(0, "peak_time")]
    assert peak.hi - peak.lo >= 1 - 1e-9
    assert peak.date_hi - peak.date_lo >= 1 - 1e-9
