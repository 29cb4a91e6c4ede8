"""How long a new process keeps a person waiting."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Result, once

ROOT = Path(__file__).parents[1]


def _seconds(*arguments: str, cache: str = "off") -> float:
    command = [sys.executable, *arguments]
    environment = os.environ | {"JAXDIFF_CACHE": cache}
    return once(lambda: subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, check=True))[
        1
    ]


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
            yield Result(
                work, taken / unit, "x importing its libraries", f"{taken:.2f} s against {unit:.2f} s"
            )
