import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxdiff as jd
from tests.helpers import series
from tests.models.cases import CASES

pytestmark = pytest.mark.xdist_group("equity")
TERMS = {"margin": 100, "acquisition_cost": 150, "discount": 0.1}
SERVICE = {"m": 1000.0, "p": 0.02, "q": 0.6, "delta": 0.2}
T = np.arange(1, 13)
USERS = jd.simulate(jd.Services(), SERVICE, T).active.to_numpy()
NOISY = series(USERS * np.random.default_rng(0).lognormal(0, 0.01, len(T)), "active", launch=0)


def by_scipy(margin=100, cost=150, retention=1.0):
    """The discounted integral of profit. Better retention keeps more of the same gross additions."""
    m, p, q, delta = SERVICE.values()

    def field(t, state):
        users, kept, _ = state
        joining = (p + q * (1 - delta) * users / m) * (m - users)
        profit = (margin * kept - cost * joining) * np.exp(-0.1 * t)
        return joining - delta * users, joining - (delta - np.log(retention)) * kept, profit

    return solve_ivp(field, (0, 300), [USERS[-1], USERS[-1], 0], rtol=1e-10, atol=1e-8).y[2, -1]


def test_equity_and_its_sensitivities_equal_the_discounted_integral():
    fit = jd.fit(jd.Services(delta=0.2), series(USERS, "active", launch=0))
    found = jd.customer_equity(fit, **TERMS).iloc[0]
    assert found.estimate == pytest.approx(by_scipy(), rel=1e-4)
    assert found.message == ""
    assert found.present == pytest.approx(USERS[-1] * 100 / 0.3, rel=1e-4)
    assert found.present + found.future == pytest.approx(found.estimate)
    assert found.margin_1pct == pytest.approx(by_scipy(margin=101) - by_scipy(), rel=1e-3)
    assert found.acquisition_cost_1pct == pytest.approx(by_scipy(cost=151.5) - by_scipy(), rel=1e-3)
    slope = (by_scipy(retention=1.0001) - by_scipy(retention=0.9999)) / 0.0002
    assert found.retention_1pct == pytest.approx(slope / 100, rel=1e-3)


def test_at_rest_it_is_a_perpetuity():
    # With these rates, half of the market is subscribed at rest.
    truth = {"m": 2e6, "p": 0.2, "q": 0.0, "delta": 0.2}
    users = jd.simulate(jd.Services(), truth, range(1, 61)).active.to_numpy()
    fit = jd.fit(jd.Services(**truth), series(users, "active", launch=0))
    assert jd.customer_equity(fit, **TERMS).estimate.item() == pytest.approx(7e8, rel=1e-5)


@pytest.mark.slow
def test_unidentified_attrition_gives_no_value():
    fit = jd.fit(jd.Services(), NOISY)
    for each in (fit, jd.bootstrap(fit, 50)):
        with pytest.warns(jd.JaxdiffWarning, match="how fast customers leave"):
            found = jd.customer_equity(each, **TERMS)
        assert found.drop(columns="message").isna().all(axis=None)


@pytest.mark.parametrize(
    "estimator",
    [
        jd.fit,
        lambda *given: jd.bootstrap(jd.fit(*given), 200),
        pytest.param(lambda *given: jd.sample(*given, draws=300), marks=pytest.mark.slow),
        pytest.param(lambda *given: jd.fit(*given, drift=True), marks=pytest.mark.slow),
    ],
    ids=["wald", "bootstrap", "posterior", "drift"],
)
def test_intervals_hold_the_true_value(estimator):
    found = jd.customer_equity(estimator(jd.Services(delta=0.2), NOISY), **TERMS).iloc[0]
    assert found.lo < by_scipy() < found.hi < 3 * found.lo
    assert found.estimate == pytest.approx(by_scipy(), rel=0.2)
    assert found.attrition == pytest.approx(0.2, rel=0.01)


def test_a_model_without_attrition_says_that_it_overstates():
    found = jd.customer_equity(jd.fit(jd.Bass(), NOISY), **TERMS).iloc[0]
    assert found.estimate > 1.3 * by_scipy()
    assert "no customer ever leaves" in found.message


@pytest.mark.slow
def test_a_firms_attrition_includes_churn_and_each_firm_has_its_own_margin():
    case = CASES["competition"]
    frame = case.frame()
    fit = jd.fit(case.model, case.read(frame))
    found = jd.customer_equity(fit, **TERMS | {"margin": {"s_1": 100, "s_2": 50}})
    today = frame.query("time == 30").active.to_numpy()
    np.testing.assert_allclose(found.present, today * [100, 50] / (0.05 + 0.08 + 0.1), rtol=5e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"discount": 10}, "0.1 for 10%"),
        ({"discount": 0}, "above 0"),
        ({"margin": np.nan}, "margin needs"),
        ({"acquisition_cost": pd.Series({"other": 1})}, "acquisition_cost needs"),
    ],
)
def test_bad_terms_are_refused(change, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.customer_equity(jd.fit(jd.Bass(), NOISY), **TERMS | change)
