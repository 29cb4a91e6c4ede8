"""What the adapters share: data and a method, ready to forecast at any horizon and levels."""

from collections.abc import Sequence
from typing import Any, Self

import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source, read
from jaxdiff.errors import JaxdiffError, Refusal, listing, unused, warn
from jaxdiff.estimation.fitting import fit
from jaxdiff.forecasting.automatic.forecast import Automatic
from jaxdiff.forecasting.forecast import forecast
from jaxdiff.models.base import Model
from jaxdiff.models.catalogue import model_named

Method = Model | Automatic | str | None


def read_table(table: Source, kind: str | None, **roles: Any) -> Data:
    """A column called y says nothing of its kind. Where the shape does not either, assume the least."""
    try:
        return read(table, value="y", kind=kind, **roles)
    except Refusal as refusal:
        if kind is not None or not any("kind" in choice for choice in refusal.choices):
            raise
    warn(
        "Took the values as levels that may rise and fall. Pass kind='cumulative', 'new' or 'active' to say."
    )
    return read(table, value="y", kind="active", **roles)


class Predictor:
    """A model is fitted here, once. The automatic forecast has nothing to fit."""

    def __init__(self, method: Method, data: Data, drift: bool) -> None:
        method = Automatic() if method is None or method == "auto" else method
        method = model_named(method, ["auto"]) if isinstance(method, str) else method
        if isinstance(method, Automatic):
            unused("by the automatic forecast", drift=drift or None)
        self.data = data
        self.source = method if isinstance(method, Automatic) else fit(method, data, drift=drift)

    def table(self, horizon: int, levels: Sequence[float]) -> pd.DataFrame:
        """As `Forecast.to_frame`. Other libraries have no place for a status, so a failure is an error."""
        source = self.source
        levels = tuple(levels)
        if isinstance(source, Automatic):
            found = forecast(self.data, horizon, levels, **vars(source))
        else:
            found = source.forecast(horizon, levels)
        table = found.to_frame()
        if len(missing := found.status[~found.status.index.isin(table.series)]):
            raise JaxdiffError(f"No forecast for {listing(missing.index, 4)}. {missing.message.iloc[0]}")
        return table

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # it never changes
