"""How far a quantity is spread: its draws or its jacobian, and the quantiles and intervals that they give."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxdiff import limits
from jaxdiff.errors import JaxdiffError, listing, warn

Levels = float | Sequence[float]
ONE_DEVIATION = 68.27  # the percentage of a normal distribution within one standard deviation


class Spread(NamedTuple):
    """A quantity for each row, with either jacobian or draws along its second axis."""

    point: Any
    jacobian: Any
    draws: Any

    def pick(self, select: Callable[[Any], np.ndarray]) -> Spread:
        return Spread(*(None if part is None else select(part) for part in self))

    def interval(self, level: float, degrees_of_freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.draws is not None:
            lo, hi = quantiles(self.draws, tails([level]))
            return lo, hi
        deviation = np.sqrt((self.jacobian**2).sum(axis=1))
        reach = (t_quantile(degrees_of_freedom, level) * deviation.T).T
        return self.point - reach, self.point + reach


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
    (freedoms, row) = np.unique(degrees_of_freedom, return_inverse=True)
    (wanted, place) = np.unique(probability, return_inverse=True)
    table = stdtrit(freedoms[:, None], wanted[None])
    return table[row.reshape((-1,) + (1,) * (probability.ndim - 1)), place.reshape(probability.shape)]


def t_scores(rng: np.random.Generator, freedom: np.ndarray | float, shape: tuple[int, ...]) -> np.ndarray:
    """Draws of a standard multivariate t distribution, whose dimensions are on the last axis."""
    return rng.standard_normal(shape) * np.sqrt(freedom / rng.chisquare(freedom, (*shape[:-1], 1)))


def report_failures(shares: dict[Any, float]) -> None:
    """Warn about the series in which enough paths failed to move a 95% interval."""
    if failing := {name: share for name, share in shares.items() if share > limits.TOLERATED_FAILURES}:
        warn(
            f"The model could not be solved for up to {max(failing.values()):.0%} of the draws of "
            f"{listing(failing, 4)}. They are left out, so the result may mislead. Bound the rates with "
            f"priors."
        )
