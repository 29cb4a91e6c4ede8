"""What every model must do, a user's own included."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.models.catalogue import CATALOGUE
from tests.models.cases import CASES, TIMES

# The rest take long to compile, so they are left to the slow tests.
QUICK = {"bass", "gsg", "shifted-gompertz", "logistic", "gompertz", "richards", "weibull", "rejection-3"}
QUICK |= {"generalized-bass", "norton-bass", "own"}
# Estimators never ask which model they have, so the costly ones meet one of each kind: a closed form, an ODE,
# a joint ODE, generations, covariates, shares, and a user's own with and without arrays.
REPRESENTATIVE = ["bass", "rejection-3", "competition", "norton-bass", "generalized-bass", "substitution"]
REPRESENTATIVE += ["own", "own arrays"]


def for_each(names):
    """One model's tests share compiled programs, so they stay on one worker."""
    cases = [
        pytest.param(
            CASES[name],
            id=name,
            marks=[pytest.mark.xdist_group(name), *([] if name in QUICK else [pytest.mark.slow])],
        )
        for name in names
    ]
    return pytest.mark.parametrize("case", cases)


every_model = for_each(CASES)
each_kind_of_model = for_each(REPRESENTATIVE)


def estimates(fit, case):
    return np.concatenate(
        [fit.params[name].to_numpy()[: np.size(value)] for name, value in case.truth.items()]
    )


def test_the_whole_catalogue_is_covered():
    assert set(CATALOGUE) - set(CASES) == {"retention", "retention-ageing"}  # see test_retention.py


@every_model
def test_closed_form_equals_the_integrated_field(case):
    fast, integrated = (
        jd.simulate(case.model, case.params, TIMES, closed_form=flag, covariates=case.covariates)
        for flag in (True, False)
    )
    np.testing.assert_allclose(fast, integrated, rtol=1e-6, atol=1e-7)
    assert (fast.active <= fast.adopters + 1e-9).all()
    assert fast.active.max() > 10


@every_model
def test_gradients_agree_with_finite_differences(case):
    with jax.enable_x64(True):
        start, unravel = jax.flatten_util.ravel_pytree(
            {name: jnp.asarray(value) for name, value in case.truth.items()}
        )

        def total(flat):
            return jd.solve(case.model, case.params | unravel(flat), TIMES, covariates=case.covariates)[
                "active"
            ].sum()

        gradient = np.asarray(jax.jit(jax.jacfwd(total))(start))
        inside = np.flatnonzero(~np.isin(start, [0, 1]))  # a value at its bound cannot move both ways
        nudges = np.diag(1e-5 * np.abs(start))[inside]
        points = [
            [
                {name: np.asarray(value) for name, value in unravel(start + side * nudge).items()}
                for side in (1, -1)
            ]
            for nudge in nudges
        ]
    differences = [case.frame(**up).active.sum() - case.frame(**down).active.sum() for up, down in points]
    np.testing.assert_allclose(gradient[inside], differences / (2 * nudges.sum(axis=1)), rtol=2e-4, atol=1e-4)


@every_model
def test_parameters_are_recovered_from_the_models_own_curve_and_saved(case, tmp_path):
    jd.fit(case.model, case.read(case.frame())).save(tmp_path / "fit")
    fit = jd.load(tmp_path / "fit", model=type(case.model))
    np.testing.assert_allclose(estimates(fit, case), np.hstack(list(case.truth.values())), rtol=2e-3)
    assert fit.status.isin(["ok", "weakly_identified"]).all()


def noisy(case, seed):
    frame = case.frame()
    wobble = 1 + 0.002 * np.random.default_rng(seed).standard_normal((len(frame), 2))
    frame[["adopters", "active"]] *= wobble
    return frame


