"""How much of each period a series' own rows cover."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxdiff.data.clock import DAYS

DAY = 86_400  # in seconds. Where times are plain numbers, one period counts as a day
SAME_GAP = 1.2  # calendar steps, such as months, differ in length by less than this ratio
# Events come at random, so the silence at a log's edge must be clearly longer than any other.
CLEARLY_LONGER = 1.5
# Whether a period is unfinished is judged against the longest gap among this many of the nearest times.
NEAREST = 30
_NIGHT = 0.02  # of a period: a busy log still falls silent for a night, which is nothing against a month
_USUAL_GAPS = 0.85  # the quantile of a calendar's gaps that takes in its weekends
_SECONDS_BITS = 40  # enough for any span of dates, and leaves room for the series above them
_ROUNDED_TIME = 1e-3  # of a period, as in decimal years


@dataclass(frozen=True, eq=False)
class Coverage:
    """Each series' distinct times in order, as seconds from the first of the periods' `edges`."""

    series: np.ndarray
    seconds: np.ndarray
    edges: np.ndarray  # of the periods, one more than there are
    dated: bool

    @classmethod
    def of(cls, series: np.ndarray | int, times: np.ndarray, edges: np.ndarray) -> Coverage:
        dated = times.dtype.kind == "M"

        def seconds(values: np.ndarray) -> np.ndarray:
            since = values - edges[0]
            return since // np.timedelta64(1, "s") if dated else np.round(since * DAY).astype("int64")

        elapsed = seconds(times)
        earliest = min(elapsed.min(), 0)
        # Sorting one array of whole numbers is far quicker than sorting by two keys.
        keys = np.sort((np.asarray(series, "int64") << _SECONDS_BITS) + (elapsed - earliest))
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        return cls(keys >> _SECONDS_BITS, (keys & (1 << _SECONDS_BITS) - 1) + earliest, seconds(edges), dated)

    def merged(self) -> Coverage:
        """All the series as one."""
        if len(self.first) == 1:
            return self
        seconds = np.sort(self.seconds, kind="stable")  # which merges sorted runs quickly
        seconds = seconds[np.append(True, seconds[1:] != seconds[:-1])]
        return replace(self, series=np.zeros(len(seconds), int), seconds=seconds)

    @cached_property
    def first(self) -> np.ndarray:
        """The place of each series' first time."""
        return np.searchsorted(self.series, np.arange(self.series[-1] + 1))

    @cached_property
    def last(self) -> np.ndarray:
        return np.append(self.first[1:], len(self.series)) - 1

    def period_at(self, places: np.ndarray) -> np.ndarray:
        return self._period_of(self.seconds[places])

    def begins_late(self, period: np.ndarray | int) -> np.ndarray:
        """For each series, whether its first row is further into this period than its gaps can explain."""
        silence = self.seconds[self.first] - self.edges[period]
        # A date names the start of its step. A decimal year may name the end.
        return silence >= self._explicable(self.first, 1) + (not self.dated)

    def ends_early(self, period: np.ndarray | int) -> np.ndarray:
        return self.edges[period + 1] - self.seconds[self.last] > self._explicable(self.last, -1)

    def missing_shares(self) -> np.ndarray:
        """Series x periods: the share of rows that a regular series lacks between its first and its last."""
        shape = (len(self.first), len(self.edges) - 1)
        gaps = pd.Series(np.where(np.diff(self.series) == 0, np.diff(self.seconds), np.nan))
        by_series = gaps.groupby(self.series[:-1])
        usual = by_series.quantile(_USUAL_GAPS, "lower").reindex(self.series[:-1]).to_numpy()
        regular = (by_series.median() < SAME_GAP * by_series.min()).reindex(self.series[:-1]).to_numpy()
        holes = np.flatnonzero(regular & (gaps > SAME_GAP * usual))
        if not len(holes):
            return np.zeros(shape)
        # From the period of the first absent row to that of the last. The margin allows for short months.
        marks = np.zeros((shape[0], shape[1] + 1), int)
        step = by_series.min().reindex(self.series[holes]).to_numpy()
        first_absent = self._period_of(self.seconds[holes] + np.where(step < 28 * DAY, step, SAME_GAP * step))
        last_absent = self._period_of(self.seconds[holes + 1] - step)
        np.add.at(marks, (self.series[holes], np.minimum(first_absent, last_absent)), 1)
        np.add.at(marks, (self.series[holes], last_absent + 1), -1)
        touched = marks.cumsum(axis=1)[:, :-1] > 0

        cells = self.series * shape[1] + self._period_of(self.seconds)
        counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
        density = pd.DataFrame(np.where(counts > 0, counts / np.diff(self.edges), np.nan))
        # Periods without a hole show best how many rows one has, though the edges may be partial.
        whole = np.fmax(density.median(axis=1), density.mask(touched).median(axis=1)).to_numpy()
        expected = np.maximum(np.round(whole[:, None] * np.diff(self.edges)), 1)
        return touched * np.maximum(1 - counts / expected, 0)

    @cached_property
    def shortest_gap(self) -> np.ndarray:
        """For each series, among its last; infinite where it has one row."""
        return np.fmin.reduce(self._nearest_gaps(self.last, -1), axis=1, initial=np.inf)

    def _period_of(self, seconds: np.ndarray) -> np.ndarray:
        return np.clip(np.searchsorted(self.edges, seconds, side="right") - 1, 0, len(self.edges) - 2)

    def _nearest_gaps(self, ends: np.ndarray, inward: int) -> np.ndarray:
        places = np.clip(
            ends[:, None] + inward * np.arange(NEAREST + 1), self.first[:, None], self.last[:, None]
        )
        gaps = np.abs(np.diff(self.seconds[places])).astype(float)
        return np.where(gaps > 0, gaps, np.nan)

    def _explicable(self, ends: np.ndarray, inward: int) -> np.ndarray:
        """The longest silence at this end of each series that does not show rows to be lacking."""
        gaps = pd.DataFrame(self._nearest_gaps(ends, inward))
        longest = gaps.max(axis=1)
        # A series with one row borrows the rhythm of the others.
        longest = longest.fillna(longest.median() if longest.notna().any() else np.inf).to_numpy()
        if not self.dated:
            return longest + _ROUNDED_TIME * DAY
        shortest = gaps.min(axis=1)
        irregular = (shortest < DAY) | (gaps.median(axis=1) >= SAME_GAP * shortest)
        night = _NIGHT * np.diff(self.edges).mean()
        return np.where(irregular, CLEARLY_LONGER, 1) * np.maximum(longest, night)


def is_coarser_than(every: str, coverage: Coverage) -> float | None:
    """The days between the rows, if they are evenly spaced and further apart than these periods."""
    gaps = np.diff(coverage.seconds) / DAY
    coarser = (
        len(gaps) > 3 and DAYS[every] * CLEARLY_LONGER < gaps.min() and gaps.max() < SAME_GAP * gaps.min()
    )
    return float(gaps.min()) if coarser else None
