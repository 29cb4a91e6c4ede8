"""A network as a parameter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxdiff as jd
from tests.helpers import series

NETWORK = eqx.nn.MLP("scalar", "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))
SHARES = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])


class LearntWordOfMouth(jd.Model):
    parameters = {**jd.Bass.parameters, "bend": jd.Weights(NETWORK)}

    def word_of_mouth(self, share, par):
        return par.q * share * jnp.exp(par.bend(4 * share - 2))

    def field(self, t, share, par):
        return (par.p + self.word_of_mouth(share, par)) * (1 - share)

    def derived(self, par):
        return {f"at {share}": self.word_of_mouth(share, par) for share in SHARES}


def bent(share):
    """Word of mouth that tires."""
    return 0.5 * share / (1 + 4 * share)


def adopters(word_of_mouth, times):
    def field(_, share):
        return (0.005 + word_of_mouth(share)) * (1 - share)

    return 100 * solve_ivp(field, (0, times[-1]), [0], t_eval=times, rtol=1e-9, atol=1e-12).y[0]


def test_the_models_methods_get_the_module():
    times = np.arange(1.0, 11)
    curve = jd.simulate(LearntWordOfMouth(), {"m": 100, "p": 0.005, "q": 0.4, "bend": NETWORK}, times)
    hidden, last = (jax.tree.map(np.asarray, layer) for layer in NETWORK.layers)

    def word_of_mouth(share):
        return (
            0.4
            * share
            * np.exp(last.weight @ np.tanh(hidden.weight @ (4 * share - 2) + hidden.bias) + last.bias)
        )

    np.testing.assert_allclose(curve.adopters, adopters(word_of_mouth, times), rtol=1e-5)


def test_a_module_may_also_be_a_fixed_option():
    class Fixed(jd.Model):
        parameters = jd.Bass.parameters

        def __init__(self, network, **settings):
            self.network = network
            super().__init__(**settings)

        def field(self, t, share, par):
            return (par.p + par.q * share * jnp.exp(self.network(4 * share - 2))) * (1 - share)

    params = {"m": 100, "p": 0.005, "q": 0.4}
    expected = jd.simulate(LearntWordOfMouth(), params | {"bend": NETWORK}, [5, 10])
    np.testing.assert_allclose(jd.simulate(Fixed(NETWORK), params, [5, 10]), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "module", [3, eqx.nn.Linear(30, 30, key=jax.random.key(0))], ids=["none", "too many"]
)
def test_a_network_must_be_small(module):
    with pytest.raises(jd.JaxdiffError, match="1 to 200 weights"):
        jd.Weights(module)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_bent_word_of_mouth_is_recovered_forecast_and_saved(tmp_path):
    sales = np.diff(adopters(bent, np.arange(41.0)))
    data = series(sales[:28] + np.random.default_rng(0).normal(0, 0.05, 28), "new")
    fit = jd.fit(LearntWordOfMouth(m=100), data)
    curve = fit.derived(99.9)
    np.testing.assert_allclose(curve.estimate, bent(SHARES), rtol=0.1)
    assert ((curve.lo < bent(SHARES)) & (bent(SHARES) < curve.hi) & (curve.hi < 1.3 * curve.lo)).all()
    ours, plain = (each.forecast(12).to_frame() for each in (fit, jd.fit(jd.Bass(m=100), data)))
    assert np.abs(ours.forecast - sales[28:]).mean() < np.abs(plain.forecast - sales[28:]).mean() / 2
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        jd.load(tmp_path / "fit", model=LearntWordOfMouth).forecast(12).to_frame(), ours
    )
