"""`Inference`: what an estimator learnt, and how it carries through to whatever is computed from it.

Bootstrap and posterior fits do so draw by draw. Asymptotic fits use derivatives (the delta method),
because normal draws along a barely identified direction would leave the ridge that the data allow.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiff.batch import memory
from jaxdiff.batch.runner import take
from jaxdiff.dynamics.evaluate import Answer, Query
from jaxdiff.dynamics.priors import Design, Hyperparameters
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.state_space import DriftSpec, Origin
from jaxdiff.results.intervals import Spread, quantiles, report_failures

# The normal scores at which a drifting fit keeps the quantiles of its earlier estimates.
SCORES = np.linspace(-2.4, 2.4, 9)

_COPIES = 8  # of a slab of values, that are held while it is worked on
_SPANS_A_LIFE = 4


# The arrays behind a `Fit`. Their first axis runs over the problem's rows.


class Estimate(NamedTuple):
    values: np.ndarray  # slots, in the data's units
    factor: np.ndarray  # slots x directions; times its transpose, the asymptotic covariance
    dispersion: np.ndarray
    fitted: np.ndarray  # channels x points, on the scale fitted
    loglik: np.ndarray
    steps: np.ndarray  # the integration grid that was fine enough
    status: np.ndarray
    message: np.ndarray


class Draws(NamedTuple):
    """Bootstrap replicates, or posterior draws chain after chain. A failed replicate is NaN."""

    values: np.ndarray  # draws x slots
    dispersion: np.ndarray  # draws; of the fresh part of each error
    correlation: np.ndarray  # draws; of errors one step apart
    r_hat: Any = None  # slots
    ess: Any = None  # slots
    diverging: Any = None  # draws


class Drift(NamedTuple):
    """What the filters knew, averaged over them. The draws are those of `Draws`."""

    origins: Origin  # draws x ...: where each path begins
    z: np.ndarray  # points x free parameters x SCORES: their quantiles after each observation
    errors: np.ndarray  # channels x points: each prediction's error, in standard deviations
    outputs: dict[str, np.ndarray]  # series x points


class PopulationDraws(NamedTuple):
    """Of a pooled posterior. Each draw goes with the same draw of every series."""

    design: Design
    hyperparameters: Hyperparameters
    r_hat: np.ndarray  # (each term, and then the deviation) x free parameters
    ess: np.ndarray


def scattered[Arrays: (Estimate, Draws, Drift)](arrays: Arrays, problem: Problem) -> Arrays:
    """From a row for each usable series to a row for every series."""
    if len(problem.usable) == len(problem.faults):
        return arrays

    def widen(array: np.ndarray) -> np.ndarray:
        blank = {"f": np.nan, "O": "unusable"}.get(array.dtype.kind, 0)
        whole = np.full((len(problem.faults), *array.shape[1:]), blank, array.dtype)
        whole[problem.usable] = array
        return whole

    widened = jax.tree.map(widen, arrays)
    if isinstance(widened, Estimate):
        widened.message[problem.faults != ""] = problem.faults[problem.faults != ""]
    return widened


@dataclass(frozen=True, eq=False)
class Inference:
    """What an estimator learnt: a point, and draws unless the covariance is all there is."""

    problem: Problem
    estimate: Estimate
    draws: Draws | None = None
    method: str = "wald"
    seed: int = 0
    chains: int = 1
    drift: Drift | None = None
    drifting: tuple[str, ...] = ()  # the parameters that drift; their values are the latest
    population: PopulationDraws | None = None
    # How to estimate it again from other data. The first takes a model and data, and any later one a fit.
    calls: tuple[partial, ...] = ()

    @property
    def drift_spec(self) -> DriftSpec:
        return DriftSpec.of(
            self.problem.spec, self.drifting, self.problem.data.kind, self.estimate.steps.max()
        )

    @property
    def title(self) -> str:
        name = self.problem.model.name
        return f"{name} with drift" if self.drifting else name

    @property
    def solved(self) -> np.ndarray:
        """The rows that have an estimate."""
        return np.flatnonzero((self.problem.faults == "") & (self.estimate.steps > 0))

    def on_working_scale(self, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The free parameters' z, and its asymptotic standard error."""
        spec = self.problem.spec
        own = self.problem.rows
        z = spec.unconstrain(self.estimate.values[rows], own.offset[rows], own.unit[rows])
        error = np.linalg.norm(self.estimate.factor[rows][:, spec.free], axis=-1)
        return z, error / np.abs(spec.slope(z, own.unit[rows], np))

    def slabs(self, most: int, size: int) -> Iterator[np.ndarray]:
        """The solved rows, in groups small enough to hold `size` values for each of `most` draws."""
        solved = self.solved
        each = len(self.problem.spec.free) + 1 if self.draws is None else most
        return (solved[slab] for slab in memory.slabs(len(solved), _COPIES * each * size))

    def thinned(self, rows: np.ndarray, most: int, repeat: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """An index of up to `most` evenly spaced draws in each row, or with `repeat` exactly `most`.

        Failed ones are left out.
        """
        assert self.draws is not None
        count = most if repeat else min(most, self.draws.values.shape[1])
        chosen = np.zeros((len(rows), count), int)
        for i, row in enumerate(rows):
            if len(good := np.flatnonzero(~np.isnan(self.draws.values[row, :, 0]))):
                chosen[i] = good[np.linspace(0, len(good) - 1, count).round().astype(int)]
        return rows[:, None], chosen

    def over_a_life(self, compute: Callable[[Query], Answer], rows: np.ndarray, most: int) -> Spread:
        """`propagate`, with a first guess at how long each row's life cycle is in place of times."""
        own = self.problem.rows
        axes = Query(None, _SPANS_A_LIFE * self.problem.seen.span, own.times, own.covariates)
        return self.propagate(compute, rows, take(axes, rows), most)

    def propagate(
        self, compute: Callable[[Query], Answer], rows: np.ndarray, axes: Query, most: int
    ) -> Spread:
        """Apply `compute` to these rows, on the times, knots and covariates of `axes`."""
        at_estimate = axes._replace(values=self.estimate.values[rows])
        if self.draws is None:
            answer = compute(at_estimate._replace(directions=self.estimate.factor[rows]))
            return Spread(answer.value, answer.jacobian, None)
        values = self.draws.values[self.thinned(rows, most)]
        own_point = self.method == "bootstrap"
        if own_point:  # it rides with the draws, so that one program serves both
            values = np.concatenate([at_estimate.values[:, None], values], axis=1)
        repeated = take(at_estimate, np.repeat(np.arange(len(rows)), values.shape[1]))
        found, _, steps = compute(repeated._replace(values=values.reshape(-1, values.shape[-1])))
        names = self.problem.data.names[rows * self.problem.spec.members]
        report_failures(dict(zip(names, (steps == 0).reshape(len(rows), -1).mean(axis=1))))
        drawn = jax.tree.map(lambda array: array.reshape(*values.shape[:2], *array.shape[1:]), found)
        if own_point:
            return Spread(take(drawn, np.s_[:, 0]), None, take(drawn, np.s_[:, 1:]))
        # The curve at the posterior's marginal medians can lie off its ridge; the median curve cannot.
        return Spread(jax.tree.map(lambda array: quantiles(array, [0.5])[0], drawn), None, drawn)
