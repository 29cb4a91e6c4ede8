"""Memory and time as the work grows."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import jaxdiff as jd
from benchmarks.measuring import Result, bass_sales, long_table, once, panel, peak_megabytes, warm


def million_replicates() -> Iterator[Result]:
    fit = jd.fit(jd.Bass(), panel(bass_sales(1), "new"))
    _, seconds = once(lambda: jd.bootstrap(fit, 1_000_000))
    yield Result("A million bootstrap refits", peak_megabytes() / 1e3, "GB", f"{seconds:.1f} s")


def tenfold() -> Iterator[Result]:
    tasks = {
        "fit": (3000, lambda data: jd.fit(jd.Bass(), data)),
        "backtest": (300, lambda data: jd.backtest([jd.Bass()], data, horizon=5, min_train=15).scores()),
        "forecast": (300, lambda data: jd.forecast(data, 5)),
    }
    for name, (count, task) in tasks.items():
        few, many = (panel(bass_sales(size, 30).cumsum(axis=1), "cumulative") for size in (count, 10 * count))
        small, large = (warm(lambda task=task, data=data: task(data), 3).seconds for data in (few, many))
        detail = f"{small:.2f} s for {count:,} series of 30 points, {large:.2f} s for {10 * count:,}"
        yield Result(f"Ten times the series: {name}", large / small, "x the time", detail)


def many_forecasts() -> Iterator[Result]:
    data = panel(bass_sales(100_000, 30).cumsum(axis=1), "cumulative")
    _, seconds = once(lambda: jd.forecast(data, 5).to_frame())
    detail = (
        f"{seconds:.0f} s with compilation, ceilings and peaks: {seconds * 1e3 / len(data):.2f} ms a series"
    )
    yield Result(
        "The automatic forecast of 100,000 series of 30 points", peak_megabytes() / 1e3, "GB", detail=detail
    )


def update() -> Iterator[Result]:
    """From file to file, with one value in a hundred revised."""
    sales = bass_sales(10_000, 31).clip(0)
    revised = sales * np.where(np.random.default_rng(0).random(sales.shape) < 0.01, 1.05, 1)
    with TemporaryDirectory() as name:
        saved, updated, export = (
            Path(name) / each for each in ("saved.jaxdiff", "updated.jaxdiff", "sales.csv")
        )
        jd.forecast(jd.read(long_table(sales[:, :-1]), kind="new"), 12).save(saved)
        long_table(revised).to_csv(export, index=False)
        _, fresh = once(lambda: jd.forecast(jd.read(export, kind="new"), 12))
        _, seconds = once(lambda: jd.load(saved).update(export).save(updated))
        sizes = " to ".join(f"{each.stat().st_size / 1e6:.0f} MB" for each in (saved, updated))
    detail = f"{seconds:.0f} s against {fresh:.0f} s; the file grows from {sizes}"
    yield Result(
        "Opening, updating and saving a forecast of 10,000 series",
        seconds / fresh,
        "x a fresh forecast",
        detail,
    )
