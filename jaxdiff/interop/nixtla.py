"""jaxdiff in Nixtla's statsforecast, and on its tables."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxdiff.data.cells.frames import plain_frame
from jaxdiff.data.reading import Source
from jaxdiff.errors import JaxdiffError
from jaxdiff.interop.predictor import Method, Predictor, read_table

_ALIAS = "jaxdiff"
_DATES_FOR_A_FREQUENCY = 3


@dataclass(repr=False)
class NixtlaModel:
    """A model for `StatsForecast`, which hands over one series at a time and no dates.

    To let a panel's series learn from each other, use `nixtla_forecast`.

    Args:
        model: A model or its command-line name; by default the automatic forecast.
        kind: "cumulative", "new" or "active"; by default it is guessed for each series.
        unit: The length of a step, such as "month". Without it there are no seasons, and steps count as
            years.
        drift: Let the model's parameters drift.
        alias: The name of its columns.
    """

    model: Method = None
    kind: str | None = None
    unit: str | None = None
    drift: bool = False
    alias: str = _ALIAS
    _predictor: Predictor | None = field(default=None, init=False)
    # StatsForecast reads these.
    uses_exog = False
    prediction_intervals = None

    def __repr__(self) -> str:
        return self.alias

    def new(self) -> Self:
        return copy.copy(self)

    def fit(self, y: np.ndarray, X: Any = None) -> Self:
        values = pd.DataFrame({"time": np.arange(1, len(y) + 1), "y": np.asarray(y, float)})
        if np.isnan(y[-1]):
            raise JaxdiffError("A series must end in a value. Drop the empty rows at its end.")
        data = read_table(values, self.kind, time="time", unit=self.unit)
        self._predictor = Predictor(self.model, data, self.drift)
        return self

    def predict(self, h: int, X: Any = None, level: Sequence[float] | None = None) -> dict[str, np.ndarray]:
        if self._predictor is None:
            raise JaxdiffError("Call fit before predict.")
        table = self._predictor.table(h, level or ())
        bounds = {theirs: table[ours].to_numpy() for ours, theirs in _band_names(level).items()}
        return {"mean": table.forecast.to_numpy()} | bounds

    def forecast(
        self,
        y: np.ndarray,
        h: int,
        X: Any = None,
        X_future: Any = None,
        level: Sequence[float] | None = None,
        fitted: bool = False,
    ) -> dict[str, np.ndarray]:
        if fitted:
            raise JaxdiffError("jaxdiff gives no in-sample forecasts here. Use cross_validation instead.")
        return self.new().fit(y).predict(h, level=level)


def nixtla_forecast(
    df: Source,
    h: int,
    level: Sequence[float] | None = None,
    *,
    model: Method = None,
    kind: str | None = None,
    drift: bool = False,
    alias: str = _ALIAS,
) -> pd.DataFrame:
    """Forecast a whole table at once, so that its series learn from each other.

    Args:
        df: A table with the columns `unique_id`, `ds` and `y`.
        h: Steps ahead.
        level: The intervals' coverage in percent.
        model: As for `NixtlaModel`.
        kind: As for `NixtlaModel`.
        drift: As for `NixtlaModel`.
        alias: As for `NixtlaModel`.

    Returns:
        The columns that `StatsForecast.forecast` gives: `unique_id`, `ds`, `jaxdiff`, `jaxdiff-lo-80` and so
        on.

    Examples:
        >>> table = pd.DataFrame({"unique_id": "a", "ds": range(2015, 2021), "y": [1, 2, 4, 7, 11, 14]})
        >>> list(jd.interop.nixtla_forecast(table, 3, [80]))
        ['unique_id', 'ds', 'jaxdiff', 'jaxdiff-lo-80', 'jaxdiff-hi-80']
    """
    data = read_table(df, kind, time="ds", by="unique_id")
    names = {"series": "unique_id", "time": "ds", "forecast": alias}
    names |= {ours: f"{alias}-{theirs}" for ours, theirs in _band_names(level).items()}
    table = _on_own_calendar(Predictor(model, data, drift), _business_frequency(df), h, level or ())
    return table[list(names)].rename(columns=names)


def _business_frequency(df: Source) -> str | None:
    """pandas' name for the table's calendar, if it is one of business days or of their months."""
    given = None if isinstance(df, str | os.PathLike) else plain_frame(df).get("ds")
    if given is None or given.dtype.kind != "M" or given.nunique() < _DATES_FOR_A_FREQUENCY:
        return None
    frequency = pd.infer_freq(pd.DatetimeIndex(given.dropna().unique()).sort_values())
    return frequency if frequency and frequency.startswith(("B", "C")) else None


def _on_own_calendar(
    predictor: Predictor, frequency: str | None, horizon: int, levels: Sequence[float]
) -> pd.DataFrame:
    """On the dates that pandas would give next, where those skip days such as weekends."""
    if frequency is None:
        return predictor.table(horizon, levels)
    last = predictor.data.to_frame().groupby("series", sort=False).time.max()
    offset = pd.tseries.frequencies.to_offset(frequency)
    # Reading moves a month's dates onto one day, so they are first moved back onto the calendar.
    on_calendar = offset.rollforward if frequency.partition("-")[0].endswith("S") else offset.rollback
    ahead = {
        time: pd.date_range(on_calendar(time), periods=horizon + 1, freq=offset)[1:] for time in last.unique()
    }
    wanted = np.concatenate([ahead[time] for time in last])
    if predictor.data.clock.ticks == "month":
        return predictor.table(horizon, levels).assign(time=wanted)
    days = max((dates[-1] - time).days for time, dates in ahead.items())
    rows = pd.DataFrame({"series": last.index.repeat(horizon), "time": wanted})
    return rows.merge(predictor.table(days, levels))


def _band_names(levels: Sequence[float] | None) -> dict[str, str]:
    """From our names to theirs, in their order: from the lowest bound to the highest."""
    rising = sorted(levels or ())
    return {
        f"{side}_{level:g}": f"{side}-{level}"
        for side, ordered in (("lo", rising[::-1]), ("hi", rising))
        for level in ordered
    }
