"""What drivers added, signs and priors that the data contradict, and futures in words."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from benchmarks import drivers, marketing
from benchmarks.marketing import Market
from jaxdiff.cli.main import main
from jaxdiff.errors import held_warnings
from tests.helpers import INPUTS

pytestmark = [pytest.mark.xdist_group("driven"), pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")]


def test_a_fits_effects_are_the_curve_less_the_curve_without_each_driver():
    truth = Market(m=2000.0, q=0.1)
    data, past = drivers.simulated(truth, 2, 20)
    fit = jd.fit(marketing.model(), data)
    price, ads = past["price"][1], past["ads"][1]

    def added(market):
        whole = market.sales(price, ads).sum()
        return [
            whole - market.sales(0 * price + price[0], ads).sum(),
            whole - market.sales(price, 0 * ads).sum(),
        ]

    found = fit.effects().loc[1]
    np.testing.assert_allclose(found.added, added(Market(**fit.params.loc[1])), rtol=1e-3)
    assert ((found.added_lo < added(truth)) & (found.added_hi > added(truth))).all()
    assert found.per_unit["ads"] == pytest.approx(found.added["ads"] / ads.sum())
    assert np.isnan(found.per_unit["price"])
    assert found.against.tolist() == pytest.approx([price[0], 0])


def test_the_automatic_forecast_reports_the_return_on_spending(tmp_path, capsys):
    rng = np.random.default_rng(0)
    spend = rng.uniform(500, 2000, 60) * (rng.random(60) < 0.4)
    without = 1000 * np.exp(0.01 * np.arange(60) + 0.02 * rng.standard_normal(60))
    sales = without * np.exp(2e-4 * spend)
    table = pd.DataFrame(
        {"month": pd.date_range("2020", periods=60, freq="MS"), "sales": sales, "spend": spend}
    )
    found = jd.forecast(jd.read(table, value="sales", covariates="spend"), 3).effects.iloc[0]
    truth = (sales - without).sum()
    assert found.added_lo < truth < found.added_hi < 1.15 * truth
    assert found.per_unit == pytest.approx(truth / spend.sum(), rel=0.1)
    table.to_csv(tmp_path / "sales.csv", index=False)
    main(["forecast", str(tmp_path / "sales.csv"), "--value", "sales", "--covariates", "spend"])
    assert f"a return of {found.per_unit:.3g} on each unit of spend" in " ".join(
        capsys.readouterr().out.split()
    )


def weak_spending(setting, estimator=jd.fit):
    data = jd.read(INPUTS / "spend_when_weak.csv", value="signups", covariates="ad_spend")
    with held_warnings() as said:
        fit = estimator(jd.Driven(jd.Bass(), pace=jd.Spend("ad_spend"), b_pace_ad_spend=setting), data)
    return fit, " ".join(said)


@pytest.mark.slow
def test_a_prior_that_the_data_contradict_gets_a_warning_that_offers_a_sign():
    fit, said = weak_spending(jd.Between(0.01, 0.5))
    assert "contradict the prior of b_pace_ad_spend, 0.01 to 0.5" in said
    assert "b_pace_ad_spend='positive'" in fit.stats.message.item()
    assert "contradict" not in weak_spending(jd.Between(-0.8, 0.5))[1]


@pytest.mark.parametrize("estimator", [jd.fit, jd.sample])
@pytest.mark.slow
@pytest.mark.optimised
def test_an_effect_keeps_its_sign(estimator, tmp_path):
    fit, said = weak_spending("positive", estimator)
    assert fit.summary().xs("b_pace_ad_spend", level=1).lo.item() > 0
    assert "contradict the prior that b_pace_ad_spend is positive" in said
    fit.save(tmp_path / "fit.jaxdiff")
    pd.testing.assert_frame_equal(jd.load(tmp_path / "fit.jaxdiff").summary(), fit.summary())


@pytest.mark.slow
def test_a_sign_that_the_data_agree_with_hardly_matters():
    signed, said = weak_spending("negative")
    free = weak_spending(None)[0]
    assert "contradict" not in said
    np.testing.assert_allclose(signed.fitted.fitted, free.fitted.fitted, rtol=0.01)


def test_a_covariate_may_still_be_called_positive():
    assert jd.Driven(jd.Bass(), pace="positive", q="negative").covariates == ("positive", "negative")
    with pytest.raises(jd.JaxdiffError, match="always positive"):
        jd.Bass(q="negative")


@pytest.mark.slow
def test_a_future_is_stated_with_where_it_leads():
    data, past = drivers.simulated(Market(), 1, 20)
    today = past["price"][0, -1]
    words = f"10% lower each step than the step before, so from {today:.3g} today to {today * 0.9**12:.3g} at"
    future = {"price": "-10%", "ads": "hold"}
    for source in (jd.fit(marketing.model(), data).forecast, lambda *a, **k: jd.forecast(data, *a, **k)):
        notes = " ".join(source(12, covariates=future).notes)
        assert words in notes
        assert f"ads: held at its last value, {past['ads'][0, -1]:.3g}" in notes


@pytest.mark.slow
def test_a_mature_business_gets_no_plan_and_is_pointed_to_the_automatic_forecast():
    data = jd.read(INPUTS / "mature_seasonal.csv", value="revenue", covariates="tv_spend")
    fit = jd.fit(jd.Driven(jd.Bass(), pace=jd.Spend("tv_spend")), data)
    assert "automatic forecast with covariates=" in fit.stats.message.item()
    with pytest.raises(jd.JaxdiffError, match="does not describe these data"):
        jd.plan(fit, {"tv_spend": (0, 20000)}, jd.Profit(price=1), 8, budget=40000)
