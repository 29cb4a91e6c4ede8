import numpy as np
import pytest

import jaxdiff as jd
from tests.helpers import series

PARAMS = {"m": 1000, "beta": 0.5, "gamma": 0.2, "i0": 1e-3}


def test_sir_obeys_the_final_size_equation():
    never = 1 - jd.simulate(jd.SIR(), PARAMS, [400]).adopters.item() / 1000
    assert np.log(never / 0.999) == pytest.approx(-2.5 * (1 - never), rel=1e-6)


def test_sis_settles_at_one_minus_one_over_r0():
    assert jd.simulate(jd.SIS(), PARAMS, [400]).active.item() == pytest.approx(600)


@pytest.mark.slow
def test_r0_is_reported():
    data = series(
        jd.simulate(jd.SIR(), PARAMS, np.arange(2, 62, 2)).active.to_numpy(), "active", np.arange(2, 62, 2)
    )
    assert jd.fit(jd.SIR(), data).derived().estimate.item() == pytest.approx(2.5, rel=1e-3)


def test_the_hybrids_hazard():
    t = np.linspace(0, 20, 401)
    share = jd.simulate(jd.Contagion(), {"m": 1, "b0": -3.2, "b1": 2.6}, t).adopters.to_numpy()
    np.testing.assert_allclose(
        np.gradient(-np.log1p(-share), t)[1:-1], np.exp(-3.2 + 2.6 * share)[1:-1], rtol=1e-3
    )
