"""Assumptions about future covariates."""

import re
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.clock import DAYS
from jaxdiff.data.container import Data
from jaxdiff.dynamics.observations import fault_in, planned, recorded
from jaxdiff.dynamics.problem import Problem
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.notes import Note
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.wording import number

# For each covariate: "hold", a change such as "-10%/year", one value, one a step, or those by series.
Scenario = Mapping[str, Any]
RECORDED = "recorded"  # the data's own later values, and then the last of them
_MOST_LISTED = 24
_CHANGE = re.compile(rf"\s*([-+]?\d+\.?\d*)\s*%\s*(?:(?:/|per |a )\s*({'|'.join(DAYS)}|step))?\s*")


def future_times(problem: Problem, rows: np.ndarray, horizon: int) -> np.ndarray:
    """The next steps after each row's last observation, counted from its origin."""
    return problem.seen.times[rows, -1:] + problem.seen.forecast_step[rows, None] * np.arange(1, horizon + 1)


def future_covariates(
    problem: Problem, rows: np.ndarray, future: np.ndarray, scenario: Scenario | None
) -> np.ndarray:
    """Rows x steps x columns of covariates. What the scenario leaves out must be in the data."""
    names = problem.model.covariates or ()
    members = problem.spec.members
    scenario = scenario or {}
    for name in scenario:
        if name not in names:
            raise unknown("covariate", name, names)
    found = np.ones((*future.shape, members * len(names)))
    for column, (member, name) in enumerate(product(range(members), names)):
        if member and not problem.model.reads_own_covariates:
            found[..., column] = found[..., names.index(name)]
            continue
        for place, row in enumerate(rows):
            series = row * members + member
            assumption = own_assumption(problem.data, name, scenario.get(name), series)
            if assumption is None or (isinstance(assumption, str) and assumption == RECORDED):
                times = future[place] + problem.seen.origin[row]
                path: np.ndarray | float = _recorded(
                    problem.data, name, series, times, may_end=assumption is not None
                )
            else:
                ahead = future[place] - problem.seen.times[row, -1]
                path = assumed(
                    problem.data, name, assumption, problem.rows.covariates[row, -1, column], ahead
                )
            if fault := fault_in(problem.model, name, np.asarray(path)):
                raise JaxdiffError(f"{fault} Change its future.")
            found[place, :, column] = path
    return found


def own_assumption(data: Data, name: str, assumption: Any, series: int) -> Any:
    assumption = _with_its_labels(assumption, data)
    if not isinstance(assumption, Mapping):
        return assumption
    label = data.names[series]
    if label not in assumption and str(label) not in assumption:
        raise JaxdiffError(f"The future of {name!r} is given series by series, so it needs one for {label}.")
    return assumption[label if label in assumption else str(label)]


def _with_its_labels(assumption: Any, data: Data) -> Any:
    """A pandas Series is by series if it has their names, and otherwise in the order of its dates."""
    if not isinstance(assumption, pd.Series):
        return assumption
    if isinstance(assumption.index, pd.DatetimeIndex | pd.PeriodIndex):
        return assumption.sort_index()
    has_names = any(isinstance(label, str) and label in data.index for label in assumption.index)
    return assumption.to_dict() if has_names else assumption


def assumed(data: Data, name: str, assumption: Any, last: float, ahead: np.ndarray) -> np.ndarray | float:
    if isinstance(assumption, str) and assumption == "hold":
        return last
    if isinstance(assumption, str) and (change := _CHANGE.fullmatch(assumption)) and float(change[1]) > -100:
        if change[2] in (None, "step"):
            period = ahead[0]
        elif data.unit is None:
            raise JaxdiffError(f"A change per {change[2]} needs the data's time unit. Read it with unit=...")
        else:
            period = DAYS[change[2]] / DAYS[data.unit]
        return last * (1 + float(change[1]) / 100) ** (ahead / period)
    try:
        path = np.asarray(assumption, float)
    except TypeError, ValueError:
        path = np.array(np.nan)
    if path.shape not in ((), ahead.shape) or not np.isfinite(path).all():
        raise JaxdiffError(
            f"The future of {name!r} must be 'hold', a change such as '-10%/year', a number, or "
            f"{len(ahead)} of them, not {assumption!r}."
        )
    return path


def _recorded(data: Data, name: str, series: int, times: np.ndarray, may_end: bool) -> np.ndarray:
    when, values = recorded(data, name, series)
    if not may_end and when.max(initial=-np.inf) < times[-1] - ROUNDING_ERROR:
        raise JaxdiffError(
            Note(
                f"The forecast needs future values of {name!r}. Add rows that hold only them, or state an "
                "assumption, such as 'hold' or '-10%/year'.",
                {"future": {name: "hold"}},
            )
        )
    return planned(times, when, values)


def stated_futures(
    problem: Problem, rows: np.ndarray, horizon: int, scenario: Scenario | None
) -> dict[str, str]:
    """For each of the model's covariates, what is assumed of it in words."""
    names = problem.model.covariates or ()
    if not names:
        return {}
    ahead = future_covariates(problem, rows, future_times(problem, rows, horizon), scenario)
    found = {}
    for column, name in enumerate(names):
        own = np.s_[..., column :: len(names)]
        today = problem.rows.covariates[rows, -1][own].ravel()
        last = ahead[:, -1][own].ravel()
        found[name] = in_words((scenario or {}).get(name), problem.data, today, last)
    return found


def in_words(assumption: Any, data: Data, today: np.ndarray, last: np.ndarray) -> str:
    """With where it leads. `today` and `last` hold each series' value now, and at the last step."""
    assumption = _with_its_labels(assumption, data)
    rule = _rule(assumption, data)
    if isinstance(assumption, str) and assumption == "hold":
        return f"{rule}, {span(last)}"
    if assumption is None or isinstance(assumption, str | Mapping):
        return f"{rule}, so from {span(today)} today to {span(last)} at the last step"
    if np.size(assumption) > _MOST_LISTED:
        return f"{rule}, ending at {span(last)}"
    return rule


def span(values: np.ndarray) -> str:
    """One value, or the range of several series' values."""
    lowest, highest = number(np.min(values), 3), number(np.max(values), 3)
    return lowest if lowest == highest else f"{lowest}–{highest}"


def _rule(assumption: Any, data: Data) -> str:
    if assumption is None or (isinstance(assumption, str) and assumption == RECORDED):
        return "as far as the data give it"
    if isinstance(assumption, Mapping):
        return listing((f"{_rule(own, data)} for {name}" for name, own in assumption.items()), 5)
    if not isinstance(assumption, str):
        listed = listing(map(number, np.ravel(assumption).astype(float)), _MOST_LISTED)
        return listed if np.ndim(assumption) else f"{listed} at every step"
    if not (change := _CHANGE.fullmatch(assumption)):
        return "held at its last value" if assumption == "hold" else f"{assumption} at every step"
    is_unit = data.unit is not None and np.allclose(data.forecast_steps, 1)
    period = change[2] if change[2] not in (None, "step") else data.unit if is_unit else "step"
    direction = "lower" if float(change[1]) < 0 else "higher"
    return f"{abs(float(change[1])):g}% {direction} each {period} than the {period} before"
