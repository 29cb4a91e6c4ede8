"""How long the app keeps a person waiting, in Chromium. It needs the `dev` extra."""

import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks.measuring import Result, bass_sales, long_table, once, warm

_REPEATS = 5
_LARGE_ROWS = 3_200_000  # about 100 MB
# The milliseconds from an event until the page has drawn a new chart.
_STOPWATCH = """type => { window.taken = new Promise(resolve => {
  document.addEventListener(type, () => {
    const started = performance.now();
    new MutationObserver((_, observer) => {
      if (!document.querySelector("#answer svg")) return;
      observer.disconnect();
      requestAnimationFrame(() => resolve(performance.now() - started));
    }).observe(document.getElementById("answer"), { childList: true });
  }, { once: true, capture: true });
}); }"""
_LONGEST_FRAME = """() => {
  window.longest = 0;
  let last = performance.now();
  const tick = now => {
    window.longest = Math.max(window.longest, now - last);
    last = now;
    requestAnimationFrame(tick);
  };
  requestAnimationFrame(tick);
}"""


@contextmanager
def opened() -> Iterator[Any]:
    """The page, once the server has finished warming up."""
    from playwright.sync_api import sync_playwright

    command = [sys.executable, "-m", "jaxdiff", "app", "facebook", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            with sync_playwright() as playwright:
                page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
                page.set_default_timeout(300_000)
                page.goto(server.stdout.readline().strip())
                page.wait_for_selector(".track")
                yield page
        finally:
            server.send_signal(signal.SIGINT)


def _until_drawn(page: Any, event: str, act: Any) -> float:
    page.evaluate(_STOPWATCH, event)
    act()
    seconds = page.evaluate("window.taken") / 1000
    page.wait_for_function("() => !document.querySelector('[aria-busy=true]')")
    return seconds


def _bring(page: Any, path: Path) -> float:
    return _until_drawn(page, "change", lambda: page.set_input_files("#file", path))


def _typing(page: Any, name: str, values: range) -> float:
    return statistics.median(
        _until_drawn(page, "input", lambda value=value: page.fill(f"#step-answer [name={name}]", str(value)))
        for value in values
    )


def app() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder, opened() as page:
        for name, values in (
            ("horizon", range(20, 25)),
            ("cap", range(5000, 5005)),
            ("target", range(1200, 1205)),
        ):
            yield Result(f"The app: a changed {name}, for one series", _typing(page, name, values), "s")

        panel = Path(folder) / "countries.csv"
        table = long_table(bass_sales(200, 40).cumsum(axis=1)).round(2)
        table = table.assign(series="Country " + table.series.astype(str), time=1985 + table.time)
        table.set_axis(["country", "year", "users"], axis=1).to_csv(panel, index=False)
        library = warm(lambda: jd.forecast(jd.read(panel)).to_frame()).seconds
        ours = statistics.median(_bring(page, panel) for _ in range(_REPEATS))
        detail = f"{ours:.2f} s against {library:.2f} s"
        yield Result(
            "The app: from a file of 200 countries to a chart", ours / library, "x the library", detail
        )
        yield Result(
            "The app: a changed horizon, for those countries", _typing(page, "horizon", range(6, 11)), "s"
        )
        links = page.locator("#overview a")
        switching = statistics.median(_until_drawn(page, "click", links.nth(i).click) for i in range(1, 6))
        yield Result("The app: another of those countries", switching, "s")

        large = Path(folder) / "orders.csv"
        times = np.datetime64("2020-01-01") + np.arange(_LARGE_ROWS) * np.timedelta64(40, "s")
        pd.DataFrame({"date": times, "sales": np.arange(_LARGE_ROWS) % 9 + 1, "shop": "main shop"}).to_csv(
            large, index=False
        )
        page.evaluate(_LONGEST_FRAME)
        page.set_input_files("#file", large)
        _, taken = once(lambda: page.locator("#check strong", has_text=large.name).wait_for())
        detail = f"{large.stat().st_size / 1e6:.0f} MB; its grid shows after {taken:.1f} s"
        yield Result(
            "The app: the longest pause during a large file", page.evaluate("longest") / 1000, "s", detail
        )
