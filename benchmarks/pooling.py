"""The pooled posterior: is it calibrated, and does it forecast real series better?

`python -m benchmarks.pooling`.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.stats import chisquare

import jaxdiff as jd
from benchmarks import scipy_peer
from benchmarks.measuring import long_table, markdown
from jaxdiff.batch.programs import Specialisation
from jaxdiff.dynamics.priors import population_of
from jaxdiff.estimation.posterior import density, pooled
from jaxdiff.estimation.posterior.chains import SamplerSettings
from jaxdiff.estimation.posterior.density import Whitening
from jaxdiff.estimation.posterior.gibbs import Pool
from jaxdiff.estimation.posterior.pooled_series import Members
from jaxdiff.estimation.posterior.sample import pose_for_sampling
from training.corpus import DATA

_YOUNG = 9  # points, at most
_RANK_BINS = 5


def world(count: int, spread: float = 0.3, points: int = 16, seed: int = 0) -> pd.DataFrame:
    """Sales of countries that have been observed for different times. Income adds 0.2 to the log of q."""
    rng = np.random.default_rng(seed)
    income = rng.standard_normal((count, 1))
    m, p, q = (centre * np.exp(spread * rng.standard_normal((count, 1))) for centre in (100, 0.01, 0.4))
    sales = m * np.diff(scipy_peer.bass(np.arange(points + 1.0), p, q * np.exp(0.2 * income)))
    table = long_table(sales + 0.4 * rng.standard_normal(sales.shape)).assign(income=income.repeat(points))
    return table[table.time <= rng.integers(points // 2, points + 1, count).repeat(points)]


def read(table: pd.DataFrame) -> jd.Data:
    return jd.read(table, time="time", value="value", by="series", kind="new", launch=0)


def calibration(repeats: int = 80, count: int = 6, points: int = 14) -> pd.DataFrame:
    """Simulation-based calibration (Talts et al. 2018): the truth's rank among the draws must be uniform.

    `sample` scales its priors by the data, so the sampler is called with those of one fixed panel instead.
    """
    rng = np.random.default_rng(0)
    problem = pose_for_sampling(jd.Bass(), read(long_table(np.ones((count, points)))), None, "normal", True)
    population = population_of(problem, np.column_stack([np.ones(count), np.linspace(-1, 1, count)]))
    population = population._replace(
        effect_spread=population.effect_spread / 6, deviation_scale=np.full(3, 0.3)
    )
    noise = density.NoisePrior(*np.repeat([[np.log(0.15)], [0.5], [0.0]], count, axis=1))
    form = Specialisation.of(density.DensitySettings(problem.spec, False))
    rows = problem.rows._replace(precision=0 * problem.rows.precision)
    start = Whitening(
        np.column_stack([rows.centre, noise.centre])[:, None], np.tile(0.1 * np.eye(4), (count, 1, 1, 1))
    )
    ranks = []
    for _ in range(repeats):
        traits = population.drawn(rng, 1)
        z = rng.normal(*population.of_z(traits))[0]
        m, p, q, _ = problem.spec.constrain(z, rows.offset, rows.unit, np).T[..., None]
        sales = m * np.diff(scipy_peer.bass(rows.times, p, q))
        target = rng.normal(sales, rng.lognormal(noise.centre, noise.spread)[:, None])[:, None]
        pool = Pool(Members(form, (), rows._replace(target=target), noise), population, start, 2, rng)
        pooled.warm_up(pool, None, 0, SamplerSettings(0.9, 1.0, 1), lambda: None)
        drawn = pooled.draw(pool, 100, 1, lambda: None)
        below = [
            drawn.hyperparameters.effects < traits.effects,
            drawn.hyperparameters.deviations < traits.deviations,
            drawn.recorded[0, ..., :3] < z[0],
        ]
        ranks.append(np.concatenate([each.mean(axis=(0, 1)).ravel() for each in below]))
    names = [
        f"{term} {name}" for term in ("mean of", "effect on", "deviation of", "one series'") for name in "mpq"
    ]
    counts = [np.histogram(own, _RANK_BINS, (0, 1))[0] for own in np.transpose(ranks)]
    table = pd.DataFrame(
        counts, pd.Index(names, name="quantity"), [f"fifth {i + 1}" for i in range(_RANK_BINS)]
    )
    return table.assign(p=chisquare(counts, axis=1).pvalue)


def backtests(name: str, cutoffs: list[int], every: int = 2) -> pd.DataFrame:
    """Five years ahead, for every other country."""
    whole = jd.read(DATA / "reference" / f"{name}.csv").to_frame().query("value > 0")
    whole = whole[whole.series.isin(whole.series.unique()[::every])]
    tables = []
    for cutoff in cutoffs:
        known = whole[whole.time <= cutoff].groupby("series").filter(lambda rows: len(rows) >= 4)
        data = jd.read(known, by="series", kind="active")
        for method, pool in (("separate", False), ("pooled", True)):
            found = jd.sample(jd.Bass(), data, pool=pool, draws=200, chains=2).forecast(5, 80).to_frame()
            is_young = found.series.map(known.groupby("series").size()) <= _YOUNG
            tables.append(found.assign(fit=method, age=np.where(is_young, "young", "mature")).merge(whole))
    table = pd.concat(tables)
    table["median error, %"] = 100 * (table.forecast / table.value - 1).abs()
    table["80% covers"] = 100 * table.value.between(table.lo_80, table.hi_80)
    summary = {"value": "size", "median error, %": "median", "80% covers": "mean"}
    return table.groupby(["age", "fit"]).agg(summary).rename(columns={"value": "forecasts"}).round()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    panels = {
        "Mobile phones": backtests("mobile", [2000, 2006]),
        "Broadband": backtests("broadband", [2008, 2014]),
    }
    print(markdown(pd.concat(panels, names=["data"])), end="\n\n", flush=True)
    print(markdown(calibration().round(3)))
