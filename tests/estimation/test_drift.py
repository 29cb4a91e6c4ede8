import io
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import bass, noisy_sales, noisy_totals, panel, series

pytestmark = pytest.mark.xdist_group("drift")
ORDER = ["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]
T = np.arange(1, 31)
WOBBLE = np.random.default_rng(0).lognormal(0, 0.005, 30)


def wandering(count, size=0.1, pace=0.1, points=30, seed=0, growth=0.0):
    """Bass users whose m and q are random walks, by small Euler steps; and m at each time."""
    rng = np.random.default_rng(seed)
    parts = 40
    walks = rng.standard_normal((2, points * parts, count)).cumsum(axis=1) / np.sqrt(parts)
    trend = growth * np.arange(1, points * parts + 1)[:, None] / parts
    m = 100 * np.exp(trend + size * walks[0])
    q = 0.35 * np.exp(pace * walks[1])
    users = [np.zeros(count)]
    for m_now, q_now in zip(m, q):
        users.append(users[-1] + (0.01 + q_now * users[-1] / m_now) * (m_now - users[-1]) / parts)
    return np.array(users[parts::parts]).T * rng.lognormal(0, 0.005, (count, points)), m[parts - 1 :: parts].T


def within(table, truth):
    return ((table.lo <= truth) & (truth <= table.hi)).mean()


@pytest.fixture(scope="module")
def fit():
    return jd.fit(jd.Bass(), series(wandering(1)[0][0], "active"), drift=True)


@pytest.fixture(scope="module")
def simulated():
    users, m = wandering(100, growth=0.03)
    data = panel(users[:, :25], "active", launch=0)
    return users, m, *(jd.fit(jd.Bass(), data, drift=True, pool=pool) for pool in (False, True))


@pytest.mark.xfail(strict=True, reason="it covers 82%, a limit that docs/drift.md states")
def test_one_series_interval_for_its_volatility_holds(simulated):
    assert within(simulated[2].volatility(95).xs("size", level=1), 0.1) > 0.85


def test_simulated_drift_is_recovered_and_pooling_sharpens_it(simulated):
    users, m, alone, pooled = simulated
    # Over a hundred series, a coverage has a standard error of three or four points.
    for fit in (alone, pooled):
        assert within(fit.summary(90).xs("m", level=1), m[:, 24]) == pytest.approx(0.9, abs=0.09)
    sizes = [fit.volatility(95).xs("size", level=1) for fit in (alone, pooled)]
    errors = [np.abs(np.log(table.estimate / 0.1)).mean() for table in sizes]
    assert errors[1] < 0.85 * errors[0]
    last = pooled.forecast(5, 80).to_frame().query("time == 30")
    assert 0.72 < ((last.lo_80 <= users[:, -1]) & (users[:, -1] <= last.hi_80)).mean() < 0.88


def test_a_ceiling_that_doubles_is_followed():
    users = (bass(T, 100, 0.02, 0.6) + bass(np.maximum(T - 15, 0), 100, 0.05, 0.6)) * WOBBLE
    fit = jd.fit(jd.Bass(), series(users, "active"), drift=True)
    ceiling = fit.history().query("parameter == 'm'").set_index("time").estimate
    np.testing.assert_allclose(ceiling[[14, 30]], [100, 200], rtol=0.08)
    assert fit.params.m.item() == pytest.approx(ceiling[30], rel=0.02)
    assert fit.drifting == ("m", "p", "q")


@pytest.mark.parametrize("factor", [0.3, 3])
@pytest.mark.parametrize("lasting", [False, True])
def test_one_outlier_or_break_does_not_wreck_it(factor, lasting):
    users = bass(T, q=0.4) * WOBBLE * np.where(T >= 18 if lasting else T == 18, factor, 1)
    future = jd.fit(jd.Bass(), series(users[:25], "active"), drift=True).forecast(5).to_frame()
    np.testing.assert_allclose(future.forecast, users[25:], rtol=0.1)


@pytest.mark.parametrize("kind", ["new", "cumulative", "active"])
@pytest.mark.slow
def test_every_kind_of_data_with_gaps(kind):
    sales = noisy_sales(22, 0.05)
    kept = np.delete(np.arange(17), [4, 9, 10])
    values = sales if kind == "new" else sales.cumsum()
    # This market has one size. A drifting size is expected to grow, which the next test is about.
    fit = jd.fit(jd.Bass(), series(values[kept], kind, kept + 1), drift=["p", "q"])
    future = fit.forecast(5).to_frame()
    assert (np.diff(future[ORDER]) >= 0).all()
    assert (future.lo_95 <= values[17:]).all()
    assert (values[17:] <= future.hi_95).all()
    np.testing.assert_allclose(future.forecast, values[17:], rtol=0.3 if kind == "new" else 0.03)
    assert kind != "cumulative" or (future.lo_95 >= values[16]).all()
    found = fit.milestones().droplevel(0).estimate
    assert found.ceiling == pytest.approx(100, rel=0.15)
    assert found.peak_time == pytest.approx(11, abs=1.6)
    assert np.isnan(found.active_peak)


def test_a_drifting_size_leans_upwards_but_its_intervals_hold_a_fixed_market():
    users = noisy_sales(22, 0.05).cumsum()
    fit = jd.fit(jd.Bass(), series(users[:17], "active"), drift=True)
    future = fit.forecast(5).to_frame()
    ceiling = fit.milestones().droplevel(0).loc["ceiling"]
    assert (future.lo_95 <= users[17:]).all()
    assert (users[17:] <= future.hi_95).all()
    assert ceiling.lo < 100 < ceiling.estimate
    assert fit.params.m.item() == pytest.approx(100, rel=0.05)


def test_units_origin_neighbours_and_horizon_do_not_matter(fit):
    users = wandering(1)[0][0]
    moved = panel([noisy_totals(1, 30)[0], users * 1e6], "active", T + 1990)
    other = jd.fit(jd.Bass(), moved, drift=True).forecast(12).to_frame().query("series == 1")
    np.testing.assert_allclose(other[ORDER][:3] / 1e6, fit.forecast(3).to_frame()[ORDER], rtol=1e-4)


def test_chances_and_milestones_include_the_drift(fit):
    first = fit.forecast(1).to_frame().iloc[0]
    target = max(first.hi_80, 1.001 * fit.data.values.max())
    chance = fit.probability(target, by=31).item()
    assert chance == pytest.approx(0.1, abs=0.002) if target == first.hi_80 else chance < 0.1
    ceiling = fit.milestones().xs("ceiling", level=1).iloc[0]
    now = fit.summary().xs("m", level=1).iloc[0]
    assert ceiling.hi / ceiling.lo > 1.5 * now.hi / now.lo


def test_sampling_agrees_with_the_fit_and_mixes(fit):
    with warnings.catch_warnings(action="error"):
        posterior = jd.sample(jd.Bass(), fit.data, drift=True)
    assert posterior.method == "bayes"
    assert posterior.summary().r_hat.max() < 1.01
    np.testing.assert_allclose(*(each.forecast(3).to_frame()[ORDER] for each in (posterior, fit)), rtol=0.06)
    assert "volatility_size" in posterior.to_arviz().posterior


def test_a_backtest_gives_the_forecast_of_the_data_up_to_each_cutoff(fit):
    found = jd.backtest(jd.Bass(), fit.data, horizon=2, min_train=27, drift=True).forecasts.query(
        "cutoff == 28"
    )
    alone = jd.fit(jd.Bass(), series(fit.data.values[0, 0, :28], "active"), drift=True).forecast(2)
    np.testing.assert_allclose(found[ORDER], alone.to_frame()[ORDER], rtol=1e-6)


@pytest.mark.slow
def test_the_user_can_name_what_drifts(fit):
    named = jd.fit(jd.Bass(), fit.data, drift=["q"])
    assert set(named.history().parameter) == {"q"}
    assert np.ptp(named.milestones().xs("ceiling", level=1)[["lo", "hi"]]) < np.ptp(
        fit.milestones().xs("ceiling", level=1)[["lo", "hi"]]
    )


@pytest.mark.slow
def test_a_diverging_filter_gets_a_status_and_spares_the_others():
    class Fragile(jd.Bass):
        def field(self, t, state, par):
            return jnp.where(t > 25, jnp.nan, jd.Bass.field(self, t, state, par))

    users = noisy_totals(1, 30)[0]
    fit = jd.fit(Fragile(), panel({"short": users[:20], "long": users, "empty": 0 * users}), drift=True)
    assert fit.status.tolist()[1:] == ["not_converged", "unusable"]
    assert "diverged" in fit.stats.message["long"]
    with pytest.warns(jd.JaxdiffWarning, match="No forecast for long and empty"):
        assert np.isfinite(fit.forecast(2).to_frame()[ORDER]).all(axis=None)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda fit: jd.bootstrap(fit), "cannot be bootstrapped"),
        (lambda fit: jd.profile(fit, "m"), "without drift"),
        (lambda fit: jd.compare([fit, jd.fit(jd.Bass(), fit.data)]), "cannot be compared"),
        (lambda fit: jd.fit(jd.Bass(), fit.data, drift=True, on="increments"), "on= does not go"),
        (lambda fit: jd.fit(jd.Bass(), fit.data, drift=True, noise="poisson"), "continuous"),
        (lambda fit: jd.sample(jd.Bass(), fit.data, drift=True, autocorrelated=True), "already learns"),
        (lambda fit: jd.fit(jd.Bass(m=500), fit.data, drift="m"), "m is fixed"),
        (lambda fit: jd.fit(jd.Bass(), fit.data, drift="size"), "Unknown Bass parameter"),
        (lambda fit: jd.fit(jd.Bass(), fit.data, drift=0.1), "True, False or the names"),
        (lambda fit: jd.fit(jd.Bass(), fit.data, pool=True), "Add drift=True"),
        (lambda fit: jd.fit(jd.DampedTrend(), fit.data, drift=True), "nothing can drift"),
        (lambda fit: jd.backtest("damped-trend", fit.data, drift=True), "Only a fitted model"),
        (lambda fit: jd.fit(jd.Bass(), fit.data).history(), "drift=True"),
    ],
)
def test_what_cannot_work_is_refused_with_its_reason(fit, call, reason):
    with pytest.raises(jd.JaxdiffError, match=reason):
        call(fit)


def test_a_plain_fit_names_drift_only_where_its_errors_call_for_it():
    steady = jd.fit(jd.Bass(), panel([noisy_sales(seed=seed) for seed in range(100)], "new"))
    moving = jd.fit(jd.Bass(), panel(wandering(100)[0], "active"))
    assert steady.stats.message.str.contains("drift=True").mean() < 0.06
    assert moving.stats.message.str.contains("drift=True").mean() > 0.9


def test_it_saves_loads_and_plots(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jd.load(tmp_path / "fit")
    for view in (jd.Fit.history, jd.Fit.milestones, jd.Fit.curves, lambda each: each.forecast(4).to_frame()):
        pd.testing.assert_frame_equal(view(loaded), view(fit), check_exact=True)
    for kind in ("fit", "drift", "components", "hazard", "residuals"):
        figure = fit.plot(kind=kind)
        figure.savefig(io.BytesIO())
        assert len(figure.axes) == (3 if kind == "drift" else 1)
