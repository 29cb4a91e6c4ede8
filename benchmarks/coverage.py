"""How often 90% intervals cover the true market size, and the value five steps ahead."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxdiff as jd
from benchmarks import scipy_peer
from benchmarks.measuring import long_table, markdown

SERIES = 300
AHEAD = 5
T = np.arange(1.0, 46)


class Case(NamedTuple):
    model: jd.Model
    kind: str
    points: int


CASES = {
    "Bass, before the peak": Case(jd.Bass(), "cumulative", 10),
    "Bass, after the peak": Case(jd.Bass(), "cumulative", 22),
    "Rejection 3, before the peak": Case(jd.Rejection(3), "active", 10),
    "Rejection 3, after the peak": Case(jd.Rejection(3), "active", 40),
}


def simulated(kind: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Market sizes and observations. Sales have independent noise; active users have persistent noise."""

    def around(*centres: float) -> np.ndarray:
        return np.array(centres) * rng.lognormal(0, 0.1, (SERIES, len(centres)))

    m = 100 * rng.lognormal(0, 1, (SERIES, 1))
    noise = rng.standard_normal((SERIES, len(T)))
    if kind == "cumulative":
        shares = np.array([scipy_peer.bass(T, *own) for own in around(0.005, 0.28)]) + 0.003 * noise.cumsum(
            axis=1
        )
    else:
        shares = np.array([scipy_peer.active_users(T, 1, *own) for own in around(0.005, 0.35, 0.3, 0.04)])
        shares += lfilter([0.003], [1, -0.5], noise)
    return m[:, 0], m * shares


def study(name: str) -> pd.DataFrame:
    model, kind, points = CASES[name]
    m, values = simulated(kind, np.random.default_rng(0))
    data = jd.read(long_table(values[:, :points]), by="series", kind=kind, launch=0)
    later = values[:, points + AHEAD - 1]
    with warnings.catch_warnings(action="ignore"):
        fit = jd.fit(model, data)
        fits = {
            "asymptotic": fit,
            "bootstrap": jd.bootstrap(fit, 200),
            "NUTS": jd.sample(model, data, draws=500),
        }
        rows = {}
        for method, found in fits.items():
            size = found.summary(90).xs("m", level=1)
            end = found.forecast(AHEAD, 90).to_frame().groupby("series").last().reindex(size.index)
            rows[name, method] = {
                "covers m": 100 * ((size.lo <= m) & (m <= size.hi)).mean(),
                "covers the future": 100 * ((end.lo_90 <= later) & (later <= end.hi_90)).mean(),
                "says m is weak": 100 * found.stats.message.str.contains(r"\bm\b[^.]* identified").mean(),
            }
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["case", "method"]).round(1)


if __name__ == "__main__":
    print(markdown(pd.concat(map(study, CASES))))
