"""Assumptions about future covariates."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdiff.data.clock import DAYS
from jaxdiff.dynamics.posing.observations import covariates_at
from jaxdiff.dynamics.posing.problem import Problem
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.numerics import ROUNDING_ERROR

# For each covariate: "hold", a change such as "-10%/year", one value, or a value for each step.
Scenario = Mapping[str, Any]
_CHANGE = re.compile(rf"\s*([-+]?\d+\.?\d*)\s*%\s*(?:(?:/|per |a )\s*({'|'.join(DAYS)}|step))?\s*")


def future_times(problem: Problem, rows: np.ndarray, horizon: int) -> np.ndarray:
    """The next steps after each row's last observation, counted from its origin."""
    return problem.seen.times[rows, -1:] + problem.seen.forecast_step[rows, None] * np.arange(1, horizon + 1)


def future_covariates(
    problem: Problem, rows: np.ndarray, future: np.ndarray, scenario: Scenario | None
) -> np.ndarray:
    """Rows x steps x covariates. What the scenario leaves out must be in the data's own future rows."""
    names = problem.model.covariates or ()
    scenario = scenario or {}
    for name in scenario:
        if name not in names:
            raise unknown("covariate", name, names)
    found = np.ones((*future.shape, len(names)))
    for column, name in enumerate(names):
        if name in scenario:
            last = problem.rows.covariates[rows, -1, column, None]
            found[..., column] = _assumed(
                problem, name, scenario[name], last, future - problem.seen.times[rows, -1:]
            )
        else:
            found[..., column] = _recorded(problem, name, rows, future + problem.seen.origin[rows, None])
    return found


def _assumed(problem: Problem, name: str, assumption: Any, last: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    if isinstance(assumption, str) and assumption == "hold":
        return last
    if isinstance(assumption, str) and (change := _CHANGE.fullmatch(assumption)) and float(change[1]) > -100:
        if change[2] in (None, "step"):
            period: np.ndarray | float = ahead[:, :1]
        elif problem.data.unit is None:
            raise JaxdiffError(f"A change per {change[2]} needs the data's time unit. Read it with unit=...")
        else:
            period = DAYS[change[2]] / DAYS[problem.data.unit]
        return last * (1 + float(change[1]) / 100) ** (ahead / period)
    try:
        path = np.asarray(assumption, float)
    except (TypeError, ValueError):
        path = np.array(np.nan)
    if path.shape not in ((), ahead.shape[1:]) or not (np.isfinite(path) & (path > 0)).all():
        raise JaxdiffError(
            f"The future of {name!r} must be 'hold', a change such as '-10%/year', a positive number, or "
            f"{ahead.shape[1]} of them, not {assumption!r}."
        )
    return path


def _recorded(problem: Problem, name: str, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    data = problem.data.take(rows * problem.spec.members)
    drivers = data.covariates
    assert drivers is not None
    given = ~np.isnan(drivers.values[..., drivers.names.index(name)])
    if (
        np.fmax.reduce(np.where(given, drivers.times, -np.inf), axis=1) < times[:, -1] - ROUNDING_ERROR
    ).any():
        raise JaxdiffError(
            f"The forecast needs future values of {name!r}. State an assumption, such as "
            f"covariates={{{name!r}: 'hold'}} or '-10%/year' (--future {name}=hold), or add rows that "
            "hold only them."
        )
    return covariates_at(data, (name,), 1, times)[0][..., 0]
