"""Bemmaor and Zheng (2018), with values recomputed in SciPy."""

import numpy as np
import pytest

import jaxdiff as jd
from tests.helpers import reference


@pytest.mark.parametrize(
    ("model", "values", "errors", "r2"),
    [
        (
            jd.GammaShiftedGompertz(alpha=0.5),
            (105.991e6, 0.0081944, 0.077937),
            (2.03e6, 0.00022, 0.0026),
            0.8386,
        ),
        (jd.Bass(), (119.211e6, 0.0049219, 0.048742), (2.07e6, 0.00013, 0.0015), 0.9318),
        (jd.ShiftedGompertz(), (148.955e6, 0.0027808, 0.026145), (4.28e6, 0.00016, 0.0011), 0.9132),
        (
            jd.GammaShiftedGompertz(),
            (123.418e6, 0.0044171, 0.043424, 1.2446),
            (4.27e6, 0.00040, 0.0043, 0.240),
            0.9337,
        ),
    ],
    ids=str,
)
def test_published_fits(model, values, errors, r2):
    fit = jd.fit(model, jd.read(reference("msn_synthetic.csv"), kind="cumulative"))
    summary = fit.summary()[: len(values)]
    np.testing.assert_allclose(summary.estimate, values, rtol=1e-4)
    assert [f"{error:.1e}" for error in summary.se] == [f"{error:.1e}" for error in errors]
    assert fit.stats.r2.item() == pytest.approx(r2, abs=1e-4)


def test_classic_durables():
    televisions = jd.fit(jd.Bass(), jd.datasets.load("televisions")).params.iloc[0]
    np.testing.assert_allclose(televisions, [99_976_751, 0.020487, 0.256688], rtol=1e-4)
    coolers = jd.fit(jd.Bass(), jd.datasets.load("seven_innovations")).params.loc["room_air_conditioners"]
    np.testing.assert_allclose(coolers, [18_712.7, 0.0094421, 0.374763], rtol=1e-4)


GSG = jd.GammaShiftedGompertz()
NONE = np.nan


@pytest.mark.parametrize(
    ("model", "params", "expected"),
    [
        (GSG, (106_116_751, 0.00844, 0.0783, 0.5), (44.94, 0.554, 1_840_144, 79.51, 12.72, NONE, NONE)),
        (jd.Bass(), (119_975_856, 0.0051, 0.0477), (42.34, 0.447, 1_753_006, 100.13, 15.73, NONE, NONE)),
        (
            jd.ShiftedGompertz(),
            (170_930_724, 0.00348, 0.0202),
            (43.16, 0.321, 1_627_298, 170.78, 27.34, NONE, NONE),
        ),
        (GSG, (94_526_976, 0.0205, 0.1595, 0.2066), (49.64, 0.694, 2_024_540, 65.46, 11.25, 14.97, 0.167)),
        (GSG, (15_339_020, 0.0477, 0.8905, 0.0495), (60.94, 0.860, 583_526, 63.51, 9.73, 6.30, 0.068)),
    ],
)
def test_milestones(model, params, expected):
    found = jd.milestones(model, dict(zip(model.parameters, params)))
    names = ["peak_time", "peak_share", "peak_rate", "t95", "gini", "chasm_time", "hazard_min_share"]
    for name, value, slack in zip(names, expected, (0.006, 6e-4, 5, 0.006, 0.006, 0.006, 6e-4)):
        assert found[name] == pytest.approx(value, abs=slack, nan_ok=True), name
    assert np.isnan(found.active_peak_time)


def test_a_curve_that_only_slows_peaks_at_launch():
    assert jd.milestones(jd.Bass(), {"m": 1, "p": 0.3, "q": 0.1}).peak_time == 0


def test_innovators_are_the_integral_of_outside_influence():
    t = np.linspace(0, 20, 2001)
    curves = jd.simulate(jd.Bass(), {"m": 50, "p": 0.03, "q": 0.4}, t)
    assert curves.innovators.iloc[-1] == pytest.approx(
        np.trapezoid(0.03 * (50 - curves.adopters), t), rel=1e-6
    )
    np.testing.assert_allclose(curves.innovators + curves.imitators, curves.adopters)


def test_without_innovators_nobody_adopts():
    assert (jd.simulate(jd.Bass(), {"m": 1, "p": 0, "q": 0.4}, [0, 3]) == 0).all(axis=None)


@pytest.mark.filterwarnings("error")
def test_simulating_gives_no_warning():
    assert jd.simulate(jd.Bass(), {"m": 1, "p": 0.1, "q": 0}, np.arange(40)).adopters.iloc[-1] > 0.9