@every_model
def test_units_and_origin_do_not_matter_and_nothing_recompiles(case, compilations):
    frame = noisy(case, 0)
    plain = jd.fit(case.model, case.read(frame))
    moved = frame.assign(time=frame.time + 1997, adopters=frame.adopters * 1e9, active=frame.active * 1e9)
    sizes = {name: value * 1e9 for name, value in case.model.settings.items() if name == "m"}
    before = len(compilations)
    other = jd.fit(case.model.replace(**sizes), case.read(moved, 1997))
    assert len(compilations) == before
    np.testing.assert_allclose(other.fitted.fitted / 1e9, plain.fitted.fitted, rtol=1e-4, atol=1e-5)
    for name in case.truth:
        unit = 1e9 if isinstance(case.model.parameters[name], jd.Size) else 1
        np.testing.assert_allclose(other.params[name] / unit, plain.params[name], rtol=2e-3)


@each_kind_of_model
def test_a_batch_equals_its_rows_alone(case):
    if case.model.joint:
        # A joint model's rows are groups of series, such as a backtest's windows.
        data = case.read(noisy(case, 0))
        batch = jd.backtest(case.model, data, horizon=1, min_train=18, level=()).forecasts.query(
            "cutoff == 29"
        )
        alone = jd.fit(case.model, case.read(noisy(case, 0).query("time <= 29"))).forecast(1, ()).to_frame()
        np.testing.assert_allclose(batch.forecast, alone.forecast, rtol=1e-5)
        return
    frames = [noisy(case, seed).assign(series=seed)[: 30 - 3 * seed] for seed in range(2)]
    together = jd.fit(case.model, case.read(pd.concat(frames)))
    alone = pd.concat(jd.fit(case.model, case.read(frame)).params for frame in frames)
    np.testing.assert_allclose(together.params, alone, rtol=1e-6)


@pytest.mark.slow
@each_kind_of_model
def test_every_estimator_and_storage_accept_the_model(case, tmp_path):
    data = case.read(noisy(case, 0))
    future = dict.fromkeys(case.covariates or (), "hold")
    fit = jd.bootstrap(jd.fit(case.model, data), 40)
    truth = np.hstack(list(case.truth.values()))
    assert fit.stats.failed.max() <= 2
    np.testing.assert_allclose(estimates(fit, case), truth, rtol=0.5)
    fit.save(tmp_path / "fit")
    loaded = jd.load(tmp_path / "fit", model=type(case.model))
    pd.testing.assert_frame_equal(*(each.forecast(3, covariates=future).to_frame() for each in (fit, loaded)))
    assert jd.backtest(case.model, data, horizon=2, min_train=24, level=()).scores().mdape[0] < 5


@pytest.mark.slow
@each_kind_of_model
def test_the_model_can_drift(case):
    frame = noisy(case, 0)
    fit = jd.fit(case.model, case.read(frame.query("time <= 20")), drift=True)
    future = fit.forecast(3, covariates=dict.fromkeys(case.covariates or (), "hold")).to_frame()
    actual = frame.query("20 < time <= 23")["adopters" if case.kind == "cumulative" else "active"].to_numpy()
    assert (future.lo_95 <= 1.01 * actual).all()
    assert (0.99 * actual <= future.hi_95).all()
    np.testing.assert_allclose(future.forecast, actual, rtol=0.1, atol=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in ("own", "own arrays")]
)
@pytest.mark.optimised
def test_a_users_model_can_be_sampled(name):
    case = CASES[name]
    posterior = jd.sample(case.model, case.read(noisy(case, 0)), draws=200, chains=2)
    np.testing.assert_allclose(estimates(posterior, case), list(case.truth.values()), rtol=0.1)


@every_model
def test_sizes_only_scale_the_curve(case):
    """Least squares relies on this to solve for the size of a built-in model."""
    values = case.model.settings | case.truth
    sizes = {
        name: 2 * np.array(values[name])
        for name in values
        if isinstance(case.model.parameters[name], jd.Size)
    }
    doubled, plain = (frame[["adopters", "active"]] for frame in (case.frame(**sizes), case.frame()))
    np.testing.assert_allclose(doubled, 2 * plain, rtol=1e-8)
