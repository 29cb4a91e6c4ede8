"""Every member's forecast from every recent origin, with what then happened: the inner backtest."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdiff.batch import progress
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic import curves, seasons, trends
from jaxdiff.forecasting.automatic.history import DEPTH, LEARNT_LEADS, fading_mean, histories, outcomes

MEMBERS = (*trends.NAMES, *curves.NAMES, "year on year")
LEAST_POINTS = 3
_PAST_ORIGINS = 40
_VALUES_AT_ONCE = 2_000_000
# A collapse to nothing would otherwise be an infinite error on the log scale.
_LEAST_RATIO = 0.01


class Paths(NamedTuple):
    """Forecasts from some origins, as logs of their ratio to the origin's level."""

    leads: np.ndarray  # origins x leads, in paces
    members: np.ndarray  # origins x leads x MEMBERS, without seasons
    season: np.ndarray


class Record(NamedTuple):
    """A row for each origin, in order of series and then of time."""

    series: np.ndarray
    point: np.ndarray
    time: np.ndarray
    pace: np.ndarray
    age: np.ndarray
    level: np.ndarray
    lift: np.ndarray
    growth: np.ndarray  # the recent change of the log, a pace
    activity: np.ndarray  # the same, regardless of sign
    seasonal: np.ndarray  # whether the last member, year on year, takes part
    room: np.ndarray  # origins x curves x 3
    trial: Paths  # at the next observations
    actual: np.ndarray  # origins x leads, on the scale of `trial.members`
    known: np.ndarray  # origins x leads: when `actual` was observed, or NaN


def replay(
    data: Data, rows: np.ndarray, points: np.ndarray, horizon: int, seasonal: bool, window: int | None
) -> tuple[Record, np.ndarray, Paths]:
    """The record, where in it the wanted origins are, and their paths over `horizon` steps."""
    first = data.first_positive
    earliest, latest = np.full(len(data), data.times.shape[1]), np.full(len(data), -1)
    np.minimum.at(earliest, rows, points - _PAST_ORIGINS)
    # A series that has no wanted origin still teaches the others.
    latest = np.where(data.faults == "", data.lengths - 1, latest)
    earliest = np.maximum(np.minimum(earliest, latest - _PAST_ORIGINS), first + LEAST_POINTS - 1)
    every = np.arange(data.times.shape[1])
    all_rows, all_points = np.nonzero((every >= earliest[:, None]) & (every <= latest[:, None]))
    wanted = np.searchsorted(all_rows * len(every) + all_points, rows * len(every) + points)
    is_wanted = np.isin(np.arange(len(all_rows)), wanted)

    parts, at_once = [], max(_VALUES_AT_ONCE // (DEPTH + 5 * horizon), 1)
    with progress.bar("Forecasting", len(all_rows)) as advance:
        for start in range(0, len(all_rows), at_once):
            own = slice(start, start + at_once)
            record, paths = _slab(data, all_rows[own], all_points[own], first, horizon, seasonal, window)
            parts.append((record, Paths(*(array[is_wanted[own]] for array in paths))))
            advance(at_once)
    record, paths = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    return record, wanted, paths


def _slab(
    data: Data,
    rows: np.ndarray,
    points: np.ndarray,
    first: np.ndarray,
    horizon: int,
    seasonal: bool,
    window: int | None,
) -> tuple[Record, Paths]:
    past = histories(data, rows, points, first[rows], min(window or DEPTH, DEPTH))
    now, (known, outcome) = data.times[rows, points], outcomes(data, rows, points)
    ahead = np.hstack(
        [np.nan_to_num(known - now[:, None]), data.steps[rows, None] * np.arange(1, horizon + 1)]
    )
    leads = ahead / past.pace[:, None]

    season, cumulative = np.zeros_like(leads), data.kind == "cumulative"
    yearly = np.full_like(leads, np.nan)
    for pace in np.unique(past.pace) if seasonal else ():
        if 1 < (period := data.clock.seasons(pace)) <= past.values.shape[1] / 2:
            own = past.pace == pace
            if not cumulative:
                yearly[own] = seasons.year_on_year(past.values[own], period, leads[own])
            past.values[own], factors = seasons.adjusted(past.values[own], period, cumulative)
            gain = 1 - past.values[own, -2] / past.values[own, -1] if cumulative else None
            season[own] = seasons.seasonal_effect(factors, leads[own], gain)

    tempo = trends.tempo_of(past.values)
    # Sales are taken to have seasons unless their errors say otherwise; users must show them first.
    patterned = (season != 0).any(axis=1) | (~np.isnan(yearly[:, -1]) & (data.kind == "new"))
    tempo = tempo._replace(slowness=np.maximum(tempo.slowness, np.where(patterned, 2, 1)))
    if cumulative:
        tempo = tempo._replace(level=past.values[:, -1])
    fitted = [curves.continued(recipe, past, tempo, leads, data.kind == "new") for recipe in curves.RECIPES]
    members = np.dstack([trends.trends(past.values, tempo, leads), *(each.ratio for each in fitted)])
    yearly = np.log(yearly / tempo.level[:, None]) - season
    members = np.dstack([members, np.where(np.isnan(yearly), members.mean(axis=-1), yearly)])
    # A lifted series' zero is above the log scale's. Going below it would drag the intervals to nothing too.
    zero = np.log(np.maximum(past.lift / tempo.level, 1e-300))[:, None] - season
    members = np.maximum(members, zero[..., None])
    paths, changes = Paths(leads, members, season), np.diff(np.log(past.values))
    ratio = np.maximum((outcome + past.lift[:, None]) / tempo.level[:, None], _LEAST_RATIO)
    record = Record(
        series=rows,
        point=points,
        time=now,
        pace=past.pace,
        age=past.age,
        level=tempo.level,
        lift=past.lift,
        growth=fading_mean(changes, tempo.fade(0.5)),
        activity=fading_mean(np.abs(changes), 0.6),
        seasonal=patterned & ~np.isnan(yearly[:, -1]),
        room=np.stack([each.room for each in fitted], axis=1),
        trial=Paths(*(array[:, :LEARNT_LEADS].copy() for array in paths)),
        actual=np.log(ratio) - season[:, :LEARNT_LEADS],
        known=np.where(np.isnan(outcome), np.nan, known),
    )
    return record, Paths(*(array[:, LEARNT_LEADS:] for array in paths))
