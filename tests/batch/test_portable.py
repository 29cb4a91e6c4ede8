"""The plain path of `jit` and `vmap`, which a GPU takes, against the fast one."""

import subprocess
import sys

import numpy as np
import pytest

import jaxdiff as jd
from jaxdiff.batch import programs
from tests.helpers import ROOT, noisy_totals, panel

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
DATA = panel(noisy_totals(3))
# Each with its tolerance. Chains part ways at the first rounding difference, so only their medians agree.
ESTIMATORS = {
    "fit": (lambda: jd.fit(jd.Bass(), DATA).params, 1e-4),
    "fit of an ODE": (lambda: jd.fit(jd.Rejection(3), jd.datasets.load("warcraft")).fitted.fitted, 1e-3),
    "milestones": (lambda: jd.fit(jd.Bass(), DATA).milestones().estimate, 1e-3),
    "bootstrap": (lambda: jd.bootstrap(jd.fit(jd.Bass(), DATA), 50).draws, 1e-3),
    "sample": (lambda: jd.sample(jd.Bass(), DATA.take(np.arange(1))).params, 0.03),
    "pooled sample": (lambda: jd.sample(jd.Bass(), DATA, pool=True, draws=500).params, 0.05),
    "drift": (lambda: jd.fit(jd.Bass(), DATA, drift=True).forecast(3).to_frame().forecast, 1e-3),
    "backtest": (lambda: jd.backtest(jd.Bass(), DATA, horizon=2, min_train=16).forecasts.forecast, 1e-4),
    "regression": (lambda: jd.bass_regression(DATA).forecast(2).to_frame().hi_80, 1e-6),
    "automatic": (lambda: jd.forecast(DATA, 3).to_frame().forecast, 1e-9),
}
QUICK = ("fit", "bootstrap", "automatic")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in ESTIMATORS]
)
def test_every_estimator_gives_the_same_without_the_kernel(name, monkeypatch):
    estimate, tolerance = ESTIMATORS[name]
    expected = estimate()
    monkeypatch.setenv("JAXDIFF_PORTABLE", "1")
    monkeypatch.delattr(programs, "_in_turn")
    np.testing.assert_allclose(estimate(), expected, rtol=tolerance)


_WITHOUT_THE_PRIVATE_PARTS = """
import sys, jax
sys.modules["jax.experimental.xla_metadata"] = None
import jaxdiff as jd
from jaxdiff.batch import program_cache
assert program_cache._left_out_of_text(object()) is None
print(jd.fit(jd.Bass(), jd.datasets.load("televisions")).params.q.item())
"""


@pytest.mark.slow
def test_a_jax_without_the_experimental_attribute_still_fits():
    found = subprocess.run(
        [sys.executable, "-c", _WITHOUT_THE_PRIVATE_PARTS], cwd=ROOT, capture_output=True, check=True
    )
    assert float(found.stdout) == pytest.approx(0.256688, rel=1e-4)
