"""Every speed and memory figure: `python -m benchmarks.speed [CASE ...]`.

Each case has a process of its own, so that it compiles from nothing and its peak memory is its own.
"""

import multiprocessing
import os
import platform
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax

from benchmarks import (
    app,
    drift,
    ode_posterior,
    other_tools,
    planning,
    pooled_speed,
    reading,
    real_speed,
    scale,
    waiting,
)
from benchmarks.measuring import Result, peak_megabytes

CASES = {
    case.__name__: case
    for case in (
        real_speed.real_odes,
        real_speed.real_optimistix,
        real_speed.real_bass,
        real_speed.real_bootstrap,
        real_speed.real_ode_bootstrap,
        real_speed.real_ode_backtest,
        real_speed.bayesian_backtest,
        real_speed.single_precision,
        drift.drifting_panel,
        other_tools.posterior,
        other_tools.retention_posterior,
        ode_posterior.rejection_posterior,
        other_tools.innovate,
        planning.plan,
        pooled_speed.pooled_countries,
        pooled_speed.pooled_tenfold,
        pooled_speed.pooled_peers,
        pooled_speed.pooled_peers_on_countries,
        waiting.start_up,
        scale.million_replicates,
        scale.tenfold,
        reading.long_log,
        reading.subscriptions,
        scale.many_forecasts,
        scale.update,
        app.app,
    )
}


def measure(name: str) -> list[str]:
    warnings.simplefilter("ignore")
    os.environ["JAXDIFF_CACHE"] = "off"
    return [row(result) for result in CASES[name]()]


def row(result: Result) -> str:
    costs = (
        ""
        if result.compile_seconds is None
        else f"{result.compile_seconds:.1f} s, {peak_megabytes():,.0f} MB"
    )
    figure = float(f"{result.figure:.3g}")
    return f"| {result.work} | {figure:g} {result.unit} | {costs} | {result.detail} |"


if __name__ == "__main__":
    print(f"{os.cpu_count()} {platform.machine()} cores,", end=" ")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}\n")
    print("| Work | Measured | Compilation, peak memory | Detail |\n|---|---|---|---|", flush=True)
    for name in sys.argv[1:] or CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print("\n".join(process.submit(measure, name).result()), flush=True)
