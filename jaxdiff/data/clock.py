"""The map between a calendar and the numbers that models see."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from jaxdiff.data.date_labels import parse_period
from jaxdiff.data.numbers import is_number
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.numerics import ROUNDING_ERROR

Unit = Literal["hour", "day", "week", "month", "quarter", "year"]
DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.436875, "quarter": 91.310625, "year": 365.2425}
ROUNDING = 0.13  # how much of a step a gap may be off where times, such as decimal years, were rounded
_MONTH_END = 31
_DAY = np.timedelta64(1, "D")
_WANDERING_DAYS = 6  # last business days and fiscal quarter ends are this far off, and still mean the month
_SHORTEST_QUARTER_DAYS = 85  # whole weeks that are this far apart are fiscal quarters
_SHORTEST_DAY = 0.9  # a day is an hour short when the clocks change
_FARTHEST_YEARS = 8000  # from 1970, for a date to have four digits
_FIRST_USUAL_YEAR, _LAST_USUAL_YEAR = 1700, 2300
_SAME_PERIOD = 0.02
_SECONDS_A_DAY = 86400
_TICK_DIGITS = 7
_MOST_PARTS = 12  # of the shortest gap, among which a step is sought
EXACT_STEP = 1e-6  # how much of a step a gap may be off where times were not rounded
_WHOLE_SEASONS = 0.01

_NUMPY_UNITS = {"hour": "h", "day": "D", "week": "D", "month": "M", "quarter": "M", "year": "Y"}
_ADJECTIVES = {
    "hourly": "hour",
    "daily": "day",
    "weekly": "week",
    "monthly": "month",
    "quarterly": "quarter",
    "yearly": "year",
}
_THURSDAY = 3  # days are counted from one


@dataclass(frozen=True)
class Clock:
    """Counts `unit`s since 1970 for dates, and leaves numbers as they are.

    `ticks` is "number", "month" or "day". Month ticks fall on `day`, so that months have one length.
    """

    ticks: str = "number"
    unit: str | None = None
    day: int = 1

    @classmethod
    def of(cls, times: np.ndarray, unit: str | None) -> Clock:
        if unit is not None:
            if str(unit).lower().removesuffix("s") not in DAYS:
                raise unknown("time unit", unit, DAYS)
            unit = unit.lower().removesuffix("s")
        if times.dtype.kind != "M":
            return cls("number", unit)
        stamps = pd.DatetimeIndex(np.unique(times))
        months = np.asarray(stamps.year * 12 + stamps.month)
        gaps = np.diff(stamps.to_numpy()) / _DAY
        weekly = len(gaps) > 1 and not (gaps % 7).any() and gaps.min() < _SHORTEST_QUARTER_DAYS
        from_end = stamps.days_in_month - stamps.day
        day = (
            _MONTH_END if from_end.max() <= _WANDERING_DAYS and from_end.min() <= 1 else int(stamps.day.min())
        )
        aligned = day == _MONTH_END or stamps.day.max() - day <= _WANDERING_DAYS
        if aligned and not weekly and np.diff(months).all():
            spacing = np.gcd.reduce(np.diff(months), initial=0) or 1
            natural = "year" if spacing % 12 == 0 else "quarter" if spacing % 3 == 0 else "month"
            return cls("month", unit or natural, day)
        return cls("day", unit or ("week" if weekly else "hour" if (gaps < _SHORTEST_DAY).any() else "day"))

    @property
    def dated(self) -> bool:
        return self.ticks != "number"

    @property
    def marks_ends(self) -> bool:
        """Whether a period is dated by its last day."""
        return self.ticks == "month" and self.day == _MONTH_END

    @property
    def _ticks_per_unit(self) -> float:
        days = DAYS[self.unit or "day"]
        return days if self.ticks == "day" else round(days / DAYS["month"], 12)

    def numbers(self, times: np.ndarray) -> np.ndarray:
        """Where observations fall on the numeric axis."""
        if not self.dated:
            return times.astype(float)
        if self.ticks == "month":
            return times.astype("datetime64[M]").astype(float) / self._ticks_per_unit
        return (times - np.datetime64(0, "D")) / _DAY / self._ticks_per_unit

    def labels(self, numbers: np.ndarray) -> np.ndarray:
        """Numbers back in the user's calendar: dates, or whole numbers where they are whole."""
        numbers = np.asarray(numbers, float)
        if not self.dated:
            rounded = np.round(numbers)
            return rounded.astype(int) if np.all(np.abs(numbers - rounded) < ROUNDING_ERROR) else numbers
        known = np.abs(numbers * DAYS[self.unit or "day"]) < _FARTHEST_YEARS * DAYS["year"]
        ticks = np.round(np.where(known, numbers, 0) * self._ticks_per_unit, _TICK_DIGITS)
        if self.ticks == "day":
            stamps = np.round(ticks * _SECONDS_A_DAY).astype("int64").astype("datetime64[s]")
        else:
            whole = np.floor(ticks).astype("int64")
            before = self._tick(whole)
            after = self._tick(whole + 1)
            stamps = before + np.round((ticks - whole) * ((after - before) / _DAY)).astype("int64") * _DAY
        return np.where(known, stamps.astype("datetime64[us]"), np.datetime64("NaT", "us"))

    def text(self, label: object) -> str:
        """One of `labels` as a person would write it."""
        if pd.isna(label):
            return ""
        if not self.dated:
            return f"{label:.2f}".rstrip("0").rstrip(".")
        stamp = pd.Timestamp(label)
        if self.ticks == "day":
            return stamp.isoformat(" ", "minutes").removesuffix(" 00:00")
        whole_year = self.unit == "year" and (stamp.is_year_start or stamp.is_year_end)
        return str(stamp.year) if whole_year else f"{stamp.month_name()[:3]} {stamp.year}"

    def phrase(self, label: object) -> str:
        """`text` for a sentence, where a bare count such as 3 needs its noun: "month 3"."""
        text = self.text(label)
        is_count = text and not self.dated and not _FIRST_USUAL_YEAR <= float(text) <= _LAST_USUAL_YEAR
        return f"{self.unit or 'period'} {text}" if is_count else text

    def period(self, step: float) -> str:
        """What a step of so many units is called."""
        lengths = DAYS | {"half-year": DAYS["year"] / 2}
        days = step * DAYS[self.unit] if self.unit else np.nan
        return next((name for name, own in lengths.items() if abs(days / own - 1) < _SAME_PERIOD), "period")

    def text_at(self, number: float) -> str:
        return self.text(self.labels(np.array([number]))[0])

    def locate(self, when: object, what: str, end: bool = False) -> float:
        """Where a user's number or date falls. With `end`, "2019" means the last day of 2019."""
        if not self.dated:
            try:
                if np.isfinite(number := float(when)):  # type: ignore[arg-type]
                    return number
            except TypeError, ValueError:
                pass
            raise JaxdiffError(f"{what} must be a number, like the data's times, not {when!r}.")
        whole_year = is_number(when) and len(str(when)) == 4
        period = parse_period(f"{when}-01" if whole_year else when, day_first=True)
        if period is None or period != (parse_period(when, day_first=False) or period):
            raise JaxdiffError(
                f"{what} must be a date such as 2019-03-31, like the data's times, not {when!r}."
            )
        stamp = pd.Timestamp(period.start)
        if end and period.months:
            stamp += pd.DateOffset(months=12 if whole_year else period.months, days=-1)
        moment = np.array([stamp], "datetime64[us]")
        if self.ticks == "day":
            return float(self.numbers(moment)[0])
        month = moment.astype("datetime64[M]").astype("int64")
        if period.months and not end:
            return float(month[0] / self._ticks_per_unit)
        month -= moment < self._tick(month)
        part = (moment - self._tick(month)) / (self._tick(month + 1) - self._tick(month))
        return float((month + part)[0] / self._ticks_per_unit)

    def decimal(self, numbers: np.ndarray) -> np.ndarray:
        """Times for a numeric table: decimal years for dates."""
        if not self.dated:
            return numbers
        into_month = (min(self.day, 30) - 1) / DAYS["year"] if self.ticks == "month" else 0
        return 1970 + into_month + numbers * DAYS[self.unit or "day"] / DAYS["year"]

    def seasons(self, step: float) -> int:
        """How many steps make a year, for monthly, quarterly and half-yearly data; otherwise 1."""
        per_year = DAYS["year"] / (DAYS[self.unit] * step) if self.unit else 1
        return next((count for count in (2, 4, 12) if abs(per_year - count) < _WHOLE_SEASONS), 1)

    def _tick(self, months: np.ndarray) -> np.ndarray:
        first = (months + 0).astype("datetime64[M]").astype("datetime64[D]")
        following = (months + 1).astype("datetime64[M]").astype("datetime64[D]")
        return np.minimum(first + (self.day - 1) * _DAY, following - _DAY)


