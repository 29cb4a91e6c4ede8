"""Models that hold, read or do something unusual."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxdiff as jd
from tests.helpers import bass, noisy_sales, series

TRUTH = {"m": 100, "p": 0.01, "q": 0.3}


class Campaign(jd.Model):
    parameters = jd.Bass.parameters

    def field(self, t, share, par):
        return (par.p + par.q * share + 4 * jnp.exp(-(((t - 30.5) / 0.02) ** 2))) * (1 - share)


@pytest.mark.slow
def test_a_short_campaign_is_not_stepped_over():
    def field(t, share):
        return (0.002 + 0.05 * share + 4 * np.exp(-(((t - 30.5) / 0.02) ** 2))) * (1 - share)

    times = np.arange(1, 61.0)
    truth = {"m": 100, "p": 0.002, "q": 0.05}
    expected = 100 * solve_ivp(field, (0, 60), [0.0], t_eval=times, max_step=0.01).y[0]
    np.testing.assert_allclose(jd.simulate(Campaign(), truth, times).adopters, expected, rtol=1e-4)
    np.testing.assert_allclose(jd.solve(Campaign(), truth, times)["adopters"], expected, rtol=1e-3)
    fitted = jd.fit(Campaign(m=100, p=0.002), series(expected, launch=0), on="levels")
    assert fitted.params.q.item() == pytest.approx(0.05, rel=1e-2)


def test_a_field_may_read_a_random_key():
    key = jax.random.key(0)

    class Mixed(jd.Model):
        parameters = jd.Bass.parameters

        def field(self, t, share, par):
            return (par.p + par.q * share * (1 + 0 * jax.random.normal(key))) * (1 - share)

    assert jd.simulate(Mixed(), TRUTH, [10]).adopters.item() == pytest.approx(bass(10))


class Neural(jd.Model):
    parameters = jd.Bass.parameters

    def __init__(self, net, **settings):
        self.net = net
        super().__init__(**settings)

    def field(self, t, share, par):
        return (par.p + par.q * share * jnp.exp(self.net(share[None])[0])) * (1 - share)


@pytest.mark.slow
def test_an_equinox_module_may_be_an_option():
    models = [Neural(eqx.nn.MLP(1, 1, 8, 1, key=jax.random.key(seed))) for seed in (0, 1)]
    first, second = (jd.simulate(model, TRUTH, np.arange(1, 21)).adopters for model in models)
    np.testing.assert_allclose(first, jd.solve(models[0], TRUTH, np.arange(1, 21))["adopters"], rtol=1e-4)
    assert not np.allclose(first, second)
    assert jd.fit(models[0], series(first.to_numpy(), launch=0)).params.q.item() == pytest.approx(
        0.3, rel=1e-2
    )


def test_a_built_in_model_that_is_edited_after_use_is_compiled_again(monkeypatch):
    jd.simulate(jd.Bass(), TRUTH, [10])
    formula = jd.Bass.closed_form
    monkeypatch.setattr(jd.Bass, "closed_form", lambda self, t, par: formula(self, 2 * t, par))
    assert jd.simulate(jd.Bass(), TRUTH, [10]).adopters.item() == pytest.approx(bass(20))


def test_a_joint_model_does_not_drop_a_members_covariates():
    table = pd.concat(
        pd.DataFrame({"firm": firm, "year": range(2001, 2009), "sales": noisy_sales(8), "price": price})
        for firm, price in (("A", 1.0), ("B", 7.0))
    )

    class Rivals(jd.Model):
        joint = True
        parameters = {"m": jd.Size(), "p": jd.Rate(per_series=True)}
        covariates = ("price",)

    with pytest.raises(jd.JaxdiffError, match="one 'price' for all its series"):
        jd.fit(Rivals(), jd.read(table, value="sales", by="firm", covariates="price"))


def test_counts_after_the_curve_has_levelled_off_have_a_finite_gradient():
    counts = np.random.default_rng(0).poisson(np.diff(bass(np.arange(61), 1e6, 0.01, 0.4)))

    def likelihood(q):
        params = {"m": 1e6, "p": 0.01, "q": q}
        return jd.log_likelihood(
            jd.Bass(), params, np.arange(1, 61), counts, kind="new", on="increments", noise="poisson"
        )

    assert np.isfinite(jax.jit(jax.grad(likelihood))(0.4))


def test_a_steep_rise_in_price_warns_and_sells_no_less_than_nothing():
    model = jd.GeneralizedBass(["price"], m=100, p=0.03, q=0.38, b_price=-3.0)
    prices = np.array([10, 10, 9, 9, 8, 14, 14, 14.0])
    with pytest.warns(jd.JaxdiffWarning, match="runs backwards"):
        adopters = jd.simulate(model, {}, np.arange(1, 9.0), covariates={"price": prices}).adopters
    table = pd.DataFrame(
        {"year": range(1, 6), "sales": np.diff(adopters, prepend=0)[:5], "price": prices[:5]}
    )
    fit = jd.fit(model, jd.read(table, value="sales", covariates="price"))
    with pytest.warns(jd.JaxdiffWarning, match="runs backwards"):
        forecast = fit.forecast(3, covariates={"price": prices[5:]})
    assert forecast.to_frame().forecast[0] == 0
    assert forecast.paths(50).value.min() >= 0
