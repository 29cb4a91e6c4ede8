"""What the adapters share: data and a method, ready to forecast at any horizon and levels."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data, last_of
from jaxdiff.data.reading import read
from jaxdiff.errors import JaxdiffError, Refusal, held_warnings, listing, unused, warn
from jaxdiff.estimation.fitting import fit
from jaxdiff.forecasting.automatic.forecast import LEAST_POINTS, Automatic
from jaxdiff.forecasting.forecast import forecast
from jaxdiff.models.base import Model
from jaxdiff.models.catalogue import model_named

Method = Model | Automatic | str | None
_PLACE = re.compile(r"<series (\d+)>")


def read_panel(
    table: pd.DataFrame, names: Sequence[Hashable], kind: str | None, unit: str | None = None
) -> Data:
    """`table` has `time`, `y`, and as `series` each row's place among the names.

    The reader sees only those places, so it cannot merge two names, or leave out one called "Total".
    """

    def with_names(text: str) -> str:
        return _PLACE.sub(lambda found: str(names[int(found[1])]), text)

    labels = np.array([f"<series {place}>" for place in range(len(names))], object)
    with held_warnings() as doubts:
        try:
            data = _read(table.assign(series=labels[table.series]), kind, unit)
        except Refusal as refusal:
            raise JaxdiffError(with_names(refusal.problem)) from None
    for note in dict.fromkeys([*doubts, *data.notes]):
        warn(with_names(note))
    own_names = np.fromiter(names, object, len(names))
    return replace(data.take(data.index.get_indexer(labels)), names=own_names)


def _read(table: pd.DataFrame, kind: str | None, unit: str | None) -> Data:
    """A column called y says nothing of its kind. Where the shape does not either, assume the least."""
    reader = partial(read, table, time="time", value="y", by="series", unit=unit)
    try:
        return reader(kind=kind)
    except Refusal as refusal:
        if kind is not None or not any("kind" in choice for choice in refusal.choices):
            raise
    warn(
        "Took the values as levels that may rise and fall. Pass kind='cumulative', 'new' or 'active' to say."
    )
    return reader(kind="active")


class Predictor:
    """A model is fitted here, once. The automatic forecast has nothing to fit."""

    def __init__(self, method: Method, data: Data, drift: bool) -> None:
        method = Automatic() if method is None or method == "auto" else method
        method = model_named(method, ["auto"]) if isinstance(method, str) else method
        if isinstance(method, Automatic):
            unused("by the automatic forecast", drift=drift or None)
        self.data = data
        self.is_short = (
            (data.lengths - data.first_positive < LEAST_POINTS) & (data.lengths > 0) & (data.faults == "")
        )
        self.long_enough = data.take(np.flatnonzero(~self.is_short))
        self.source: Any = method
        if not isinstance(method, Automatic) and len(self.long_enough):
            self.source = fit(method, self.long_enough, drift=drift)

    def table(self, horizon: int, levels: Sequence[float]) -> pd.DataFrame:
        """As `Forecast.to_frame`, with every series in its place."""
        if not self.is_short.any():
            return self._forecast(horizon, tuple(levels))
        parts = [self._last_values(horizon, levels)]
        if len(self.long_enough):
            parts.append(self._forecast(horizon, tuple(levels)))
        places = np.concatenate([np.flatnonzero(self.is_short), np.flatnonzero(~self.is_short)])
        return pd.concat(parts, ignore_index=True).iloc[np.argsort(places.repeat(horizon), kind="stable")]

    def _last_values(self, horizon: int, levels: Sequence[float]) -> pd.DataFrame:
        """For series that are all zero or have only just begun. They must not stop the others."""
        data = self.data.take(np.flatnonzero(self.is_short))
        warn(
            f"{listing(data.names, 4)}: with under {LEAST_POINTS} points since the first positive value, the "
            "last value is carried on, with no interval."
        )
        times = last_of(data.times, data.lengths)[:, None] + data.forecast_steps[:, None] * np.arange(
            1, horizon + 1
        )
        columns = {
            "series": data.names.repeat(horizon),
            "time": data.clock.labels(times.ravel()),
            "forecast": last_of(data.values[:, -1], data.lengths).repeat(horizon),
        }
        return pd.DataFrame(
            columns | {f"{side}_{level:g}": np.nan for level in levels for side in ("lo", "hi")}
        )

    def _forecast(self, horizon: int, levels: tuple[float, ...]) -> pd.DataFrame:
        """Other libraries have no place for a status, so a failure is an error."""
        source = self.source
        if isinstance(source, Automatic):
            found = forecast(self.long_enough, horizon, levels, **vars(source))
        else:
            found = source.forecast(horizon, levels)
        table = found.to_frame()
        if len(missing := found.status[~found.status.index.isin(table.series)]):
            raise JaxdiffError(f"No forecast for {listing(missing.index, 4)}. {missing.message.iloc[0]}")
        for note in found.notes:
            warn(note)
        for message, names in found.status[found.status.message != ""].groupby("message").groups.items():
            warn(f"{listing(names, 4)}: {message}")
        return table

    def at(self, leads: np.ndarray, levels: Sequence[float]) -> pd.DataFrame:
        """The rows of `table` for these steps after each series' last value, given as series x times."""
        horizon = int(leads.max())
        places = horizon * np.arange(len(leads))[:, None] + leads - 1
        return self.table(horizon, levels).iloc[places.ravel()].reset_index(drop=True)

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # it never changes
