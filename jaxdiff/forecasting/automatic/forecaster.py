"""From origins to their distributions: the network, a temporal hierarchy, and what the panel has shown."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdiff.batch import memory
from jaxdiff.batch.runner import take
from jaxdiff.data.clock import DAYS, ROUNDING
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic.distribution import KNOTS, Distribution, added
from jaxdiff.forecasting.automatic.features import (
    DEPTH,
    LEADS,
    MOST_STEPS,
    Histories,
    Origins,
    histories,
    inputs_of,
    on_even_grid,
    outcomes,
)
from jaxdiff.forecasting.automatic.panel import (
    LEARNT_LEADS,
    Correction,
    States,
    allowed_for,
    as_training_residuals,
    learnt_from,
    past_origins,
    reach_of,
    states_of,
    survival,
)
from jaxdiff.forecasting.automatic.univariate import (
    MEDIAN,
    PROBABILITIES,
    Blend,
    Weights,
    added_up,
    blended,
    gains_of,
    quantile_moves,
)
from jaxdiff.numerics import TINY

_COPIES = 160  # of an origin's history: its features, quantiles and the paths of its outlook
_AGO_DIGITS = 3  # so that rounding in the calendar cannot decide which outcomes count as known

_PERIOD_DAYS = np.array([DAYS[name] for name in ("day", "week", "month", "quarter", "year")] + [np.inf])
_LEAST_STEPS = 1.9  # in a longer period
_FEWEST_PERIODS = 4

# The longer period's weight, by how many of them lie ahead.
_PERIODS_AHEAD = (0.25, 1, 8)
_WEIGHTS = (0.0, 0.4, 1.0)
_ENOUGH_PERIODS = 12  # behind, for that weight to be given in full
_PERIODS_OF_NOISE = 8  # the latest, from which the scatter within a period is read


class Univariate(NamedTuple):
    """A forecast that knows nothing of the other series."""

    past: Histories
    unit: np.ndarray
    blend: Blend


class Pooled(NamedTuple):
    """What a panel has shown."""

    corrections: tuple[Correction, ...]  # for the data's own period, and then for longer ones
    survival: np.ndarray | None = None  # by age, where products end


@dataclass(frozen=True, eq=False)
class Forecaster:
    data: Data
    seasons: bool = True
    window: int | None = None
    weights: Weights | None = None  # in place of the shipped ones

    def among(self, series: np.ndarray) -> Forecaster:
        return replace(self, data=self.data.take(series))

    def univariate_forecast(self, origins: Origins) -> Univariate:
        past = histories(self.data, origins, self.seasons, self.window)
        inputs = inputs_of(past, self.data.kind)
        learnt = quantile_moves(inputs, self.weights)
        if self.data.kind != "cumulative":
            return Univariate(past, inputs.unit, blended(past, learnt))
        gains = gains_of(past)
        of_gains = quantile_moves(inputs_of(gains, "new"), self.weights)
        return Univariate(past, inputs.unit, added_up(past, learnt, gains, blended(gains, of_gains)))

    def states(self, origins: Origins, alone: Univariate) -> States:
        names = self.data.seeds[origins.series].astype(float)
        return states_of(names, alone.past, alone.blend.moves, self.data.kind)

    def learn(self, now: float) -> Pooled | None:
        """What the panel's past up to `now` says about the forecast's errors, if it says anything."""
        corrections = self._corrections(now)
        return Pooled(corrections, survival(self.data, now)) if corrections else None

    def distribution(self, origins: Origins, pooled: Pooled | None) -> Distribution:
        found = self._over_periods(origins, pooled.corrections if pooled else ())
        if pooled is None or pooled.survival is None:
            return found
        return replace(found, moves=allowed_for(pooled.survival, found))

    def _over_periods(self, origins: Origins, corrections: tuple[Correction, ...]) -> Distribution:
        alone = self.univariate_forecast(origins)
        moves = alone.blend.moves
        if corrections:
            moves = corrections[0].applied(self.states(origins, alone), moves)
        own = Distribution(alone.past, moves, self.data.kind == "cumulative")
        if (gathering := _gathered(self.data, origins, self.window)) is None:
            return own
        longer = replace(self, data=gathering.data, window=None)
        theirs = longer._over_periods(gathering.ends, corrections[1:])
        return _with_longer_period(own, theirs, gathering)

    def _corrections(self, now: float) -> tuple[Correction, ...]:
        if (own := self._correction(now)) is None:
            return ()
        last = (self.data.times <= now).sum(axis=1) - 1
        started = np.flatnonzero(last >= self.data.first_positive)
        if (gathering := _gathered(self.data, Origins(started, last[started]))) is None:
            return (own,)
        return own, *replace(self, data=gathering.data, window=None)._corrections(now)

    def _correction(self, now: float) -> Correction | None:
        samples = past_origins(self.data, now)
        origins = Origins(*map(np.concatenate, zip(*samples)))
        if len(np.unique(origins.series)) < 2:
            return None
        alone = self.univariate_forecast(origins)
        past = alone.past
        states = self.states(origins, alone)
        errors = outcomes(self.data, origins, past, now)[:, : len(LEARNT_LEADS)] - states.median
        if np.isnan(errors).all():
            return None
        ago = ((now - past.time) / past.interval).round(_AGO_DIGITS)
        parts = np.split(np.arange(len(ago)), len(samples))
        residuals = [as_training_residuals(take(states, own), ago[own], errors[own]) for own in parts]
        return Correction(learnt_from(residuals), reach_of(errors[parts[0]]))


def in_slabs(origins: Origins, horizon: int = 1) -> Iterator[tuple[slice, Origins]]:
    """Groups of origins that are small enough to bound memory, each with its place among them all."""
    for slab in memory.slabs(len(origins.series), _COPIES * max(horizon, DEPTH)):
        yield slab, take(origins, slab)


# The same history by longer periods: days as weeks, weeks as months, months as quarters, and then years.


class Gathered(NamedTuple):
    places: np.ndarray  # of the origins that have enough longer periods behind them
    data: Data  # a series for each of those, whose last period ends at the origin
    steps: np.ndarray  # in one of its periods

    @property
    def ends(self) -> Origins:
        return Origins(np.arange(len(self.data)), self.data.lengths - 1)


def _gathered(data: Data, origins: Origins, window: int | None = None) -> Gathered | None:
    """Each period has the mean of its steps, so units do not change. A running total has its last value."""
    if data.unit is None or np.all(_LEAST_STEPS * data.steps * DAYS[data.unit] > _PERIOD_DAYS[-2]):
        return None
    grid = on_even_grid(data, origins, window, MOST_STEPS)
    days = grid.interval * DAYS[data.unit]
    steps = _PERIOD_DAYS[np.searchsorted(_PERIOD_DAYS, _LEAST_STEPS * days)] / days
    counts = np.floor((~np.isnan(grid.values)).sum(axis=1) / steps + ROUNDING).astype(int)
    places = np.flatnonzero(counts >= _FEWEST_PERIODS)
    if not len(places):
        return None
    steps = steps[places]
    periods_back = counts[places, None] - 1 - np.arange(counts.max())
    ends = grid.values.shape[1] - steps[:, None] * periods_back
    values = np.pad(np.nan_to_num(grid.values[places]), ((0, 0), (1, 0)))
    if data.kind == "cumulative":
        values = _read_at(values, ends)
    else:
        sums = values.cumsum(axis=1)
        values = (_read_at(sums, ends) - _read_at(sums, ends - steps[:, None])) / steps[:, None]
    length = steps * grid.interval[places]
    times = data.times[origins][places, None] - length[:, None] * periods_back
    exists = periods_back >= 0
    series = origins.series[places]
    longer = Data(
        names=data.names[series],
        times=np.where(exists, times, np.nan),
        values=np.where(exists, values, np.nan)[:, None],
        steps=length,
        launches=data.launches[series],
        faults=data.faults[series],
        kind=data.kind,
        clock=data.clock,
    )
    usable = np.flatnonzero(longer.lengths - longer.first_positive >= _FEWEST_PERIODS)
    return Gathered(places[usable], longer.take(usable), steps[usable]) if len(usable) else None


def _read_at(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each row at its own fractional places, on straight lines."""
    places = np.clip(places, 0, values.shape[1] - 1)
    before = np.minimum(places.astype(int), values.shape[1] - 2)
    earlier = np.take_along_axis(values, before, axis=1)
    later = np.take_along_axis(values, before + 1, axis=1)
    return earlier + (places - before) * (later - earlier)


