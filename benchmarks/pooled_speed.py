"""The pooled posterior against separate ones, against a larger panel, and against NumPyro and PyMC."""

import time
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxdiff as jd
from benchmarks.measuring import Result, once, peak_megabytes
from benchmarks.other_tools import in_peers
from benchmarks.pooling import read, world
from jaxdiff.estimation.posterior.chains import chain_diagnostics
from jaxdiff.results.posterior_tables import prior_of
from training.corpus import CORPUS, DATA

_PEER_DRAWS = 500
_LEAST_YEARS = 5
_PANELS = {
    "mobile phones": (DATA / "reference" / "mobile.csv", 2008),
    "broadband": (DATA / "reference" / "broadband.csv", 2012),
    "cash machines": (CORPUS / "learn" / "wdi_atm.csv", 2014),
}


def pooled_countries() -> Iterator[Result]:
    """Both times include compilation."""
    for what, (path, end) in _PANELS.items():
        data = jd.read(path, end=end)
        _, apart = once(partial(jd.sample, jd.Bass(), data))
        fit, pooled = once(partial(jd.sample, jd.Bass(), data, pool=True))
        table = fit.population
        mixing = f"R-hat up to {table.r_hat.max():.3f}, ESS from {table.ess.min():.0f}"
        detail = f"{pooled:.0f} s against {apart:.0f} s; {mixing}"
        work = f"Pooling Bass over {len(data)} countries' {what}, to {end}"
        yield Result(work, pooled / apart, "x the time apart", detail)


def pooled_tenfold() -> Iterator[Result]:
    jd.sample(jd.Bass(), read(world(20)), pool=True, draws=20)
    few, many = (
        once(lambda count=count: jd.sample(jd.Bass(), read(world(count)), pool=True))[1]
        for count in (40, 400)
    )
    detail = f"{few:.0f} s for 40 series, {many:.0f} s for 400, in {peak_megabytes() / 1e3:.2f} GB"
    yield Result("Ten times the series: pooled posterior", many / few, "x the time", detail)


def pooled_peers() -> Iterator[Result]:
    return _against_peers(read(world(100)), "simulated series")


def pooled_peers_on_countries() -> Iterator[Result]:
    """Each year's gain in mobile phones, from a country's first year with any, where no year is missing."""
    table = pd.read_csv(DATA / "reference" / "mobile.csv").query("year <= 2008 and per_100_people > 0")
    table = table.groupby("country").filter(lambda own: len(own) == np.ptp(own.year) + 1 >= _LEAST_YEARS)
    countries = table.groupby("country")
    gains = countries.per_100_people.diff().fillna(table.per_100_people)
    panel = pd.DataFrame({"series": table.country, "time": countries.cumcount() + 1, "value": gains})
    return _against_peers(read(panel), "real countries")


def _against_peers(data: jd.Data, what: str) -> Iterator[Result]:
    """Effective draws are those of the population's worst parameter. Times include warm-up."""
    jd.sample(jd.Bass(), data, pool=True, draws=20)
    fit, seconds = once(lambda: jd.sample(jd.Bass(), data, pool=True))
    learnt = fit._inference.population.hyperparameters
    ours = np.hstack([learnt.effects[:, 0], learnt.deviations]).reshape(4, -1, 6)
    prior = prior_of(fit._inference)
    sales = data.values[:, 0]
    given = {
        "sales": np.nan_to_num(sales),
        "observed": ~np.isnan(sales),
        "largest": np.nanmax(np.abs(sales), axis=1),
        "centre": prior.effect_centre[0],
        "spread": prior.effect_spread[0],
        "scale": prior.deviation_scale,
    }
    peers = {
        "PyMC with nutpie": lambda: in_peers("pymc_world_peer.py", given),
        "NumPyro": lambda: _numpyro(given),
    }
    for name, peer in peers.items():
        draws, peer_seconds = peer()
        effective, theirs = (
            chain_diagnostics(np.array(each)[None], np.zeros((1, 1, 1))).ess.min() for each in (ours, draws)
        )
        gap = np.abs(np.median(ours, axis=(0, 1)) - np.median(draws, axis=(0, 1))) / ours.std(axis=(0, 1))
        detail = f"{effective:,.0f} in {seconds:.0f} s against {theirs:,.0f} in {peer_seconds:.0f} s"
        detail += f"; medians within {gap.max():.2f} sd"
        work = f"Effective draws a second for {len(data)} {what}, pooled, against {name}"
        yield Result(work, effective / seconds / (theirs / peer_seconds), "x", detail)


def _numpyro(given: dict[str, np.ndarray]) -> tuple[np.ndarray, float]:
    """Two chains in turn. Their time is halved, as if each had had a core."""
    count, points = given["sales"].shape

    def model() -> None:
        mean = numpyro.sample("mean", dist.Normal(given["centre"], given["spread"]))
        deviation = numpyro.sample("deviation", dist.HalfNormal(given["scale"]))
        m, p, q = jnp.exp(numpyro.sample("logs", dist.Normal(mean, deviation).expand([count, 3]))).T[
            ..., None
        ]
        noise = numpyro.sample("noise", dist.LogNormal(np.log(0.05 * given["largest"]), 2))
        decay = jnp.exp(-(p + q) * np.arange(points + 1))
        sales = jnp.diff(m * (1 - decay) / (1 + q / p * decay))
        numpyro.sample("y", dist.Normal(sales, noise[:, None]).mask(given["observed"]), obs=given["sales"])

    kernel = NUTS(model, init_strategy=init_to_median)
    chains = MCMC(
        kernel,
        num_warmup=_PEER_DRAWS,
        num_samples=_PEER_DRAWS,
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("/compile/" in event))
    )
    with jax.enable_x64(True):
        start = time.perf_counter()
        chains.run(jax.random.key(0))
        draws = np.dstack([chains.get_samples(group_by_chain=True)[name] for name in ("mean", "deviation")])
    return draws, (time.perf_counter() - start - sum(compiling)) / 2
