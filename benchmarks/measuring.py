"""Timing, simulated inputs and the rows of the results table."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks import scipy_peer


class Result(NamedTuple):
    work: str
    figure: float
    unit: str
    detail: str = ""
    compile_seconds: float | None = None


class Timing(NamedTuple):
    value: Any
    seconds: float
    compile_seconds: float


def once(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def warm(work: Callable[[], Any], repeats: int = 5) -> Timing:
    """The median time after a first call, whose excess over that is compilation."""
    value, first = once(work)
    seconds = float(np.median([once(work)[1] for _ in range(repeats)]))
    return Timing(value, seconds, max(first - seconds, 0))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def bass_sales(count: int, points: int = 67, seed: int = 0) -> np.ndarray:
    """Series x points of noisy sales, with curves scattered around a social network's."""
    rng = np.random.default_rng(seed)
    stretch = 67 / points
    m, p, q = (
        centre * np.exp(spread * rng.standard_normal((count, 1)))
        for centre, spread in ((100, 1), (0.005 * stretch, 0.3), (0.06 * stretch, 0.2))
    )
    sales = m * np.diff(scipy_peer.bass(np.arange(points + 1.0), p, q))
    return sales + 0.05 * sales.mean(axis=1, keepdims=True) * rng.standard_normal(sales.shape)


def long_table(values: np.ndarray) -> pd.DataFrame:
    series, points = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame({"series": series, "time": points + 1, "value": values.ravel()})


def panel(values: np.ndarray, kind: str) -> jd.Data:
    return jd.read(long_table(values), time="time", value="value", by="series", kind=kind, launch=0)


def markdown(table: pd.DataFrame) -> str:
    flat = table.reset_index()
    rows = [
        [f"{cell + 0:,g}" if isinstance(cell, int | float) else cell for cell in row]
        for row in flat.to_numpy().tolist()
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in [list(flat), ["---"] * flat.shape[1], *rows])
