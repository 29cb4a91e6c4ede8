"""A fit's forecast of each series, whether its parameters are constant or drift."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxdiff.results import predictive
from jaxdiff.results.dependence import common_share, coupled
from jaxdiff.results.drift import future
from jaxdiff.results.paths import USUAL_DRAWS, Bands, Paths
from jaxdiff.results.scenario import Scenario, future_times
from jaxdiff.results.spread import Inference


def predict(
    inference: Inference,
    horizon: int,
    levels: tuple[float, ...],
    scenario: Scenario | None,
    channel: int = -1,
) -> Bands:
    """Forecasts of every series, NaN for those without an estimate."""
    source = predictive if inference.drift is None else future
    bands, data = source.bands(inference, horizon, levels, scenario), inference.problem.data
    shape = (len(data), len(data.channels), horizon)
    return Bands(*(array.reshape(*array.shape[:-3], *shape)[..., channel, :] for array in bands))


def paths_of(inference: Inference, horizon: int, scenario: Scenario | None, channel: int = -1) -> Paths:
    problem = inference.problem
    members = inference.problem.spec.members
    each = len(inference.problem.data.channels)
    source = predictive if inference.drift is None else future

    def simulate(series: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
        rows, place = np.unique(series // members, return_inverse=True)
        paths = source.observations(inference, rows, steps, scenario, draws, seed)
        return paths[place, :, series % members * each + channel % each]

    times = np.full((len(problem.faults), horizon), np.nan)
    times[inference.solved] = (
        future_times(problem, inference.solved, horizon) + problem.seen.origin[inference.solved, None]
    )
    data = problem.data.only_adopters() if channel == 0 and each > 1 else problem.data
    # A joint model has already said how its series move together.
    separate = members == 1 and len(data) > 1
    simulator = coupled(simulate, partial(_correlation, inference)) if separate else simulate
    return Paths(data, times.repeat(members, axis=0), simulator, problem.seen.forecast_step.repeat(members))


def scenario_gaps(
    inference: Inference, horizon: int, base: Scenario, other: Scenario
) -> Iterator[tuple[np.ndarray | None, np.ndarray]]:
    """Slab by slab, what `other` adds to the curve, where there is one curve, and to each draw."""
    if inference.drift is not None:
        for rows in future.in_slabs(inference, inference.solved, USUAL_DRAWS, horizon):
            first, second = (
                future.observations(inference, rows, horizon, each, USUAL_DRAWS) for each in (base, other)
            )
            yield None, second - first
        return
    for before, after in zip(
        *(predictive.predictives(inference, horizon, each, simulated=True) for each in (base, other))
    ):
        yield (
            after.curve(after.levels.point) - before.curve(before.levels.point),
            after.curve(after.level_draws) - before.curve(before.level_draws),
        )


def _correlation(inference: Inference) -> float:
    problem, seen = inference.problem, inference.problem.seen
    errors = (
        problem.rows.target - inference.estimate.fitted if inference.drift is None else inference.drift.errors
    )
    return common_share(
        np.where(problem.rows.weight > 0, errors, np.nan)[:, -1], seen.times[:, 1:] + seen.origin[:, None]
    )
