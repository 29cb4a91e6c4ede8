"""`jaxdiff devices`: the core's speed on a device beside the CPU's, and whether their answers agree."""

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff import core, limits
from jaxdiff.cli.terminal import remark, show
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array
from jaxdiff.models.bass import Bass, bass_share

_TIMES = np.arange(1.0, 31)
_NOISE = 0.05  # of the mean sales
_CUTOFFS = np.array([20, 24, 28])
_HORIZON = 2
_REPLICATES = 8
_AGREEMENT = 0.01  # the relative difference within which two answers are the same
_LEAST_AGREEING = 99  # percent


def run(options: Namespace) -> None:
    count = limits.count(options.series, "series", limits.SERIES)
    devices = dict.fromkeys([jax.devices("cpu")[0], jax.devices()[0]])
    if len(devices) == 1:
        remark("JAX sees only the CPU. For a GPU, install jaxdiff with its `cuda` extra.")
    sales = _simulated_sales(count)
    rows = []
    for work in options.work or _WORK:
        reference = None
        for device in devices:
            for dtype in ("float64", "float32"):
                answers, first, seconds = _timed(_WORK[work], sales.astype(dtype), device)
                reference = reference or (answers, seconds)
                agreeing = 100 * np.isclose(answers, reference[0], _AGREEMENT, equal_nan=True).mean()
                compiling = max(first - seconds, 0)
                rows.append(
                    (work, device.device_kind, dtype, compiling, seconds, reference[1] / seconds, agreeing)
                )
    columns = ["work", "device", "dtype", "compiling, s", "running, s", "speed-up", "agreeing, %"]
    table = pd.DataFrame(rows, columns=columns)
    show(options.format, table, [f"Bass on {count:,} simulated series, against the CPU in float64.", table])
    if (table["agreeing, %"] < _LEAST_AGREEING).any():
        raise JaxdiffError("A device's answers differ from the CPU's. Do not rely on it in that precision.")


def _simulated_sales(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    p = 0.01 * rng.lognormal(0, 0.2, (count, 1))
    q = 0.3 * rng.lognormal(0, 0.1, (count, 1))
    shares = bass_share(jnp.arange(len(_TIMES) + 1)[None], jnp.asarray(p), jnp.asarray(q))
    sales = 100 * np.diff(np.asarray(shares, float))
    return sales + _NOISE * sales.mean() * rng.standard_normal(sales.shape)


def _timed(
    work: Callable[[Array], Array], sales: np.ndarray, device: jax.Device
) -> tuple[np.ndarray, float, float]:
    """The answers, and the seconds of a first call and of a second."""
    seconds = []
    with jax.enable_x64(sales.dtype == np.float64):
        program = jax.jit(jax.vmap(work))
        on_device = jax.device_put(sales, device)
        for _ in range(2):
            start = time.perf_counter()
            answers = program(on_device).block_until_ready()
            seconds.append(time.perf_counter() - start)
    return np.asarray(answers), seconds[0], seconds[1]


def _fit(sales: Array) -> Array:
    return core.fit(Bass(), _TIMES, sales, kind="new").params["m"]


def _bootstrap(sales: Array) -> Array:
    # These random signs are the same in either precision, as other schemes' draws are not.
    key = jax.random.key(0)
    return core.bootstrap(key, Bass(), _TIMES, sales, _REPLICATES, scheme="wild", kind="new").params["m"]


_WORK: dict[str, Callable[[Array], Array]] = {
    "fit": _fit,
    "bootstrap": _bootstrap,
    "backtest": partial(core.backtest, Bass(), _TIMES, cutoffs=_CUTOFFS, horizon=_HORIZON, kind="new"),
}
