"""Simulated subscription businesses, followed customer by customer."""

from typing import NamedTuple

import numpy as np
import pandas as pd

SIGNUPS = ("steady", "growing", "jump", "drop", "stop")
CHURNS = ("alike", "cohorts differ", "cohorts worsen", "shocks")


class Business(NamedTuple):
    active: np.ndarray  # cohorts x periods, past and future
    past: int  # periods

    def table(self) -> pd.DataFrame:
        cohorts, periods = np.triu_indices(self.past)
        months = pd.date_range("2020-01", periods=self.past, freq="MS")
        columns = {"cohort": months[cohorts], "age": periods - cohorts}
        return pd.DataFrame(columns | {"customers": self.active[cohorts, periods]})

    def totals(self) -> pd.Series:
        months = pd.date_range("2020-01", periods=self.past, freq="MS")
        return pd.Series(self.active.sum(axis=0)[: self.past], months, name="customers")

    @property
    def future(self) -> np.ndarray:
        return self.active.sum(axis=0)[self.past :]

    @property
    def future_signups(self) -> np.ndarray:
        return self.active.diagonal()[self.past :]


def business(signups: str, churn: str, rng: np.random.Generator, horizon: int = 12) -> Business:
    past = int(rng.integers(12, 40))
    periods = past + horizon
    sizes = rng.poisson(_signup_rates(signups, past, periods, rng))
    alpha = np.full(periods, rng.uniform(0.4, 2))
    beta = alpha * rng.uniform(3, 20)
    if churn == "cohorts differ":
        alpha, beta = np.array([alpha, beta]) * rng.lognormal(0, 0.2, (2, periods))
    if churn == "cohorts worsen":
        alpha = alpha * np.exp(np.cumsum(rng.normal(0.01, 0.04, periods)))
    pressure = rng.lognormal(0, 0.15 * (churn == "shocks"), periods)
    active = np.zeros((periods, periods), int)
    for cohort, size in enumerate(sizes):
        chances = rng.beta(alpha[cohort], beta[cohort], size)
        stays = rng.random((periods - cohort - 1, size)) >= chances * pressure[cohort + 1 :, None]
        active[cohort, cohort:] = [size, *np.cumprod(stays, axis=0).sum(axis=1)]
    return Business(active, past)


def _signup_rates(signups: str, past: int, periods: int, rng: np.random.Generator) -> np.ndarray:
    """They wander, by up to 8% a month, and are noisy. Any change came two to four months before the end."""
    steps = rng.normal(0.02 * (signups == "growing"), rng.uniform(0, 0.08), periods)
    rates = (
        10 ** rng.uniform(1.7, 3.3) * np.exp(steps.cumsum()) * rng.lognormal(0, rng.uniform(0, 0.2), periods)
    )
    rates[past - rng.integers(2, 5) :] *= {"jump": 2.5, "drop": 0.4, "stop": 0}.get(signups, 1)
    return rates
