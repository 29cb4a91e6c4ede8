"""The pure functions, against the tables, SciPy and finite differences."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.optimize import least_squares

import jaxdiff as jd
from jaxdiff.batch import programs
from tests.helpers import ROOT, bass, noisy_sales, series
from tests.models.cases import CASES, TIMES

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
SALES = noisy_sales(len(TIMES))


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def jit(function):
    """With the options that halve the time that the tables take to compile."""
    return jax.jit(function, compiler_options=programs.options_for(as_kernel=False))


def fit_sales(values, model=None, **keywords):
    return jd.core.fit(model or jd.Bass(), TIMES, values, kind="new", **keywords)


def numbers(params):
    return np.stack(list(params.values()), axis=-1)


def test_a_fit_is_scipys_and_the_tables():
    found = fit_sales(SALES)
    peer = least_squares(lambda x: np.diff(bass(np.arange(31), *np.exp(x))) - SALES, np.log([90, 0.02, 0.2]))
    table = jd.fit(jd.Bass(), series(SALES, "new", launch=0))
    assert found.converged and not found.needs_float64 and list(found.params) == ["m", "p", "q"]
    np.testing.assert_allclose(numbers(found.params), np.exp(peer.x), rtol=1e-4)
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), table.summary().se, rtol=1e-3)
    np.testing.assert_allclose(found.loglik, table.stats.loglik.item(), rtol=1e-8)


def test_units_and_missing_values_change_nothing_else():
    gappy = np.where(np.isin(np.arange(30), [7, 8, 29]), np.nan, SALES)
    expected = jd.fit(jd.Bass(), series(gappy, "new", launch=0)).params.to_numpy()[0]
    np.testing.assert_allclose(numbers(fit_sales(1e9 * gappy).params), expected * [1e9, 1, 1], rtol=1e-4)
    unweighted = fit_sales(SALES, weights=np.isfinite(gappy))
    np.testing.assert_allclose(numbers(unweighted.params), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "values",
    [0 * SALES, np.nan * SALES, np.where(TIMES > 3, np.nan, SALES), np.where(TIMES == 9, np.inf, SALES)],
)
def test_a_failure_is_a_flag_and_nan(values):
    found = fit_sales(values)
    assert not found.converged and np.isnan(numbers(found.params)).all() and np.isnan(found.loglik)


def test_a_value_of_no_weight_is_missing():
    weights = 1.0 * (TIMES != 8)
    totals = SALES.cumsum()
    typo = jd.core.fit(jd.Bass(), TIMES, np.where(weights, totals, 1e4), weights=weights, default_priors=True)
    missing = jd.core.fit(jd.Bass(), TIMES, np.where(weights, totals, np.nan), default_priors=True)
    np.testing.assert_allclose(numbers(typo.params), numbers(missing.params), equal_nan=False)


def test_sales_with_a_period_left_out_or_a_value_with_no_time_fail():
    for times in TIMES + (TIMES > 9), np.where(TIMES > 28, np.nan, TIMES):
        assert not jd.core.fit(jd.Bass(), times, SALES, kind="new").converged


@pytest.mark.slow
def test_traced_settings_out_of_range_fail():
    def converges(p, low):
        return fit_sales(SALES, jd.Bass(p=p, q=jd.Between(low, 0.3))).converged

    found = jax.vmap(converges)(np.array([0.01, -0.01, 0, 0.01, 0.01]), np.array([0.1, 0.1, 0.1, 0, 0.4]))
    assert found.tolist() == [True, False, False, False, False]


def test_what_no_numbers_could_mend_is_an_error():
    with pytest.raises(jd.JaxdiffError, match="Use jd.fit"):
        fit_sales(SALES, jd.NortonBass())
    with pytest.raises(jd.JaxdiffError, match="jax.vmap"):
        fit_sales(np.stack([SALES, SALES]))
    with pytest.raises(jd.JaxdiffError, match="jaxdiff.core"):
        jax.grad(lambda p: jd.fit(jd.Bass(p=p), series(SALES, "new")))(0.01)


# The core never asks which model it has, and compiling is slow. So one model of each kind is run: formulas
# that do and do not start at launch, ODEs, covariates and a user's own. The others are only traced.
RUN = ["bass", "gompertz", "rejection-3", "services", "sir", "generalized-bass", "own", "own arrays"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name not in RUN and not CASES[name].model.joint])
def test_every_other_model_can_be_traced_under_jit_and_vmap(name):
    case = CASES[name]

    def fit(model, values):
        return jd.core.fit(model, TIMES, values, kind="active", covariates=case.covariates)

    found = jax.eval_shape(jax.vmap(fit, (None, 0)), case.model, np.ones((2, len(TIMES))))
    assert found.loglik.shape == (2,)
    assert set(case.truth) <= set(found.params)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUN)
def test_each_kind_of_model_agrees_with_the_tables_under_jit_and_vmap(name):
    case = CASES[name]
    kind = "cumulative" if case.kind == "cumulative" else "active"
    # Active users alone do not identify a service's attrition.
    model = case.model.replace(delta=case.truth["delta"]) if name == "services" else case.model
    frame = case.frame()
    column = "adopters" if kind == "cumulative" else "active"
    noise = 1e-4 * frame[column].max() * np.random.default_rng(0).standard_normal((2, len(TIMES)))
    panel = np.abs(frame[column].to_numpy() + noise)

    def fit(model, values):
        return jd.core.fit(model, TIMES, values, kind=kind, covariates=case.covariates)

    found = jit(jax.vmap(fit, (None, 0)))(model, panel)
    table = jd.fit(model, case._replace(kind=kind).read(frame.assign(**{column: panel[1]})))
    assert found.converged.all()
    assert found.loglik[1] == pytest.approx(table.stats.loglik.item(), abs=0.05)
    if table.status.item() == "ok":
        own = {name: found.params[name] for name in table.params}
        np.testing.assert_allclose(numbers(own)[1], table.params.to_numpy()[0], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, settings, noise",
    [
        ("bass", {"p": 0.012, "q": jd.Between(0.2, 0.28)}, "normal"),
        ("bass", {"q": dist.LogNormal(-1.3, 0.1)}, "negative-binomial"),
        ("rejection-3", {"w": 0.3}, "normal"),
        ("own", {"m": jd.Between(90, 99)}, "student-t"),
    ],
)
def test_gradients_agree_with_finite_differences(name, settings, noise):
    case = CASES[name]
    rng = np.random.default_rng(0)
    values = case.frame().active.to_numpy() + 0.3 * rng.standard_normal(30) + 1
    if noise == "negative-binomial":
        values = rng.poisson(50 * np.diff(bass(np.arange(31))) * rng.gamma(10, 0.1, 30)) + 1.0
    kind = "new" if noise == "negative-binomial" else "active"

    def size(model, values, weights):
        return jd.core.fit(model, TIMES, values, kind=kind, weights=weights, noise=noise).params["m"]

    inputs = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float), (case.model.replace(**settings), values, np.ones(30))
    )
    gradients = jit(jax.grad(size, (0, 1, 2)))(*inputs)
    size = jit(size)
    for place, gradient in enumerate(gradients):
        direction = jax.tree.map(lambda leaf: 1e-3 * leaf * rng.uniform(0, 1, leaf.shape), inputs[place])

        def moved(sign, place=place, direction=direction):
            own = jax.tree.map(lambda leaf, step: leaf + sign * step, inputs[place], direction)
            return size(*inputs[:place], own, *inputs[place + 1 :])

        along = sum(map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
        np.testing.assert_allclose(
            along, (moved(1) - moved(-1)) / 2, rtol=0.03, atol=1e-6 * size(*inputs).item()
        )


@pytest.mark.slow
def test_a_failed_series_puts_no_nan_into_a_shared_gradient():
    def mean_size(model, panel):
        return jnp.nanmean(jax.vmap(lambda values: fit_sales(values, model).params["m"])(panel))

    gradient = jit(jax.grad(mean_size))
    both = gradient(jd.Bass(p=0.01), np.stack([SALES, np.nan * SALES]))
    alone = gradient(jd.Bass(p=0.01), np.stack([SALES, SALES]))
    assert both.settings["p"] == pytest.approx(alone.settings["p"].item())


@pytest.mark.slow
def test_a_backtest_equals_the_tables_and_sees_nothing_after_its_cutoff():
    def ahead(values):
        return jd.core.backtest(jd.Bass(), TIMES, values, [15, 20, 25], 4, kind="new")

    table = jd.backtest(jd.Bass(), series(SALES, "new", launch=0), min_train=15, step=5, horizon=4, level=())
    np.testing.assert_allclose(ahead(SALES).ravel(), table.forecasts.forecast, rtol=1e-3)
    np.testing.assert_array_equal(ahead(np.where(TIMES > 15, 1e6, SALES))[0], ahead(SALES)[0])
    times, values = (np.where(TIMES > 21, np.nan, each) for each in (TIMES, SALES))
    padded = jd.core.backtest(jd.Bass(), times, values, [15, 20, 25], 4, kind="new")
    np.testing.assert_allclose(padded[:2], ahead(SALES)[:2])


@pytest.mark.slow
def test_a_bootstrap_has_the_spread_of_the_tables():
    found = jd.core.bootstrap(jax.random.key(0), jd.Bass(), TIMES, SALES, 1000, kind="new")
    table = jd.bootstrap(jd.fit(jd.Bass(), series(SALES, "new", launch=0)), 1000)
    assert found.converged.all() and found.covariance.shape == (1000, 3, 3)
    np.testing.assert_allclose(numbers(found.params).std(axis=0), table.draws.std(), rtol=0.12)

    def spread(values, weights):
        drawn = jd.core.bootstrap(
            jax.random.key(0), jd.Bass(), TIMES, values, 1000, kind="new", weights=weights
        )
        return float(drawn.params["m"].std())

    plain = float(found.params["m"].std())
    assert spread(SALES, np.full(30, 100)) == pytest.approx(plain / 10, rel=0.1)
    assert spread(np.where(TIMES == 30, 500, SALES), np.where(TIMES == 30, 1e-9, 1)) < 1.3 * plain


@pytest.mark.slow
def test_the_log_density_is_the_posterior_that_sample_draws_from():
    density, start, constrain = jd.core.log_density(jd.Bass(), TIMES, SALES, kind="new")
    root = np.linalg.cholesky(np.linalg.inv(-jax.jit(jax.hessian(density))(start)))
    scores = np.random.default_rng(0).standard_normal((20_000, len(start)))
    positions = np.asarray(start)[None] + 1.5 * scores @ root.T
    logs = jax.jit(jax.vmap(density))(positions) + (scores**2).sum(axis=1) / 2
    weights = np.exp(logs - logs.max())
    mean = np.average(numbers(constrain(positions)), axis=0, weights=weights)
    draws = jd.sample(jd.Bass(), series(SALES, "new", launch=0)).draws
    assert (np.abs(mean - draws.mean()) < 0.1 * draws.std()).all()


@pytest.mark.slow
def test_single_precision_is_kept_and_says_where_it_is_not_enough():
    endless = 5 * np.exp(0.1 * TIMES + 0.001 * TIMES**2)
    found = jax.vmap(fit_sales)(np.stack([SALES, endless]).astype("float32"))
    assert found.loglik.dtype == found.params["m"].dtype == jnp.float32
    assert found.converged.tolist() == [True, False] and found.needs_float64.tolist() == [False, True]
    np.testing.assert_allclose(numbers(found.params)[0], numbers(fit_sales(SALES).params), rtol=2e-3)


ON_TWO_DEVICES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxdiff as jd
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tests.helpers import noisy_sales
panel = np.stack([noisy_sales(seed=seed) for seed in range(4)]).astype("float32")
fit = jax.jit(jax.vmap(lambda values: jd.core.fit(jd.Bass(), np.arange(1, 25), values, kind="new")))
sharding = NamedSharding(Mesh(np.array(jax.devices()), ("series",)), PartitionSpec("series"))
whole, split = fit(panel), fit(jax.device_put(panel, sharding))
assert len(split.loglik.sharding.device_set) == 2 and split.converged.all()
np.testing.assert_allclose(split.params["m"], whole.params["m"], rtol=1e-3)
"""


@pytest.mark.slow
def test_sharding_over_two_devices_gives_the_same():
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], check=True, cwd=ROOT)


@pytest.mark.slow
def test_everything_lowers_for_cuda_with_no_callback_or_transfer():
    def everything(key, model, values):
        density, start, _ = jd.core.log_density(jd.Bass(), TIMES, values)
        return (
            jax.grad(lambda values: jd.core.fit(model, TIMES, values, kind="active").loglik)(values),
            jd.core.bootstrap(key, jd.Bass(), TIMES, values, 8),
            jd.core.backtest(jd.Bass(), TIMES, values, [20, 25], 3),
            density(start),
        )

    traced = jax.jit(everything).trace(jax.random.key(0), jd.Rejection(3, w=0.3), SALES.astype("float32"))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not [
        word for word in ("callback", "infeed", "outfeed", "stablehlo.send", "stablehlo.recv") if word in text
    ]
