"""The filter against outside truth: statsmodels, the plain model, and a separate NumPy version."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import jaxdiff as jd
from benchmarks.drift import both_ways
from benchmarks.filter_peer import bass_filters
from jaxdiff.batch.runner import run, take
from jaxdiff.dynamics.kalman import Start, kalman_filter
from jaxdiff.dynamics.problem import pose
from jaxdiff.dynamics.state_space import DriftSpec, System, Volatility
from tests.helpers import bass, noisy_totals, series

pytestmark = pytest.mark.xdist_group("drift")
LINEAR = 1e6  # a threshold so high that errors are absolute


class Relaxing(jd.Model):
    """A level that is pulled towards a moving inflow: a linear field."""

    parameters = {"inflow": jd.Effect(spread=1e3)}

    def field(self, t, state, par):
        return par.inflow - 0.3 * state

    def outputs(self, t, state, par):
        return {"adopters": state}


def filtered(problem, z, deviation, tolerance=1e-8, **volatility):
    drift = DriftSpec(problem.spec, tuple(problem.spec.free), problem.data.kind == "new", tolerance)
    settings = dict.fromkeys(Volatility._fields, 0.0) | {"threshold": LINEAR} | volatility
    settings["noise"] /= LINEAR * problem.rows.scale.item()
    inputs = problem.rows, Volatility(**{k: np.array([v]) for k, v in settings.items()})
    start = Start(np.array([z]), np.array([deviation]), np.zeros(1))
    return take(run(kalman_filter, drift, (*inputs, start), np.inf, width=8), 0)


def test_a_linear_field_gives_statsmodels_exact_filter_at_uneven_times():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.choice([1, 1, 2, 5], 25)).astype(float)
    values = 10 + rng.standard_normal(25).cumsum() / 2
    problem = pose(Relaxing(), series(values, "active", times, launch=0))
    last, steps = filtered(problem, [2.0], [1.5], pace=0.4, noise=0.7)

    # Van Loan's exact discretisation of each gap.
    field = np.array([[-0.3, 1], [0, 0]])
    noise = np.diag([0, 0.4**2])
    blocks = [
        expm(np.block([[-field, noise], [0 * field, field.T]]) * gap)
        for gap in np.diff([0, *times, 999])[:-1]
    ]
    moves = np.array([block[2:, 2:].T for block in blocks])
    shocks = np.array([block[2:, 2:].T @ block[:2, 2:] for block in blocks])
    exact = KalmanFilter(1, 2, design=[[1, 0]], obs_cov=[[0.7**2]], selection=np.eye(2))
    exact.bind(values)
    exact["transition"], exact["state_cov"] = (
        np.roll(each, -1, 0).transpose(1, 2, 0) for each in (moves, shocks)
    )
    exact.initialize_known(moves[0] @ [0, 2], moves[0] @ np.diag([0, 1.5**2]) @ moves[0].T + shocks[0])
    expected = exact.filter()
    stretch = LINEAR * values.max()

    np.testing.assert_allclose(steps.predicted[:25, 0], expected.forecasts[0], rtol=1e-6)
    np.testing.assert_allclose(
        steps.variance[:25, 0] * stretch**2, expected.forecasts_error_cov[0, 0], rtol=1e-6
    )
    np.testing.assert_allclose(last.mean, expected.filtered_state[:, -1], rtol=1e-6)
    np.testing.assert_allclose(last.covariance, expected.filtered_state_cov[..., -1], rtol=1e-5)


@pytest.mark.parametrize("kind", ["active", "new"])
def test_zero_drift_gives_the_plain_model_and_its_likelihood(kind):
    totals = noisy_totals(1)[0]
    data = series(totals if kind == "active" else np.diff(totals, prepend=0), kind, launch=0)
    plain = jd.fit(jd.Bass(), data)
    problem = pose(jd.Bass(), data)
    z = problem.spec.unconstrain(plain._inference.estimate.values, problem.rows.offset, problem.rows.unit)[0]
    _, steps = filtered(problem, z, np.zeros(3), noise=plain.stats.rmse.item())
    np.testing.assert_allclose(steps.predicted[:20, 0], plain.fitted.fitted, rtol=1e-6)
    error = steps.error[:20]
    variance = steps.variance[:20]
    loglik = (
        -(np.log(2 * np.pi * variance * (LINEAR * problem.rows.scale.item()) ** 2) + error**2 / variance) / 2
    )
    assert loglik.sum() == pytest.approx(plain.stats.loglik.item(), abs=1e-4)


def test_bass_agrees_with_a_filter_whose_jacobians_are_written_out():
    ours, arguments = both_ways(noisy_totals(1))
    assert (np.abs(ours[0] - bass_filters(*arguments[0])) < 0.01).all(axis=1).mean() > 0.95


@pytest.mark.parametrize(
    ("model", "state"),
    [(jd.Bass(), [0.6]), (jd.Gompertz(), [-0.5]), (jd.Contagion(), [0.9]), (jd.Rejection(3), [0.6, 0.2])],
)
def test_a_larger_market_opens_room_and_leaves_the_users_as_they_were(model, state):
    problem = pose(model, series(bass(np.arange(1, 21)), "active"))
    with jax.enable_x64(True):
        row = jax.tree.map(lambda array: jnp.asarray(array[0]), problem.rows)
        system = System(DriftSpec(problem.spec, (0,), False), row, Volatility(*[0.01] * 7))
        before = jnp.concatenate([jnp.array(state), row.centre])
        levels = system.levels(5.0, before)
        after = jax.jit(lambda: system.with_levels(5.0, before.at[len(state)].add(0.4), levels))()
        np.testing.assert_allclose(system.levels(5.0, after), levels, rtol=1e-5)
        assert after[0] < before[0]
        assert after[len(state)] == before[len(state)] + 0.4
