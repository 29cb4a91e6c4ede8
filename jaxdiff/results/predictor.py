"""`Predictor`: how a fit goes on into the future. Callers need not know whether its parameters drift."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from jaxdiff import limits
from jaxdiff.batch.runner import bucket
from jaxdiff.data.container import Data
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import find_landmarks
from jaxdiff.dynamics.noise import Losses
from jaxdiff.errors import listing, warn
from jaxdiff.results.curve_ahead import PAST, PATHS, CurveAhead, RetentionAhead
from jaxdiff.results.drifting import bands, drifting_milestones, in_slabs, observations, outputs_at
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import Spread
from jaxdiff.results.paths import USUAL_DRAWS, Bands, Bounds, Paths, adding_up, common_share, coupled
from jaxdiff.results.scenario import Scenario, future_times

_SEEDS_APART = 1_000_003
_LEAST_MARGIN = 0.1  # of an interval's width, between the curve and each bound


class LongRunQuery(Protocol):
    """Something to be read off the long run: off one curve with its uncertainty, or else off many paths."""

    def on_curve(self, inference: Inference, rows: np.ndarray) -> Spread: ...

    def on_paths(self, inference: Inference, rows: np.ndarray) -> Spread: ...


class Predictor(Protocol):
    def bands(self, horizon: int, levels: tuple[float, ...], scenario: Scenario | None) -> Bands:
        """The forecast and its intervals, as rows x channels x steps."""

    def observations(
        self, rows: np.ndarray, horizon: int, scenario: Scenario | None, draws: int, seed: int
    ) -> np.ndarray:
        """Future observations as rows x draws x channels x steps."""

    def errors(self) -> np.ndarray:
        """Past errors as rows x channels x points, which show how series move together."""

    def outputs_at(
        self, rows: np.ndarray, times: np.ndarray, horizon: int, scenario: Scenario | None, draws: int
    ) -> dict[str, np.ndarray]:
        """Each output as rows x series x times, past and future."""

    def scenario_gaps(self, horizon: int, base: Scenario, other: Scenario) -> Iterator[Spread]:
        """Slab by slab, what `other` adds to each draw, and to the curve if there is one."""

    def milestones(self, rows: np.ndarray, draws: int) -> Spread: ...

    def answer(self, question: LongRunQuery, rows: np.ndarray) -> Spread: ...


def predictor_of(inference: Inference) -> Predictor:
    return _Constant(inference) if inference.drift is None else _Drifting(inference, inference.drift.errors)


@dataclass(frozen=True, eq=False)
class _Constant:
    """One curve, whose parameters are uncertain."""

    inference: Inference

    def bands(self, horizon: int, levels: tuple[float, ...], scenario: Scenario | None) -> Bands:
        return _bands(self.inference, horizon, levels, scenario)

    def observations(
        self, rows: np.ndarray, horizon: int, scenario: Scenario | None, draws: int, seed: int
    ) -> np.ndarray:
        return _observations(self.inference, rows, horizon, scenario, draws, seed)

    def errors(self) -> np.ndarray:
        return self.inference.problem.rows.target - self.inference.estimate.fitted

    def outputs_at(
        self, rows: np.ndarray, times: np.ndarray, horizon: int, scenario: Scenario | None, draws: int
    ) -> dict[str, np.ndarray]:
        axes = CurveAhead(self.inference, rows, max(horizon, 1), scenario).axes(times)
        compute = partial(evaluate.evaluate, evaluate.outputs, self.inference.problem.spec)
        return self.inference.propagate(compute, rows, axes, draws).point

    def scenario_gaps(self, horizon: int, base: Scenario, other: Scenario) -> Iterator[Spread]:
        both = (_in_slabs(self.inference, horizon, each, simulated=True) for each in (base, other))
        for before, after in zip(*both):
            point = after.curve(after.levels.point) - before.curve(before.levels.point)
            yield Spread(point, None, after.curve(after.level_draws) - before.curve(before.level_draws))

    def milestones(self, rows: np.ndarray, draws: int) -> Spread:
        return self.inference.over_a_life(partial(find_landmarks, self.inference.problem.spec), rows, draws)

    def answer(self, question: LongRunQuery, rows: np.ndarray) -> Spread:
        return question.on_curve(self.inference, rows)


@dataclass(frozen=True, eq=False)
class _Drifting:
    """Paths that continue from the filtered state."""

    inference: Inference
    surprises: np.ndarray

    def bands(self, horizon: int, levels: tuple[float, ...], scenario: Scenario | None) -> Bands:
        return bands(self.inference, horizon, levels, scenario)

    def observations(
        self, rows: np.ndarray, horizon: int, scenario: Scenario | None, draws: int, seed: int
    ) -> np.ndarray:
        return observations(self.inference, rows, horizon, scenario, draws, seed)

    def errors(self) -> np.ndarray:
        return self.surprises

    def outputs_at(
        self, rows: np.ndarray, times: np.ndarray, horizon: int, scenario: Scenario | None, draws: int
    ) -> dict[str, np.ndarray]:
        return outputs_at(self.inference, rows, times, horizon, scenario, draws)

    def scenario_gaps(self, horizon: int, base: Scenario, other: Scenario) -> Iterator[Spread]:
        for rows in in_slabs(self.inference, self.inference.solved, USUAL_DRAWS, horizon):
            before = self.observations(rows, horizon, base, USUAL_DRAWS, 0)
            after = self.observations(rows, horizon, other, USUAL_DRAWS, 0)
            yield Spread(None, None, after - before)

    def milestones(self, rows: np.ndarray, draws: int) -> Spread:
        return drifting_milestones(self.inference, rows, draws)

    def answer(self, question: LongRunQuery, rows: np.ndarray) -> Spread:
        return question.on_paths(self.inference, rows)


# The future under constant parameters, as bands and as observations.


def _ahead(inference: Inference) -> type[CurveAhead]:
    return RetentionAhead if isinstance(inference.problem.spec.noise, Losses) else CurveAhead


def _in_slabs(
    inference: Inference, horizon: int, scenario: Scenario | None, simulated: bool = False
) -> Iterator[CurveAhead]:
    channels = inference.problem.rows.target.shape[1]
    horizon = limits.horizon(horizon, len(inference.problem.data))
    size = channels * bucket(horizon + PAST) * (PATHS if simulated and inference.draws is None else 1)
    return (_ahead(inference)(inference, rows, horizon, scenario) for rows in inference.slabs(PATHS, size))


def _bands(inference: Inference, horizon: int, levels: tuple[float, ...], scenario: Scenario | None) -> Bands:
    """The curve and its intervals as rows x channels x steps."""
    problem = inference.problem
    slabs = _in_slabs(inference, horizon, scenario)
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


def _observations(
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


# A fit's forecast of each series, as bands and as sample paths.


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
    by_row = predictor_of(inference).bands(horizon, levels, scenario)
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
    course = predictor_of(inference)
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