def steps_between(times: np.ndarray) -> np.ndarray:
    """Each row's step: the longest that all its gaps are multiples of, or else its median gap."""
    gaps = np.diff(times, axis=1)
    gaps[~(gaps > 0)] = np.nan
    shortest = np.fmin.reduce(gaps, axis=1, initial=np.inf)
    steps = np.ones(len(times))
    pending = np.flatnonzero(np.isfinite(shortest))
    if len(pending) and len(pending) < len(times):
        steps[:] = np.median(shortest[pending])  # a lone point borrows the panel's rhythm
    for parts in range(1, _MOST_PARTS + 1):
        multiples = gaps[pending] / (shortest[pending, None] / parts)
        whole = np.round(multiples)
        # Decimal years are often rounded, so near multiples count when the gap itself is the step.
        fits = ~(np.abs(multiples - whole) > (ROUNDING if parts == 1 else EXACT_STEP)).any(axis=1)
        if parts == 1:
            fits &= ~(np.abs(multiples - whole) > EXACT_STEP).any(axis=1) | ~(whole > 2).any(axis=1)
        steps[pending[fits]] = np.nansum(gaps[pending[fits]], axis=1) / np.nansum(whole[fits], axis=1)
        pending = pending[~fits]
    if len(pending):
        steps[pending] = np.nanmedian(gaps[pending], axis=1)
    return steps


# Calendar periods that rows or forecasts are gathered into.


def period_named(every: object) -> str:
    name = str(every).lower()
    name = _ADJECTIVES.get(name, name.removesuffix("s"))
    if name not in DAYS:
        raise unknown("period", every, DAYS)
    return name


def period_starts(stamps: np.ndarray, every: str, ahead: int | np.ndarray = 0) -> np.ndarray:
    """The start of the period that holds each time, or of the one `ahead` of that. Weeks begin on Monday."""
    unit = f"datetime64[{_NUMPY_UNITS[every]}]"
    ticks = stamps.astype(unit).astype("int64")
    length = {"week": 7, "quarter": 3}.get(every, 1)
    into_period = (ticks + _THURSDAY * (every == "week")) % length
    return (ticks - into_period + ahead * length).astype(unit).astype("datetime64[us]")
