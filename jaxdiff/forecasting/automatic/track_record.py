"""How the forecast, its members and a naive trend would have done on each series' own past."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdiff.batch.runner import take
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic.distribution import Distribution
from jaxdiff.forecasting.automatic.features import Origins, outcomes
from jaxdiff.forecasting.automatic.forecaster import Forecaster, Pooled, in_slabs
from jaxdiff.forecasting.automatic.univariate import MEDIAN, MEMBERS
from jaxdiff.forecasting.baselines import DampedTrend
from jaxdiff.results.paths import common_share

AUTOMATIC = "automatic"
NAIVE = "naive trend"
_LEAST_POINTS = 6
_SCORED_POINTS = 5
# Each series is tested from its latest origins: forty, or in a large panel as few as four.
_ORIGINS_A_SERIES = (4, 40)
_ORIGINS_IN_ALL = 50_000
_PANEL_UPDATES = 5
_SERIES_FOR_CORRELATION = 300
_CORRELATED_LEAD = 3  # the place in LEADS of a typical lead, four intervals


def track_record(forecaster: Forecaster, pool: bool) -> pd.DataFrame:
    """By series and model: `weight`, and the median percentage error of `n` forecasts of the next points."""
    data = forecaster.data
    names = [*MEMBERS, AUTOMATIC, NAIVE]
    tables = [pd.DataFrame(np.zeros((0, len(names))))]
    for origins, pooled in _replayed(forecaster, pool):
        tables += [_errors(forecaster, own, pooled) for _, own in in_slabs(origins)]
    errors = pd.concat(tables).groupby(level=0)
    weights = np.full((len(data), len(names)), np.nan)
    started = np.flatnonzero(data.first_positive < data.lengths)
    for _, own in in_slabs(Origins(started, data.lengths[started] - 1)):
        weights[own.series, : len(MEMBERS)] = forecaster.univariate_forecast(own).blend.weights
    columns = {
        "weight": weights.ravel(),
        "mdape": errors.median().reindex(range(len(data))).to_numpy().ravel(),
        "n": errors.size().reindex(range(len(data)), fill_value=0).to_numpy().repeat(len(names)),
    }
    table = pd.DataFrame(columns, pd.MultiIndex.from_product([data.index, names], names=["series", "model"]))
    return table[table.weight != 0]


def error_correlation(forecaster: Forecaster) -> float:
    """How far the series' past forecast errors went together."""
    data = forecaster.data
    origins = _tested_origins(data, 3)
    origins = take(origins, np.isin(origins.series, np.argsort(data.seeds)[:_SERIES_FOR_CORRELATION]))
    errors, times = np.full((2, *data.times.shape), np.nan)
    for _, own in in_slabs(origins):
        past, _, blend = forecaster.univariate_forecast(own)
        moves = blend.moves[:, _CORRELATED_LEAD]
        actual = outcomes(data, own, past)[:, _CORRELATED_LEAD]
        errors[own] = (actual - moves[:, MEDIAN]) / (moves[:, -1] - moves[:, 0])
        times[own] = past.time
    return common_share(errors, times)


def _tested_origins(data: Data, least_points: int) -> Origins:
    most = np.clip(_ORIGINS_IN_ALL // len(data), *_ORIGINS_A_SERIES)
    points = np.arange(data.times.shape[1])
    earliest = np.maximum(data.first_positive + least_points - 1, data.lengths - 1 - most)
    return Origins(*np.nonzero((points >= earliest[:, None]) & (points < data.lengths[:, None] - 1)))


def _replayed(forecaster: Forecaster, pool: bool) -> Iterator[tuple[Origins, Pooled | None]]:
    """The panel is learnt afresh at a few dates, and each origin uses the latest correction before it."""
    origins = _tested_origins(forecaster.data, _LEAST_POINTS)
    times = forecaster.data.times[origins]
    if not (pool and len(times)):
        yield origins, None
        return
    updates = np.unique(np.quantile(times, np.arange(_PANEL_UPDATES) / _PANEL_UPDATES, method="lower"))
    latest = np.searchsorted(updates, times, side="right") - 1
    for i, now in enumerate(updates):
        yield take(origins, latest == i), forecaster.learn(now)


def _errors(forecaster: Forecaster, origins: Origins, pooled: Pooled | None) -> pd.DataFrame:
    """Absolute percentage errors, with a column for each model and the series as the index."""
    data = forecaster.data
    (series, point) = origins
    later = point[:, None] + np.arange(1, _SCORED_POINTS + 1)
    places = series[:, None], np.minimum(later, data.lengths[series, None] - 1)
    ahead = data.times[places] - data.times[origins][:, None]
    actual = data.values[:, -1][places]
    alone = forecaster.univariate_forecast(origins)
    whole = forecaster.distribution(origins, pooled)

    def median(forecast: Distribution) -> np.ndarray:
        return forecast.quantiles(ahead / forecast.past.interval[:, None], [0.5])[0]

    members = [
        replace(whole, moves=each[..., None] + 0 * alone.blend.moves, scatter=None)
        for each in np.moveaxis(alone.blend.medians, -1, 0)
    ]
    naive = DampedTrend()._paths(data, series, point, ahead / data.steps[series, None])
    forecasts = np.dstack([*map(median, members), median(whole), np.maximum(naive, 0)])
    scored = (later < data.lengths[series, None]) & (actual > 0)
    return pd.DataFrame(
        100 * np.abs(forecasts[scored] / actual[scored, None] - 1), series[np.nonzero(scored)[0]]
    )
