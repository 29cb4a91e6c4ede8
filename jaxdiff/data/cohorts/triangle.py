"""`Triangle`: how many of each cohort were still there at each age."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxdiff import limits
from jaxdiff.data.clock import Clock


@dataclass(frozen=True, eq=False)
class Triangle:
    """There is a cohort for every period from the first until now, even if nobody joined in it."""

    active: np.ndarray  # segments x cohorts x ages; NaN where unobserved. Age 0 is all who joined
    brief: np.ndarray  # segments x cohorts: those who left within the period in which they joined
    now: np.ndarray  # each segment's last period
    calendar: Clock
    first: float  # the first cohort's time on that calendar
    step: float
    is_aligned: bool = True  # whether an age is as long as a period of the calendar

    def take(self, segments: np.ndarray) -> "Triangle":
        return replace(self, active=self.active[segments], brief=self.brief[segments], now=self.now[segments])

    def until(self, period: int) -> "Triangle":
        """What was known at the end of this period."""
        active = np.where(self.periods <= period, self.active, np.nan)[:, : period + 1, : period + 1]
        return replace(
            self, active=active, brief=self.brief[:, : period + 1], now=np.minimum(self.now, period)
        )

    @property
    def joined(self) -> np.ndarray:
        return np.nan_to_num(self.active[..., 0])

    @property
    def periods(self) -> np.ndarray:
        """Cohorts x ages: the period in which each cell falls."""
        return np.add.outer(np.arange(self.active.shape[1]), np.arange(self.active.shape[2]))

    def times(self, periods: Any) -> Any:
        return self.first + self.step * np.asarray(periods)

    @cached_property
    def has_returns(self) -> np.ndarray:
        """Segments x cohorts: whether the count ever rises."""
        return np.asarray((self.active > np.fmin.accumulate(self.active, axis=-1)).any(axis=-1))

    @cached_property
    def staying(self) -> np.ndarray:
        """The counts, with each cohort that rises replaced by the nearest curve that does not."""
        if not self.has_returns.any():
            return self.active
        from scipy.optimize import isotonic_regression

        staying = self.active.copy()
        for counts in (staying[place] for place in zip(*np.nonzero(self.has_returns))):
            later = np.flatnonzero(~np.isnan(counts))[1:]
            counts[later] = np.minimum(isotonic_regression(counts[later], increasing=False).x, counts[0])
        return staying


def blank_counts(segments: int, cohorts: int, ages: int) -> np.ndarray:
    remedy = "Take longer periods with --every, or fewer segments."
    limits.at_most(segments * cohorts * ages, limits.CELLS, "segments times cohorts times ages", remedy)
    return np.full((segments, cohorts, ages), np.nan)
