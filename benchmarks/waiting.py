"""How long the command keeps a person waiting, in units of importing the libraries."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.measuring import Result, once


def start_up() -> Iterator[Result]:
    def seconds(*arguments: str, cache: str = "off") -> float:
        environment = os.environ | {"JAXDIFF_CACHE": cache}
        return once(
            lambda: subprocess.run(
                [sys.executable, *arguments], env=environment, capture_output=True, check=True
            )
        )[1]

    unit = statistics.median(seconds("-c", "import jax, diffrax, optax, pandas") for _ in range(5))
    with tempfile.TemporaryDirectory() as cache:
        for work, arguments, goal in (
            ("`jaxdiff forecast facebook`, the first time ever", ("forecast", "facebook"), 12),
            ("`jaxdiff forecast facebook`, afterwards", ("forecast", "facebook"), 3),
            ("Then another series of similar length", ("forecast", "facebook_thesis"), 3),
            ("`jaxdiff --help`", ("--help",), 0.5),
        ):
            taken = seconds("-m", "jaxdiff", *arguments, cache=cache)
            yield Result(
                work, taken / unit, "import units", f"<= {goal}", f"{taken:.2f} s; a unit is {unit:.2f} s"
            )
