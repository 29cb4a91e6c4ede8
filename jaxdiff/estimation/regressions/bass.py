"""The least-squares regression of Bass (1969)."""

from dataclasses import replace

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source, as_data
from jaxdiff.dynamics.observations import first_fault
from jaxdiff.dynamics.problem import Problem
from jaxdiff.estimation.regressions.periods import Regression, as_fit, periods_of, square_root
from jaxdiff.models.bass import Bass
from jaxdiff.numerics import TINY
from jaxdiff.results.fit import Fit


def bass_regression(data: Data | Source, *, skip_first: bool = False) -> Fit:
    """Bass's own estimator: least squares of sales on a + bY + cY², where Y is the adopters so far.

    `derived()` gives a, b and c.

    Args:
        data: Sales or cumulative adopters.
        skip_first: Leave out the first period.

    Returns:
        A `Fit` of `Bass`.

    Examples:
        >>> coefficients = jd.bass_regression(jd.datasets.load("televisions")).derived()
    """
    problem, found = bass_estimates(as_data(data), skip_first)
    return as_fit(problem.checked(), found, [0, 1, 2])


def bass_estimates(data: Data, skip_first: bool) -> tuple[Problem, Regression]:
    problem, periods = periods_of(Bass(), data, skip_first)
    size = np.maximum(np.abs(periods.before).max(axis=1, keepdims=True), TINY)
    design = (periods.before / size)[..., None] ** np.arange(3) * periods.used[..., None]
    pace = periods.adoptions / periods.length / size * periods.used
    inverse = np.linalg.pinv(design)
    a, b, c = (coefficients := np.einsum("skt,st->sk", inverse, pace)).T
    fitted = np.einsum("stk,sk->st", design, coefficients)
    deviation = np.sqrt(((pace - fitted) ** 2).sum(axis=1) / problem.degrees_of_freedom)

    faults = np.full(len(a), "", object)
    faults[(a <= 0) | ~(c < 0)] = (
        "The regression implies a negative p, so it is no Bass curve. Use fit(Bass(), data)."
    )
    faults[~(c < 0)] = (
        "Sales have not begun to slow (c is not negative), so the regression has no market size m. Use "
        "sample()."
    )
    a = np.where(faults == "", a, 1)
    c = np.where(faults == "", c, -1)
    speed = np.sqrt(b**2 - 4 * a * c)
    m = (b + speed) / (-2 * c)
    dm = np.column_stack([m**0, m, m**2]) / speed[:, None]
    dp = (np.eye(3)[0] - (a / m)[:, None] * dm) / m[:, None]
    jacobian = np.stack([dm * size, dp, dp + np.eye(3)[1]], axis=1)
    root = jacobian @ square_root(inverse) * deviation[:, None, None]
    found = Regression(np.column_stack([m * size[:, 0], a / m, -m * c]), root, fitted * size * periods.length)
    return replace(problem, faults=first_fault(problem.faults, faults)), found
