"""`Triangle`: how many of each cohort were still there at each age, and what they paid."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxdiff import limits
from jaxdiff.data.clock import DAYS, Clock


class Tiers(NamedTuple):
    """The customers by price tier, as segments x tiers x cohorts x ages. Each counts a period's end."""

    customers: np.ndarray
    revenue: np.ndarray  # their recurring amounts, added up
    joined: np.ndarray  # segments x tiers x cohorts
    joined_revenue: np.ndarray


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
    entry: int = 0  # the first period whose leavers are all recorded. Earlier customers enter late
    is_snapshot: bool = False  # whether only tenures are known, so that the past is a reconstruction
    tiers: Tiers | None = None  # where amounts are known

    def take(self, segments: np.ndarray) -> "Triangle":
        return replace(
            self,
            active=self.active[segments],
            brief=self.brief[segments],
            now=self.now[segments],
            tiers=self.tiers and Tiers(*(each[segments] for each in self.tiers)),
        )

    def until(self, period: int) -> "Triangle":
        """What was known at the end of this period."""
        known = slice(period + 1)

        def cut(counts: np.ndarray) -> np.ndarray:
            return np.where(self.periods <= period, counts, np.nan)[..., known, known]

        tiers = self.tiers and Tiers(
            *map(cut, self.tiers[:2]), *(each[..., known] for each in self.tiers[2:])
        )
        now = np.minimum(self.now, period)
        return replace(self, active=cut(self.active), brief=self.brief[:, known], now=now, tiers=tiers)

    @property
    def joined(self) -> np.ndarray:
        return np.nan_to_num(self.active[..., 0])

    @property
    def periods(self) -> np.ndarray:
        """Cohorts x ages: the period in which each cell falls."""
        return np.add.outer(np.arange(self.active.shape[1]), np.arange(self.active.shape[2]))

    @property
    def period_days(self) -> float | None:
        return self.step * DAYS[self.calendar.unit] if self.calendar.unit else None

    @property
    def history_begins(self) -> np.ndarray:
        """For each segment, the first period at whose end the number of customers is known."""
        if self.is_snapshot:
            return self.now
        return np.minimum(np.maximum((self.joined > 0).argmax(axis=1), self.entry - 1), self.now)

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

    @property
    def recorded(self) -> np.ndarray:
        """`staying`, without the counts from which leavers may be missing."""
        first_known = self.entry - (np.arange(self.active.shape[2]) > 0)
        return np.where(self.periods >= first_known, self.staying, np.nan)


def blank_counts(*shape: int) -> np.ndarray:
    remedy = "Take longer periods with --every, or fewer segments."
    limits.at_most(
        int(np.prod(shape, dtype=float)), limits.CELLS, "segments times cohorts times ages", remedy
    )
    return np.full(shape, np.nan)
