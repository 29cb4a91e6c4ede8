"""The future under constant parameters, as bands and as observations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxdiff import limits
from jaxdiff.batch.runner import bucket
from jaxdiff.dynamics.noise import Losses
from jaxdiff.results.futures.curve_ahead import PAST, PATHS, CurveAhead, RetentionAhead
from jaxdiff.results.futures.scenario import Scenario
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.paths.paths import Bands, adding_up

_SEEDS_APART = 1_000_003
_LEAST_MARGIN = 0.1  # of an interval's width, between the curve and each bound


def _ahead(inference: Inference) -> type[CurveAhead]:
    return RetentionAhead if isinstance(inference.problem.spec.noise, Losses) else CurveAhead


def in_slabs(
    inference: Inference, horizon: int, scenario: Scenario | None, simulated: bool = False
) -> Iterator[CurveAhead]:
    channels = inference.problem.rows.target.shape[1]
    horizon = limits.horizon(horizon, len(inference.problem.data))
    size = channels * bucket(horizon + PAST) * (PATHS if simulated and inference.draws is None else 1)
    return (_ahead(inference)(inference, rows, horizon, scenario) for rows in inference.slabs(PATHS, size))


def bands(inference: Inference, horizon: int, levels: tuple[float, ...], scenario: Scenario | None) -> Bands:
    """The curve and its intervals as rows x channels x steps."""
    problem = inference.problem
    slabs = in_slabs(inference, horizon, scenario)
    shape = (len(problem.faults), problem.rows.target.shape[1], horizon)
    times, point = np.full((2, *shape), np.nan)
    bounds = np.full((2 * len(levels), *shape), np.nan)
    for ahead in slabs:
        rows = ahead.rows
        times[rows] = (ahead.future + problem.seen.origin[rows, None])[:, None]
        point[rows] = ahead.curve(ahead.levels.point)
        if levels:
            found = ahead.bounds(levels)
            # Observations continue from the last one, which the curve may miss; the interval then spans both.
            margin = _LEAST_MARGIN * (found[1::2] - found[::2])
            below = np.minimum(margin, _LEAST_MARGIN * (point[rows] - ahead.floor))
            bounds[::2, rows] = np.clip(found[::2], ahead.floor, point[rows] - below)
            bounds[1::2, rows] = np.clip(found[1::2], point[rows] + margin, problem.model.sum_of_series)
    return Bands(times, point, bounds)


def observations(
    inference: Inference, rows: np.ndarray, horizon: int, scenario: Scenario | None, draws: int, seed: int = 0
) -> np.ndarray:
    """Future observations as rows x draws x channels x steps."""
    parts: list[np.ndarray] = []
    # Where there are too few draws of the parameters, each is used again with new noise.
    while sum(part.shape[1] for part in parts) < draws:
        reseeded = replace(inference, seed=inference.seed + seed + _SEEDS_APART * len(parts))
        ahead = _ahead(inference)(reseeded, rows, horizon, scenario, draws)
        parts.append(np.maximum(ahead.observations(), ahead.floor[:, None]))
    return adding_up(np.concatenate(parts, axis=1)[:, :draws], inference.problem.model.sum_of_series)
