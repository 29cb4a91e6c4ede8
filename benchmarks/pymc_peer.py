"""pymc-marketing's Bass posterior with nutpie, for counts on standard input."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pymc as pm
from pymc_extras.prior import Prior
from pymc_marketing.bass.model import create_bass_model

counts = np.array(json.load(sys.stdin))
# It scores the density at each time, so mid-period times make that the period's sales.
t = np.arange(len(counts)) + 0.5
priors = {
    "m": Prior("LogNormal", mu=11.5, sigma=1),
    "p": Prior("LogNormal", mu=-5, sigma=1),
    "q": Prior("LogNormal", mu=-2.5, sigma=1),
    "likelihood": Prior("Poisson"),
}
model = create_bass_model(t, counts, priors, {"T": t})


def through_pymc(seed: int) -> Any:
    options = {"progressbar": False, "compute_convergence_checks": False, "var_names": ["m", "p", "q"]}
    return pm.sample(1000, chains=4, nuts_sampler="nutpie", model=model, random_seed=seed, **options)


def timed(sampler: Callable[[int], Any]) -> tuple[float, tuple[float, float], list[float]]:
    """The first run's seconds, the later runs' seconds and effective draws, and the posterior medians."""
    runs = []
    for seed in range(4):
        start = time.perf_counter()
        trace = sampler(seed)
        runs.append(time.perf_counter() - start)
    draws = [trace.posterior[name].to_numpy() for name in "mpq"]
    ess = min(float(az.ess(each)) for each in draws)
    return runs[0], (statistics.median(runs[1:]), ess), [float(np.median(each)) for each in draws]


cold, whole, medians = timed(through_pymc)
compiled = nutpie.compile_pymc_model(model, var_names=["m", "p", "q"])
alone = timed(lambda seed: nutpie.sample(compiled, draws=1000, chains=4, seed=seed, progress_bar=False))[1]
print(json.dumps({"cold": cold, "pymc": whole, "nutpie": alone, "medians": medians}))
