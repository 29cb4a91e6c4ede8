"""The automatic forecast as it stands at one date. `forecast` and a backtest both go through this."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.dynamics.posing.observations import ALL_ZERO, falling_totals, first_fault
from jaxdiff.forecasting.automatic.answers.futures import Futures
from jaxdiff.forecasting.automatic.answers.life_cycle import LIFE_LEADS, LifeCycle
from jaxdiff.forecasting.automatic.forecaster import Forecaster, in_slabs
from jaxdiff.forecasting.automatic.knowledge.beliefs import Belief, BelievedFutures, ranges_for
from jaxdiff.forecasting.automatic.knowledge.caps import caps_for
from jaxdiff.forecasting.automatic.knowledge.drivers.effects import Drivers
from jaxdiff.forecasting.automatic.knowledge.floors import Floors, floors_for
from jaxdiff.forecasting.automatic.knowledge.given_limits import Limit
from jaxdiff.forecasting.automatic.knowledge.launches import Launches, launch_of
from jaxdiff.forecasting.automatic.knowledge.panel.correction import Correction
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
    correction: Correction | None
    launches: Launches | None
    floors: Floors | None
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
        caps = caps.take(series)
        data = known.take(series)
        teachers = np.flatnonzero(faults_of(data, like) == "")
        drivers = Drivers.of(known, series, scenario or {}, horizon, pool, seasons)
        at_rest = data if drivers is None else drivers.taken_out(data)
        launches = None if like is None else Launches.of(at_rest, like, seasons)
        if launches is not None:
            data = replace(launches, data=data).seeded()
            at_rest = launches.seeded()
            drivers = drivers and replace(drivers, data=data)
        forecaster = Forecaster(caps.shares(at_rest), caps, seasons, window)
        correction = forecaster.among(teachers).learn(np.nanmax(data.times)) if pool else None
        floors = floors and floors.take(series)
        return cls(
            data,
            forecaster,
            correction,
            launches,
            floors,
            drivers,
            None if beliefs is None else beliefs[series],
        )

    @property
    def ends(self) -> Origins:
        return Origins(np.arange(len(self.data)), self.data.lengths - 1)

    def slabs(self, origins: Origins, horizon: int) -> Iterator[tuple[slice, Origins]]:
        return in_slabs(
            origins, horizon if self.beliefs is None else _BELIEF_COPIES * max(horizon, len(LIFE_LEADS))
        )

    def futures(self, origins: Origins) -> Futures:
        found = self.forecaster.distribution(origins, self.correction)
        if self.launches is not None:
            found = self.launches.informed(origins.series, found, self.forecaster.caps)
        if (drivers := self.drivers) is not None:
            now = found.past.time[:, None]
            interval = found.past.interval[:, None]
            found = replace(found, doubt=lambda leads: drivers.doubt(origins, now + interval * leads))
        known = self.data.take(origins.series, self.data.times[origins])
        life = LifeCycle(known, found, partial(self._restored, origins, Bounds.of(known)))
        return Futures(life) if self.beliefs is None else BelievedFutures(life, self.beliefs[origins.series])

    def _restored(
        self, origins: Origins, bounds: Bounds, times: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """Origins x draws x times, in the data's units: with any moving cap, drivers and floor."""
        caps = self.forecaster.caps
        if caps.moving is None and self.floors is None and self.drivers is None:
            return shares
        scale = caps.scale(origins.series, times)[:, None]
        values = shares * scale
        if self.drivers is not None:
            highest = caps.fixed[origins.series, None, None] * scale
            values = np.minimum(self.drivers.put_back(origins, times, values), highest)
        if self.floors is not None:
            values = self.floors.lifted(origins.series, times, self.data.values[:, -1][origins], values)
        # A total's share of a growing cap can fall, but the total cannot.
        return bounds.on_paths(slice(None), values)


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
