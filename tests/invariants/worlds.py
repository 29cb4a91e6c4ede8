"""Panels of every kind, calendar and pattern of gaps, and every source of a forecast."""

import warnings
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxdiff as jd
from jaxdiff.data.container import Covariates
from tests.helpers import bass

POINTS = 24
HORIZON = 8
SIZES = {"north": 1000, "south": 170, "west": 430}
CALENDARS = {
    "years": np.arange(1990, 1990 + POINTS),
    "months": pd.date_range("2020-01-31", periods=POINTS, freq="ME"),
    "weeks": pd.date_range("2022-01-03", periods=POINTS, freq="7D"),
}


class World(NamedTuple):
    kind: str
    calendar: str
    gaps: bool

    def __str__(self):
        return f"{self.kind}-{self.calendar}{'-gaps' * self.gaps}"

    def table(self, seed=0):
        """One series is growing, one is at its peak and one has nearly run its course."""
        rng = np.random.default_rng(seed)
        parts = []
        for (name, size), pace in zip(SIZES.items(), (0.12, 0.2, 0.4)):
            sales = np.diff(bass(np.arange(POINTS + 1), size, 0.006, pace)) * rng.lognormal(0, 0.12, POINTS)
            users = np.convolve(sales, 0.97 ** np.arange(POINTS))[:POINTS]
            columns = {"new": sales, "cumulative": sales.cumsum(), "active": users}
            parts.append(pd.DataFrame({"series": name, "time": CALENDARS[self.calendar], **columns}))
        table = pd.concat(parts, ignore_index=True)
        return table.drop([7, 8, POINTS + 15]) if self.gaps else table

    def read(self, table=None):
        table = self.table() if table is None else table
        both = {"value": {"adopters": "cumulative", "active": "active"}}
        values = both if self.kind == "both" else {"value": self.kind, "kind": self.kind}
        return jd.read(table, time="time", by="series", **values)

    def cap(self):
        return 1.05 * self.table()["active" if self.kind == "both" else self.kind].max()

    def moving_cap(self):
        times = CALENDARS[self.calendar]
        return pd.Series([1.5 * self.cap(), 1.51 * self.cap()], [times[0], times[-1]])

    def floor(self):
        """Nothing at first, and in the end most of the smallest last value."""
        times = CALENDARS[self.calendar]
        last = self.table().groupby("series")["active" if self.kind == "both" else self.kind].last()
        return pd.Series([0, 0.9 * last.min()], [times[-2], times[-1]])

    def beliefs(self):
        return {name: jd.Between(0.8 * size, 1.5 * size) for name, size in SIZES.items()}

    def model(self):
        return jd.Services(delta=0.03) if self.kind == "both" else jd.Bass()


def promoted(data):
    """With a promotion in every fifth period, also in the future, which has lifted that period's sales."""
    periods = np.arange(POINTS + HORIZON)
    times = data.times[:, :1] + data.steps[:, None] * periods
    is_on = np.broadcast_to(1.0 * (periods % 5 == 2), times.shape)
    lift = 1 + 0.5 * (np.round((data.times - times[:, :1]) / data.steps[:, None]) % 5 == 2)[:, None]
    values = data.values * lift
    if data.kind == "cumulative":
        values = (np.diff(data.values, prepend=0) * lift).cumsum(axis=-1)
    return replace(data, values=values, covariates=Covariates(("promotion",), times, is_on[..., None]))


# Each kind meets each calendar, and each meets gaps, without the cost of the whole product.
WORLDS = [
    World("new", "years", False),
    World("new", "months", True),
    World("new", "weeks", False),
    World("cumulative", "years", True),
    World("cumulative", "months", False),
    World("cumulative", "weeks", False),
    World("active", "years", False),
    World("active", "months", False),
    World("active", "weeks", True),
    World("both", "years", False),
]
AUTOMATIC = {
    "automatic": lambda world, data: jd.forecast(data, HORIZON),
    "unpooled": lambda world, data: jd.forecast(data, HORIZON, pool=False),
    "capped": lambda world, data: jd.forecast(data, HORIZON, cap=world.cap()),
    "moving cap": lambda world, data: jd.forecast(data, HORIZON, cap=world.moving_cap()),
    "floored": lambda world, data: jd.forecast(data, HORIZON, floor=world.floor()),
    "believed": lambda world, data: jd.forecast(data, HORIZON, ceiling=world.beliefs()),
    "promoted": lambda world, data: jd.forecast(promoted(data), HORIZON),
    "all known": lambda world, data: jd.forecast(
        promoted(data),
        HORIZON,
        cap=1.5 * world.moving_cap(),
        floor=world.floor(),
        ceiling=world.beliefs(),
        like=world.read(world.table(seed=1)),
    ),
    "like": lambda world, data: jd.forecast(data, HORIZON, like=world.read(world.table(seed=1))),
}
FITTED = {
    "fitted": lambda world, data: jd.fit(world.model(), data),
    "bootstrapped": lambda world, data: jd.bootstrap(jd.fit(world.model(), data), 200),
    "sampled": lambda world, data: jd.sample(world.model(), data, draws=250, chains=2),
    "drifting": lambda world, data: jd.fit(world.model(), data, drift=True),
    "driven": lambda world, data: jd.fit(jd.Driven(world.model(), pace="promotion"), promoted(data)),
    "baseline": lambda world, data: jd.fit(jd.DampedTrend(), data),
}
# Data that observe both kinds need an ODE, which is slow to sample or filter.
TOO_SLOW = {("both", "sampled"), ("both", "drifting"), ("both", "driven")}


@cache
def fit_of(world, source):
    with warnings.catch_warnings(action="ignore", category=jd.JaxdiffWarning):
        return FITTED[source](world, world.read())


@cache
def forecast_of(world, source):
    return (
        fit_of(world, source).forecast(HORIZON)
        if source in FITTED
        else AUTOMATIC[source](world, world.read())
    )


def forecast_from(table, world, source):
    data = world.read(table)
    return (
        FITTED[source](world, data).forecast(HORIZON) if source in FITTED else AUTOMATIC[source](world, data)
    )
