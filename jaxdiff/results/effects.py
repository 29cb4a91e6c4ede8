"""What each covariate contributed to the past."""

from functools import partial

import jax
import numpy as np
import pandas as pd

from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import Query
from jaxdiff.dynamics.observations import spending_of
from jaxdiff.dynamics.problem import Problem
from jaxdiff.errors import JaxdiffError
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import Spread

_DRAWS = 1000


def contributions(inference: Inference) -> pd.DataFrame:
    """Each is the curve less the curve without it."""
    problem = _checked(inference)
    data = problem.data
    rows = inference.solved
    members = problem.spec.members
    times = problem.rows.times[rows]
    fitted = _curves(inference, rows, problem.rows.covariates[rows]).point
    row, member, point = np.nonzero(np.repeat((np.diff(times) > 0)[:, None], members, axis=1))
    columns = {
        "series": data.names[rows[row] * members + member],
        "time": data.clock.labels(times[row, point + 1] + problem.seen.origin[rows[row]]),
        "fitted": fitted[row, member, point],
    }
    for name in problem.model.covariates or ():
        without = _curves(inference, rows, _without(problem, rows, name)).point
        columns[name] = (fitted - without)[row, member, point]
    return pd.DataFrame(columns).infer_objects()


def effects(inference: Inference, level: float) -> pd.DataFrame:
    """What each covariate added over all the past. Both curves share each draw of the parameters."""
    problem = _checked(inference)
    names = problem.model.covariates or ()
    shape = (len(problem.faults), problem.spec.members, len(names))
    added = np.full((*shape, 3), np.nan)
    against = np.full(shape, np.nan)
    spent = np.full(shape, np.nan)
    for rows in inference.slabs(_DRAWS, problem.rows.target[0].size):
        table = problem.rows.covariates[rows]
        is_period = np.diff(problem.rows.times[rows]) > 0
        whole = _totals(inference, rows, table)
        for column, name in enumerate(names):
            without = _without(problem, rows, name)
            gap = jax.tree.map(np.subtract, whole, _totals(inference, rows, without))
            bounds = gap.interval(level, problem.degrees_of_freedom[rows])
            added[rows, :, column] = np.stack([gap.point, *bounds], axis=-1)
            own = np.s_[:, 1:, column :: len(names)]
            against[rows, :, column] = without[own][:, 0]
            if _is_spending(problem, name):
                spent[rows, :, column] = ((table - without)[own] * is_period[..., None]).sum(axis=1)
    index = pd.MultiIndex.from_product([problem.data.index, names], names=["series", "covariate"])
    return returns_table(index, added.reshape(len(index), -1), against.ravel(), spent.ravel())


def returns_table(index: pd.Index, added: np.ndarray, against: np.ndarray, spent: np.ndarray) -> pd.DataFrame:
    """`added` has each estimate with its bounds. `spent` is NaN for a covariate that is not spending."""
    per_unit = added / np.where(spent > 0, spent, np.nan)[:, None]
    columns = ["added", "added_lo", "added_hi", "against", "per_unit", "per_unit_lo", "per_unit_hi"]
    return pd.DataFrame(np.column_stack([added, against, per_unit]), index, columns)


def _checked(inference: Inference) -> Problem:
    if not inference.problem.model.covariates or inference.drift is not None:
        raise JaxdiffError("Contributions and effects need a model with covariates, fitted without drift.")
    return inference.problem


def _is_spending(problem: Problem, name: str) -> bool:
    return name in (*spending_of(problem.model), *problem.data.flows)


def _without(problem: Problem, rows: np.ndarray, name: str) -> np.ndarray:
    """The covariates with one held at its first value, or at zero if it is spending or is ever that."""
    names = problem.model.covariates or ()
    table = problem.rows.covariates[rows]
    own = table[..., names.index(name) :: len(names)]
    is_spending = _is_spending(problem, name) and name not in problem.model.positive_covariates
    own[:] = np.where((own == 0).any(axis=1, keepdims=True) | is_spending, 0, own[:, 1:2])
    return table


def _curves(inference: Inference, rows: np.ndarray, covariates: np.ndarray) -> Spread:
    """Rows x series x points, in the data's kind."""
    problem = inference.problem
    channels = len(problem.data.channels)
    times = problem.rows.times[rows]
    compute = partial(evaluate.evaluate, evaluate.levels, problem.spec)
    levels = inference.propagate(compute, rows, Query(None, times, times, covariates), _DRAWS)
    levels = levels.pick(lambda each: each[..., channels - 1 :: channels, :])
    return levels.pick(np.diff if problem.data.kind == "new" else lambda each: each[..., 1:])


def _totals(inference: Inference, rows: np.ndarray, covariates: np.ndarray) -> Spread:
    """Rows x series: all sales so far, or the active users of every period added up."""
    problem = inference.problem
    counted = np.diff(problem.rows.times[rows]) > 0
    if problem.data.kind == "cumulative":
        counted = np.arange(counted.shape[1]) == counted.sum(axis=1, keepdims=True) - 1
    curves = _curves(inference, rows, covariates)
    return curves.pick(lambda each: np.einsum("r...t,rt->r...", each, counted))
