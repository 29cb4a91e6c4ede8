"""Effective draws a second for a model that has no formula."""

from collections.abc import Iterator

import numpy as np

import jaxdiff as jd
from benchmarks import numpyro_peer
from benchmarks.measuring import Result, warm
from jaxdiff.dynamics.problem import pose
from jaxdiff.estimation.posterior.chains import chain_diagnostics


def rejection_posterior() -> Iterator[Result]:
    """Effective draws are the bulk ESS of the worst parameter, and times include warm-up."""
    data = jd.datasets.load("warcraft")
    seeds = iter(range(100))
    ours = warm(lambda: jd.sample(jd.Rejection(3), data, seed=next(seeds)).draws.to_numpy(), 3)
    our_logs = np.log(ours.value).reshape(4, -1, 5)
    seen = pose(jd.Rejection(3), data).seen
    count = seen.lengths[0]
    draws, seconds = numpyro_peer.posterior(
        seen.times[0, 1 : count + 1], seen.values[0, 0, :count], seen.step[0]
    )
    logs = np.log(draws)
    effective = _effective_draws(our_logs)
    peer_effective = _effective_draws(logs)
    gaps = np.subtract(*(np.quantile(each, [0.1, 0.5, 0.9], axis=(0, 1)) for each in (our_logs, logs)))
    detail = (
        f"{effective:,.0f} in {ours.seconds:.1f} s against {peer_effective:,.0f} in {seconds:.0f} s; "
        f"medians and 80% bounds within {np.abs(gaps / our_logs.std(axis=(0, 1))).max():.2f} sd"
    )
    ratio = (effective / ours.seconds) / (peer_effective / seconds)
    work = "Effective draws a second of Rejection 3, against NumPyro over `diffeqsolve`"
    yield Result(work, ratio, "x", detail, ours.compile_seconds)


def _effective_draws(draws: np.ndarray) -> float:
    return chain_diagnostics(draws[None], np.zeros((1, 1, 1))).ess.min()
