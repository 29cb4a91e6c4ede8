"""The same history by longer periods: days as weeks, weeks as months, months as quarters, and then years."""

from typing import NamedTuple

import numpy as np

from jaxdiff.data.clock import DAYS, ROUNDING
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic.past.history import MOST_STEPS, Origins, on_even_grid

_PERIOD_DAYS = np.array([DAYS[name] for name in ("day", "week", "month", "quarter", "year")] + [np.inf])
_LEAST_STEPS = 1.9  # in a longer period
FEWEST_PERIODS = 4


class Gathered(NamedTuple):
    places: np.ndarray  # of the origins that have enough longer periods behind them
    data: Data  # a series for each of those, whose last period ends at the origin
    steps: np.ndarray  # in one of its periods

    @property
    def ends(self) -> Origins:
        return Origins(np.arange(len(self.data)), self.data.lengths - 1)


def gathered(data: Data, origins: Origins, window: int | None = None) -> Gathered | None:
    """Each period has the mean of its steps, so units do not change. A running total has its last value."""
    if data.unit is None or np.all(_LEAST_STEPS * data.steps * DAYS[data.unit] > _PERIOD_DAYS[-2]):
        return None
    grid = on_even_grid(data, origins, window, MOST_STEPS)
    days = grid.interval * DAYS[data.unit]
    steps = _PERIOD_DAYS[np.searchsorted(_PERIOD_DAYS, _LEAST_STEPS * days)] / days
    counts = np.floor((~np.isnan(grid.values)).sum(axis=1) / steps + ROUNDING).astype(int)
    places = np.flatnonzero(counts >= FEWEST_PERIODS)
    if not len(places):
        return None
    steps = steps[places]
    periods_back = counts[places, None] - 1 - np.arange(counts.max())
    ends = grid.values.shape[1] - steps[:, None] * periods_back
    values = np.pad(np.nan_to_num(grid.values[places]), ((0, 0), (1, 0)))
    if data.kind == "cumulative":
        values = _read_at(values, ends)
    else:
        sums = values.cumsum(axis=1)
        values = (_read_at(sums, ends) - _read_at(sums, ends - steps[:, None])) / steps[:, None]
    length = steps * grid.interval[places]
    times = data.times[origins][places, None] - length[:, None] * periods_back
    exists = periods_back >= 0
    series = origins.series[places]
    longer = Data(
        names=data.names[series],
        times=np.where(exists, times, np.nan),
        values=np.where(exists, values, np.nan)[:, None],
        steps=length,
        launches=data.launches[series],
        faults=data.faults[series],
        kind=data.kind,
        clock=data.clock,
    )
    usable = np.flatnonzero(longer.lengths - longer.first_positive >= FEWEST_PERIODS)
    return Gathered(places[usable], longer.take(usable), steps[usable]) if len(usable) else None


def _read_at(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each row at its own fractional places, on straight lines."""
    places = np.clip(places, 0, values.shape[1] - 1)
    before = np.minimum(places.astype(int), values.shape[1] - 2)
    earlier = np.take_along_axis(values, before, axis=1)
    later = np.take_along_axis(values, before + 1, axis=1)
    return earlier + (places - before) * (later - earlier)
