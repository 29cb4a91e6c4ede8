"""Carry parameter uncertainty through to anything computed from the parameters.

Bootstrap and posterior fits do so draw by draw. Asymptotic fits use derivatives (the delta method),
because normal draws along a barely identified direction would leave the ridge that the data allow.
"""

import numbers
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import stdtrit

from jaxdiff import limits
from jaxdiff.batch.runner import take
from jaxdiff.dynamics.drift.system import DriftSpec
from jaxdiff.dynamics.evaluate import Answer, Query
from jaxdiff.dynamics.problem import Problem
from jaxdiff.errors import JaxdiffError, listing, warn
from jaxdiff.results.estimate import Draws, Drift, Estimate

Levels = float | Sequence[float]
_VALUES_AT_ONCE = 4_000_000
ONE_DEVIATION = 68.27  # the percentage of a normal distribution within one standard deviation


class Spread(NamedTuple):
    """A quantity for each row, with either slopes or draws along its second axis."""

    point: Any
    slopes: Any
    draws: Any

    def pick(self, select: Callable[[Any], np.ndarray]) -> "Spread":
        return Spread(*(None if part is None else select(part) for part in self))

    def interval(self, level: float, degrees_of_freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.draws is not None:
            lo, hi = quantiles(self.draws, tails([level]))
            return lo, hi
        deviation = np.sqrt((self.slopes**2).sum(axis=1))
        reach = (t_quantile(degrees_of_freedom, level) * deviation.T).T
        return self.point - reach, self.point + reach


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

    @property
    def drift_spec(self) -> DriftSpec:
        return DriftSpec.of(
            self.problem.spec, self.drifting, self.problem.data.kind, self.estimate.steps.max()
        )

    @property
    def solved(self) -> np.ndarray:
        """The rows that have an estimate."""
        return np.flatnonzero((self.problem.faults == "") & (self.estimate.steps > 0))

    def on_working_scale(self, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The free parameters' z, and its asymptotic standard error."""
        spec, own = self.problem.spec, self.problem.rows
        z = spec.unconstrain(self.estimate.values[rows], own.offset[rows], own.unit[rows])
        error = np.linalg.norm(self.estimate.factor[rows][:, spec.free], axis=-1)
        return z, error / np.abs(spec.slope(z, own.unit[rows], np))

    def slabs(self, most: int, size: int) -> Iterator[np.ndarray]:
        """The solved rows, in groups small enough to hold `size` values for each of `most` draws."""
        solved, each = self.solved, len(self.problem.spec.free) + 1 if self.draws is None else most
        at_once = max(_VALUES_AT_ONCE // (each * size), 1)
        return (solved[start : start + at_once] for start in range(0, len(solved), at_once))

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

    def propagate(
        self, compute: Callable[[Query], Answer], rows: np.ndarray, axes: Query, most: int
    ) -> Spread:
        """Apply `compute` to these rows, on the times, knots and covariates of `axes`."""
        at_estimate = axes._replace(values=self.estimate.values[rows])
        if self.draws is None:
            answer = compute(at_estimate._replace(directions=self.estimate.factor[rows]))
            return Spread(answer.value, answer.slopes, None)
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


def checked_levels(level: Levels) -> tuple[float, ...]:
    levels = tuple(level) if isinstance(level, Sequence | np.ndarray) else (level,)
    if not all(isinstance(each, numbers.Real) and 1 <= float(each) < 100 for each in levels):
        raise JaxdiffError(
            f"level is a percentage from 1 to below 100, such as 80 or (80, 95), not {level!r}."
        )
    return tuple(sorted(set(map(float, levels))))


def tails(levels: Sequence[float]) -> list[float]:
    """The lower and upper probability of each level, in turn."""
    return [0.5 + side * level / 200 for level in levels for side in (-1, 1)]


def quantiles(draws: np.ndarray, probabilities: Sequence[float]) -> np.ndarray:
    """Along the second axis, over the draws in which the quantity exists."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # where it exists in none, NaN is the answer
        return (np.nanquantile if np.isnan(draws).any() else np.quantile)(draws, probabilities, axis=1)


def robust_deviation(draws: np.ndarray) -> np.ndarray:
    """Half the width of the central 68%, which for a normal distribution is its standard deviation."""
    lo, hi = quantiles(draws, tails([ONE_DEVIATION]))
    return (hi - lo) / 2


def t_quantile(degrees_of_freedom: np.ndarray, level: float) -> np.ndarray:
    distinct, index = np.unique(degrees_of_freedom, return_inverse=True)
    return stdtrit(distinct, 0.5 + level / 200)[index]


def t_quantiles(degrees_of_freedom: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """With a row for each degree of freedom. The function is slow, so each distinct value is found once."""
    (freedoms, row), (wanted, place) = (
        np.unique(each, return_inverse=True) for each in (degrees_of_freedom, probability)
    )
    table = stdtrit(freedoms[:, None], wanted[None])
    return table[row.reshape((-1,) + (1,) * (probability.ndim - 1)), place.reshape(probability.shape)]


def report_failures(shares: dict[Any, float]) -> None:
    """Warn about the series in which enough paths failed to move a 95% interval."""
    if failing := {name: share for name, share in shares.items() if share > limits.TOLERATED_FAILURES}:
        warn(
            f"The model could not be solved for up to {max(failing.values()):.0%} of the draws of "
            f"{listing(failing, 4)}. They are left out, so the result may mislead. Bound the rates with "
            f"priors."
        )
