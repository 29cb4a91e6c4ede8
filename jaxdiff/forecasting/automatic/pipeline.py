"""The automatic forecast as it stands at one date. `forecast` and a backtest both go through this."""

from dataclasses import dataclass

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.dynamics.posing.observations import ALL_ZERO, falling_totals, first_fault
from jaxdiff.forecasting.automatic.answers import persistence
from jaxdiff.forecasting.automatic.answers.distribution import Distribution
from jaxdiff.forecasting.automatic.forecaster import Forecaster
from jaxdiff.forecasting.automatic.knowledge.caps import caps_for
from jaxdiff.forecasting.automatic.knowledge.floors import Floors, floors_for
from jaxdiff.forecasting.automatic.knowledge.given_limits import Limit
from jaxdiff.forecasting.automatic.knowledge.launches import Launches, launch_of
from jaxdiff.forecasting.automatic.knowledge.panel.correction import Correction
from jaxdiff.forecasting.automatic.past.history import Origins
from jaxdiff.results.inference.spread import tails
from jaxdiff.results.paths.bounds import Bounds
from jaxdiff.results.paths.paths import Bands

LEAST_POINTS = 3


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Origins name a series by its place in `data`."""

    data: Data
    forecaster: Forecaster
    correction: Correction | None
    launches: Launches | None
    floors: Floors | None

    @classmethod
    def of(
        cls,
        known: Data,
        series: np.ndarray,
        *,
        pool: bool,
        seasons: bool,
        cap: Limit,
        floor: Limit,
        like: Data | None = None,
        window: int | None = None,
    ) -> "Pipeline":
        """For these `series`, from all that is `known` at the date."""
        caps = caps_for(known, cap, pool)
        floors = floors_for(known, floor, caps)
        caps = caps.take(series)
        data = known.take(series)
        launches = None if like is None else Launches.of(data, like, seasons)
        teachers = np.flatnonzero(faults_of(data, like) == "")
        data = data if launches is None else launches.seeded()
        forecaster = Forecaster(caps.shares(data), caps, seasons, window)
        correction = forecaster.among(teachers).learn(np.nanmax(data.times)) if pool else None
        return cls(data, forecaster, correction, launches, floors and floors.take(series))

    @property
    def ends(self) -> Origins:
        return Origins(np.arange(len(self.data)), self.data.lengths - 1)

    def distribution(self, origins: Origins) -> Distribution:
        found = self.forecaster.distribution(origins, self.correction)
        return (
            found
            if self.launches is None
            else self.launches.informed(origins.series, found, self.forecaster.caps)
        )

    def bands(
        self,
        origins: Origins,
        found: Distribution,
        steps: np.ndarray,
        horizon: int,
        levels: tuple[float, ...],
    ) -> Bands:
        times, leads = _future(found, steps, horizon)
        lines = self.restored(origins, times, found.quantiles(leads, [0.5, *tails(levels)]).swapaxes(0, 1))
        return Bands(times, lines[:, 0], lines[:, 1:].swapaxes(0, 1))

    def paths(
        self, origins: Origins, steps: np.ndarray, horizon: int, correlation: float, draws: int, seed: int
    ) -> np.ndarray:
        found = self.distribution(origins)
        times, leads = _future(found, steps, horizon)
        seeds = self.data.seeds[origins.series]
        return self.restored(origins, times, persistence.paths(found, leads, seeds, correlation, draws, seed))

    def restored(self, origins: Origins, times: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Origins x draws x times, from shares of any moving cap to the data's units, above any floor."""
        caps = self.forecaster.caps
        if caps.moving is None and self.floors is None:
            return shares
        values = shares * caps.scale(origins.series, times)[:, None]
        if self.floors is not None:
            values = self.floors.lifted(origins.series, times, self.data.values[:, -1][origins], values)
        # A total's share of a growing cap can fall, but the total cannot.
        bounds = Bounds.of(self.data.take(origins.series, self.data.times[origins]))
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


def _future(found: Distribution, steps: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The times of the next steps, and how many of the history's own intervals ahead they are."""
    ahead = steps[:, None] * np.arange(1, horizon + 1)
    return found.past.time[:, None] + ahead, ahead / found.past.interval[:, None]
