"""Timing a PyMC model with nutpie: through `pm.sample`, and compiled beforehand."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pymc as pm


def timed_routes(model: pm.Model, names: list[str]) -> dict[str, Any]:
    def through_pymc(seed: int) -> Any:
        options = {"progressbar": False, "compute_convergence_checks": False, "var_names": names}
        return pm.sample(1000, chains=4, nuts_sampler="nutpie", model=model, random_seed=seed, **options)

    def directly(seed: int) -> Any:
        return nutpie.sample(compiled, draws=1000, chains=4, seed=seed, progress_bar=False)

    cold, whole, medians = _timed(through_pymc, names)
    compiled = nutpie.compile_pymc_model(model, var_names=names)
    return {"cold": cold, "pymc": whole, "nutpie": _timed(directly, names)[1], "medians": medians}


def _timed(sampler: Callable[[int], Any], names: list[str]) -> tuple[float, tuple[float, float], list[float]]:
    """The first run's seconds, the later runs' seconds and effective draws, and the posterior medians."""
    runs = []
    for seed in range(4):
        start = time.perf_counter()
        trace = sampler(seed)
        runs.append(time.perf_counter() - start)
    draws = [trace.posterior[name].to_numpy().squeeze() for name in names]
    ess = min(float(az.ess(each)) for each in draws)
    return runs[0], (statistics.median(runs[1:]), ess), [float(np.median(each)) for each in draws]
