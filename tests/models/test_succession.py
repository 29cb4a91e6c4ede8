import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxdiff as jd
from tests.helpers import bass, panel, reference

T = np.arange(1.0, 31)


def generations(t):
    first, second, third = (bass(np.maximum(t - launch, 0), 1, 0.02, 0.4) for launch in (0, 10, 32))
    reached = second * (60 + 100 * first)
    return 100 * first * (1 - second), reached * (1 - third), third * (40 + reached)


def test_norton_bass_formula_in_any_order():
    found = jd.simulate(
        jd.NortonBass(), {"m": [60, 40, 100], "p": 0.02, "q": 0.4, "entry": [10, 32, 0]}, T + 10
    )
    np.testing.assert_allclose(found[["active_3", "active_1", "active_2"]].T, generations(T + 10), atol=1e-10)


def test_a_generation_not_yet_launched_is_forecast():
    data = panel(dict(zip("abc", generations(T))), "active", launch={"c": 32})
    with pytest.raises(jd.JaxdiffError, match="c has no data yet"):
        jd.fit(jd.NortonBass(), data)
    future = jd.fit(jd.NortonBass(m={"c": 40}), data).forecast(12).to_frame()
    np.testing.assert_allclose(future.forecast, np.concatenate(generations(np.arange(31, 43))), atol=1e-3)


def test_launches_can_be_estimated():
    late = bass(np.maximum(T - 10.6, 0), 1, 0.02, 0.4)
    data = panel(
        [bass(T, 100, 0.02, 0.4) * (1 - late), late * (60 + bass(T, 100, 0.02, 0.4))],
        "active",
        launch="estimate",
    )
    np.testing.assert_allclose(jd.fit(jd.NortonBass(), data).params.launch, [0, 10.6], atol=0.01)


def test_ibm_mainframes():
    fit = jd.fit(jd.NortonBass(), jd.read(reference("ibm_generations.csv"), kind="active"))
    assert (fit.stats.r2 >= 0.95).all()
    assert (fit.params.m > 1000).all()


def test_discs_displace_cassettes():
    # Downloads displaced the disc after 2000, and the file has no column for them.
    fit = jd.fit(jd.NortonBass(shared=()), jd.read(reference("cassette_cd.csv"), kind="active", end=2001))
    assert (fit.stats.r2 > 0.95).all()


def test_an_uncounted_successor_explains_the_discs_decline():
    table = pd.read_csv(reference("cassette_cd.csv")).assign(downloads=np.nan)
    data = jd.read(table, value=["cassette", "cd", "downloads"], kind="active", launch={"downloads": 2000})
    assert (jd.fit(jd.NortonBass(shared=(), m={"downloads": 1}), data).stats.r2[:2] > 0.95).all()


def test_rivalry_against_scipy():
    def field(t, z):
        room, first, second = 100 - z.sum(), *z / 100
        return [
            (0.01 + 0.2 * first + 0.05 * second) * room,
            (t >= 5) * (0.005 + 0.05 * first + 0.4 * second) * room,
        ]

    params = {"m": 100, "p1": 0.01, "q1": 0.05, "d": 0.15, "p2": 0.005, "q2": 0.4, "g": 0.35, "entry": [0, 5]}
    exact = solve_ivp(field, (0, 30), [0, 0], t_eval=T, rtol=1e-11, atol=1e-11).y
    np.testing.assert_allclose(
        jd.simulate(jd.Rivalry(), params, T)[["adopters_1", "adopters_2"]].T, exact, atol=1e-6
    )


@pytest.mark.slow
def test_rival_energy_sources():
    path = reference("energy_competition.csv")
    for country in ("Denmark", "Australia"):
        names = [name for name in jd.read(path, kind="new").names if name.startswith(country)]
        fit = jd.fit(jd.Rivalry(monopoly=True), jd.read(path, kind="new", series=names))
        assert (fit.stats.r2 > 0.8).all()
        assert fit.status.isin(["ok", "weakly_identified"]).all()
