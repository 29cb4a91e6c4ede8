"""Gathering a long log into months, against pandas."""

import multiprocessing
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks.measuring import Result, once, peak_megabytes, warm

_ROWS = 5_000_000


def write_log(path: Path) -> None:
    import pyarrow.csv

    rng = np.random.default_rng(0)
    times = np.datetime64("2020-01-01", "s") + rng.integers(0, 86400 * 1096, _ROWS)
    columns = {
        "order_id": np.arange(_ROWS),
        "created": times,
        "channel": rng.choice(["web", "shop"], _ROWS),
        "quantity": rng.integers(1, 9, _ROWS),
    }
    pyarrow.csv.write_csv(pyarrow.table(columns), path)


def long_log() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "orders.csv"
        # In a process of its own, so that writing does not count towards the memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            process.submit(write_log, path).result()
        ours, seconds = once(lambda: jd.read(path, every="month"))
        gigabytes = peak_megabytes() / 1e3

        def by_pandas() -> pd.Series:
            log = pd.read_csv(path, parse_dates=["created"])
            return log.groupby(log.created.dt.to_period("M")).quantity.sum()

        expected, peer_seconds = once(by_pandas)
    equal = "equal" if np.array_equal(ours.values.ravel(), expected) else "DIFFERENT"
    detail = f"{seconds:.1f} s against {peer_seconds:.1f} s, in {gigabytes:.2f} GB; {equal} totals"
    yield Result(
        "A log of five million orders into months", seconds / peer_seconds, "x pandas' time", detail=detail
    )


def subscriptions() -> Iterator[Result]:
    """From a million starts, ends and amounts to a forecast of revenue, against pandas only reading them."""
    rng = np.random.default_rng(0)
    starts = np.datetime64("2022-01-01") + rng.integers(0, 1096, 1_000_000)
    ends = starts + 30 * rng.geometric(np.maximum(rng.beta(0.8, 5, len(starts)), 1e-3))
    table = pd.DataFrame({"start": starts, "end": np.where(ends <= starts.max(), ends, np.datetime64("NaT"))})
    table["amount"] = rng.choice([9, 29, 49, 99, 299], len(table))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "subscriptions.csv"
        table.to_csv(path)
        peer = warm(lambda: pd.read_csv(path, parse_dates=["start", "end"]), 3)
        read = warm(lambda: jd.read_cohorts(path, amount="amount"), 3)
    ours = warm(lambda: jd.forecast(read.value).revenue, 3)
    detail = (
        f"{read.seconds:.2f} s to read and {ours.seconds:.2f} s to forecast, against {peer.seconds:.2f} s"
    )
    ratio = (read.seconds + ours.seconds) / peer.seconds
    yield Result(
        "A million subscriptions to a forecast of revenue",
        ratio,
        "x pandas' reading",
        detail,
        ours.compile_seconds,
    )
