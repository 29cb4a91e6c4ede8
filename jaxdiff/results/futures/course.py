"""`Course`: how a fit goes on into the future. Callers need not know whether its parameters drift."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import find_landmarks
from jaxdiff.results.futures import constant, drifting
from jaxdiff.results.futures.curve_ahead import CurveAhead
from jaxdiff.results.futures.drifting_milestones import drifting_milestones
from jaxdiff.results.futures.scenario import Scenario
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.inference.spread import Spread
from jaxdiff.results.paths.paths import USUAL_DRAWS, Bands


class Question(Protocol):
    """Something to be read off the long run: off one curve with its uncertainty, or else off many paths."""

    def on_curve(self, inference: Inference, rows: np.ndarray) -> Spread: ...

    def on_paths(self, inference: Inference, rows: np.ndarray) -> Spread: ...


class Course(Protocol):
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

    def answer(self, question: Question, rows: np.ndarray) -> Spread: ...


def course_of(inference: Inference) -> Course:
    return _Constant(inference) if inference.drift is None else _Drifting(inference, inference.drift.errors)


@dataclass(frozen=True, eq=False)
class _Constant:
    """One curve, whose parameters are uncertain."""

    inference: Inference

    def bands(self, horizon: int, levels: tuple[float, ...], scenario: Scenario | None) -> Bands:
        return constant.bands(self.inference, horizon, levels, scenario)

    def observations(
        self, rows: np.ndarray, horizon: int, scenario: Scenario | None, draws: int, seed: int
    ) -> np.ndarray:
        return constant.observations(self.inference, rows, horizon, scenario, draws, seed)

    def errors(self) -> np.ndarray:
        return self.inference.problem.rows.target - self.inference.estimate.fitted

    def outputs_at(
        self, rows: np.ndarray, times: np.ndarray, horizon: int, scenario: Scenario | None, draws: int
    ) -> dict[str, np.ndarray]:
        axes = CurveAhead(self.inference, rows, max(horizon, 1), scenario).axes(times)
        compute = partial(evaluate.evaluate, evaluate.outputs, self.inference.problem.spec)
        return self.inference.propagate(compute, rows, axes, draws).point

    def scenario_gaps(self, horizon: int, base: Scenario, other: Scenario) -> Iterator[Spread]:
        both = (constant.in_slabs(self.inference, horizon, each, simulated=True) for each in (base, other))
        for before, after in zip(*both):
            point = after.curve(after.levels.point) - before.curve(before.levels.point)
            yield Spread(point, None, after.curve(after.level_draws) - before.curve(before.level_draws))

    def milestones(self, rows: np.ndarray, draws: int) -> Spread:
        return self.inference.over_a_life(partial(find_landmarks, self.inference.problem.spec), rows, draws)

    def answer(self, question: Question, rows: np.ndarray) -> Spread:
        return question.on_curve(self.inference, rows)


@dataclass(frozen=True, eq=False)
class _Drifting:
    """Paths that continue from the filtered state."""

    inference: Inference
    surprises: np.ndarray

    def bands(self, horizon: int, levels: tuple[float, ...], scenario: Scenario | None) -> Bands:
        return drifting.bands(self.inference, horizon, levels, scenario)

    def observations(
        self, rows: np.ndarray, horizon: int, scenario: Scenario | None, draws: int, seed: int
    ) -> np.ndarray:
        return drifting.observations(self.inference, rows, horizon, scenario, draws, seed)

    def errors(self) -> np.ndarray:
        return self.surprises

    def outputs_at(
        self, rows: np.ndarray, times: np.ndarray, horizon: int, scenario: Scenario | None, draws: int
    ) -> dict[str, np.ndarray]:
        return drifting.outputs_at(self.inference, rows, times, horizon, scenario, draws)

    def scenario_gaps(self, horizon: int, base: Scenario, other: Scenario) -> Iterator[Spread]:
        for rows in drifting.in_slabs(self.inference, self.inference.solved, USUAL_DRAWS, horizon):
            before, after = (self.observations(rows, horizon, each, USUAL_DRAWS, 0) for each in (base, other))
            yield Spread(None, None, after - before)

    def milestones(self, rows: np.ndarray, draws: int) -> Spread:
        return drifting_milestones(self.inference, rows, draws)

    def answer(self, question: Question, rows: np.ndarray) -> Spread:
        return question.on_paths(self.inference, rows)
