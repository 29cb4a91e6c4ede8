"""The arrays behind a `Fit`. Their first axis runs over the problem's rows."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxdiff.dynamics.problem import Problem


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


Arrays = TypeVar("Arrays", Estimate, Draws)


def scattered(arrays: Arrays, problem: Problem) -> Arrays:
    """From a row for each usable series to a row for every series."""

    def widen(name: str, array: Any) -> Any:
        if array is None or len(problem.usable) == len(problem.faults):
            return array
        blank = {"f": np.nan, "O": "unusable"}.get(array.dtype.kind, 0)
        shape = (len(problem.faults), *array.shape[1:])
        whole = np.full(shape, blank, array.dtype)
        if name == "message":
            whole[:] = problem.faults
        whole[problem.usable] = array
        return whole

    return type(arrays)(*map(widen, arrays._fields, arrays))  # type: ignore[arg-type]
