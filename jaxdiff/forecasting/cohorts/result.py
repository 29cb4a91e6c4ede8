"""The forecast of cohorts: an ordinary `Forecast`, which also says where its customers come from."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.forecasting.cohorts.segment import Future, Segment
from jaxdiff.plots import cohorts as cohort_plots
from jaxdiff.plots.canvas import chosen_series
from jaxdiff.results.fit import Fit
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.inference.spread import checked_levels, tails
from jaxdiff.results.paths.paths import SAME_TIME, USUAL_DRAWS
from jaxdiff.results.paths.targets import check_target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BANDS = 6  # of existing cohorts, in a picture


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CustomersForecast(Forecast):
    """What `forecast` returns for cohorts.

    Attributes:
        fit: The retention curve of each segment, from which its cohorts may stray.
    """

    fit: Fit
    _cohorts: Cohorts
    _segments: dict[int, Segment]
    _future: Callable[[int, int, int, int], Future]  # of a segment, for so many steps and draws and a seed

    @cached_property
    def parts(self) -> pd.DataFrame:
        """The forecast as today's `existing` customers and `new` ones, with each period's `signups`."""
        table = self.to_frame()[["series", "time", "forecast"]]
        futures = [self._usual_future(place) for place in self._segments]
        existing = np.concatenate([np.median(future.existing, axis=0) for future in futures])
        signups = np.concatenate([np.median(future.signups, axis=0) for future in futures])
        return table.assign(existing=existing, new=table.forecast - existing, signups=signups)

    def signups_needed(self, target: float, by: Any = None, level: float = 80) -> pd.DataFrame:
        """How many must join each period, from now on, for a segment to have `target` customers at a time.

        The default time is the forecast's end. With `hi` sign-ups, the target is met nine times in ten.
        """
        check_target(target)
        deadline = np.nanmax(self._paths.times) if by is None else self.data.clock.locate(by, "by", end=True)
        times = self._paths.until(deadline).times
        needed = np.full((len(self.data), 3), np.nan)
        for place in self._segments:
            step = (times[place] <= deadline + SAME_TIME).sum() - 1
            if step < 0:
                raise JaxdiffError(f"by must lie after the data's end, not at {by!r}.")
            future = self._future(place, times.shape[1], USUAL_DRAWS, 0)
            each = np.maximum(target - future.existing[:, step], 0) / future.per_signup[:, step]
            needed[place] = np.quantile(each, [0.5, *tails(checked_levels(level)[:1])])
        return pd.DataFrame(needed, self.data.index, ["estimate", "lo", "hi"])

    def plot(
        self, series: Hashable | Sequence[Hashable] | None = None, *, kind: str = "forecast"
    ) -> "Figure":
        """Draw the named segments, or the first twelve.

        Args:
            kind: "forecast", "cohorts" (the customers stacked by cohort), "retention" (each cohort's curve,
                with the fit) or "triangle" (a heat map).
        """
        names = chosen_series(self.data, series, self.data.names[list(self._segments)])
        if kind == "cohorts":
            return cohort_plots.stacks(self.data, names, [self._stack(name) for name in names])
        if kind == "retention":
            return cohort_plots.curves(self._cohorts, names, self.fit.curves())
        if kind == "triangle":
            return cohort_plots.heat_maps(self._cohorts, names)
        if kind != "forecast":
            raise unknown("kind of plot", kind, ["forecast", "cohorts", "retention", "triangle"])
        return super().plot(series)

    def _usual_future(self, place: int) -> Future:
        return self._future(place, self._paths.times.shape[1], USUAL_DRAWS, 0)

    def _stack(self, name: Hashable) -> cohort_plots.Stack:
        """Neighbouring cohorts share a band, and those still to join have the last."""
        place = self.data.position(name)
        segment = self._segments[place]
        triangle = self._cohorts.triangle
        ahead = self._usual_future(place).by_cohort
        counts = np.hstack([np.pad(segment.history, ((0, ahead.shape[1]), (0, 0))), ahead])
        joined = np.flatnonzero(triangle.joined[place])
        bands = {}
        for own in np.array_split(joined, min(len(joined), _MOST_BANDS)):
            ends = dict.fromkeys(map(triangle.calendar.text_at, triangle.times(own[[0, -1]])))
            bands[" to ".join(ends) if len(joined) > 1 else "today's"] = counts[own, joined[0] :].sum(axis=0)
        new = counts[segment.now + 1 :, joined[0] :].sum(axis=0)
        times = triangle.times(np.arange(joined[0], counts.shape[1]))
        return cohort_plots.Stack(times, bands, new, float(triangle.times(segment.now)))
