"""jaxdiff in Nixtla's statsforecast, and on its tables."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.clock import Unit
from jaxdiff.data.container import Kind
from jaxdiff.data.journal import Journal
from jaxdiff.data.reading import Source, Trail, from_opened
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.sources import opened, plain_frame
from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.interop.predictor import FittedMethod, Method, PandasCalendar, read_panel

_ALIAS = "jaxdiff"
_COLUMNS = ("unique_id", "ds", "y")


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
    kind: Kind | None = None
    unit: Unit | None = None
    drift: bool = False
    alias: str = _ALIAS
    _predictor: FittedMethod | None = field(default=None, init=False)
    # StatsForecast reads these.
    uses_exog = False
    prediction_intervals = None

    def __repr__(self) -> str:
        return self.alias

    def new(self) -> Self:
        return copy.copy(self)

    def fit(self, y: np.ndarray, X: Any = None) -> Self:
        values = pd.DataFrame({"series": 0, "time": np.arange(1, len(y) + 1), "y": np.asarray(y, float)})
        if np.isnan(y[-1]):
            raise JaxdiffError("A series must end in a value. Drop the empty rows at its end.")
        data = read_panel(values, ["y"], self.kind, self.unit)
        self._predictor = FittedMethod(self.model, data, self.drift)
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
    kind: Kind | None = None,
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
    table = _as_table(df)
    series, ids = pd.factorize(table.unique_id)
    calendar = PandasCalendar.of(table.ds, series, limits.horizon(h, len(ids)))
    data = read_panel(
        pd.DataFrame({"series": series, "time": calendar.past, "y": table.y.array}),
        list(ids),
        kind,
        calendar.unit,
    )
    found = FittedMethod(model, data, drift).at(calendar.leads(data), level or ())
    columns = {"forecast": alias} | {ours: f"{alias}-{theirs}" for ours, theirs in _band_names(level).items()}
    keys = pd.DataFrame({"unique_id": ids.repeat(h), "ds": calendar.dates(found.time)})
    return keys.join(found[list(columns)].rename(columns=columns))


def _as_table(df: Source) -> pd.DataFrame:
    table = _cells_of(df) if isinstance(df, str | os.PathLike) else plain_frame(df)
    if missing := [name for name in _COLUMNS if name not in table]:
        raise JaxdiffError(f"The table needs the columns {listing(_COLUMNS)}, and lacks {listing(missing)}.")
    if table.unique_id.isna().any() or table.ds.isna().any():
        raise JaxdiffError("Every row needs a unique_id and a ds. Drop those without.")
    return table


def _cells_of(path: str | os.PathLike) -> pd.DataFrame:
    """The table in a file, with none of its series left out."""
    journal = Journal()
    trail = Trail()
    recipe = Recipe(time="ds", value="y", by="unique_id", kind="active")
    from_opened(opened(path, None, journal), recipe, journal, trail)
    assert trail.table is not None
    return trail.table.frame


def _band_names(levels: Sequence[float] | None) -> dict[str, str]:
    """From our names to theirs, in their order: from the lowest bound to the highest."""
    rising = sorted(levels or ())
    return {
        f"{side}_{level:g}": f"{side}-{level}"
        for side, ordered in (("lo", rising[::-1]), ("hi", rising))
        for level in ordered
    }
