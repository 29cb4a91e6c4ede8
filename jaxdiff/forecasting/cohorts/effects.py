"""What may move the log-odds of leaving away from a smooth retention curve: tenure, cohort and calendar."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxdiff.data.clock import DAYS

# From tiers and places along an axis, which broadcast: each one's coefficient, and how much of it applies.
Layout = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray | float]]
_TRIAL_DAYS = 45  # a month's trial, and the time that it takes to notice the first bill
_CONTRACTS = ("month", "quarter", "half", "year")
_CONTRACT_DAYS = DAYS | {"half": DAYS["year"] / 2}
_LEAST_PERIODS = 1.9  # in a contract or a year, for its cycle to show
_FEW_PERIODS = 4.5  # in a year: quarters, whose neighbours are no longer just before or after
# Beyond these many, neighbouring cohorts and periods share an effect, and so do ages that are 5% apart.
_MOST_GROUPS = 60
_SINGLE_AGES = 40
_AGES_APART = 0.05
_FASTEST_BEND = 0.15  # of the curve, a month. A faster one would be mistaking renewals for a trend
_SPIKY = 3.0  # degrees of freedom of an effect that is usually small and now and then very large
_ALL_OR_NOTHING = 1.0  # the same, of one that a business either has or has not


class Effect(NamedTuple):
    """Ages count from 0 for the period after the one of joining. Cohorts and periods count from 0."""

    axis: str  # "age", "cohort", "period", or "early" for a cohort's effect that fades as its churn does
    layout: Layout
    usual: float  # its deviation in log-odds, before any data. It is small, so that the data must show more
    lasts: bool = False  # whether it is a random walk
    freedom: float = np.inf  # of the Student's t that its coefficients follow
    passes: bool = False  # whether the future brings new ones, which average out
    is_shock: bool = False
    most: float = np.inf  # that its deviation can be


class Calendar(NamedTuple):
    periods: int  # that have been observed
    period_days: float | None
    first_month: float | None  # how far into the year the first period's middle lies, if seasons may show


def effects_for(calendar: Calendar, tiers: int, is_flat: bool) -> list[Effect]:
    """Unless the curve `is_flat`, a tier that leaves more slowly also loses its fickle customers later."""
    length = -(-calendar.periods // _MOST_GROUPS)
    # A random walk covers the same ground in a year, whatever the period.
    pace = np.sqrt(min(length * (calendar.period_days or DAYS["month"]) / DAYS["month"], 1))

    def by_time(_: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, float]:
        return places // length, 1

    found = [
        *(
            Effect("age", own, 0.02, freedom=_SPIKY, passes=True)
            for own in _single_ages(calendar.period_days)
        ),
        Effect("age", _by_age, 0.015 * pace, lasts=True, most=_FASTEST_BEND * pace),
        Effect("cohort", by_time, 0.02),
        Effect("cohort", by_time, 0.005 * pace, lasts=True),
        Effect("early", by_time, 0.02),
        Effect("period", by_time, 0.03, freedom=_SPIKY, passes=True, is_shock=True),
        Effect("period", by_time, 0.005 * pace, lasts=True, freedom=_SPIKY),
        *_seasons(calendar),
    ]
    if tiers > 1:
        found.append(Effect("age", lambda tier, ages: (tier + 0 * ages, 1), 0.3))
        found.append(
            Effect("age", lambda tier, ages: (tier + 0 * ages, np.log1p(ages)), 0.03 if is_flat else 0.12)
        )
    for layout in (_trial(calendar.period_days), *_renewals(calendar.period_days)):
        found.append(Effect("age", layout, 0.02, freedom=_ALL_OR_NOTHING))
        if tiers > 1:
            found.append(Effect("age", _for_each_tier(layout, tiers), 0.02, freedom=_ALL_OR_NOTHING))
    return found


def _by_age(_: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, float]:
    beyond = np.log(np.maximum(ages / _SINGLE_AGES, 1)) / _AGES_APART
    return np.minimum(ages, _SINGLE_AGES) + beyond.astype(int), 1


def _single_ages(period_days: float | None) -> list[Layout]:
    """Anniversaries are apart: with yearly plans, odd ages between them say nothing about a renewal."""
    year = DAYS["year"] / (period_days or DAYS["year"])
    if year < _LEAST_PERIODS:
        return [_by_age]
    return [
        lambda tier, ages: (_by_age(tier, ages)[0], 1.0 * (_share_due(ages, year) == 0)),
        lambda _, ages: (np.round((ages + 1) / year).astype(int), 1.0 * (_share_due(ages, year) > 0)),
    ]


def _share_due(ages: np.ndarray, length: float) -> np.ndarray:
    """Of a cohort whose contracts last so many periods, how many come up for renewal at these ages."""
    renewal = np.maximum(np.round((ages + 1) / length), 1) * length
    return np.maximum(1 - np.abs(ages + 1 - renewal), 0).round(2)


def _trial(period_days: float | None) -> Layout:
    """Those who only wanted to try say nothing about the rest."""
    count = max(int(_TRIAL_DAYS / (period_days or _TRIAL_DAYS)), 1)
    return lambda _, ages: (np.minimum(ages, count - 1), 1.0 * (ages < count))


def _renewals(period_days: float | None) -> list[Layout]:
    """Leaving when a contract of a usual length runs out. It recurs at tenures that nobody has reached."""
    lengths = [_CONTRACT_DAYS[name] / period_days for name in _CONTRACTS] if period_days else []
    return [
        layout
        for length in lengths
        if length >= _LEAST_PERIODS
        for layout in _renewals_every(length, is_yearly=length == lengths[-1])
    ]


def _renewals_every(length: float, is_yearly: bool) -> list[Layout]:
    due = partial(_share_due, length=length)
    found: list[Layout] = [lambda _, ages: (0 * ages, 1.0 * (due(ages) > 0))]
    if abs(length - round(length)) > 0.01:  # then a cohort's renewals are split between two periods
        found.append(lambda _, ages: (0 * ages, (due(ages) > 0) * (due(ages) - 0.5)))
    if is_yearly and length > _FEW_PERIODS:  # some give notice early, and some pay late
        found.append(lambda _, ages: (0 * ages, 1.0 * (due(ages + 1) > 0) * (due(ages) == 0)))
        found.append(lambda _, ages: (0 * ages, 1.0 * (due(ages - 1) > 0) * (due(ages) == 0)))
    return found


def _seasons(calendar: Calendar) -> list[Effect]:
    """One for each month or longer period of the year, and a smooth wave that they share."""
    if calendar.first_month is None or not calendar.period_days:
        return []
    periods_a_year = DAYS["year"] / calendar.period_days
    if periods_a_year < _LEAST_PERIODS:
        return []
    first = calendar.first_month / 12
    count = min(round(periods_a_year), 12)

    def time_of_year(periods: np.ndarray) -> np.ndarray:
        return (first + periods / periods_a_year) % 1

    def wave(form: Callable[[np.ndarray], np.ndarray]) -> Layout:
        return lambda _, periods: (0 * periods, form(2 * np.pi * time_of_year(periods)))

    return [
        Effect(
            "period",
            lambda _, periods: ((count * time_of_year(periods)).astype(int), 1),
            0.02,
            freedom=_SPIKY,
        ),
        *(Effect("period", wave(form), 0.02, freedom=_ALL_OR_NOTHING) for form in (np.sin, np.cos)),
    ]


def _for_each_tier(layout: Layout, tiers: int) -> Layout:
    def own(tier: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        groups, loading = layout(tier, ages)
        return groups * tiers + tier, loading

    return own
