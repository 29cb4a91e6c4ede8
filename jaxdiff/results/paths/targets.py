"""The chance of reaching a target, and when, read off sample paths."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.container import without_gaps
from jaxdiff.errors import JaxdiffError
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.results.inference.spread import report_failures, tails
from jaxdiff.results.paths.paths import SAME_TIME, Paths


def check_target(target: Any) -> None:
    if isinstance(target, bool) or not isinstance(target, int | float | np.number) or np.isnan(target):
        raise JaxdiffError(f"target must be a number in the data's units, not {target!r}.")


def first_passage(paths: Paths, target: Any, cumulative: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some series, and each draw's first time at or above `target`: infinite if never, NaN if it failed.

    A time in the past counts. With `cumulative`, sales are added up first.
    """
    check_target(target)
    data = without_gaps(paths.data)
    failures: dict[Any, float] = {}
    for series, values in paths.chunks():
        history = data.values[series, -1]
        times = paths.times[series]
        if cumulative and data.kind == "new":
            earlier = 0 if paths.sold_earlier is None else paths.sold_earlier[series, None]
            history = earlier + np.nancumsum(history, axis=1)
            values = history[:, None, -1:] + np.cumsum(values, axis=-1)
        already = np.where(history >= target, data.times[series], np.inf)
        ahead = np.where(values >= target, times[:, None], np.inf)
        passage = np.fmin(np.fmin.reduce(already, axis=1)[:, None], np.fmin.reduce(ahead, axis=-1))
        failed = (np.isnan(values) & ~np.isnan(times)[:, None]).any(axis=-1)
        failures |= dict(zip(data.names[series], failed.mean(axis=1)))
        yield series, np.where(failed, np.nan, passage)
    report_failures(failures)


def chance_of_reaching(paths: Paths, target: Any, by: Any, cumulative: bool) -> np.ndarray:
    """For each series, the share of paths at or above `target` at some time up to the date `by`."""
    deadline = paths.data.clock.locate(by, "by", end=True)
    chance = np.full(len(paths.data), np.nan)
    for series, passage in first_passage(paths.counting(cumulative).until(deadline), target, cumulative):
        solved = (~np.isnan(passage)).sum(axis=1)
        chance[series] = (passage <= deadline + SAME_TIME).sum(axis=1) / np.where(solved, solved, np.nan)
    return chance


def time_of_reaching(paths: Paths, target: Any, level: float, cumulative: bool) -> pd.DataFrame:
    """The median and interval of the first time at `target`; missing if beyond the paths' end."""
    times = np.full((len(paths.data), 3), np.nan)
    chance = np.full(len(paths.data), np.nan)
    for series, passage in first_passage(paths.counting(cumulative), target, cumulative):
        solved = (~np.isnan(passage)).sum(axis=1)
        places = np.ceil(solved[:, None] * np.array([0.5, *tails([level])]) - ROUNDING_ERROR).astype(int) - 1
        times[series] = np.take_along_axis(np.sort(passage), places, axis=1)
        chance[series] = np.isfinite(passage).sum(axis=1) / np.where(solved, solved, np.nan)
    labels = paths.data.clock.labels(np.where(np.isfinite(times), times, np.nan))
    return pd.DataFrame(labels, paths.data.index, ["estimate", "lo", "hi"]).assign(chance=chance)
