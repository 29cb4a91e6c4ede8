"""A fit's forecast of each series, as bands and as sample paths."""

from functools import partial

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.errors import listing, warn
from jaxdiff.results.futures.course import course_of
from jaxdiff.results.futures.scenario import Scenario, future_times
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.paths.bounds import Bounds
from jaxdiff.results.paths.dependence import common_share, coupled
from jaxdiff.results.paths.paths import Bands, Paths


def predict(
    inference: Inference,
    horizon: int,
    levels: tuple[float, ...],
    scenario: Scenario | None,
    channel: int = -1,
) -> Bands:
    """Forecasts of every series, NaN for those without an estimate."""
    data = inference.problem.data
    shape = (len(data), len(data.channels), horizon)
    by_row = course_of(inference).bands(horizon, levels, scenario)
    bands = Bands(*(array.reshape(*array.shape[:-3], *shape)[..., channel, :] for array in by_row))
    bounds = Bounds.of(_observed(data, channel))
    if (backwards := bounds.runs_backwards(bands.point)).any():
        warn(
            f"The curve of {listing(dict.fromkeys(data.names[backwards]), 4)} runs backwards, as after a "
            "steep rise in price. The forecast stops at no sales. Try a smaller change, or another model."
        )
    return bounds.on_bands(bands)


def paths_of(inference: Inference, horizon: int, scenario: Scenario | None, channel: int = -1) -> Paths:
    problem = inference.problem
    members = problem.spec.members
    channels = len(problem.data.channels)
    course = course_of(inference)
    data = _observed(problem.data, channel)
    bounds = Bounds.of(data)

    def simulate(series: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
        rows, place = np.unique(series // members, return_inverse=True)
        paths = course.observations(rows, steps, scenario, draws, seed)
        return bounds.on_paths(series, paths[place, :, series % members * channels + channel % channels])

    def correlation() -> float:
        errors = np.where(problem.rows.weight > 0, course.errors(), np.nan)[:, -1]
        return common_share(errors, problem.seen.times[:, 1:] + problem.seen.origin[:, None])

    solved = inference.solved
    times = np.full((len(problem.faults), horizon), np.nan)
    times[solved] = future_times(problem, solved, horizon) + problem.seen.origin[solved, None]
    # A joint model has already said how its series move together.
    separate = members == 1 and len(data) > 1
    return Paths(
        data,
        times.repeat(members, axis=0),
        coupled(simulate, correlation, data, solved) if separate else simulate,
        problem.seen.forecast_step.repeat(members),
        partial(paths_of, inference, horizon, scenario, 0) if data.kind == "both" else None,
    )


def _observed(data: Data, channel: int) -> Data:
    return data.only_adopters() if channel == 0 and data.kind == "both" else data.as_series()
