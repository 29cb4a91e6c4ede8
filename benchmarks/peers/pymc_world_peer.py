"""A hierarchical Bass model in PyMC, sampled by nutpie, for the panel and priors on standard input."""

import json
import sys
import time

import numpy as np
import nutpie
import pymc as pm

given = {name: np.array(each) for name, each in json.load(sys.stdin).items()}
count, points = given["sales"].shape
series, point = np.nonzero(given["observed"])
with pm.Model() as model:
    mean = pm.Normal("mean", given["centre"], given["spread"])
    deviation = pm.HalfNormal("deviation", given["scale"])
    values = pm.math.exp(pm.Normal("logs", mean, deviation, shape=(count, 3)))
    m, p, q = (values[:, column, None] for column in range(3))
    noise = pm.LogNormal("noise", np.log(0.05 * given["largest"]), 2)
    decay = pm.math.exp(-(p + q) * np.arange(points + 1))
    adopters = m * (1 - decay) / (1 + q / p * decay)
    sales = adopters[:, 1:] - adopters[:, :-1]
    pm.Normal("y", sales[series, point], noise[series], observed=given["sales"][series, point])
compiled = nutpie.compile_pymc_model(model, var_names=["mean", "deviation"])
start = time.perf_counter()
trace = nutpie.sample(compiled, draws=1000, chains=4, seed=0, progress_bar=False)
seconds = time.perf_counter() - start
draws = np.dstack([trace.posterior[name].to_numpy() for name in ("mean", "deviation")])
print(json.dumps([draws.tolist(), seconds]))
