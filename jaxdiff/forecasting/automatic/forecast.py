"""The automatic forecast of ordinary series, now or from the past origins of a backtest."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.batch import progress
from jaxdiff.batch.runner import take
from jaxdiff.data.container import Data, has_gaps, refuse_if_all_faulty
from jaxdiff.data.reading import Source, as_data
from jaxdiff.dynamics.observations import ALL_ZERO, falling_totals, first_fault
from jaxdiff.errors import JaxdiffError, listing, warn
from jaxdiff.forecasting.automatic import outlook, track_record
from jaxdiff.forecasting.automatic.beliefs import Belief, BelievedFutures, note_of, ranges_for
from jaxdiff.forecasting.automatic.distribution import LIFE_POINTS, Futures, LifeCycle
from jaxdiff.forecasting.automatic.drivers import Drivers, effects_table, notes_of
from jaxdiff.forecasting.automatic.features import Origins
from jaxdiff.forecasting.automatic.forecaster import Forecaster, Pooled, in_slabs
from jaxdiff.forecasting.automatic.launches import Launches, launch_of, matched
from jaxdiff.forecasting.automatic.limits import Knots, Limit, caps_for, floors_for
from jaxdiff.forecasting.windows import Projection, Windows
from jaxdiff.notes import Note
from jaxdiff.results.forecast import Forecast, Precedents, assembled
from jaxdiff.results.paths import Bands, Bounds, Paths, Simulator, as_shares
from jaxdiff.results.scenario import Scenario
from jaxdiff.results.updates.request import Request

LEAST_POINTS = 3
_BELIEF_COPIES = 100  # a belief is applied to a thousand paths, which need this many times the memory

_GAP = 1.5  # steps
_MOST_CONFLICTS = 5  # that are warned of. The notes have them all
_USUAL_HORIZONS = {"year": 5, "quarter": 8}
_OTHER_HORIZON = 12


# The automatic forecast as it stands at one date. `forecast` and a backtest both go through this.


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
        taught_by: Pipeline | None = None,
    ) -> Pipeline:
        """For these `series`, from all that is `known` at the date.

        With `taught_by`, the panel's corrections are that pipeline's, and are not learnt again.
        """
        caps = caps_for(known, cap, pool)
        floors = floors_for(known, floor, caps)
        beliefs = ranges_for(known, ceiling)
        data = known.take(series)
        teachers = np.flatnonzero(_faults_of(data, like) == "")
        drivers = Drivers.of(known, series, scenario or {}, horizon, pool, seasons)
        at_rest = data if drivers is None else drivers.taken_out(data)
        launches = None if like is None else Launches.of(at_rest, like, seasons)
        if launches is not None:
            data = replace(launches, data=data).seeded()
            at_rest = launches.seeded()
            drivers = drivers and replace(drivers, data=data)
        forecaster = Forecaster(at_rest, seasons, window)
        if taught_by is not None:
            pooled = taught_by.pooled
        else:
            pooled = forecaster.among(teachers).learn(np.nanmax(data.times)) if pool else None
        return cls(
            data,
            forecaster,
            pooled,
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

    def floor_and_cap(self, series: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Series x times."""
        none = np.full(times.shape, np.nan)
        floor = self.floors.at(series, times) if self.floors else none
        cap = self.caps.at(series, times) if self.caps else none
        return np.nan_to_num(floor), np.where(np.isnan(cap), np.inf, cap)

    def _limits_at_rest(self, origins: Origins, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, for the series without its drivers' effects."""
        floor, cap = self.floor_and_cap(origins.series, times)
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
            floor, cap = self.floor_and_cap(origins.series, times)
            values = np.clip(values, floor[:, None], cap[:, None])
        return bounds.on_paths(slice(None), values) if self.drivers or self.floors else values


def _faults_of(data: Data, like: Data | None = None) -> np.ndarray:
    """Why each series cannot be forecast, or nothing. With predecessors, a launch is enough."""
    if like is not None:
        unlaunched = Note("The series has neither a value nor a launch. Give it one.", "launch")
        own = np.where(np.isnan(launch_of(data)), unlaunched, "").astype(object)
    else:
        points = data.lengths - data.first_positive
        own = np.where(points == 0, ALL_ZERO, "").astype(object)
        for count in range(1, LEAST_POINTS):
            own[points == count] = Note(
                f"The series is too short: a forecast needs {LEAST_POINTS} points from its first positive "
                f"value, and it has {count}. Add data, or give earlier products.",
                "like",
            )
    return first_fault(data.faults, own, falling_totals(data))


@dataclass(frozen=True)
class Automatic:
    """The automatic forecast, learnt from thousands of histories. It stands for `forecast` in `backtest`.

    Args:
        pool: As for `forecast`.
        seasons: As for `forecast`.
        cap: As for `forecast`.
        floor: As for `forecast`.
        ceiling: As for `forecast`.

    Examples:
        >>> result = jd.backtest([jd.Automatic(), jd.LastValue()], jd.datasets.load("televisions"))
    """

    pool: bool = True
    seasons: bool = True
    cap: Limit = field(default=None, hash=False)
    floor: Limit = field(default=None, hash=False)
    ceiling: Belief = field(default=None, hash=False)

    @property
    def name(self) -> str:
        changed = {
            each.name: value
            for each in fields(self)
            if (value := getattr(self, each.name)) is not each.default
        }
        options = [
            f"{name}={value if isinstance(value, int | float) else '...'}" for name, value in changed.items()
        ]
        return f"Automatic({', '.join(options)})".removesuffix("()")

    def _project(self, windows: Windows, horizon: int, levels: tuple[float, ...]) -> Projection:
        data = _observed(windows.source)
        faults = _faults_of(_observed(windows.data))
        bands = Bands.blank(len(faults), horizon, levels)
        everyone = np.arange(len(data))
        # What a panel teaches differs at each cut-off. Without one, only an inferred limit or effect might.
        infers_limit = self.cap is None and (data.percentages is not None or data.caps is not None)
        infers_limit |= self.floor is None and data.floors is not None
        learns = infers_limit or data.covariates is not None or (self.pool and len(data) > 1)
        dates = windows.cutoffs if learns else np.full(len(faults), np.inf)
        for now in np.unique(dates[faults == ""]):
            served = np.flatnonzero((faults == "") & (dates == now))
            known = data.take(everyone, np.full(len(data), now))
            if windows.knows_covariates:
                known = replace(known, covariates=data.covariates)
            pipeline = Pipeline.of(known, everyone, horizon, **vars(self), window=windows.size)
            series = windows.rows[served]
            points = (known.times[series] <= windows.cutoffs[served, None]).sum(axis=1) - 1
            for slab, origins in pipeline.slabs(Origins(series, points), horizon):
                own = served[slab]
                bands.filled(own, pipeline.futures(origins).bands(windows.steps[own], horizon, levels))
        return Projection(bands, faults)


def automatic_forecast(
    data: Data,
    horizon: int | None,
    levels: tuple[float, ...],
    method: Automatic,
    like: Data | Source | None = None,
    scenario: Scenario | None = None,
) -> Forecast:
    observed = _observed(data)
    earlier = None if like is None else _predecessors(like)
    if earlier is not None:
        observed = matched(observed, earlier)
        data = replace(data, steps=observed.steps) if data.kind == "both" else observed
    horizon = limits.horizon(usual_horizon(data) if horizon is None else horizon, len(data))
    faults = _faults_of(observed, earlier)
    refuse_if_all_faulty(data.names, faults)
    usable = np.flatnonzero(faults == "")
    steps = data.forecast_steps[usable]

    bands = Bands.blank(len(data), horizon, levels)
    outlooks = []
    conflicts: list[str] = []
    seasonal = np.zeros(len(usable), bool)
    with progress.bar("Forecasting", len(usable)) as advance:
        pipeline = Pipeline.of(observed, usable, horizon, **vars(method), like=earlier, scenario=scenario)
        for slab, origins in pipeline.slabs(pipeline.ends, horizon):
            futures = pipeline.futures(origins)
            bands.filled(usable[slab], futures.bands(steps[slab], horizon, levels))
            outlooks.append(outlook.outlook(futures))
            conflicts += futures.warnings()
            seasonal[slab] = futures.life.forecast.past.pattern.period > 1
            advance(len(origins.series))

    precedents = None if pipeline.launches is None else pipeline.launches.precedents(horizon)
    simulator = as_shares(_simulator(pipeline, usable, steps), observed, usable)
    for conflict in conflicts[:_MOST_CONFLICTS]:
        warn(conflict)
    every_outlook = jax.tree.map(lambda *parts: np.concatenate(parts), *outlooks)
    messages = pd.Series(faults, data.index, object)  # which keeps each note's remedies

    def floor_and_cap(series: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return pipeline.floor_and_cap(np.searchsorted(usable, series), times)

    result = assembled(
        data if earlier is None else observed,
        "automatic",
        pd.DataFrame({"status": np.where(faults == "", "ok", "unusable"), "message": messages}, data.index),
        bands,
        levels,
        [*conflicts, *_notes(pipeline, precedents, seasonal, scenario or {})],
        Paths(observed, bands.times, simulator, data.forecast_steps, floor_and_cap=floor_and_cap),
        outlook.as_table(pipeline.data, every_outlook, is_believed=pipeline.beliefs is not None),
        partial(track_record.track_record, pipeline.forecaster, method.pool),
        precedents,
    )
    settings = vars(method) | {"like": earlier, "covariates": scenario}
    request = Request(data, settings, result._bands, _from_settings, partial(_bands_taught_by, pipeline))
    return replace(result, effects=pipeline.drivers and effects_table(pipeline.drivers), _request=request)


def _from_settings(
    data: Data,
    horizon: int,
    levels: tuple[float, ...],
    like: Data | Source | None,
    covariates: Scenario | None,
    **method: Any,
) -> Forecast:
    return automatic_forecast(data, horizon, levels, Automatic(**method), like, covariates)


def _bands_taught_by(
    teacher: Pipeline,
    data: Data,
    horizon: int,
    levels: tuple[float, ...],
    like: Data | None,
    covariates: Scenario | None,
    **method: Any,
) -> Bands:
    """For other data, but with what the teacher learnt from its panel, so that the others do not matter."""
    observed = _observed(data) if like is None else matched(_observed(data), like)
    faults = _faults_of(observed, like)
    refuse_if_all_faulty(data.names, faults)
    usable = np.flatnonzero(faults == "")
    pipeline = Pipeline.of(
        observed, usable, horizon, **method, like=like, scenario=covariates, taught_by=teacher
    )
    bands = Bands.blank(len(data), horizon, levels)
    for slab, origins in pipeline.slabs(pipeline.ends, horizon):
        own = usable[slab]
        bands.filled(own, pipeline.futures(origins).bands(observed.forecast_steps[own], horizon, levels))
    return bands


def usual_horizon(data: Data) -> int:
    return _USUAL_HORIZONS.get(data.unit or "year", _OTHER_HORIZON)


def _notes(
    pipeline: Pipeline, precedents: Precedents | None, seasonal: np.ndarray, scenario: Scenario
) -> list[str]:
    data = pipeline.data
    notes = [note for limit in (pipeline.caps, pipeline.floors) if limit for note in limit.notes]
    if pipeline.launches is not None and precedents is not None:
        which = "closest" if pipeline.launches.data.positive.any() else "most typical"
        closest = f" The {which}: {listing(precedents.closest.predecessor)}." if len(data) == 1 else ""
        notes.append(
            f"Learnt from {len(pipeline.launches.earlier):,} earlier series at the same age.{closest}"
        )
    if pipeline.pooled is not None:
        notes.append(f"Learnt from all {len(data):,} series together.")
        if pipeline.pooled.survival is not None:
            notes.append(
                "Many products' records have ended. Each forecast is of a product that stays on sale, and "
                "falls to zero only at ages that fewer than one in ten reached."
            )
    if seasonal.any():
        notes.append(
            "Allowed for seasons" + (f" in {listing(data.names[seasonal], 5)}." if len(data) > 1 else ".")
        )
    gappy = has_gaps(data)
    if gappy.any():
        subject = f" of {listing(data.names[gappy], 5)}" if len(data) > 1 else ""
        notes.append(f"Gaps in the history{subject} are filled by straight lines.")
    if pipeline.beliefs is not None:
        notes.append(note_of(data, pipeline.beliefs))
    return notes + (notes_of(pipeline.drivers, scenario) if pipeline.drivers else [])


def _simulator(pipeline: Pipeline, usable: np.ndarray, steps: np.ndarray) -> Simulator:
    @cache
    def correlation() -> float:
        return track_record.error_correlation(pipeline.forecaster) if len(usable) > 1 else 0.0

    def simulate(series: np.ndarray, horizon: int, draws: int, seed: int) -> np.ndarray:
        own = np.searchsorted(usable, series)
        parts = [
            pipeline.futures(origins).simulated(steps[own[slab]], horizon, correlation(), draws, seed)
            for slab, origins in pipeline.slabs(take(pipeline.ends, own), horizon)
        ]
        return np.concatenate(parts)

    return simulate


def _predecessors(like: Data | Source) -> Data:
    earlier = _observed(as_data(like))
    faults = _faults_of(earlier)
    if (faults != "").all():
        raise JaxdiffError(f"None of the predecessors can be used. {earlier.names[0]}: {faults[0]}")
    if (faults != "").any():
        warn(
            f"Left out the predecessors {listing(earlier.names[faults != ''], 5)}. {faults[faults != ''][0]}"
        )
    earlier = earlier.take(np.flatnonzero(faults == ""))
    if (late := earlier.times[:, 0] - launch_of(earlier) > _GAP * earlier.steps).any():
        warn(
            f"The records of {listing(earlier.names[late], 5)} begin after their launch, so their first "
            "periods are taken to rise in a straight line from zero. Add those periods, if you have them."
        )
    return earlier


def _observed(data: Data) -> Data:
    """Data that observes both kinds is forecast by its active users."""
    return data.only_active() if data.kind == "both" else data
