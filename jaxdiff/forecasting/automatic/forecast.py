"""`forecast`: the recommended route, with no model to choose."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.batch import cluster
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.data.reading import Source, as_data
from jaxdiff.dynamics.observations import ALL_ZERO, falling_totals, first_fault
from jaxdiff.errors import listing
from jaxdiff.forecasting.automatic import engine
from jaxdiff.forecasting.automatic.outlook import outlook
from jaxdiff.forecasting.automatic.record import LEAST_POINTS, replay
from jaxdiff.forecasting.automatic.track import track_record
from jaxdiff.forecasting.windows import Projection, Windows
from jaxdiff.results.forecast import Forecast, assembled
from jaxdiff.results.paths import Bands
from jaxdiff.results.spread import Levels, checked_levels


@dataclass(frozen=True)
class Automatic:
    """The automatic forecast: a blend of trends and curves. It stands for `forecast` in `backtest`."""

    pool: bool = True
    seasons: bool = True

    @property
    def name(self) -> str:
        options = [f"{option}=False" for option in ("pool", "seasons") if not getattr(self, option)]
        return f"Automatic({', '.join(options)})".removesuffix("()")

    def _project(self, windows: Windows, horizon: int, levels: tuple[float, ...]) -> Projection:
        data, faults = _observed(windows.source), _faults(_observed(windows.data))
        usable = np.flatnonzero(faults == "")
        bands = None
        if len(usable):
            rows = windows.rows[usable]
            points = (data.times[rows] <= windows.cutoffs[usable, None]).sum(axis=1) - 1
            record, wanted, paths = replay(data, rows, points, horizon, self.seasons, windows.size)
            bands = engine.bands(data, engine.walk_forward(record, self.pool), wanted, paths, levels, False)
        return Projection(Bands.blank(len(faults), horizon, levels).filled(usable, bands), faults)


def forecast(
    data: Data | Source,
    horizon: int | None = None,
    level: Levels = (80, 95),
    pool: bool = True,
    *,
    seasons: bool = True,
    client: Any = None,
) -> Forecast:
    """Forecast every series with a blend of trends and diffusion curves, weighted by their backtests.

    Args:
        horizon: Steps ahead. The default is five for yearly data, eight for quarterly, and else twelve.
        level: The intervals' coverage in percent.
        pool: Learn from the other series how growth depends on level and age, and how large errors are.
        seasons: Allow for a yearly pattern in monthly, quarterly and half-yearly data.
        client: A Dask client to run on.
    """
    data, levels = as_data(data), checked_levels(level)
    horizon = limits.horizon(usual_horizon(data) if horizon is None else horizon, len(data))
    faults = _faults(_observed(data))
    refuse_if_all_faulty(data.names, faults)
    usable = np.flatnonzero(faults == "")
    own = _observed(data).take(usable)
    with cluster.using(client):
        record, wanted, paths = replay(own, np.arange(len(own)), own.lengths - 1, horizon, seasons, None)
    ensemble = engine.walk_forward(record, pool)
    all_levels = tuple(sorted({*levels, 95.0}))
    bands = engine.bands(own, ensemble, wanted, paths, all_levels, True)

    def at(chosen: tuple[float, ...]) -> Bands:
        return bands._replace(
            bounds=bands.bounds[[2 * all_levels.index(each) + side for each in chosen for side in (0, 1)]]
        )

    notes = []
    if ensemble.pooled:
        notes.append(f"Learnt from all {len(own):,} series together.")
    if (seasonal := own.names[paths.season.any(axis=1) | record.seasonal[wanted]]).size:
        notes.append("Allowed for seasons" + (f" in {listing(seasonal, 5)}." if len(data) > 1 else "."))
    if data.covariates:
        notes.append(f"Did not use {listing(data.covariates.names)}; GeneralizedBass does.")
    return assembled(
        data,
        "automatic",
        pd.DataFrame({"status": np.where(faults == "", "ok", "unusable"), "message": faults}, data.index),
        Bands.blank(len(data), horizon, levels).filled(usable, at(levels)),
        levels,
        notes,
        models=track_record(own, ensemble, wanted),
        outlook=outlook(own, record, wanted, at((95.0,))),
    )


def usual_horizon(data: Data) -> int:
    return {"year": 5, "quarter": 8}.get(data.unit or "year", 12)


def _observed(data: Data) -> Data:
    """Data that observes both kinds is forecast by its active users."""
    return data.only_active() if data.kind == "both" else data


def _faults(data: Data) -> np.ndarray:
    points = data.lengths - data.first_positive
    faults = np.where(points == 0, ALL_ZERO, "").astype(object)
    for count in range(1, LEAST_POINTS):
        faults[points == count] = (
            f"The series is too short: a forecast needs {LEAST_POINTS} points from its first positive value, "
            f"and it has {count}. Add data, or use sample() or prelaunch() with priors."
        )
    return first_fault(data.faults, faults, falling_totals(data))
