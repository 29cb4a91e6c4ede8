"""Vendrig's analyses of `televisions`, with values recomputed in statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxdiff as jd
from tests.helpers import series

TV = jd.datasets.load("televisions")
M = 100_533_363
SALES = TV.to_frame().value.to_numpy()
BEFORE = SALES.cumsum() - SALES
CLOGLOG = sm.families.Binomial(sm.families.links.CLogLog())


def test_bass_regression():
    fit = jd.bass_regression(TV, skip_first=True)
    np.testing.assert_allclose(fit.params.iloc[0], [M, 0.034776, 0.214143], rtol=2e-5)
    np.testing.assert_allclose(fit.derived().estimate, [3_496_187, 0.179367, -2.13007e-9], rtol=1e-5)
    np.testing.assert_allclose(
        jd.bass_regression(TV).params.iloc[0], [96_445_667, 0.027758, 0.250338], rtol=2e-5
    )
    ols = sm.OLS(SALES[1:], np.vander(BEFORE[1:] / 1e6, 3, increasing=True)).fit()
    np.testing.assert_allclose(fit.derived()[["lo", "hi"]], ols.conf_int() / [[1], [1e6], [1e12]], rtol=1e-4)


def test_bass_regression_without_a_ceiling():
    with pytest.raises(jd.JaxdiffError, match="no m"):
        jd.bass_regression(series([1, 2, 4, 9, 25, 90], "new"))


@pytest.mark.parametrize(
    ("m", "expected"),
    [
        (M, (-3.251509, 2.607362)),
        (1.25 * M, (-3.427712, 2.485651)),
        (M * (0.5 + 0.5 * np.arange(1, 16) / 15), (-2.792505, 2.065274)),
        (lambda t: M * (0.5 + 0.5 * t / 15), (-2.792505, 2.065274)),
    ],
    ids=["m", "larger", "path", "function"],
)
def test_cloglog(m, expected):
    np.testing.assert_allclose(jd.cloglog_regression(TV, m).params[["b0", "b1"]].iloc[0], expected, atol=2e-6)


def test_cloglog_errors_allow_for_overdispersion():
    fit = jd.cloglog_regression(TV, M)
    glm = sm.GLM(SALES / (M - BEFORE), sm.add_constant(BEFORE / M), CLOGLOG, var_weights=M - BEFORE).fit(
        scale="X2"
    )
    np.testing.assert_allclose(fit.summary().se[1:], glm.bse, rtol=1e-4)
    assert fit.fitted.fitted.sum() / SALES.sum() == pytest.approx(0.999, abs=5e-4)


def test_a_market_below_what_was_sold_is_refused():
    with pytest.raises(jd.JaxdiffError, match="81,440,000"):
        jd.cloglog_regression(TV, 0.75 * M)


def test_pure_contagion():
    assert jd.cloglog_regression(
        TV, M, pure_contagion=True, skip_first=True
    ).params.beta.item() == pytest.approx(0.379130, abs=1e-6)


def test_a_transmission_trial():
    trial = pd.DataFrame(
        {"susceptible": [9, 8, 5, 3], "infectious": [1, 2, 5, 7], "cases": [1, 3, 2, 2], "dt": [1, 2, 1, 1]}
    )
    offset = np.log(trial.dt * trial.infectious / 10)
    glm = sm.GLM(
        np.column_stack([trial.cases, trial.susceptible - trial.cases]), np.ones(4), CLOGLOG, offset=offset
    ).fit()
    assert jd.cloglog_regression(trial).params.beta.item() == pytest.approx(np.exp(glm.params[0]), rel=1e-6)