# A temporal hierarchy: the near future comes from the data's own period, and the far from longer ones.
#
# The further ahead, the more a forecast leans on that of the next longer period, until it is the same. So
# days, weeks, months and quarters of one history end in one answer. Averaging over periods follows
# Athanasopoulos, Hyndman, Kourentzes and Petropoulos (2017).


def _with_longer_period(own: Distribution, longer: Distribution, gathering: Gathered) -> Distribution:
    """`longer` has a row for each of the origins that were gathered."""
    places, _, steps = gathering
    trust = np.interp(longer.past.age, (_FEWEST_PERIODS - 1, _ENOUGH_PERIODS), (0, 1))
    knots = KNOTS[: max(np.searchsorted(KNOTS, own.life.max()) + 1, len(LEADS))]
    moves = own.moves[:, np.minimum(np.arange(len(knots)), len(LEADS) - 1)]
    weights = trust[:, None] * np.interp(np.log(knots / steps[:, None]), np.log(_PERIODS_AHEAD), _WEIGHTS)
    weights = weights[..., None]
    if own.cumulative:
        moves[places] += weights * (longer.moves_at(knots / steps[:, None]) - moves[places])
        return replace(own, moves=moves)

    past = take(own.past, places)
    periods = (knots - 0.5) / steps[:, None] + 0.5  # a period's mean belongs to its middle
    moves[places] += weights * (_as_own_moves(longer.trend, past, periods) - moves[places])
    within = _scatter(past, steps)[:, None]
    if longer.scatter is not None:
        within = added(within, longer.interpolated(longer.scatter, periods))
    # The own forecast has this scatter in it already, so only the rest of the variance is added.
    middle = within[..., MEDIAN, None]
    scatter = np.zeros(moves.shape)
    scatter[places] = weights * middle + np.sqrt(1 - (1 - weights) ** 2) * (within - middle)
    return replace(own, moves=moves, scatter=scatter)


