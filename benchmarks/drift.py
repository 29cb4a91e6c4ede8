"""Fitting a panel with drift, against the same filters in NumPy and SciPy."""

from collections.abc import Iterator

import numpy as np

import jaxdiff as jd
from benchmarks.filter_peer import bass_filters
from benchmarks.measuring import Result, bass_sales, once, panel, peak_megabytes, warm
from jaxdiff.dynamics.problem import pose
from jaxdiff.dynamics.state_space import DriftSpec
from jaxdiff.estimation.filter_bank import Bank, Prior
from jaxdiff.estimation.search import find_mode

_COUNTRIES = 200
_POINTS = 30
_TIMED_ONE_BY_ONE = 10  # series; the rest would only take longer


def both_ways(levels: np.ndarray) -> tuple[np.ndarray, list[tuple]]:
    """Our filters' last states in the peer's terms, and the peer's arguments for each series."""
    problem = pose(jd.Bass(), panel(levels, "active"), on="levels", default_priors=True)
    drift = DriftSpec.of(problem.spec, ("m", "p", "q"), "active")
    bank = Bank(problem, drift, find_mode(problem).optimum.z, None)
    rows = np.arange(len(levels))
    settings = Prior().spread_evenly(len(levels))
    filters = bank.run(rows, settings)
    units = np.log(problem.rows.unit[:, :3])
    arguments = [
        (
            np.arange(1.0, levels.shape[1] + 1),
            levels[row],
            filters.volatility[row],
            bank.start(np.full(settings.shape[1], row), settings[row, :, -1]).z + units[row],
            problem.rows.spread[row],
        )
        for row in rows
    ]
    return filters.last.mean + np.pad(units, ((0, 0), (1, 0)))[:, None], arguments


def drifting_panel() -> Iterator[Result]:
    levels = bass_sales(_COUNTRIES, _POINTS).cumsum(axis=1)
    data = panel(levels, "active")
    ours = warm(lambda: jd.fit(jd.Bass(), data, drift=True))
    yield Result("200 series of 30 points with drift: memory", peak_megabytes() / 1e3, "GB")

    states, arguments = both_ways(levels)
    peers, together = once(lambda: np.array([bass_filters(*each) for each in arguments]))
    agree = (np.abs(peers - states) < 0.01).all(axis=-1).mean()
    _, apart = once(
        lambda: [
            bass_filters(times, values, volatility[[i]], logs[[i]], spread)
            for times, values, volatility, logs, spread in arguments[:_TIMED_ONE_BY_ONE]
            for i in range(len(logs))
        ]
    )
    for way, seconds in (
        ("a loop over filters", apart * _COUNTRIES / _TIMED_ONE_BY_ONE),
        ("each series' filters vectorised", together),
    ):
        detail = f"{ours.seconds:.2f} s against {seconds:.0f} s; {agree:.1%} of filters end within 0.01"
        yield Result(
            f"The same, against {way}",
            seconds / ours.seconds,
            "x SciPy",
            detail=detail,
            compile_seconds=ours.compile_seconds,
        )
