"""A fit's curves over the past and future, and how they differ between scenarios."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.results.futures.course import course_of
from jaxdiff.results.futures.scenario import Scenario
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.inference.spread import quantiles, tails

CURVE_DRAWS = 200


def curves(inference: Inference, rows: np.ndarray, horizon: int, scenario: Scenario | None) -> pd.DataFrame:
    """Every output at each step up to the horizon. `new` is the step's gain in adopters."""
    problem = inference.problem
    seen = inference.problem.seen
    members = problem.spec.members
    past = np.round((seen.times[rows, -1] - seen.times[rows, 0]) / seen.forecast_step[rows]).astype(int)
    counted = np.minimum(np.arange(past.max() + horizon + 1), (past + horizon)[:, None])
    times = seen.times[rows, -1:] + (counted - past[:, None]) * seen.forecast_step[rows, None]
    if not horizon:
        scenario = dict.fromkeys(problem.model.covariates or (), "hold")
    found = course_of(inference).outputs_at(rows, times, horizon, scenario, CURVE_DRAWS)

    row, member, point = np.nonzero(np.repeat((np.diff(counted, axis=1) > 0)[:, None], members, axis=1))
    names = ["adopters", "active", *sorted(found.keys() - {"adopters", "active"})]
    columns = {
        "series": problem.data.names[rows[row] * members + member],
        "time": problem.data.clock.labels(times[row, point + 1] + seen.origin[rows[row]]),
        "new": np.diff(found["adopters"], axis=-1)[row, member, point],
        **{name: found[name][row, member, point + 1] for name in names},
    }
    return pd.DataFrame(columns).infer_objects()


def differences(
    inference: Inference, horizon: int, scenarios: Mapping[str, Scenario], level: float
) -> dict[str, pd.DataFrame]:
    """Each scenario's curve less the first's. They share parameters, so much uncertainty cancels."""
    data: Data = inference.problem.data
    own = slice(len(data.channels) - 1, None, len(data.channels))
    base = next(iter(scenarios.values()))
    found = {}
    for name, scenario in scenarios.items():
        parts = []
        for point, _, draws in course_of(inference).scenario_gaps(horizon, base, scenario):
            median, lo, hi = quantiles(draws, [0.5, *tails([level])])
            point = median if point is None else point
            parts.append(np.column_stack([array[:, own].ravel() for array in (point, lo, hi)]))
        found[name] = pd.DataFrame(
            np.concatenate(parts), columns=["difference", "difference_lo", "difference_hi"]
        )
    return found