def _as_own_moves(longer: Distribution, past: Histories, periods: np.ndarray) -> np.ndarray:
    """Origins x periods x PROBABILITIES: the longer period's forecast, as moves from the last single step."""
    moves = longer.moves_at(np.maximum(periods, 1))
    moves -= moves[..., MEDIAN, None] * np.maximum(1 - periods, 0)[..., None]
    theirs = longer.past
    means = np.exp(theirs.logs[:, -1, None, None] + moves) * theirs.pattern.mean[:, None, None]
    means = np.maximum(means - theirs.offset[:, None, None], 0)
    without_seasons = (means + past.offset[:, None, None]) / past.pattern.mean[:, None, None]
    return np.log(without_seasons) - past.logs[:, -1, None, None]


def _scatter(past: Histories, steps: np.ndarray) -> np.ndarray:
    """Origins x PROBABILITIES: the quantiles of the log of a value over the mean of the period around it."""
    depth = past.logs.shape[1]
    values = np.exp(past.logs - past.logs[:, -1:])
    sums = np.pad(np.nancumsum(values, axis=1), ((0, 0), (1, 0)))
    reach = np.round(steps / 2 - 0.1).astype(int)[:, None]
    points = np.arange(depth)
    first = np.isnan(values).sum(axis=1, keepdims=True)
    first = np.maximum(first + reach, depth - _PERIODS_OF_NOISE * steps[:, None])
    counted = (points >= first) & (points + reach < depth)
    after = np.take_along_axis(sums, np.minimum(points + reach + 1, depth), axis=1)
    before = np.take_along_axis(sums, np.maximum(points - reach, 0), axis=1)
    ratios = values * (2 * reach + 1) / np.maximum(after - before, TINY)
    ordered = np.sort(np.log(np.where(counted, ratios, np.inf)))
    place = PROBABILITIES * (counted.sum(axis=1, keepdims=True) - 1)
    below = np.take_along_axis(ordered, np.floor(place).astype(int), axis=1)
    above = np.take_along_axis(ordered, np.ceil(place).astype(int), axis=1)
    return below + place % 1 * (above - below)
