"""A field that no explicit grid can solve, through every estimator."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd
from tests.helpers import Lagged, bass, series

pytestmark = pytest.mark.xdist_group("stiff")
T = np.arange(1, 25)


@pytest.mark.slow
def test_a_stiff_simulation_is_the_curve_without_the_lag():
    found = jd.simulate(Lagged(), {"m": 100, "p": 0.01, "q": 0.3, "k": 1e8}, T)
    np.testing.assert_allclose(found.adopters, bass(T), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_stiff_draws_are_solved_and_not_counted_as_misses():
    fit = jd.prelaunch(Lagged(m=1000, p=0.02, q=0.4, k=jd.Between(50, 1000)), draws=100)
    with warnings.catch_warnings(action="error"):
        assert fit.probability(10, by=60).item() == 1


def test_draws_that_still_fail_are_counted_and_reported():
    class Undefined(jd.Model):
        parameters = jd.Bass.parameters

        def closed_form(self, t, par):
            return jnp.where(par.q > 0.4, jnp.nan, jd.Bass().closed_form(t, par))

    fit = jd.prelaunch(Undefined(m=1000, p=0.02, q=jd.Between(0.2, 0.8)), draws=400)
    for call in (lambda: fit.forecast(3), fit.milestones):
        with pytest.warns(jd.JaxdiffWarning, match=r"could not be solved for up to [45]\d% of the draws"):
            call()
    with pytest.warns(jd.JaxdiffWarning, match="could not be solved"):
        assert fit.probability(10, by=30).item() == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sampling is unreliable")
def test_every_estimator_solves_it(tmp_path):
    model = Lagged(k=1e5)
    data = series(bass(T) * np.random.default_rng(0).lognormal(0, 0.003, 24), "active", launch=0)
    expected = jd.fit(jd.Bass(), data)
    fit = jd.fit(model, data)
    np.testing.assert_allclose(fit.params[["m", "p", "q"]], expected.params, rtol=2e-3)
    others = [
        jd.bootstrap(fit, 20),
        jd.sample(model, data, draws=20, chains=1),
        jd.fit(model, data, drift=True),
    ]
    for each in others:
        each.save(tmp_path / "fit")
        np.testing.assert_allclose(
            jd.load(tmp_path / "fit", Lagged).forecast(2).to_frame().forecast, bass([25, 26]), rtol=0.02
        )
    assert jd.backtest(model, data, horizon=1, min_train=22, level=()).scores().mdape[0] < 1
