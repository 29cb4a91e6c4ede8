"""Blend, correct and calibrate, walking forward so that every error learnt from is out of sample."""

from typing import NamedTuple

import numpy as np

from jaxdiff.batch.runner import take
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic import intervals, panel
from jaxdiff.forecasting.automatic.blend import blended, member_weights
from jaxdiff.forecasting.automatic.record import Paths, Record
from jaxdiff.results.paths import Bands

_MOST_UPDATES = 64
_WIDEST = np.log(1e4)


class Ensemble(NamedTuple):
    """The automatic forecast from every origin of a record."""

    record: Record
    weights: np.ndarray  # origins x members
    trial: np.ndarray  # origins x leads: what it would have said at the time
    usual: np.ndarray
    pooled: bool


def walk_forward(record: Record, pool: bool) -> Ensemble:
    weights = member_weights(record)
    trial, pooled = blended(record.trial.members, weights), pool and record.series[0] != record.series[-1]
    for now, origins in _updates(record.time) if pooled else ():
        taught = panel.lessons(record, now, now)
        if len(taught.origins):
            correction = panel.learn(record, weights, taught, origins[record.time[origins] == now])
            trial[origins] += correction.at(record, weights, origins, take(record.trial, origins))
    return Ensemble(record, weights, trial, intervals.usual_errors(record, trial), bool(pooled))


def bands(
    data: Data,
    ensemble: Ensemble,
    wanted: np.ndarray,
    paths: Paths,
    levels: tuple[float, ...],
    hindsight: bool,
) -> Bands:
    """Forecasts from the wanted origins. With `hindsight`, other series' later data may inform them."""
    record, weights = ensemble.record, ensemble.weights
    centre = blended(paths.members, weights[wanted]) + paths.season
    reach = np.tile(intervals.multiples(levels), (len(wanted), 1))
    misses = np.abs(record.actual - ensemble.trial) / intervals.scales(ensemble.usual, weights, record.trial)
    for now, own in _updates(record.time[wanted]) if ensemble.pooled else ():
        taught, origins = panel.lessons(record, now, np.inf if hindsight else now), wanted[own]
        if len(taught.origins):
            correction = panel.learn(record, weights, taught, origins[record.time[origins] == now])
            for part in np.array_split(own, -(-centre[own].size // 100_000)):
                centre[part] += correction.at(record, weights, wanted[part], take(paths, part))
            reach[own] = intervals.calibrated_multiples(levels, misses[taught.origins], taught)

    widths = np.minimum(
        reach.T[..., None] * intervals.scales(ensemble.usual[wanted], weights[wanted], paths), _WIDEST
    )
    logs = np.stack([centre, *(centre + side * width for width in widths for side in (-1, 1))])
    if data.kind == "cumulative":
        logs = np.maximum.accumulate(np.maximum(logs, 0), axis=-1)
    values = record.level[wanted, None] * np.exp(np.minimum(logs, 100)) - record.lift[wanted, None]
    values = np.maximum(values, 0)
    steps = data.steps[record.series[wanted], None] * np.arange(1, centre.shape[1] + 1)
    return Bands(record.time[wanted, None] + steps, values[0], values[1:])


def _updates(times: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """The moments at which to learn afresh, each with the positions of the times that it serves."""
    moments = np.unique(times)
    moments = moments[:: -(-len(moments) // _MOST_UPDATES)]
    latest = np.searchsorted(moments, times, side="right") - 1
    return [(now, np.flatnonzero(latest == i)) for i, now in enumerate(moments)]
