"""The arrays behind a `Fit`. Their first axis runs over the problem's rows."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxdiff.dynamics.priors import Design, Traits
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.state_space import Origin

# The normal scores at which a drifting fit keeps the quantiles of its earlier estimates.
SCORES = np.linspace(-2.4, 2.4, 9)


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
    traits: Traits
    r_hat: np.ndarray  # (each term, and then the deviation) x free parameters
    ess: np.ndarray


Arrays = TypeVar("Arrays", Estimate, Draws, Drift)


def scattered(arrays: Arrays, problem: Problem) -> Arrays:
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
