import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jaxdiff as jd
from tests.helpers import bass, noisy_sales, panel, reference, series
from tests.models.cases import CASES

pytestmark = pytest.mark.xdist_group("sampling")


def healthy(fit):
    summary = fit.summary().dropna(subset="r_hat")
    return summary.r_hat.max() < 1.01 and summary.ess.min() > 400 and fit.stats.divergences.max() < 40


@pytest.fixture(scope="module")
def televisions():
    return jd.sample(jd.Bass(), jd.datasets.load("televisions"))


def test_televisions_converge_and_the_seed_decides(televisions):
    assert healthy(televisions)
    pd.testing.assert_frame_equal(jd.sample(jd.Bass(), televisions.data).draws, televisions.draws)
    assert not jd.sample(jd.Bass(), televisions.data, seed=1).draws.equals(televisions.draws)


@pytest.mark.slow
def test_rejection_converges_on_facebook():
    with warnings.catch_warnings(action="error", category=jd.JaxdiffWarning):
        assert healthy(jd.sample(jd.Rejection(3), jd.datasets.load("facebook")))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxdiff.JaxdiffWarning")
def test_a_posterior_with_two_optima_converges_to_one_answer():
    fits = [jd.sample(jd.GuseoGuidolin(), jd.datasets.load("facebook"), seed=seed) for seed in (0, 1)]
    # Either of its two Bass curves can be the faster one.
    shares = [(fit.draws.qc > fit.draws.qs).mean() for fit in fits]
    assert all(map(healthy, fits))
    assert 0.02 < shares[0] < 0.98
    assert shares[0] == pytest.approx(shares[1], abs=0.04)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxdiff.JaxdiffWarning")
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (jd.Competition(), "germany_pay_tv"),
        (jd.Competition(), "uk_broadband"),
        (jd.NortonBass(shared=()), "ibm_generations"),
    ],
)
def test_joint_models_converge_on_real_markets(model, name):
    assert healthy(jd.sample(model, jd.read(reference(f"{name}.csv"), kind="active")))


