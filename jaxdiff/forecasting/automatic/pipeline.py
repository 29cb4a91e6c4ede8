"""The automatic forecast as it stands at one date. `forecast` and a backtest both go through this."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.dynamics.posing.observations import ALL_ZERO, falling_totals, first_fault
from jaxdiff.forecasting.automatic.answers.distribution import LIFE_POINTS
from jaxdiff.forecasting.automatic.answers.futures import Futures
from jaxdiff.forecasting.automatic.answers.life_cycle import LifeCycle
from jaxdiff.forecasting.automatic.forecaster import Forecaster, Pooled, in_slabs
from jaxdiff.forecasting.automatic.knowledge.beliefs import Belief, BelievedFutures, ranges_for
from jaxdiff.forecasting.automatic.knowledge.caps import caps_for
from jaxdiff.forecasting.automatic.knowledge.drivers.effects import Drivers
from jaxdiff.forecasting.automatic.knowledge.floors import floors_for
from jaxdiff.forecasting.automatic.knowledge.given_limits import Knots, Limit
from jaxdiff.forecasting.automatic.knowledge.launches import Launches, launch_of
from jaxdiff.forecasting.automatic.past.history import Origins
from jaxdiff.results.futures.scenario import Scenario
from jaxdiff.results.paths.bounds import Bounds

LEAST_POINTS = 3
_BELIEF_COPIES = 100  # a belief is applied to a thousand paths, which need this many times the memory


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Origins name a series by its place in `data`."""

    data: Data
    forecaster: Forecaster
    pooled: Pooled | None
    launches: Launches | None
    floors: Knots | None
    caps: Knots | None
    drivers: Drivers | None
    beliefs: np.ndarray | None  # series x the ends of a range for the ceiling

    @classmethod
    def of(
        cls,
        known: Data,
        series: np.ndarray,
        horizon: int,
        *,
        pool: bool,
        seasons: bool,
        cap: Limit,
        floor: Limit,
        ceiling: Belief,
        like: Data | None = None,
        scenario: Scenario | None = None,
        window: int | None = None,
    ) -> "Pipeline":
        """For these `series`, from all that is `known` at the date."""
        caps = caps_for(known, cap, pool)
        floors = floors_for(known, floor, caps)
        beliefs = ranges_for(known, ceiling)
        data = known.take(series)
        teachers = np.flatnonzero(faults_of(data, like) == "")
        drivers = Drivers.of(known, series, scenario or {}, horizon, pool, seasons)
        at_rest = data if drivers is None else drivers.taken_out(data)
        launches = None if like is None else Launches.of(at_rest, like, seasons)
        if launches is not None:
            data = replace(launches, data=data).seeded()
            at_rest = launches.seeded()
            drivers = drivers and replace(drivers, data=data)
        forecaster = Forecaster(at_rest, seasons, window)
        return cls(
            data,
            forecaster,
            forecaster.among(teachers).learn(np.nanmax(data.times)) if pool else None,
            launches,
            floors and floors.take(series),
            caps and caps.take(series),
            drivers,
            None if beliefs is None else beliefs[series],
        )

    @property
    def ends(self) -> Origins:
        return Origins(np.arange(len(self.data)), self.data.lengths - 1)

    def slabs(self, origins: Origins, horizon: int) -> Iterator[tuple[slice, Origins]]:
        return in_slabs(
            origins, horizon if self.beliefs is None else _BELIEF_COPIES * max(horizon, LIFE_POINTS)
        )

    def futures(self, origins: Origins) -> Futures:
        found = self.forecaster.distribution(origins, self.pooled)
        if self.launches is not None:
            found = self.launches.informed(origins.series, found)
        now = found.past.time[:, None]
        interval = found.past.interval[:, None]
        if (drivers := self.drivers) is not None:
            found = replace(found, doubt=lambda leads: drivers.doubt(origins, now + interval * leads))
        if self.floors or self.caps:
            found = replace(found, limits=lambda leads: self._limits_at_rest(origins, now + interval * leads))
        known = self.data.take(origins.series, self.data.times[origins])
        life = LifeCycle(known, found, partial(self._restored, origins, Bounds.of(known)))
        return Futures(life) if self.beliefs is None else BelievedFutures(life, self.beliefs[origins.series])

    def _limits(self, origins: Origins, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Origins x times: the floor and the cap."""
        none = np.full(times.shape, np.nan)
        floor = self.floors.at(origins.series, times) if self.floors else none
        cap = self.caps.at(origins.series, times) if self.caps else none
        return np.nan_to_num(floor), np.where(np.isnan(cap), np.inf, cap)

    def _limits_at_rest(self, origins: Origins, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, for the series without its drivers' effects."""
        floor, cap = self._limits(origins, times)
        if self.drivers is None:
            return floor, cap
        return self.drivers.at_rest(origins, times, floor), self.drivers.at_rest(origins, times, cap)

    def _restored(
        self, origins: Origins, bounds: Bounds, times: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Origins x draws x times, with the drivers' effects, and within any limits."""
        if self.drivers is not None:
            values = self.drivers.put_back(origins, times, values)
        if self.floors or self.caps:
            floor, cap = self._limits(origins, times)
            values = np.clip(values, floor[:, None], cap[:, None])
        return bounds.on_paths(slice(None), values) if self.drivers or self.floors else values


def faults_of(data: Data, like: Data | None = None) -> np.ndarray:
    """Why each series cannot be forecast, or nothing. With predecessors, a launch is enough."""
    if like is not None:
        unlaunched = "The series has neither a value nor a launch. Give one with launch= (--launch)."
        own = np.where(np.isnan(launch_of(data)), unlaunched, "").astype(object)
    else:
        points = data.lengths - data.first_positive
        own = np.where(points == 0, ALL_ZERO, "").astype(object)
        for count in range(1, LEAST_POINTS):
            own[points == count] = (
                f"The series is too short: a forecast needs {LEAST_POINTS} points from its first positive "
                f"value, and it has {count}. Add data, or give earlier products with like= (--like)."
            )
    return first_fault(data.faults, own, falling_totals(data))
