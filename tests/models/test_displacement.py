import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import jaxdiff as jd
from tests.helpers import panel, reference
from tests.models.cases import CASES

pytestmark = pytest.mark.xdist_group("displacement")
T = np.arange(1.0, 31)
NEW = 100 / (1 + 49 * np.exp(-0.25 * T))
NOISY_NEW = NEW + np.random.default_rng(0).normal(0, 0.3, 30)
SHARES = panel({"old": 100 - NOISY_NEW, "new": NOISY_NEW}, "active", launch=0)


def test_shares_follow_the_replicator_equation_and_the_middle_one_rises_and_falls():
    a = np.array([0, 0.3, 0.45])
    start = np.array([0.9 * 0.999, 0.1 * 0.999, 0.001])
    expected = solve_ivp(lambda _, f: f * (a - a @ f), (0, 60), start, t_eval=2 * T, rtol=1e-10, atol=1e-14).y
    params = {"lead": [0, 0.3, 0.15], "entry_share": [1, 0.1, 0.001], "total": 1, "growth": 0}
    shares = jd.simulate(jd.Substitution(), params, 2 * T).filter(like="share_").to_numpy().T
    np.testing.assert_allclose(shares, expected, atol=1e-8)
    assert 0 < shares[1].argmax() < 29


@pytest.mark.slow
def test_two_technologies_are_fisher_pry():
    fit = jd.fit(jd.Substitution(), SHARES)
    takeover = fit.derived().loc["new", "takeover_time"]
    passing = jd.crossings(fit).loc["new", "old"]
    assert takeover.lo < np.log(81) / 0.25 < takeover.hi < 1.05 * takeover.lo
    assert passing.lo < np.log(49) / 0.25 < passing.hi < passing.lo + 0.2
    assert len(jd.crossings(jd.bootstrap(fit, 50))) == 1


def test_two_shares_of_a_whole_tell_no_more_than_one_of_them():
    def logistic(t, lead, entry_share):
        return 100 / (1 + (1 / entry_share - 1) * np.exp(-lead * t))

    error = np.sqrt(curve_fit(logistic, T, NOISY_NEW, [0.25, 0.02])[1][0, 0])
    fit = jd.fit(jd.Substitution(), SHARES)
    resampled = jd.bootstrap(fit, 2000, scheme="residual")
    for each in (fit, resampled, jd.sample(jd.Substitution(), SHARES, autocorrelated=False)):
        assert each.summary().se["new", "lead"] == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("drift", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_paths_of_shares_add_up_to_the_whole(drift):
    fit = jd.fit(jd.Substitution(), SHARES, drift=drift)
    future = fit.forecast(12)
    np.testing.assert_allclose(future.paths(50).groupby(["draw", "time"]).value.sum(), 100)
    assert future.to_frame().hi_95.max() <= 100
    assert jd.crossings(fit).estimate.item() == pytest.approx(np.log(49) / 0.25, abs=0.3)


def test_rivals_need_levels_and_company():
    with pytest.raises(jd.JaxdiffError, match="kind='active'"):
        jd.fit(jd.Substitution(), panel({"a": NEW, "b": NEW}, "new"))
    with pytest.raises(jd.JaxdiffError, match="two or more"):
        jd.fit(jd.LotkaVolterra(), panel({"a": NEW}, "active"))


def test_lotka_volterra_comes_to_rest():
    case = CASES["lotka-volterra"]
    end = jd.simulate(case.model, case.params, [300]).iloc[0]
    assert [end.active_1, end.active_2] == pytest.approx([75, 50])


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "relation"), [([0.5, 0.4], "rivalry"), ([0.5, -0.4], "s_2 preys on s_1")])
def test_the_relation_and_the_rest_point_are_found_within_their_intervals(alpha, relation):
    case = CASES["lotka-volterra"]
    frame = case.frame(alpha=alpha)
    # A joint fit takes each series' noise to be in proportion to its largest value.
    scale = (frame.active > 0) * frame.groupby("series").active.transform("max")
    frame["active"] += scale * np.random.default_rng(1).normal(0, 0.001, len(frame))
    found = jd.coexistence(jd.fit(case.model, case.read(frame)), level=99)
    rest = np.linalg.solve([[1, alpha[0]], [alpha[1], 1]], [100, 80])
    assert found.relations.relation.item() == relation
    assert found.chance_stable > 0.95
    assert ((found.rest_point.lo < rest) & (rest < found.rest_point.hi)).all()


def test_three_rivals_follow_the_equation():
    size = np.array([100, 80, 60])
    rate = np.array([0.5, 0.3, 0.4])
    alpha = np.array([[1, 0.2, 0.5], [0.1, 1, -0.3], [0.6, 0.4, 1]])
    expected = solve_ivp(
        lambda _, n: rate * n * (1 - alpha @ n / size), (0, 30), [1, 2, 3], t_eval=T, rtol=1e-10, atol=1e-10
    ).y
    params = {
        "K": size,
        "r": rate,
        "initial": [1, 2, 3],
        "alpha[1]": [0.2, 0.1, 0.6],
        "alpha[2]": [0.5, -0.3, 0.4],
    }
    found = jd.simulate(jd.LotkaVolterra(3), params, T).filter(like="active_")
    np.testing.assert_allclose(found.T, expected, rtol=1e-6)


@pytest.mark.slow
def test_substitution_follows_the_windows_versions():
    table = pd.read_csv(reference("windows_safari_versions.csv", "corpus/judge"))
    data = jd.read(table[~table.series.str.startswith("Safari")], by="series", kind="active")
    assert (jd.fit(jd.Substitution(), data).stats.r2[["Win2000", "WinXP", "Win7"]] > 0.95).all()


@pytest.mark.slow
def test_lotka_volterra_fits_rival_fuels():
    table = pd.read_csv(reference("energy_competition.csv")).query("country == 'Denmark'")
    data = jd.read(table.drop(columns="country"), by="source", kind="active")
    assert (jd.fit(jd.LotkaVolterra(), data).stats.r2 > 0.95).all()


def test_a_backtest_skips_origins_before_there_is_a_rival():
    late = np.where(T > 10, NOISY_NEW, 0)
    with pytest.warns(jd.JaxdiffWarning, match="needs 2 series"):
        result = jd.backtest(
            jd.Substitution(), panel({"old": 100 - late, "new": late}, "active"), horizon=1, min_train=6
        )
    assert result.forecasts.dropna().cutoff.min() > 10
    assert result.scores().mdape.item() < 5
