"""Models and the rest, inside other JAX libraries."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdiff as jd
from tests.helpers import bass, noisy_sales, noisy_totals, panel, series
from tests.models.cases import BASS, CASES

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")


@pytest.mark.parametrize("model", [case.model for case in CASES.values()], ids=list(CASES))
def test_every_model_is_rebuilt_from_its_leaves(model):
    assert jax.tree.unflatten(*jax.tree.flatten(model)[::-1]) == model


def test_the_leaves_are_fixed_values_and_the_ends_of_priors():
    model = jd.Driven(jd.Bass(q=jd.Between(0.2, 0.6), m=100), pace="price", b_pace_price="negative")
    assert jax.tree.leaves(model) == [100, 0.2, 0.6]
    assert jax.tree.map(lambda leaf: 2 * leaf, model).settings == {
        "q": jd.Between(0.4, 1.2),
        "m": 200,
        "b_pace_price": "negative",
    }


def test_a_model_that_has_been_through_jit_can_be_fitted():
    model = jd.Bass(p=0.015625, q=jd.Between(0.25, 0.5))
    data = series(noisy_sales(), "new")
    assert jd.fit(jax.jit(lambda same: same)(model), data).params.equals(jd.fit(model, data).params)


def test_a_fixed_value_can_be_differentiated():
    slope = jax.grad(lambda p: jd.solve(jd.Bass(p=p), {"m": 100, "q": 0.3}, [10])["adopters"][0])(0.01)
    assert slope == pytest.approx((bass(10, p=0.010001) - bass(10, p=0.009999)) / 2e-6, rel=1e-3)


def test_a_field_goes_straight_into_diffrax():
    term = diffrax.ODETerm(jd.Bass().field)
    solve = jax.jit(lambda par: diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.5, 0.0, args=par).ys[0])
    assert 100 * solve(jd.Params(**BASS)) == pytest.approx(bass(10), rel=1e-4)


@pytest.mark.parametrize(
    "solver", [diffrax.Euler(), diffrax.Heun(), pytest.param(diffrax.Kvaerno3(), marks=pytest.mark.slow)]
)
def test_solve_takes_any_solver(solver):
    found = jd.solve(jd.Bass(), BASS, [5, 10], solver=solver)["adopters"]
    np.testing.assert_allclose(found, bass([5, 10]), rtol=5e-3)
    assert not np.array_equal(found, jd.solve(jd.Bass(), BASS, [5, 10])["adopters"])


def test_gauss_newton_minimises_over_a_pytree():
    def loss(params):
        return 100 * (params["y"] - params["x"][0] ** 2) ** 2 + ((1 - params["x"]) ** 2).sum()

    optimiser = optax.chain(jd.gauss_newton())

    @jax.jit
    def step(params, state):
        updates, state = optimiser.update(jax.grad(loss)(params), state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    params = {"x": jnp.array([-1.0, 3.0]), "y": jnp.array(1.0)}
    state = optimiser.init(params)
    for _ in range(100):
        params, state = step(params, state)
    np.testing.assert_allclose([*params["x"], params["y"]], 1, atol=1e-3)


def test_a_plain_array_is_a_series_from_time_one():
    totals = np.array(noisy_totals(2))
    assert jd.fit(jd.Bass(), jnp.asarray(bass(np.arange(1, 21)))).params.m.item() == pytest.approx(
        100, rel=1e-3
    )
    np.testing.assert_array_equal(jd.read(totals, kind="cumulative").values, panel(totals).values)
    assert jd.forecast(list(totals[0]), 2).to_frame().time.tolist() == [21, 22]


def test_the_tables_in_single_precision_agree_with_double():
    endless = np.cumsum(5 * np.exp(0.1 * np.arange(20)) + np.sin(np.arange(20)))
    data = panel([*noisy_totals(3), endless])
    double, single = (jd.fit(jd.Bass(), data, dtype=dtype) for dtype in ("float64", jnp.float32))
    assert not single.params[:3].equals(double.params[:3])
    np.testing.assert_allclose(single.params[:3], double.params[:3], rtol=2e-3)
    np.testing.assert_allclose(single.stats.loglik, double.stats.loglik, atol=0.01)
    assert single.status.equals(double.status)
    draws = [jd.bootstrap(double, 50, dtype=dtype).draws[:150] for dtype in ("float64", "float32")]
    np.testing.assert_allclose(*draws, rtol=0.01)
    with pytest.raises(jd.JaxdiffError, match="float16"):
        jd.backtest(jd.Bass(), data, dtype="float16")


def test_the_order_of_keywords_and_whole_numbers_make_no_difference():
    one, other = jd.Bass(m=jd.Between(5, 9), p=0.1), jd.Bass(p=0.1, m=jd.Between(5.0, 9.0))
    assert one == other and jax.tree.structure(one) == jax.tree.structure(other)
    assert jax.tree.leaves(jax.grad(lambda model: model.settings["m"].hi ** 2)(one)) == [0, 18, 0]


def test_solve_takes_params():
    found = jd.solve(jd.Bass(), jd.Params(m=100.0, p=0.01, q=0.3), [1, 2])
    np.testing.assert_allclose(found["adopters"], bass([1, 2]), rtol=1e-5)


def test_a_masked_value_is_missing():
    masked = np.ma.masked_equal([1, 3, -999, 9, 14], -999)
    assert jd.read(masked, kind="active").to_frame().value.dropna().tolist() == [1, 3, 9, 14]


def test_gauss_newton_goes_down_a_concave_loss():
    def loss(x):
        return jnp.log1p(x**2)

    optimiser = jd.gauss_newton()

    def step(_, so_far):
        x, state = so_far
        update, state = optimiser.update(jax.grad(loss)(x), state, x, value_fn=loss)
        return x + update, state

    start = jnp.array(3.0)
    assert abs(jax.lax.fori_loop(0, 40, step, (start, optimiser.init(start)))[0]) < 1e-3
