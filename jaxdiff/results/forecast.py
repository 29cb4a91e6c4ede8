"""`Forecast`: future values with intervals, and how they came about."""

import html
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.clock import ROUNDING, Unit
from jaxdiff.data.container import Data
from jaxdiff.errors import listing, warn
from jaxdiff.notes import Note, as_note
from jaxdiff.plots import forecasts
from jaxdiff.plots.canvas import chosen_series
from jaxdiff.results.intervals import checked_levels
from jaxdiff.results.paths import USUAL_DRAWS, Bands, Paths, chance_of_reaching, time_of_reaching
from jaxdiff.results.totals import Groups, SeriesWeights, summed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Precedents(NamedTuple):
    closest: pd.DataFrame  # series, predecessor, distance, scale
    curves: pd.DataFrame  # series, predecessor, time, value: scaled, and moved to the series' launch


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` and `Fit.forecast` return.

    Attributes:
        data: The observations that it continues.
        method: The model's name, or "automatic".
        status: A row a series, with `status` and `message`. Unusable series have no forecast rows.
        outlook: For an automatic forecast, each series' ceiling and peak, and a verdict in words.
        effects: For an automatic forecast with covariates, the percentage by which each moves a value, and
            the columns of `Fit.effects`.

    Examples:
        >>> list(jd.forecast(jd.datasets.load("televisions"), 3).to_frame())
        ['series', 'time', 'forecast', 'lo_80', 'hi_80', 'lo_95', 'hi_95']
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
    _precedents: Precedents | None = None
    effects: pd.DataFrame | None = None

    @property
    def predecessors(self) -> pd.DataFrame | None:
        """With `like=`, each series' closest predecessors, with their `distance` and `scale`."""
        return None if self._precedents is None else self._precedents.closest

    @cached_property
    def models(self) -> pd.DataFrame | None:
        """For an automatic forecast, each member's weight and its error on the series' own past."""
        return None if self._track_record is None else self._track_record()

    def to_frame(self) -> pd.DataFrame:
        """Future rows only: series, time, forecast, and lo and hi at each level.

        Returns:
            A row for each series and future time.
        """
        rows, steps = np.nonzero(~np.isnan(self._bands.times))
        columns = {
            "series": self.data.names[rows],
            "time": self.data.clock.labels(self._bands.times[rows, steps]),
        }
        columns["forecast"] = self._bands.point[rows, steps]
        columns |= dict(zip(band_names(self._levels), self._bands.bounds[:, rows, steps]))
        return pd.DataFrame(columns).infer_objects()

    def paths(self, draws: int = USUAL_DRAWS, seed: int = 0) -> pd.DataFrame:
        """Possible futures as a long table: series, draw, time, value. Their quantiles are the intervals.

        The same draw of different series belongs to the same future, so draws can be added up.

        Args:
            draws: How many for each series.
            seed: The same seed gives the same paths.

        Returns:
            A row for each series, draw and time.
        """
        return self._paths.to_frame(limits.count(draws, "draws", limits.DRAWS), limits.seed(seed))

    def probability(self, target: float, by: Any, *, cumulative: bool = False) -> pd.Series:
        """Each series' chance of having reached `target` by a time or date, which may lie beyond the horizon.

        For sales, the target is one period's unless `cumulative` makes it the running total's.

        Args:
            target: The level to reach, in the data's units.
            by: A time or a date.
            cumulative: For sales, count the running total and not one period's.

        Returns:
            A chance between 0 and 1 for each series.
        """
        return pd.Series(
            chance_of_reaching(self._paths, target, by, cumulative), self.data.index, name="probability"
        )

    def when(self, target: float, level: float = 80, *, cumulative: bool = False) -> pd.DataFrame:
        """When each series first reaches `target`, and its `chance` of doing so within the horizon.

        A time beyond the horizon is missing. A series that has already reached it gets the time when it did.

        Args:
            target: The level to reach, in the data's units.
            level: The interval's probability, in percent.
            cumulative: For sales, count the running total and not one period's.

        Returns:
            A row for each series.
        """
        return time_of_reaching(self._paths, target, checked_levels(level)[0], cumulative)

    def total(
        self, groups: Groups = None, every: Unit | None = None, *, weights: SeriesWeights = None
    ) -> "Forecast":
        """The forecast of the sum over all series, allowing for errors that move together.

        Args:
            groups: Sum within groups: a mapping from series to group, or the name of a column that was read
                beside them. "series" keeps each series apart.
            every: Also gather into longer periods, such as "year". The first includes what was already
                observed.
            weights: Give the weighted mean and not the sum, as rates and averages need: a mapping from series
                to a size such as its population, or the name of a column that was read beside them.

        Returns:
            A `Forecast` with a series for each group.

        Examples:
            >>> yearly = jd.forecast(jd.datasets.load("facebook"), 24).total(every="year")
        """
        paths, notes = summed(self._paths, groups, every, weights)
        status = pd.DataFrame({"status": "ok", "message": ""}, paths.data.index)
        for note in notes:
            if as_note(note).kind == "warning":
                warn(note)
        return Forecast(
            paths.data,
            f"{'total' if weights is None else 'weighted mean'} of {self.method}",
            status,
            paths.bands(self._levels),
            self._levels,
            paths,
            notes=tuple(notes),
        )

    def _reaching(self, time: float, series: np.ndarray, draws: int) -> "Forecast":
        """Some series' forecast, carried on by their paths until `time`."""
        paths = self._paths.until(time)
        bands = paths.bands(self._levels, draws, series)
        chosen = np.isin(np.arange(len(self.data)), series)
        for longer, own in zip(bands[1:], self._bands[1:]):
            longer[..., : own.shape[-1]] = own
        return replace(
            self, _bands=bands._replace(times=np.where(chosen[:, None], bands.times, np.nan)), _paths=paths
        )

    def plot(self, series: Hashable | Sequence[Hashable] | None = None) -> "Figure":
        """The data and the forecast's fan, for the named series or the first twelve.

        Args:
            series: A name, or several.

        Returns:
            A Matplotlib figure.
        """
        frame = self.to_frame()
        names = chosen_series(self.data, series, frame.series)
        earlier = None if self._precedents is None else self._precedents.curves
        return forecasts.fans(self.data, names, frame, None, f"Forecast: {self.method}", earlier)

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


def _beyond_the_horizon(data: Data, times: np.ndarray) -> np.ndarray:
    """Series x steps. The horizon counts the panel's usual steps, but a series keeps its first step."""
    steps = data.forecast_steps / np.quantile(data.forecast_steps, 0.5, method="lower")
    earlier_steps = np.arange(times.shape[1])
    return (
        ~np.isnan(times)
        & (steps > 1 + ROUNDING)[:, None]
        & (earlier_steps * steps[:, None] >= times.shape[1])
    )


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
    precedents: Precedents | None = None,
) -> Forecast:
    """A forecast, with a warning about the series that it leaves out."""
    if (beyond := _beyond_the_horizon(data, bands.times)).any():
        longer = listing(data.names[beyond.any(axis=1)], 5)
        notes = [
            *notes,
            f"{longer} has longer periods than the others, and so fewer of them within the horizon.",
        ]
        bands = bands._replace(times=np.where(beyond, np.nan, bands.times))
        paths = replace(paths, times=bands.times)
    if left_out := list(data.names[np.isnan(bands.times[:, 0])]):
        text = f"No forecast for {listing(left_out)}. The status of each says why."
        notes = [*notes, Note(text, kind="no_forecast", series=left_out)]
        warn(notes[-1])
    return Forecast(
        data, method, status, bands, levels, paths, outlook, tuple(notes), track_record, precedents
    )
