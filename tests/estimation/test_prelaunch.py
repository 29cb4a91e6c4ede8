import numpy as np
import pytest

import jaxdiff as jd
from tests.helpers import bass, noisy_sales, panel, series


def test_priors_alone_give_the_prior_predictive():
    fit = jd.prelaunch(jd.Bass(m=jd.Between(80, 120), p=0.01, q=0.3), launch="2030-01")
    future = fit.forecast(10, 90).to_frame()
    np.testing.assert_allclose(
        future[["lo_90", "hi_90"]].T, bass(np.arange(1, 11), np.array([[80], [120]])), rtol=0.02
    )
    assert future.time.dt.year.tolist() == list(range(2031, 2041))
    assert fit.probability(bass(10, 120), by="2040").item() == pytest.approx(0.05, abs=0.02)


def test_a_size_is_needed():
    with pytest.raises(jd.JaxdiffError, match="how large the market is"):
        jd.prelaunch(jd.Bass())


def test_an_analogy_carries_speed_over_and_is_updated_by_data():
    earlier = jd.fit(
        jd.Bass(), panel([noisy_sales(seed=i, q=0.3 + 0.02 * i) for i in range(8)], "new", unit="year")
    )
    model = jd.analogy(earlier, m=jd.Between(200, 5000))
    q = model.settings["q"]
    assert q.lo < 0.3 < 0.44 < q.hi < 0.8
    assert jd.analogy(earlier, unit="month").settings["q"].hi == pytest.approx(q.hi / 12)
    before = jd.prelaunch(model, kind="new").summary().iloc[0]
    after = jd.sample(model, series(noisy_sales(5, m=1000, q=0.37), "new")).summary().iloc[0]
    assert after.lo < 1000 < after.hi
    assert after.hi / after.lo < 0.5 * before.hi / before.lo
