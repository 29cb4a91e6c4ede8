"""How a drifting fit's estimates moved, and how much it found them to drift."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxdiff.dynamics.state_space import Volatility
from jaxdiff.errors import JaxdiffError
from jaxdiff.results.inference.arrays import SCORES, Drift
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.inference.spread import quantiles, tails

_REPORTED = Volatility._fields[:-1]


def history(inference: Inference, level: float) -> pd.DataFrame:
    """Each drifting parameter after each observation: series, parameter, time, estimate, lo and hi."""
    from scipy.interpolate import make_interp_spline  # slow to import, and needed only here

    drift = _drift_of(inference)
    problem = inference.problem
    spec = problem.spec
    seen = problem.seen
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


def _drift_of(inference: Inference) -> Drift:
    if inference.drift is None:
        raise JaxdiffError("This fit's parameters are constant. Fit it with drift=True (--drift).")
    return inference.drift