@pytest.mark.slow
def test_against_a_grid_posterior():
    counts = np.random.default_rng(0).poisson(np.diff(bass(np.arange(9), 400, 0.02, 0.35)))
    fit = jd.sample(
        jd.Bass(m=dist.LogNormal(6, 0.5), p=dist.Gamma(4, 200), q=dist.Uniform(0.05, 1)),
        series(counts, "new"),
        noise="poisson",
        draws=3000,
    )
    axes = np.linspace(150, 2500, 200), np.linspace(0.001, 0.06, 90), np.linspace(0.05, 1, 90)
    m, p, q = (axis[..., None] for axis in np.meshgrid(*axes, indexing="ij", sparse=True))
    mean = np.diff(bass(np.arange(9), m, p, q))
    log = (
        (counts * np.log(mean) - mean).sum(axis=-1, keepdims=True)
        + stats.lognorm.logpdf(m, 0.5, scale=np.exp(6))
        + stats.gamma.logpdf(p, 4, scale=1 / 200)
    )
    weights = np.exp(log - log.max())
    for name, grid in zip("mpq", (m, p, q)):
        centre = (weights * grid).sum() / weights.sum()
        deviation = np.sqrt((weights * (grid - centre) ** 2).sum() / weights.sum())
        assert fit.draws[name].mean() == pytest.approx(centre, abs=0.06 * deviation)
        assert fit.draws[name].std() == pytest.approx(deviation, rel=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
def test_simulation_based_calibration():
    rng = np.random.default_rng(0)
    count = 400
    ranges = {"m": (60, 160), "p": (0.005, 0.03), "q": (0.2, 0.5), "noise": (0.2, 0.8)}
    truth = {
        name: np.exp(rng.normal(np.log(ends).mean(), np.diff(np.log(ends)) / 3.2897, count))
        for name, ends in ranges.items()
    }
    sales = np.diff(bass(np.arange(13), *(truth[name][:, None] for name in "mpq"))) + truth["noise"][
        :, None
    ] * rng.standard_normal((count, 12))
    model = jd.Bass(**{name: jd.Between(*ranges[name]) for name in "mpq"})
    fit = jd.sample(
        model, panel(sales, "new", launch=0), draws=495, chains=2, noise_prior=jd.Between(*ranges["noise"])
    )
    for name in "mpq":
        ranks = (fit.draws[name].to_numpy().reshape(count, -1)[:, ::10] < truth[name][:, None]).sum(axis=1)
        assert stats.chisquare(np.bincount(ranks // 10, minlength=10)).pvalue > 0.005, name


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["lognormal", "student-t", "negative-binomial"])
def test_other_noise_agrees_with_maximum_likelihood(noise):
    rng = np.random.default_rng(0)
    data = series(rng.poisson(np.diff(bass(np.arange(25), 5000)) * rng.gamma(50, 1 / 50, 24)), "new")
    posterior = jd.sample(jd.Bass(), data, noise=noise)
    best = jd.fit(jd.Bass(), data, noise=noise).summary()
    assert healthy(posterior)
    assert ((posterior.summary().estimate - best.estimate).abs() < 0.6 * best.se).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["generalized-bass", "guseo-guidolin", "norton-bass", "rivalry", "own"])
@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
def test_every_kind_of_model_can_be_sampled(name):
    case = CASES[name]
    frame = case.frame()
    frame[["adopters", "active"]] *= 1 + 0.003 * np.random.default_rng(0).standard_normal((len(frame), 1))
    fit = jd.sample(case.model, case.read(frame), draws=200, chains=2, on="levels")
    assert fit.stats.r2.min() > 0.999
    assert fit.params.m.iloc[0] == pytest.approx(100, rel=0.1)


def test_bad_chains_are_reported_in_words():
    with pytest.warns(jd.JaxdiffWarning, match="effective draws"):
        fit = jd.sample(jd.Bass(), jd.datasets.load("televisions"), draws=30)
    assert "Use more draws" in fit.stats.message.item()


def test_arviz_agrees_about_diagnostics_and_can_compare(televisions):
    import arviz

    trace = televisions.to_arviz()
    ours = televisions.summary().droplevel(0)
    for name in "mpq":
        draws = televisions.draws[name].to_numpy().reshape(4, -1)
        assert ours.ess[name] == pytest.approx(float(arviz.ess(draws)), rel=0.1)
        assert ours.r_hat[name] == pytest.approx(float(arviz.rhat(draws)), abs=0.002)
    with warnings.catch_warnings(action="ignore"):
        loo = arviz.loo(trace)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert 0 < televisions.stats.loglik.item() - elpd < 10


def test_the_public_numpyro_model_has_the_documented_density():
    sales = noisy_sales()
    model = jd.numpyro_model(jd.Bass(), series(sales, "new"))
    z = np.array([0.1, -1.5, 2.0])
    top = sales.sum()
    with jax.enable_x64(True):
        found, trace = log_density(model, (), {}, {"z": z[None], "dispersion": np.array([0.04])})
    m, p, q = (trace[name]["value"].item() for name in "mpq")
    np.testing.assert_allclose([m, p, q], np.exp(z) * [top, 1 / 24, 1 / 24])
    expected = stats.norm.logpdf(sales, np.diff(bass(np.arange(25), m, p, q)), 0.04 * sales.max()).sum()
    expected += stats.norm.logpdf(z, np.log([2, 0.05, 4]), [1.25, 2, 1.25]).sum() + stats.lognorm.logpdf(
        0.04, 2, scale=0.05
    )
    assert float(found) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
@pytest.mark.slow
def test_a_young_market_borrows_from_mature_ones():
    sales = {i: noisy_sales(20, seed=i, q=0.5 + 0.01 * i, m=50 + 20 * i) for i in range(6)}
    data = panel(sales | {"young": noisy_sales(3, seed=9, q=0.52)}, "new", launch=0)
    pooled, separate = (
        jd.sample(jd.Bass(), data, pool=pool, draws=300, chains=2).summary().loc["young", "q"]
        for pool in (True, False)
    )
    assert pooled.lo < 0.52 < pooled.hi
    assert pooled.hi - pooled.lo < 0.5 * (separate.hi - separate.lo)


@pytest.mark.slow
def test_fifty_countries_converge_and_help_the_young():
    rows = pd.read_csv(reference("mobile.csv")).query("per_100_people > 0")
    lengths = rows.groupby("country").size()
    names = lengths[lengths >= 25].index[:50]
    rows = rows[rows.country.isin(names)]
    hidden = rows.country.isin(names[::5]) & (rows.groupby("country").cumcount() >= 6)

    def error(fit):
        met = (
            fit.forecast(5)
            .to_frame()
            .merge(rows[hidden], left_on=["series", "time"], right_on=["country", "year"])
        )
        return np.log(met.forecast / met.per_100_people).abs().mean()

    pooled = jd.sample(jd.Bass(), jd.read(rows[~hidden]), pool=True)
    young = jd.read(rows[~hidden], series=list(names[::5]))
    assert healthy(pooled)
    assert error(pooled) < min(error(jd.sample(jd.Bass(), young)), error(jd.fit(jd.Bass(), young)))
