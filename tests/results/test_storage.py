import json
import signal
import subprocess
import sys
import zipfile

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import ROOT, Fatigue, noisy_sales, panel
from tests.models.cases import CASES

FIXTURES = ROOT / "tests" / "fixtures"
TV = jd.datasets.load("televisions")
MAKERS = {
    "asymptotic": lambda: jd.fit(jd.Bass(q=dist.Gamma(4, 10)), TV),
    "bootstrap": lambda: jd.bootstrap(jd.fit(jd.Bass(), panel({"a": noisy_sales(), 2: [1, 2]}, "new")), 50),
    "posterior": lambda: jd.sample(jd.Bass(), TV),
    "regression": lambda: jd.bass_regression(TV, skip_first=True),
    "cloglog": lambda: jd.cloglog_regression(TV),
    "prior": lambda: jd.prelaunch(jd.Bass(m=jd.Between(5, 9)), launch="2030-01"),
}


@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
@pytest.mark.parametrize("name", MAKERS)
def test_a_loaded_fit_is_identical(name, tmp_path):
    fit = MAKERS[name]()
    fit.save(tmp_path / "fit")
    loaded = jd.load(tmp_path / "fit")
    for view in (
        lambda each: each.forecast(4).to_frame(),
        jd.Fit.summary,
        lambda each: each.stats,
        lambda each: each.data.to_frame(),
    ):
        pd.testing.assert_frame_equal(view(loaded), view(fit), check_exact=True)


@pytest.mark.parametrize("name", ["posterior", "generations", "price"])
def test_format_one_still_opens(name):
    """These files were written by the first release, and must never be regenerated."""
    fit = jd.load(FIXTURES / f"format1_{name}.jaxdiff")
    expected = pd.read_csv(FIXTURES / "format1_forecasts.csv").query("fixture == @name")
    future = fit.forecast(3, covariates=dict.fromkeys(fit.model.covariates, "hold")).to_frame()
    np.testing.assert_allclose(future.iloc[:, 2:], expected.iloc[:, 3:], rtol=1e-6)


def test_a_users_model_needs_its_class(tmp_path):
    case = CASES["own"]
    fit = jd.fit(case.model, case.read(case.frame()))
    fit.save(tmp_path / "fit")
    with pytest.raises(jd.JaxdiffError, match="model=Fatigue"):
        jd.load(tmp_path / "fit")
    assert jd.load(tmp_path / "fit", model=Fatigue).params.equals(fit.params)


def test_damaged_and_newer_files(tmp_path):
    content, path = (FIXTURES / "format1_posterior.jaxdiff").read_bytes(), tmp_path / "fit"
    middle = len(content) // 2
    for damaged in (b"", content[:middle], content[:middle] + bytes(50) + content[middle + 50 :]):
        path.write_bytes(damaged)
        with pytest.raises(jd.JaxdiffError, match="damaged"):
            jd.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": 99}))
    with pytest.raises(jd.JaxdiffError, match="Upgrade"):
        jd.load(path)


def test_a_save_killed_half_way_leaves_the_earlier_file(tmp_path):
    earlier = (FIXTURES / "format1_price.jaxdiff").read_bytes()
    (tmp_path / "fit").write_bytes(earlier)
    script = (
        "import os, sys, numpy, jaxdiff; fit = jaxdiff.load(sys.argv[1]);"
        "numpy.lib.format.write_array = lambda *_, **__: os.kill(os.getpid(), 9); fit.save(sys.argv[2])"
    )
    killed = subprocess.run(
        [sys.executable, "-c", script, FIXTURES / "format1_posterior.jaxdiff", tmp_path / "fit"]
    )
    assert killed.returncode == -signal.SIGKILL and (tmp_path / "fit").read_bytes() == earlier


def test_the_input_is_never_overwritten(tmp_path):
    TV.to_frame().to_csv(tmp_path / "tv.csv", index=False)
    with pytest.raises(jd.JaxdiffError, match="the data came from"):
        jd.fit(jd.Bass(), jd.read(tmp_path / "tv.csv", kind="new")).save(tmp_path / "tv.csv")
