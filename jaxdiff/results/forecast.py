"""`Forecast`: future values with intervals, and how they came about."""

import html
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.errors import listing, warn
from jaxdiff.plots import forecasts
from jaxdiff.plots.canvas import chosen_series
from jaxdiff.results.paths import Bands, Paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` and `Fit.forecast` return.

    Attributes:
        data: The observations that it continues.
        method: The model's name, or "automatic".
        status: A row a series, with `status` and `message`. Unusable series have no forecast rows.
        outlook: For an automatic forecast, each series' ceiling and peak, and a verdict in words.
    """

    data: Data
    method: str
    status: pd.DataFrame
    _bands: Bands
    _levels: tuple[float, ...]
    _paths: Paths
    outlook: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    _track_record: Callable[[], pd.DataFrame] | None = None

    @cached_property
    def models(self) -> pd.DataFrame | None:
        """For an automatic forecast, each member's weight and its error on the series' own past."""
        return None if self._track_record is None else self._track_record()

    def to_frame(self) -> pd.DataFrame:
        """Future rows only: series, time, forecast, and lo and hi at each level."""
        rows, steps = np.nonzero(~np.isnan(self._bands.times))
        columns = {
            "series": self.data.names[rows],
            "time": self.data.clock.labels(self._bands.times[rows, steps]),
        }
        columns["forecast"] = self._bands.point[rows, steps]
        columns |= dict(zip(band_names(self._levels), self._bands.bounds[:, rows, steps]))
        return pd.DataFrame(columns).infer_objects()

    def plot(self, series: Hashable | Sequence[Hashable] | None = None) -> "Figure":
        """The data and the forecast's fan, for the named series or the first twelve."""
        frame = self.to_frame()
        names = chosen_series(self.data, series, frame.series)
        return forecasts.fans(self.data, names, frame, None, f"Forecast: {self.method}")

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, max_rows=24, float_format="{:,.6g}".format)
        return "\n".join([*self._headlines(), table])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in self._headlines())
        return lines + self.to_frame().to_html(index=False, max_rows=16, float_format="{:,.6g}".format)

    def _headlines(self) -> list[str]:
        verdicts = [] if self.outlook is None or len(self.data) > 1 else list(self.outlook.verdict)
        return [f"Forecast ({self.method}) of {self.data.describe()}", *verdicts, *self.notes]


def band_names(levels: tuple[float, ...]) -> list[str]:
    return [f"{side}_{level:g}" for level in levels for side in ("lo", "hi")]


def assembled(
    data: Data,
    method: str,
    status: pd.DataFrame,
    bands: Bands,
    levels: tuple[float, ...],
    notes: list[str],
    paths: Paths,
    outlook: pd.DataFrame | None = None,
    track_record: Callable[[], pd.DataFrame] | None = None,
) -> Forecast:
    """A forecast, with a warning about the series that it leaves out."""
    if left_out := list(data.names[np.isnan(bands.times[:, 0])]):
        notes = [*notes, f"No forecast for {listing(left_out)}; `status` says why."]
        warn(notes[-1])
    return Forecast(data, method, status, bands, levels, paths, outlook, tuple(notes), track_record)
