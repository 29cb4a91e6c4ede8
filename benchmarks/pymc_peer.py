"""pymc-marketing's Bass posterior with nutpie, for counts on standard input."""

import json
import statistics
import sys
import time

import arviz as az
import numpy as np
import nutpie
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
start = time.perf_counter()
compiled = nutpie.compile_pymc_model(
    create_bass_model(t, counts, priors, {"T": t}), var_names=["m", "p", "q"]
)
compiling, runs = time.perf_counter() - start, []
for seed in range(6):
    start = time.perf_counter()
    trace = nutpie.sample(compiled, draws=1000, chains=4, seed=seed, progress_bar=False)
    runs.append(time.perf_counter() - start)
draws = [trace.posterior[name].to_numpy() for name in "mpq"]
found = {
    "cold": compiling + runs[0],
    "warm": statistics.median(runs[1:]),
    "ess": min(float(az.ess(each)) for each in draws),
    "medians": [float(np.median(each)) for each in draws],
}
print(json.dumps(found))
