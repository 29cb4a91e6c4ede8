"""The automatic forecast of ordinary series, now or from the past origins of a backtest."""

from dataclasses import dataclass, field, fields, replace
from functools import cache, partial

import jax
import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.batch import progress
from jaxdiff.batch.runner import take
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.data.lookup import has_gaps
from jaxdiff.data.reading import Source, as_data
from jaxdiff.errors import JaxdiffError, listing, warn
from jaxdiff.forecasting.automatic.answers import outlook, track
from jaxdiff.forecasting.automatic.knowledge.beliefs import Belief, note_of
from jaxdiff.forecasting.automatic.knowledge.drivers.telling import effects_table, notes_of
from jaxdiff.forecasting.automatic.knowledge.given_limits import Limit
from jaxdiff.forecasting.automatic.knowledge.launches import launch_of, matched
from jaxdiff.forecasting.automatic.past.history import Origins
from jaxdiff.forecasting.automatic.pipeline import Pipeline, faults_of
from jaxdiff.forecasting.windows import Projection, Windows
from jaxdiff.results.forecast import Forecast, Precedents, assembled
from jaxdiff.results.futures.scenario import Scenario
from jaxdiff.results.paths.paths import Bands, Paths, Simulator
from jaxdiff.results.paths.shares import as_shares

_GAP = 1.5  # steps
_MOST_CONFLICTS = 5  # that are warned of. The notes have them all
_USUAL_HORIZONS = {"year": 5, "quarter": 8}
_OTHER_HORIZON = 12


@dataclass(frozen=True)
class Automatic:
    """The automatic forecast, learnt from thousands of histories. It stands for `forecast` in `backtest`."""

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
        faults = faults_of(_observed(windows.data))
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
        data = observed = matched(observed, earlier)
    horizon = limits.horizon(usual_horizon(data) if horizon is None else horizon, len(data))
    faults = faults_of(observed, earlier)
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
    result = assembled(
        data,
        "automatic",
        pd.DataFrame({"status": np.where(faults == "", "ok", "unusable"), "message": faults}, data.index),
        bands,
        levels,
        [*conflicts, *_notes(pipeline, precedents, seasonal, scenario or {})],
        Paths(observed, bands.times, simulator, data.forecast_steps),
        outlook.as_table(pipeline.data, every_outlook, is_believed=pipeline.beliefs is not None),
        partial(track.track_record, pipeline.forecaster, method.pool),
        precedents,
    )
    return replace(result, effects=pipeline.drivers and effects_table(pipeline.drivers))


def usual_horizon(data: Data) -> int:
    return _USUAL_HORIZONS.get(data.unit or "year", _OTHER_HORIZON)


def _notes(
    pipeline: Pipeline, precedents: Precedents | None, seasonal: np.ndarray, scenario: Scenario
) -> list[str]:
    data = pipeline.data
    notes = [note for limit in (pipeline.caps, pipeline.floors) if limit for note in limit.notes]
    if pipeline.launches is not None and precedents is not None:
        closest = f" The closest: {listing(precedents.closest.predecessor)}." if len(data) == 1 else ""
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
        return track.error_correlation(pipeline.forecaster) if len(usable) > 1 else 0.0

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
    faults = faults_of(earlier)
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
