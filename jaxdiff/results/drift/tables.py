"""How a drifting fit's estimates moved, and how much it found them to drift."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxdiff.dynamics.drift.system import Volatility
from jaxdiff.errors import JaxdiffError
from jaxdiff.results.drift.future import in_slabs, stepped
from jaxdiff.results.estimate import SCORES, Drift
from jaxdiff.results.scenario import Scenario, future_times
from jaxdiff.results.spread import Inference, quantiles, tails

_REPORTED = Volatility._fields[:-1]


def history(inference: Inference, level: float) -> pd.DataFrame:
    """Each drifting parameter after each observation: series, parameter, time, estimate, lo and hi."""
    from scipy.interpolate import make_interp_spline  # slow to import, and needed only here

    drift, problem = _drift_of(inference), inference.problem
    spec, seen = problem.spec, problem.seen
    place, points = np.nonzero(np.arange(drift.z.shape[1]) < seen.lengths[inference.solved, None])
    rows = inference.solved[place]
    z = make_interp_spline(SCORES, drift.z[rows, points], k=1, axis=-1)(ndtri([0.5, *tails([level])]))
    middle, *ends = spec.constrain(
        np.moveaxis(z, -1, 0), problem.rows.offset[rows], problem.rows.unit[rows], np
    )
    tables = [
        pd.DataFrame(
            {
                "series": problem.data.names[rows * spec.members + member],
                "parameter": name,
                "time": problem.data.clock.labels(seen.times[rows, points + 1] + seen.origin[rows]),
                "estimate": middle[:, slot],
                "lo": np.minimum(*ends)[:, slot],
                "hi": np.maximum(*ends)[:, slot],
            },
            rows * spec.members + member,
        )
        for name in inference.drifting
        for member, slot in enumerate(spec.positions(name))
    ]
    return pd.concat(tables).sort_index(kind="stable", ignore_index=True).infer_objects()


def volatility(inference: Inference, level: float) -> pd.DataFrame:
    """By series and source, the standard deviation of the log over one step of the data."""
    problem = inference.problem
    drawn = _drift_of(inference).origins.volatility[..., : len(_REPORTED)]
    found = quantiles(drawn, [0.5, *tails([level])]).repeat(problem.spec.members, axis=1)
    index = pd.MultiIndex.from_product([problem.data.index, _REPORTED], names=["series", "source"])
    return pd.DataFrame(found.reshape(3, -1).T, index, ["estimate", "lo", "hi"])


def outputs_at(
    inference: Inference,
    rows: np.ndarray,
    times: np.ndarray,
    horizon: int,
    scenario: Scenario | None,
    draws: int,
) -> dict[str, np.ndarray]:
    """Each output as rows x series x times: the filtered past, and then the median path."""
    drift, seen, steps = _drift_of(inference), inference.problem.seen, max(horizon, 1)
    found = {
        name: np.empty((len(rows), array.shape[1], times.shape[1])) for name, array in drift.outputs.items()
    }
    for places in in_slabs(inference, np.arange(len(rows)), draws, steps):
        ahead = stepped(inference, rows[places], steps, scenario, draws)[1]
        medians = {name: quantiles(paths, [0.5])[0] for name, paths in ahead.items()}
        future = future_times(inference.problem, rows[places], steps)
        for i, (place, row) in enumerate(zip(places, rows[places])):
            count = seen.lengths[row]
            knots = np.append(seen.times[row, 1 : count + 1], future[i])
            for name, past in drift.outputs.items():
                curves = np.hstack([past[row, :, :count], medians[name][i]])
                found[name][place] = [np.interp(times[place], knots, curve) for curve in curves]
    return found


def _drift_of(inference: Inference) -> Drift:
    if inference.drift is None:
        raise JaxdiffError("This fit's parameters are constant. Fit it with drift=True (--drift).")
    return inference.drift
