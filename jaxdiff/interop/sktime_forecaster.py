"""jaxdiff as an sktime forecaster."""

import re
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxdiff.data.container import Kind
from jaxdiff.errors import JaxdiffError
from jaxdiff.interop.predictor import FittedMethod, Method, frequency_of, read_panel

try:
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon
except ImportError as error:
    raise ImportError("SktimeForecaster needs sktime. Install jaxdiff[sktime].") from error

_TABLES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
_CALENDAR_STEPS = re.compile(r"(Y|YE|YS|Q|QE|QS|M|ME|MS|W|D)(-\w+)?")
_WIDEST_LEVEL = 99.99


class SktimeForecaster(BaseForecaster):
    """An sktime forecaster with quantiles. A panel is passed whole, so its series learn from each other.

    Args:
        model: A model or its command-line name; by default the automatic forecast.
        kind: "cumulative", "new" or "active"; by default it is guessed.
        drift: Let the model's parameters drift.

    Examples:
        >>> import pandas as pd
        >>> from jaxdiff.interop import SktimeForecaster
        >>> users = pd.Series([1.0, 2, 4, 7, 11, 14, 16])
        >>> len(SktimeForecaster(kind="active").fit(users).predict([1, 2, 3]))
        3
    """

    _tags = {
        "authors": "jaxdiff",
        "maintainers": "jaxdiff",
        "y_inner_mtype": _TABLES,
        "X_inner_mtype": _TABLES,
        "capability:multivariate": True,
        "capability:exogenous": False,
        "capability:insample": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:missing_values": True,
        "capability:update": True,
        "requires-fh-in-fit": False,
    }

    def __init__(self, model: Method = None, kind: Kind | None = None, drift: bool = False) -> None:
        self.model = model
        self.kind = kind
        self.drift = drift
        super().__init__()

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        return [{}, {"model": "logistic", "kind": "active"}]

    def _fit(self, y: pd.DataFrame, X: Any = None, fh: Any = None) -> Self:
        self.history_ = y
        times = y.index.get_level_values(-1)
        if isinstance(times, pd.DatetimeIndex) and self.cutoff.freq is None:
            # The index of a long panel has no frequency, and sktime then cannot count from its cut-off.
            self._cutoff = pd.DatetimeIndex(self.cutoff, freq=frequency_of(times.unique().sort_values()))
        steps = self._steps_from_cutoff(times)
        # Our series are numbered: instance by instance, and within each by column.
        self.instances_ = y.index.droplevel(-1).unique() if y.index.nlevels > 1 else None
        instance = (
            0 * steps if self.instances_ is None else self.instances_.get_indexer(y.index.droplevel(-1))
        )
        self.columns_ = y.columns
        self.index_names_ = list(y.index.names)
        row, column = np.nonzero(y.notna().to_numpy())
        table = pd.DataFrame(
            {
                "series": instance[row] * y.shape[1] + column,
                "time": self._readable(times, steps)[row],
                "y": y.to_numpy(float)[row, column],
            }
        )
        by_series = pd.Series(steps[row]).groupby(table.series)
        if by_series.ngroups < (instance.max() + 1) * y.shape[1] or (by_series.agg(_shortest_gap) > 1).any():
            raise JaxdiffError("Each series needs values in two consecutive periods. Drop those without.")
        self.steps_behind_ = -by_series.max().to_numpy()
        data = read_panel(table, self._series_names(), self.kind)
        self.predictor_ = FittedMethod(self.model, data, self.drift)
        return self

    def _update(self, y: pd.DataFrame, X: Any = None, update_params: bool = True) -> Self:
        """A forecast continues from the latest data, so it is always made afresh."""
        known = y.combine_first(self.history_)[self.columns_]
        return self._fit(known[known.index.get_level_values(-1) <= self.cutoff[0]])

    def _predict(self, fh: ForecastingHorizon, X: Any = None) -> pd.DataFrame:
        return pd.DataFrame(self._quantiles(fh, [0.5]), self._index(fh), self.columns_)

    def _predict_quantiles(self, fh: ForecastingHorizon, X: Any, alpha: list[float]) -> pd.DataFrame:
        columns = pd.MultiIndex.from_product([self.columns_, alpha])
        return pd.DataFrame(self._quantiles(fh, alpha), self._index(fh), columns)

    def _quantiles(self, fh: ForecastingHorizon, alpha: list[float]) -> np.ndarray:
        """A row for each instance and time, and a column for each variable and quantile."""
        levels = np.clip(np.abs(200 * np.array(alpha) - 100), 1, _WIDEST_LEVEL).round(2)
        names = [
            "forecast" if share == 0.5 else f"{'lo' if share < 0.5 else 'hi'}_{level:g}"
            for share, level in zip(alpha, levels)
        ]
        leads = self.steps_behind_[:, None] + fh.to_relative(self.cutoff).to_numpy()
        wanted = self.predictor_.at(leads, levels)[names].to_numpy()
        by_column = wanted.reshape(-1, len(self.columns_), leads.shape[1], len(alpha))
        return by_column.swapaxes(1, 2).reshape(-1, len(self.columns_) * len(alpha))

    def _series_names(self) -> list[str]:
        if self.instances_ is None:
            return list(map(str, self.columns_))
        if len(self.columns_) == 1:
            return list(map(str, self.instances_))
        return [f"{instance} / {column}" for instance in self.instances_ for column in self.columns_]

    def _index(self, fh: ForecastingHorizon) -> pd.Index:
        times = fh.to_absolute_index(self.cutoff)
        if self.instances_ is None:
            return times.rename(self.index_names_[0])
        instances = self.instances_.repeat(len(times))
        outer = [instances.get_level_values(level) for level in range(instances.nlevels)]
        repeated = times[np.tile(np.arange(len(times)), len(self.instances_))]
        return pd.MultiIndex.from_arrays([*outer, repeated], names=self.index_names_)

    def _steps_from_cutoff(self, times: pd.Index) -> np.ndarray:
        distinct = times.unique().sort_values()
        if isinstance(times, pd.DatetimeIndex) and (frequency := self.cutoff.freq) is not None:
            # sktime would count them as periods, which some frequencies cannot be.
            calendar = pd.date_range(distinct[0], self.cutoff[0], freq=frequency)
            if distinct.isin(calendar).all():
                return calendar.get_indexer(times) - len(calendar) + 1
        horizon = ForecastingHorizon(distinct, is_relative=False, freq=self.cutoff)
        return horizon.to_relative(self.cutoff).to_numpy()[distinct.get_indexer(times)]

    def _readable(self, times: pd.Index, steps: np.ndarray) -> Any:
        """Dates where they tell the seasons and the pace of life, and otherwise numbered steps."""
        if _CALENDAR_STEPS.fullmatch(getattr(self.cutoff, "freqstr", None) or ""):
            return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times.tz_localize(None)
        return steps - steps.min() + 1


def _shortest_gap(steps: pd.Series) -> float:
    return steps.sort_values().diff().min()
