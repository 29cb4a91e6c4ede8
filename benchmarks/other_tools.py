"""Against pymc-marketing and innovate, which run in an environment of their own."""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist

import jaxdiff as jd
from benchmarks import scipy_peer
from benchmarks.measuring import Result, Timing, bass_sales, panel, warm

PEERS = Path(os.environ.get("PEERS", ".venv-peers")) / "bin" / "python"
# Python looks for modules beside a script, so these are apart from coverage.py, which Numba would import.
_SCRIPTS = Path(__file__).with_name("peers")


def in_peers(script: str, values: np.ndarray | dict[str, np.ndarray]) -> Any:
    if not PEERS.exists():
        raise SystemExit(f"There is no {PEERS}. `make benchmark` builds it.")
    with tempfile.TemporaryDirectory() as empty:
        found = subprocess.run(
            [PEERS, _SCRIPTS / script],
            input=json.dumps(values, default=np.ndarray.tolist),
            env=os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={empty}", "NUMBA_CACHE_DIR": empty},
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
    return json.loads(found.stdout.splitlines()[-1])


def posterior() -> Iterator[Result]:
    """Poisson counts with the same priors. Effective draws are the bulk ESS of the worst parameter."""
    rate = 1e5 * np.diff(scipy_peer.bass(np.arange(68.0), 0.005, 0.06))
    counts = np.random.default_rng(0).poisson(rate)
    model = jd.Bass(m=dist.LogNormal(11.5, 1), p=dist.LogNormal(-5, 1), q=dist.LogNormal(-2.5, 1))
    data = panel(counts[None], "new")
    seeds = iter(range(100))
    ours = warm(lambda: jd.sample(model, data, noise="poisson", seed=next(seeds)).summary(), 9)
    yield from _against_pymc("Bass", ours, in_peers("pymc_peer.py", counts))


def retention_posterior() -> Iterator[Result]:
    """Fader and Hardie's thousand high-end customers over seven years, with the same priors."""
    cohort = jd.datasets.load("retention", series="high_end", end=7, size=1000)
    model = jd.Retention(alpha=dist.LogNormal(0, 1), beta=dist.LogNormal(1, 1))
    seeds = iter(range(100))
    ours = warm(lambda: jd.sample(model, cohort, seed=next(seeds)).summary(), 9)
    counts = cohort.to_frame().active.round().to_numpy(int)
    yield from _against_pymc("Retention", ours, in_peers("pymc_retention_peer.py", counts))


def _against_pymc(name: str, ours: Timing, peer: dict) -> Iterator[Result]:
    ess = ours.value.ess.min()
    gap = np.abs((ours.value.estimate - peer["medians"]) / ours.value.se).max()
    for route, work in (
        ("pymc", "pymc-marketing, `pm.sample` with nutpie"),
        ("nutpie", "nutpie alone, on the model compiled beforehand"),
    ):
        seconds, draws = peer[route]
        detail = (
            f"{ess:,.0f} in {ours.seconds:.3f} s against {draws:,.0f} in {seconds:.2f} s; medians within "
            f"{gap:.2f} sd"
        )
        ratio = ess / ours.seconds / (draws / seconds)
        yield Result(
            f"Effective draws a second of {name}, against {work}",
            ratio,
            "x",
            detail,
            ours.compile_seconds,
        )
    cold = ours.seconds + ours.compile_seconds
    yield Result(
        "The same from a cold start",
        peer["cold"] / cold,
        "x sooner",
        f"{cold:.1f} s against {peer['cold']:.1f} s",
    )


def innovate() -> Iterator[Result]:
    totals = bass_sales(1).cumsum(axis=1)
    data = panel(totals, "cumulative")
    ours = warm(lambda: jd.fit(jd.Bass(), data, on="levels"))
    peer = in_peers("innovate_peer.py", totals)
    excess = ours.value.stats.sse.sum() / sum(peer["sse"])
    detail = f"{ours.seconds:.3f} s against {peer['seconds']:.1f} s; SSE {excess:.3f} of its"
    yield Result(
        "One Bass series on levels",
        peer["seconds"] / ours.seconds,
        "x innovate",
        detail,
        ours.compile_seconds,
    )
