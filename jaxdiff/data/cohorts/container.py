"""`Cohorts`: a triangle of counts, and the retention curve of each segment that estimators see."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.data.cohorts.triangle import Triangle
from jaxdiff.data.container import Data
from jaxdiff.data.series.assemble import pad
from jaxdiff.numerics import TINY

_BEYOND_CHANCE = 2  # standard errors
_NO_AGES = "No cohort has been followed for a whole period yet, so nothing shows who stays. Add data."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cohorts(Data):
    """Customers by when they joined and how long they stayed, as returned by `read_cohorts`.

    A series is a segment. To an estimator, its times are ages and its values the share that remains.
    """

    triangle: Triangle

    @classmethod
    def of(cls, names: np.ndarray, triangle: Triangle, age_unit: str | None, **others: Any) -> "Cohorts":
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

    def with_triangle(self, triangle: Triangle) -> "Cohorts":
        return Cohorts.of(self.names, triangle, self.unit, sizes_are_known=self.sizes_are_known)

    def as_series(self) -> Data:
        return Data(**{each.name: getattr(self, each.name) for each in fields(Data)})

    def take(self, rows: np.ndarray, until: np.ndarray | None = None) -> Data:
        if until is not None:
            return self.as_series().take(rows, until)
        return replace(super().take(rows), triangle=self.triangle.take(rows))  # type: ignore[call-arg]

    def to_frame(self) -> pd.DataFrame:
        """A long table: series, cohort, age, active. Age 0 is all who joined."""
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
