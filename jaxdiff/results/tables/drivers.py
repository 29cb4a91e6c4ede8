"""What each covariate contributed to the past."""

from functools import partial

import numpy as np
import pandas as pd

from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import Query
from jaxdiff.dynamics.posing.covariates import spending_of
from jaxdiff.errors import JaxdiffError
from jaxdiff.results.inference.inference import Inference

_DRAWS = 200


def contributions(inference: Inference) -> pd.DataFrame:
    """Each is the curve less the curve without it: held at its first value, or at zero if it is ever that."""
    problem = inference.problem
    data = problem.data
    names = problem.model.covariates or ()
    if not names or inference.drift is not None:
        raise JaxdiffError("Contributions need a model with covariates, fitted without drift.")
    rows = inference.solved
    members = problem.spec.members
    times = problem.rows.times[rows]
    table = problem.rows.covariates[rows]
    compute = partial(evaluate.evaluate, evaluate.levels, problem.spec)

    def curve(covariates: np.ndarray) -> np.ndarray:
        levels = inference.propagate(compute, rows, Query(None, times, times, covariates), _DRAWS).point
        levels = levels[:, len(data.channels) - 1 :: len(data.channels)]
        return np.diff(levels) if data.kind == "new" else levels[..., 1:]

    fitted = curve(table)
    row, member, point = np.nonzero(np.repeat((np.diff(times) > 0)[:, None], members, axis=1))
    columns = {
        "series": data.names[rows[row] * members + member],
        "time": data.clock.labels(times[row, point + 1] + problem.seen.origin[rows[row]]),
        "fitted": fitted[row, member, point],
    }
    for column, name in enumerate(names):
        without = table.copy()
        own = without[..., column :: len(names)]
        own[:] = np.where(
            (own == 0).any(axis=1, keepdims=True) | (name in spending_of(problem.model)), 0, own[:, 1:2]
        )
        columns[name] = (fitted - curve(without))[row, member, point]
    return pd.DataFrame(columns).infer_objects()
