"""How long a new process keeps a person waiting."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.measuring import Result, once

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "13bd97a"


def _seconds(*arguments: str, cache: str = "off", folder: str | Path = ROOT) -> float:
    """Python imports jaxdiff from `folder`, because it runs there."""
    command = [sys.executable, *arguments]
    environment = os.environ | {"JAXDIFF_CACHE": cache}
    return once(
        lambda: subprocess.run(command, env=environment, cwd=folder, capture_output=True, check=True)
    )[1]


def start_up() -> Iterator[Result]:
    unit = statistics.median(_seconds("-c", "import jax, diffrax, optax, pandas") for _ in range(5))
    with tempfile.TemporaryDirectory() as cache:
        for work, arguments in (
            ("`jaxdiff forecast facebook`, the first time ever", ("forecast", "facebook")),
            ("`jaxdiff forecast facebook`, afterwards", ("forecast", "facebook")),
            ("Then another series of similar length", ("forecast", "facebook_thesis")),
            ("`jaxdiff --help`", ("--help",)),
        ):
            taken = _seconds("-m", "jaxdiff", *arguments, cache=cache)
            yield Result(work, taken / unit, "import units", f"{taken:.2f} s; a unit is {unit:.2f} s")


_FIRST_ANALYSIS = """
import sys, jaxdiff as jd
model, data = (jd.Bass(), "facebook") if sys.argv[1] == "Bass" else (jd.Rejection(3), "warcraft")
fit = jd.fit(model, data := jd.datasets.load(data))
for each in (fit, jd.bootstrap(fit, 1000), jd.sample(model, data)):
    each.milestones(), each.forecast(8)
"""


@contextmanager
def first_release() -> Iterator[str]:
    """A folder that holds its source."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield folder


def first_analysis() -> Iterator[Result]:
    """Fit, bootstrap and sample in a new process, against the first release in the same run."""
    with first_release() as released:
        for model in ("Bass", "Rejection 3"):
            with tempfile.TemporaryDirectory() as cache:
                before, cold, again = (
                    _seconds("-c", _FIRST_ANALYSIS, model, cache=cache, folder=folder)
                    for folder in (released, ROOT, ROOT)
                )
            for when, taken in (("with an empty cache", cold), ("in a second process", again)):
                detail = f"{taken:.1f} s against {before:.1f} s"
                yield Result(
                    f"A first analysis with {model}, {when}",
                    before / taken,
                    f"x {FIRST_RELEASE}",
                    detail=detail,
                )
