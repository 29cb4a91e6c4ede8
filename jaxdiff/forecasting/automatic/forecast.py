"""`forecast`: the recommended route, with no model to choose."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cache, partial
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.batch import cluster, progress
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.data.reading import Source, as_data
from jaxdiff.dynamics.observations import ALL_ZERO, falling_totals, first_fault
from jaxdiff.errors import JaxdiffError, listing, warn
from jaxdiff.forecasting.automatic import outlook, persistence, track
from jaxdiff.forecasting.automatic.caps import Cap, caps_for
from jaxdiff.forecasting.automatic.distribution import Distribution
from jaxdiff.forecasting.automatic.engine import Forecaster, future_of, in_slabs
from jaxdiff.forecasting.automatic.history import Origins
from jaxdiff.forecasting.automatic.launches import Launches, launch_of, matched
from jaxdiff.forecasting.windows import Projection, Windows
from jaxdiff.results.forecast import Forecast, assembled
from jaxdiff.results.paths import Bands, Paths, Simulator
from jaxdiff.results.spread import Levels, checked_levels

if TYPE_CHECKING:
    from distributed import Client

LEAST_POINTS = 3
_USUAL_HORIZONS, _OTHER_HORIZON = {"year": 5, "quarter": 8}, 12


@dataclass(frozen=True)
class Automatic:
    """The automatic forecast, learnt from thousands of histories. It stands for `forecast` in `backtest`."""

    pool: bool = True
    seasons: bool = True
    cap: Cap = field(default=None, hash=False)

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
        data, faults = _observed(windows.source), _faults(_observed(windows.data))
        bands, usable = Bands.blank(len(faults), horizon, levels), faults == ""
        # What a panel teaches differs at each cut-off. Without one, only an inferred cap might.
        apart = (self.pool and len(data) > 1) or (
            self.cap is None and (data.percentages is not None or data.caps is not None)
        )
        for now in np.unique(windows.cutoffs[usable]) if apart else [np.inf]:
            served = np.flatnonzero(usable & ((windows.cutoffs == now) | (not apart)))
            known = data.take(np.arange(len(data)), np.full(len(data), now))
            caps, poolable = caps_for(known, self.cap), np.flatnonzero(_faults(known) == "")
            forecaster = Forecaster(caps.shares(known), caps, self.seasons, windows.size)
            correction = forecaster.among(poolable).learn(now) if self.pool else None
            series = windows.rows[served]
            origins = Origins(series, (known.times[series] <= windows.cutoffs[served, None]).sum(axis=1) - 1)
            for place, own in in_slabs(origins, horizon):
                found, steps = forecaster.distribution(own, correction), windows.steps[served[place]]
                bands.filled(served[place], forecaster.bands(own.series, found, steps, horizon, levels))
        return Projection(bands, faults)


def forecast(
    data: Data | Source,
    horizon: int | None = None,
    level: Levels = (80, 95),
    pool: bool = True,
    *,
    seasons: bool = True,
    cap: Cap = None,
    like: Data | Source | None = None,
    client: "Client | None" = None,
) -> Forecast:
    """Forecast every series, with its ceiling and peak, from what thousands of earlier ones did next.

    Args:
        data: What `read` returns, or anything that it takes.
        horizon: Steps ahead. The default is five for yearly data, eight for quarterly, and else twelve.
        level: The intervals' coverage in percent.
        pool: Also learn from the other series how growth depends on level and age, and how large errors are.
        seasons: Allow for a weekly pattern in daily data, and a yearly one in weekly to half-yearly data.
        cap: A known upper limit: a number, a mapping by series, or a Series by time. By default percentages
            are capped at 100, and `False` is no cap.
        like: Earlier or related series, matched by age, which teach and are not forecast. With them a series
            may have one point, or only a launch.
        client: A Dask client to run on.

    Returns:
        A `Forecast`, with an `outlook` of ceilings and peaks.

    Examples:
        >>> len(jd.forecast(jd.datasets.load("facebook"), 24).to_frame())
        24
    """
    data, levels = as_data(data), checked_levels(level)
    observed, earlier = _observed(data), None if like is None else _predecessors(like)
    if earlier is not None:
        data = observed = matched(observed, earlier)
    horizon = limits.horizon(usual_horizon(data) if horizon is None else horizon, len(data))
    faults = _faults(observed) if earlier is None else _launch_faults(observed)
    refuse_if_all_faulty(data.names, faults)
    usable, caps = np.flatnonzero(faults == ""), caps_for(observed, cap)
    own, caps = observed.take(usable), caps.take(usable)
    steps = data.forecast_steps[usable]

    bands, outlooks, seasonal = Bands.blank(len(data), horizon, levels), [], np.zeros(len(own), bool)
    with cluster.using(client), progress.bar("Forecasting", len(own)) as advance:
        launches = None if earlier is None else Launches.of(own, earlier, seasons)
        own = own if launches is None else launches.seeded()
        forecaster = Forecaster(caps.shares(own), caps, seasons)
        correction = forecaster.learn(np.nanmax(own.times)) if pool else None

        def from_the_end(series: np.ndarray) -> Distribution:
            found = forecaster.distribution(Origins(series, own.lengths[series] - 1), correction)
            return found if launches is None else launches.informed(series, found, caps)

        for place, (series, _) in in_slabs(Origins(np.arange(len(own)), own.lengths - 1), horizon):
            found = from_the_end(series)
            bands.filled(usable[place], forecaster.bands(series, found, steps[place], horizon, levels))
            outlooks.append(
                outlook.outlook(own.take(series), found, caps.scale(series, outlook.life_times(found)))
            )
            seasonal[place] = found.past.pattern.period > 1
            advance(len(series))

    precedents = None if launches is None else launches.precedents(horizon)
    notes = [caps.note] if caps.note else []
    if precedents is not None:
        closest = f" The closest: {listing(precedents.closest.predecessor)}." if len(own) == 1 else ""
        notes.append(f"Learnt from {len(earlier or ()):,} earlier series at the same age.{closest}")
    if correction is not None:
        notes.append(f"Learnt from all {len(own):,} series together.")
    if seasonal.any():
        notes.append(
            "Allowed for seasons" + (f" in {listing(own.names[seasonal], 5)}." if len(data) > 1 else ".")
        )
    if data.covariates:
        notes.append(f"Did not use {listing(data.covariates.names)}; GeneralizedBass does.")
    return assembled(
        data,
        "automatic",
        pd.DataFrame({"status": np.where(faults == "", "ok", "unusable"), "message": faults}, data.index),
        bands,
        levels,
        notes,
        Paths(
            observed,
            bands.times,
            _simulator(forecaster, from_the_end, usable, data.forecast_steps),
            data.forecast_steps,
        ),
        outlook.as_table(own, jax.tree.map(lambda *parts: np.concatenate(parts), *outlooks)),
        partial(track.track_record, forecaster, pool),
        precedents,
    )


def usual_horizon(data: Data) -> int:
    return _USUAL_HORIZONS.get(data.unit or "year", _OTHER_HORIZON)


def _simulator(
    forecaster: Forecaster,
    from_the_end: Callable[[np.ndarray], Distribution],
    usable: np.ndarray,
    forecast_steps: np.ndarray,
) -> Simulator:
    data = forecaster.data
    correlation = cache(partial(track.error_correlation, forecaster)) if len(data) > 1 else lambda: 0.0

    def simulate(series: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
        own = np.searchsorted(usable, series)
        found = from_the_end(own)
        times, leads = future_of(found, forecast_steps[series], steps)
        paths = persistence.paths(found, leads, own, correlation(), draws, seed)
        return paths * forecaster.caps.scale(own, times)[:, None]

    return simulate


def _predecessors(like: Data | Source) -> Data:
    earlier = _observed(as_data(like))
    faults = _faults(earlier)
    if (faults != "").all():
        raise JaxdiffError(f"None of the predecessors can be used. {earlier.names[0]}: {faults[0]}")
    if (faults != "").any():
        warn(
            f"Left out the predecessors {listing(earlier.names[faults != ''], 5)}. {faults[faults != ''][0]}"
        )
    return earlier.take(np.flatnonzero(faults == ""))


def _launch_faults(data: Data) -> np.ndarray:
    unknown = "The series has neither a value nor a launch. Give one with launch= (--launch)."
    return first_fault(
        data.faults, np.where(np.isnan(launch_of(data)), unknown, "").astype(object), falling_totals(data)
    )


def _observed(data: Data) -> Data:
    """Data that observes both kinds is forecast by its active users."""
    return data.only_active() if data.kind == "both" else data


def _faults(data: Data) -> np.ndarray:
    points = data.lengths - data.first_positive
    faults = np.where(points == 0, ALL_ZERO, "").astype(object)
    for count in range(1, LEAST_POINTS):
        faults[points == count] = (
            f"The series is too short: a forecast needs {LEAST_POINTS} points from its first positive value, "
            f"and it has {count}. Add data, or give earlier products with like= (--like)."
        )
    return first_fault(data.faults, faults, falling_totals(data))
