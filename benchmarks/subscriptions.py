"""Subscription businesses, simulated by the customer and the day. It shares no code with the package."""

from typing import NamedTuple

import numpy as np
import pandas as pd

STORIES = ("constant churn", "unlike customers", "trials", "annual plans", "seasons", "a purge", "late entry")
FIRST_DAY = pd.Timestamp("2020-01-01")
YEARLY_DISCOUNT = 0.1
_PRICES = np.array([10.0, 25.0, 90.0])
_PLAN_SHARES = (0.6, 0.3, 0.1)
_MONTH = 30.44  # days
_YEARS_FOLLOWED = 80  # by which money is worth nothing


class Business(NamedTuple):
    """Every subscription that begins until a year after `today`, with its true end."""

    starts: pd.DatetimeIndex
    ends: pd.DatetimeIndex
    amounts: np.ndarray  # a month
    today: pd.Timestamp
    since: pd.Timestamp | None  # the date from which leavers were recorded

    def listed(self) -> pd.DataFrame:
        """What the business's own system would export today."""
        table = pd.DataFrame({"start": self.starts, "end": self.ends, "amount": self.amounts})
        table = table[(table.start <= self.today) & (table.end >= (self.since or FIRST_DAY))]
        return table.assign(end=table.end.where(table.end <= self.today))

    def revenue(self, months: int, only_todays: bool = False) -> np.ndarray:
        """From those who are there at the end of each coming month."""
        month_ends = pd.date_range(self.today, periods=months + 1, freq="ME")[1:]
        counted = self.amounts * (self.starts <= self.today if only_todays else 1)
        joined, left = (
            np.bincount(month_ends.searchsorted(days), counted, months + 1)
            for days in (self.starts, self.ends)
        )
        return (joined - left).cumsum()[:months]

    def equity(self) -> float:
        """The discounted revenue from today's customers."""
        months = np.arange(1, 12 * _YEARS_FOLLOWED + 1)
        return float(self.revenue(len(months), only_todays=True) @ (1 + YEARLY_DISCOUNT) ** (-months / 12))


def business(story: str, rng: np.random.Generator, customers: float | None = None) -> Business:
    """Two and a half to four years of steady or growing sign-ups. Dear plans last longer than cheap ones."""
    today = FIRST_DAY + pd.offsets.MonthEnd(rng.integers(30, 49))
    past = (today - FIRST_DAY).days + 1
    rates = np.exp(rng.uniform(0, 0.2) * np.arange(past + 366) / 365)
    rates *= (customers or 10 ** rng.uniform(3.5, 4.3)) / rates[:past].sum()
    starts = np.repeat(np.arange(len(rates)), rng.poisson(rates))
    plans = rng.choice(len(_PRICES), len(starts), p=_PLAN_SHARES)
    hazards = rng.uniform(0.03, 0.08) * rng.uniform(0.6, 1) ** plans / _MONTH
    ends = starts + np.minimum(_days_stayed(story, starts, hazards, past, rng), 365 * _YEARS_FOLLOWED)
    since = FIRST_DAY + pd.offsets.MonthBegin(rng.integers(12, 19)) if story == "late entry" else None
    start_dates, end_dates = (FIRST_DAY + pd.to_timedelta(days.astype(int), "D") for days in (starts, ends))
    return Business(start_dates, end_dates, _PRICES[plans], today, since)


def _days_stayed(
    story: str, starts: np.ndarray, hazards: np.ndarray, past: int, rng: np.random.Generator
) -> np.ndarray:
    count = len(starts)
    if story == "unlike customers":
        shape = rng.uniform(1, 3)
        hazards = hazards * rng.gamma(shape, 1 / shape, count)
    stayed = rng.exponential(1 / hazards)
    if story == "trials":
        only_tries = rng.random(count) < rng.uniform(0.3, 0.6)
        return np.where(only_tries, rng.integers(0, rng.choice([7, 14, 30]) + 1, count), stayed)
    if story == "annual plans":
        return np.round(365.25 * rng.geometric(-np.expm1(-365 * hazards / 1.5)))
    if story == "seasons":
        days = np.arange(366 * (_YEARS_FOLLOWED + 6))
        wave = np.cos(2 * np.pi * (days / 365.25 + rng.random()))
        pressure = np.exp(rng.uniform(0.5, 1.2) * wave).cumsum() / 1.2
        return np.searchsorted(pressure, pressure[starts] + stayed) - starts
    if story == "a purge":
        day = past - rng.integers(5, 200)
        is_struck_off = (
            (starts < day) & (starts + stayed > day) & (rng.random(count) < rng.uniform(0.25, 0.5))
        )
        return np.where(is_struck_off, day - starts, stayed)
    return stayed
