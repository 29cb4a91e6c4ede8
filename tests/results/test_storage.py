import json
import signal
import subprocess
import sys
import zipfile

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdiff as jd
from tests.helpers import ROOT, Fatigue, Groups, noisy_sales, panel
from tests.models.cases import CASES
from tests.models.test_weights import LearntWordOfMouth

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


@pytest.mark.parametrize(
    ("version", "name", "model"),
    [
        (2, "drift", None),
        (2, "arrays", Groups),
        (3, "cohorts", None),
        (3, "driven", None),
        (3, "pooled", None),
        (3, "network", LearntWordOfMouth),
    ],
)
def test_later_formats_still_open(version, name, model):
    """These files were written when the format was introduced, and must never be regenerated."""
    fit = jd.load(FIXTURES / f"format{version}_{name}.jaxdiff", model=model)
    future = fit.forecast(3, covariates=dict.fromkeys(fit.model.covariates or (), "hold")).to_frame()
    expected = pd.read_csv(FIXTURES / f"format{version}_forecasts.csv").query("fixture == @name")
    np.testing.assert_allclose(future.iloc[:, 2:], expected.iloc[:, 3:], rtol=1e-5)


def test_a_users_model_needs_its_class(tmp_path):
    case = CASES["own"]
    fit = jd.fit(case.model, case.read(case.frame()))
    fit.save(tmp_path / "fit")
    with pytest.raises(jd.JaxdiffError, match="model=Fatigue"):
        jd.load(tmp_path / "fit")
    assert jd.load(tmp_path / "fit", model=Fatigue).params.equals(fit.params)


def test_damaged_and_newer_files(tmp_path):
    content = (FIXTURES / "format1_posterior.jaxdiff").read_bytes()
    path = tmp_path / "fit"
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
    assert killed.returncode == -signal.SIGKILL
    assert (tmp_path / "fit").read_bytes() == earlier


def test_the_input_is_never_overwritten(tmp_path):
    TV.to_frame().to_csv(tmp_path / "tv.csv", index=False)
    with pytest.raises(jd.JaxdiffError, match="the data came from"):
        jd.fit(jd.Bass(), jd.read(tmp_path / "tv.csv", kind="new")).save(tmp_path / "tv.csv")


MIXTURE = dist.MixtureSameFamily(
    dist.Categorical(np.array([0.5, 0.5])), dist.LogNormal(np.array([-1.5, -0.5]), 0.5)
)
PRIORS = [
    MIXTURE,
    dist.ImproperUniform(dist.constraints.positive, (), ()),
    dist.TruncatedNormal(0.3, 0.2, low=0.0),
    dist.TransformedDistribution(dist.Normal(-1, 1), dist.transforms.ExpTransform()),
    jd.Between(0.1, 0.5),
    0.3,
    None,
]


@pytest.fixture(scope="module")
def rank_promotion():
    """JAX's default, which NumPyro's mixtures rely on."""
    jax.config.update("jax_numpy_rank_promotion", "allow")
    yield
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.mark.slow
@settings(max_examples=25)
@given(
    prior=st.sampled_from(PRIORS),
    names=st.lists(
        st.one_of(st.text(min_size=1).filter(str.strip), st.integers(0, 99)),
        min_size=1,
        max_size=3,
        unique_by=lambda name: str(name).casefold(),
    ),
    dated=st.booleans(),
    on=st.sampled_from([None, "levels"]),
)
def test_whatever_is_saved_loads_equal(tmp_path_factory, rank_promotion, prior, names, dated, on):
    times = pd.date_range("2020-01", periods=24, freq="ME") if dated else None
    fit = jd.fit(
        jd.Bass(q=prior),
        panel({name: noisy_sales(seed=i) for i, name in enumerate(names)}, "new", times),
        on=on,
    )
    path = tmp_path_factory.mktemp("saved") / "fit"
    try:
        fit.save(path)
    except jd.JaxdiffError as error:
        assert prior is PRIORS[3]
        assert "cannot be saved" in str(error)
        assert not path.exists()
        return
    for view in (jd.Fit.summary, lambda each: each.forecast(2).to_frame()):
        pd.testing.assert_frame_equal(view(jd.load(path)), view(fit), check_exact=True)


def test_an_array_option_loads_as_an_array(tmp_path):
    case = CASES["own arrays"]
    jd.fit(case.model.replace(**case.truth), case.read(case.frame())).save(tmp_path / "fit")
    for model in (Groups, Groups(np.eye(2))):
        np.testing.assert_array_equal(
            jd.load(tmp_path / "fit", model).model.contact, case.model.contact, strict=True
        )


def test_format_4_keeps_amounts_and_late_entry():
    """This file was written when the format was introduced, and must never be regenerated."""
    triangle = jd.load(FIXTURES / "format4_amounts.jaxdiff").data.triangle
    assert triangle.entry == 6
    assert triangle.tiers.joined.sum() == 240
    assert triangle.tiers.joined_revenue.sum() == 120 * 10 + 120 * 50
