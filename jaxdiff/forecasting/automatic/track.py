"""The members' weights, and how they, their blend and the naive trend did in the inner backtest."""

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic.engine import Ensemble
from jaxdiff.forecasting.automatic.record import MEMBERS
from jaxdiff.forecasting.baselines import DampedTrend

AUTOMATIC, NAIVE = "automatic", "naive trend"
_LEAST_AGE = 6
_LEADS = 5


def track_record(data: Data, ensemble: Ensemble, last: np.ndarray) -> pd.DataFrame:
    """By series and model: `weight`, and the median percentage error of `n` forecasts of the next points."""
    record = ensemble.record
    ahead = record.trial.leads * (record.pace / data.steps[record.series])[:, None]
    naive = DampedTrend()._paths(data, record.series, record.point, ahead)
    logs = np.dstack([record.trial.members, ensemble.trial]) + record.trial.season[..., None]
    forecasts = np.dstack(
        [record.level[:, None, None] * np.exp(np.minimum(logs, 100)) - record.lift[:, None, None], naive]
    )
    actual = record.level[:, None] * np.exp(record.actual + record.trial.season) - record.lift[:, None]
    scored = (actual > 1e-9 * record.level[:, None]) & (record.age[:, None] >= _LEAST_AGE)
    origins, leads = np.nonzero(scored[:, :_LEADS])
    errors = 100 * np.abs(forecasts[origins, leads] / actual[origins, leads, None] - 1)
    medians = pd.DataFrame(errors).groupby(record.series[origins]).median().reindex(range(len(data)))

    names = [*MEMBERS, AUTOMATIC, NAIVE]
    columns = {
        "weight": np.pad(ensemble.weights[last], ((0, 0), (0, 2)), constant_values=np.nan).ravel(),
        "mdape": medians.to_numpy().ravel(),
        "n": np.repeat(np.bincount(record.series[origins], minlength=len(data)), len(names)),
    }
    table = pd.DataFrame(columns, pd.MultiIndex.from_product([data.index, names], names=["series", "model"]))
    return table[table.weight != 0]
