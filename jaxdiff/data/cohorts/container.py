"""`Cohorts`: a triangle of counts, and the retention curve of each segment that estimators see."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.clock import DAYS, Clock
from jaxdiff.data.container import Data
from jaxdiff.data.series import pad
from jaxdiff.notes import Note
from jaxdiff.numerics import TINY

_BEYOND_CHANCE = 2  # standard errors
_NO_AGES = "No cohort has been followed for a whole period yet, so nothing shows who stays. Add data."


# `Triangle`: how many of each cohort were still there at each age, and what they paid.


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

    def take(self, segments: np.ndarray) -> Triangle:
        return replace(
            self,
            active=self.active[segments],
            brief=self.brief[segments],
            now=self.now[segments],
            tiers=self.tiers and Tiers(*(each[segments] for each in self.tiers)),
        )

    def until(self, period: int) -> Triangle:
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
    remedy = Note("Take fewer segments, or longer periods.", "every")
    limits.at_most(
        int(np.prod(shape, dtype=float)), limits.CELLS, "segments times cohorts times ages", remedy
    )
    return np.full(shape, np.nan)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cohorts(Data):
    """Customers by when they joined and how long they stayed, as returned by `read_cohorts`.

    A series is a segment. To an estimator, its times are ages and its values the share that remains.

    Examples:
        >>> table = jd.datasets.load("retention").to_frame()
    """

    triangle: Triangle

    @classmethod
    def of(cls, names: np.ndarray, triangle: Triangle, age_unit: str | None, **others: Any) -> Cohorts:
        curves = [_pooled(staying, others["sizes_are_known"]) for staying in triangle.recorded]
        segments = np.repeat(np.arange(len(names)), [len(curve) for curve in curves])
        stacked = np.concatenate(curves)
        ages, columns = pad(segments, len(names), stacked[:, 0], stacked[:, 1:])
        return cls(
            names=names,
            times=ages,
            values=columns[:, None, :, 0],
            at_risk=columns[..., 1],
            steps=np.ones(len(names)),
            launches=np.zeros(len(names)),
            faults=np.where(np.isnan(ages[:, 0]), _NO_AGES, "").astype(object),
            kind="active",
            clock=Clock(unit=age_unit),
            label="share that remains",
            triangle=triangle,
            **others,
        )

    @property
    def period(self) -> str:
        """What an age is called."""
        is_dated = self.triangle.is_aligned and self.triangle.period_days
        return self.triangle.calendar.period(self.triangle.step) if is_dated else self.unit or "period"

    def with_triangle(self, triangle: Triangle) -> Cohorts:
        return Cohorts.of(self.names, triangle, self.unit, sizes_are_known=self.sizes_are_known)

    def as_series(self) -> Data:
        return Data(**{each.name: getattr(self, each.name) for each in fields(Data)})

    def take(self, rows: np.ndarray, until: np.ndarray | None = None) -> Data:
        if until is not None:
            return self.as_series().take(rows, until)
        return replace(super().take(rows), triangle=self.triangle.take(rows))  # type: ignore[call-arg]

    def to_frame(self) -> pd.DataFrame:
        """A long table: series, cohort, age, active. Age 0 is all who joined.

        Returns:
            A row for each cohort at each age.
        """
        triangle = self.triangle
        segments, cohorts, ages = np.nonzero(~np.isnan(triangle.active) & (triangle.joined > 0)[..., None])
        columns = {
            "series": self.names[segments],
            "cohort": triangle.calendar.labels(triangle.times(cohorts)),
            "age": ages,
            "active": triangle.active[segments, cohorts, ages],
        }
        return pd.DataFrame(columns).infer_objects()

    def describe(self) -> str:
        triangle = self.triangle
        cohorts = np.flatnonzero(triangle.joined.any(axis=0))
        oldest = np.nanmax(self.times, initial=0)
        segments = f" in {len(self):,} segments" if len(self) > 1 else ""
        if triangle.is_snapshot:
            count = triangle.joined.sum()
            return f"a snapshot of {count:,.0f} customers{segments}, with tenures to {oldest:.0f}"
        who = f" of {triangle.joined.sum():,.0f} customers" if self.sizes_are_known else ""
        ends = dict.fromkeys(map(triangle.calendar.text_at, triangle.times(cohorts[[0, -1]])))
        when = f", {' to '.join(ends)}" if len(cohorts) > 1 or triangle.calendar.dated else ""
        count = f"{len(cohorts):,} cohort{'s' * (len(cohorts) > 1)}"
        return f"{count}{who}{segments}{when}, at ages 0 to {oldest:.0f}"


def _pooled(staying: np.ndarray, sizes_are_known: bool) -> np.ndarray:
    """One segment's curve (Kaplan and Meier 1958), as rows of an age, the share left and the number at risk.

    Each age counts the cohorts that have reached it, so those still too young are not taken as lost.
    """
    ages = np.union1d(0, np.flatnonzero((~np.isnan(staying[(staying > 0).any(axis=1)])).any(axis=0)))
    lost = np.nan_to_num(-np.diff(staying[:, ages]), nan=-1)
    at_risk = np.where(lost >= 0, staying[:, ages[:-1]], 0)
    lost = np.maximum(lost, 0)
    total = at_risk.sum(axis=0)
    hazard = lost.sum(axis=0) / np.maximum(total, TINY)
    scale = _design_effect(at_risk, lost, hazard) if sizes_are_known else total.max(initial=TINY)
    return np.column_stack([ages[1:], np.cumprod(1 - hazard), total / scale])[total > 0]


def _design_effect(at_risk: np.ndarray, lost: np.ndarray, hazard: np.ndarray) -> float:
    """Where cohorts differ by more than chance, this many customers tell only as much as one."""
    excess = lost - at_risk * hazard
    others = 1 - at_risk / np.maximum(at_risk.sum(axis=0), TINY)  # a cohort is part of its own yardstick
    variance = at_risk * hazard * (1 - hazard) * others
    effects = [1.0]
    for gaps, variances in ((excess, variance), (excess.sum(axis=1), variance.sum(axis=1))):
        telling = variances > 1
        if (count := telling.sum()) > 1:
            ratio = np.mean(gaps[telling] ** 2 / variances[telling])
            effects.append(ratio if ratio > 1 + _BEYOND_CHANCE * np.sqrt(2 / count) else 1)
    return max(effects)
