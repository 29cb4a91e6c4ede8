"""Each forecast against its series' past, comparing like seasons; and sales added up over the horizon."""

import numpy as np
import pandas as pd

from jaxdiff.data.clock import DAYS
from jaxdiff.data.container import Data, interpolate
from jaxdiff.forecasting.automatic.features import Origins, histories
from jaxdiff.forecasting.automatic.forecaster import in_slabs
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.intervals import quantiles, tails
from jaxdiff.results.paths import USUAL_DRAWS

_VALUES_FOR_SUMS = 30_000_000  # in all the paths that are added up for one table
_FEWEST_DRAWS = 100


def like_for_like(forecast: Forecast) -> pd.DataFrame:
    """A row for each series with a forecast.

    `time` and `value` are the latest observation in the season of the forecast's end. `change` is the
    forecast over the past, less one; for sales with seasons, that is over the last cycle of the forecast.
    """
    data = forecast.data
    series = forecast._paths.forecast_series
    last = np.maximum(data.lengths[series] - 1, 0)
    times = forecast._bands.times[series]
    ahead = times.shape[1]
    cycles = _cycles(data, series)[:, None]
    leads = np.round((times - data.times[series, last, None]) / data.steps[series, None])
    earlier = times - np.ceil(leads / cycles) * cycles * data.steps[series, None]
    earlier = np.where(cycles > 1, earlier, data.times[series, last, None])
    past = np.repeat(data.values[series, -1, last, None], ahead, axis=1)
    if (seasonal := cycles[:, 0] > 1).any():
        past[seasonal] = interpolate(data, series[seasonal], last[seasonal], np.nan_to_num(earlier[seasonal]))

    end = np.isfinite(times).sum(axis=1, keepdims=True) - 1
    back = end - np.arange(ahead)
    compared = (back >= 0) & (back < (cycles if data.kind == "new" else 1))
    before = past.sum(axis=1, where=compared)
    after = forecast._bands.point[series].sum(axis=1, where=compared)
    columns = {
        "time": data.clock.labels(np.take_along_axis(earlier, end, axis=1)[:, 0]),
        "value": np.take_along_axis(past, end, axis=1)[:, 0],
        "change": after / np.where(before > 0, before, np.nan) - 1,
        "rises": after > before,
        "cycle_days": np.where(seasonal, cycles[:, 0] * data.steps[series] * DAYS[data.unit or "year"], 0),
    }
    return pd.DataFrame(columns, data.index[series])


def sums_over_horizon(forecast: Forecast, series: np.ndarray, panel_size: int) -> np.ndarray:
    """Series x the median and the first interval of the sum of all the periods forecast."""
    paths = forecast._paths
    draws = int(np.clip(_VALUES_FOR_SUMS // (panel_size * paths.times.shape[1]), _FEWEST_DRAWS, USUAL_DRAWS))
    found = np.full((len(forecast.data), 3), np.nan)
    for own, values in paths.chunks(draws, among=np.sort(series)):
        sums = values.sum(axis=-1, where=~np.isnan(paths.times[own, None]), keepdims=True)
        found[own] = quantiles(sums, [0.5, *tails(forecast._levels[:1] or (80,))])[..., 0].T
    return found[series]


def _cycles(data: Data, series: np.ndarray) -> np.ndarray:
    """The steps in each series' seasonal cycle, or one. A running total has none that a reader would see."""
    found = np.ones(len(data), int)
    if data.kind != "cumulative" and data.at_risk is None:
        started = series[data.first_positive[series] < data.lengths[series] - 1]
        for _, origins in in_slabs(Origins(started, data.lengths[started] - 1)):
            found[origins.series] = histories(data, origins).pattern.period
    return found[series]
