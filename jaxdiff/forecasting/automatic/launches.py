"""`like=`: matching a product to its predecessors, and mixing what they show into its forecast."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from jaxdiff.batch import memory
from jaxdiff.data.clock import DAYS, ROUNDING
from jaxdiff.data.container import Data, last_of
from jaxdiff.errors import JaxdiffError
from jaxdiff.forecasting.automatic.distribution import Distribution, added
from jaxdiff.forecasting.automatic.features import LEADS, Origins
from jaxdiff.forecasting.automatic.forecaster import Forecaster, in_slabs
from jaxdiff.forecasting.automatic.univariate import MEDIAN, PROBABILITIES
from jaxdiff.notes import Note
from jaxdiff.results.forecast import Precedents

_FLOOR = 0.02  # of a product's mean value: a week without sales must not be an infinite fall
_SMOOTHING = 1 / 6  # of the age, on either side. Launches are sharp, and later wobbles are noise
# Deviations of the log that are assumed until the predecessors show their own: of a product's size, of its
# shape over an e-fold of age, and of one value. They weigh as a predecessor or two.
_USUAL_SIZE = 0.6
_USUAL_SHAPE = 0.35
_USUAL_NOISE = 0.1
_USUAL_WEIGHS_AS = 1.5
_HALF_EMPIRICAL = 20  # the number of predecessors at which their own covariance gets half the weight
_LATEST_POINTS = 60
_FREEDOM = 6  # of the Student-t process, which widens the intervals of a product that is unlike the others
_OUTLIER = 2.0  # standard deviations
_CLOSEST = 3
_POINTS_WORTH = 4  # one predecessor weighs as much as twice this many own points, and more by their root
_BEND_VARIANCE = 6  # of a second difference of unit noise

# A product with no data is forecast from a made-up value at launch: this share of a typical first one.
_SEED = 1e-6


# What earlier products say about a new one of the same age.
#
# The logs of a product's values are taken as one draw of a Gaussian process, whose mean and covariance by age
# are the predecessors'. Conditioning on the product's own points then moves the forecast from theirs to its
# own.


class Likeness(NamedTuple):
    rows: np.ndarray  # the closest predecessors
    distances: np.ndarray  # the root mean square gap between the logs
    scales: np.ndarray  # what each must be multiplied by to match the product


@dataclass(frozen=True, eq=False)
class Predecessors:
    logs: np.ndarray  # predecessors x ages from one; each is continued by its own forecast
    observed: np.ndarray  # the same shape: whether a value is real

    @cached_property
    def smooth(self) -> np.ndarray:
        ages = np.arange(self.logs.shape[1])
        reach = np.minimum((ages * _SMOOTHING).astype(int), ages[::-1])
        sums = np.pad(np.cumsum(self.logs, axis=1), ((0, 0), (1, 0)))
        return (sums[:, ages + reach + 1] - sums[:, ages - reach]) / (2 * reach + 1)

    @cached_property
    def typical(self) -> np.ndarray:
        return self.smooth.mean(axis=0)

    @cached_property
    def variances(self) -> tuple[float, float, float]:
        """Of size, shape and noise."""
        count = len(self.logs)
        gaps = np.where(self.observed, self.smooth - self.typical, np.nan)
        doubled = gaps[:, 1::2] - gaps[:, : gaps.shape[1] // 2]
        bends = np.diff(np.where(self.observed, self.logs, np.nan), 2)

        def mean_square(values: np.ndarray) -> float:
            known = values[~np.isnan(values)]
            return float((known**2).mean()) if len(known) else 0.0

        def shrunk(seen: float, evidence: float, usual: float) -> float:
            return (evidence * seen + _USUAL_WEIGHS_AS * usual**2) / (evidence + _USUAL_WEIGHS_AS)

        unbiased = count / max(count - 1, 1)
        return (
            shrunk(unbiased * mean_square(gaps[:, :3]), count - 1, _USUAL_SIZE),
            shrunk(unbiased * mean_square(doubled) / np.log(2), count - 1, _USUAL_SHAPE),
            shrunk(mean_square(bends) / _BEND_VARIANCE, np.isfinite(bends).sum(), _USUAL_NOISE),
        )

    @memory.one_thread()
    def quantiles(self, ages: np.ndarray, logs: np.ndarray, future: np.ndarray) -> np.ndarray:
        """Future ages x PROBABILITIES of the log, for a product that had these `logs` at these `ages`."""
        ages = ages[-_LATEST_POINTS:]
        logs = logs[-_LATEST_POINTS:]
        noise = self.variances[2]
        places = self._places(np.append(ages, future))
        seen = len(ages)
        covariance = self._covariance(places)
        gaps = logs - self.typical[places[:seen]]
        own = covariance[:seen, :seen]
        cross = covariance[seen:, :seen]
        noises = np.full(seen, noise)
        # A second pass trusts outlying points less.
        residuals = noises * np.linalg.solve(own + np.diag(noises), gaps)
        noises = np.maximum(noises, (residuals / _OUTLIER) ** 2)
        solved = np.linalg.solve(own + np.diag(noises), np.column_stack([gaps, cross.T]))
        variance = np.diagonal(covariance)[seen:] - (cross * solved[:, 1:].T).sum(axis=1) + noise
        strangeness = (_FREEDOM - 2 + gaps @ solved[:, 0]) / (_FREEDOM + seen)
        reach = np.sqrt(strangeness * variance)[:, None] * stdtrit(_FREEDOM + seen, PROBABILITIES)
        return (self.typical[places[seen:]] + cross @ solved[:, 0])[:, None] + reach

    def closest(self, ages: np.ndarray, logs: np.ndarray) -> Likeness:
        """By shape; by size while there is no shape yet; and before launch, the most typical."""
        launched = len(ages) > 0
        places = self._places(ages) if launched else np.flatnonzero(self.observed.mean(axis=0) >= 0.5)
        gaps = (logs if launched else self.typical[places]) - self.logs[:, places]
        shift = gaps.mean(axis=1) * launched
        distances = np.sqrt(((gaps - shift[:, None] * (len(ages) > 2)) ** 2).mean(axis=1))
        rows = np.argsort(distances, kind="stable")[:_CLOSEST]
        return Likeness(rows, distances[rows], np.exp(shift[rows]))

    def trust(self, points: int) -> float:
        """Their weight against the forecast from the product's own data, which gains with every point."""
        return 1 / (1 + points / (_POINTS_WORTH * (1 + np.sqrt(len(self.logs)))))

    def _places(self, ages: np.ndarray) -> np.ndarray:
        return np.clip(np.round(ages).astype(int) - 1, 0, self.logs.shape[1] - 1)

    def _covariance(self, places: np.ndarray) -> np.ndarray:
        (size, shape, _) = self.variances
        count = len(self.logs)
        gaps = (self.smooth - self.typical)[:, places]
        clock = np.log(places + 1)
        assumed = size + shape * np.minimum.outer(clock, clock)
        empirical = gaps.T @ gaps / max(count - 1, 1)
        weight = (count - 1) / (count - 1 + _HALF_EMPIRICAL)
        # The typical curve is itself uncertain.
        return (weight * empirical + (1 - weight) * assumed) * (1 + 1 / count)


def matched(data: Data, earlier: Data) -> Data:
    """`data` on the predecessors' periods. Kinds or periods that differ are refused."""
    if data.kind != earlier.kind:
        raise JaxdiffError(
            f"The data are of kind {data.kind!r} and the predecessors of kind {earlier.kind!r}, so they "
            f"cannot be compared. Read both with the same kind."
        )
    step = float(np.median(earlier.steps))
    if data.lengths.max() < 2:
        return _adopting_periods(data, earlier, step)
    stretch = DAYS[earlier.unit] / DAYS[data.unit] if data.unit and earlier.unit else 1
    steps = np.append(data.steps[data.lengths > 1], earlier.steps[earlier.lengths > 1] * stretch)
    if (np.abs(steps / (step * stretch) - 1) > ROUNDING).any():
        own, theirs = (f"{np.median(each.steps):g} {each.unit or 'time unit'}(s)" for each in (data, earlier))
        raise JaxdiffError(
            Note(
                f"The data have a value every {own} and the predecessors every {theirs}, or some of them "
                "differ. Read them all with the same frequency.",
                "every",
            )
        )
    return replace(data, steps=np.where(data.lengths > 1, data.steps, step * stretch))


def launch_of(data: Data) -> np.ndarray:
    """When each series' age is zero: as given, a step before its first sale, or at its last zero."""
    first = data.first_positive_time
    assumed = np.where(np.isnan(first), last_of(data.times, data.lengths), first - data.steps)
    return np.where(np.isnan(data.launches), assumed, data.launches)


@dataclass(frozen=True, eq=False)
class Launches:
    data: Data
    earlier: Data
    predecessors: Predecessors

    @classmethod
    def of(cls, data: Data, earlier: Data, seasons: bool) -> Launches:
        oldest = max(np.nanmax(_ages(each), initial=0) for each in (data, earlier))
        ages = np.arange(1, int(oldest) + LEADS[-1] + 2)
        logs = np.empty((len(earlier), len(ages)))
        observed = np.empty((len(earlier), len(ages)), bool)
        forecaster = Forecaster(earlier, seasons)
        for place, origins in in_slabs(Origins(np.arange(len(earlier)), earlier.lengths - 1), len(ages)):
            own = earlier.take(origins.series)
            found = forecaster.distribution(origins, None)
            beyond = ages - last_of(_ages(own), own.lengths)[:, None]
            continued = found.quantiles(
                np.maximum(beyond, 1) * (own.steps / found.past.interval)[:, None], [0.5]
            )[0]
            rows = zip(_ages(own), own.values[:, -1], own.lengths)
            past = np.array([_from_launch(ages, age[:count], values[:count]) for age, values, count in rows])
            observed[place] = beyond < ROUNDING
            floor = _FLOOR * past.mean(axis=1, where=observed[place] & (past > 0), keepdims=True)
            # Sales that have ended must add nothing to the lifetime total.
            logs[place] = np.log(
                np.where(
                    observed[place],
                    np.maximum(past, _floor_for(earlier, floor)),
                    np.maximum(continued, floor * _FLOOR),
                )
            )
        return cls(data, earlier, Predecessors(logs, observed))

    def seeded(self) -> Data:
        """The data, with a negligible first value for each product that has none."""
        data = self.data
        waiting = self.data.first_positive == self.data.lengths
        times = data.times.copy()
        values = data.values.copy()
        times[waiting] = values[waiting] = np.nan
        times[waiting, 0] = np.fmax(launch_of(data), last_of(data.times, data.lengths))[waiting]
        values[waiting, :, 0] = _SEED * np.exp(self.predecessors.typical[0])
        return replace(data, times=times, values=values)

    def informed(self, series: np.ndarray, own: Distribution) -> Distribution:
        """The forecast from each product's own data, averaged quantile by quantile with the predecessors'."""
        data = self.data.take(series)
        past = own.past
        moves = own.moves.copy()
        times = past.time[:, None] + past.interval[:, None] * LEADS
        future = (times - launch_of(data)[:, None]) / data.steps[:, None]
        # Beyond LEADS, what they show holds.
        lead = np.minimum(np.arange(moves.shape[1]), len(LEADS) - 1)
        start = past.logs[:, -1:] + past.pattern.effect(LEADS[None])
        for i, row in enumerate(series):
            ages, logs = self._points(row)
            values = np.exp(self.predecessors.quantiles(ages, logs, future[i]))
            trust = self.predecessors.trust(len(ages))
            theirs = np.log(values + past.offset[i]) - start[i, :, None]
            moves[i] = _mixed(moves[i], theirs[lead], trust)
        return replace(own, moves=moves)

    def precedents(self, horizon: int) -> Precedents:
        """Each product's closest predecessors, and their histories scaled to it and moved to its launch."""
        data = self.data
        earlier = self.earlier
        named = []
        drawn = []
        launches = launch_of(data)
        their_ages = _ages(earlier)
        for row, name in enumerate(data.names):
            ages, logs = self._points(row)
            for other, distance, scale in zip(*self.predecessors.closest(ages, logs)):
                named.append((name, earlier.names[other], distance, scale))
                shown = (their_ages[other] > 0) & (their_ages[other] <= ages.max(initial=0) + horizon)
                times = data.clock.labels(launches[row] + their_ages[other, shown] * data.steps[row])
                values = scale * earlier.values[other, -1, shown]
                drawn += [(name, earlier.names[other], *point) for point in zip(times, values)]
        return Precedents(
            pd.DataFrame(named, columns=["series", "predecessor", "distance", "scale"]),
            pd.DataFrame(drawn, columns=["series", "predecessor", "time", "value"]),
        )

    def _points(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        own = self.data.take(np.array([row]))
        kept = slice(own.first_positive[0], own.lengths[0])
        values = own.values[0, -1, kept]
        floor = _FLOOR * values[values > 0].mean() if len(values) else 0
        return _ages(own)[0, kept], np.log(np.maximum(values, _floor_for(own, floor)))


def _mixed(own: np.ndarray, theirs: np.ndarray, trust: float) -> np.ndarray:
    """Leads x quantiles. As in a mixture of the two, the gap between their medians adds to the variance.

    It does so only on the predecessors' side. After a launch spike, a product's own few points suggest sales
    that seldom come, and a wider interval on that side would inflate totals and orders.
    """
    gap = theirs[:, MEDIAN, None] - own[:, MEDIAN, None]
    scores = ndtri(PROBABILITIES)
    disagreement = np.sqrt(trust * (1 - trust)) * np.abs(gap) * scores * (gap * scores > 0)
    return added((1 - trust) * own + trust * theirs, disagreement)


def _from_launch(ages: np.ndarray, recorded: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A record at these ages. One that begins late is taken to have risen from nothing at launch."""
    later = recorded > 0
    return np.interp(ages, np.append(0, recorded[later]), np.append(0, values[later]))


def _floor_for(data: Data, floor: np.ndarray | float) -> np.ndarray | float:
    """Users and totals may really begin far below their later size."""
    return floor if data.kind == "new" else floor * _FLOOR


def _ages(data: Data) -> np.ndarray:
    return (data.times - launch_of(data)[:, None]) / data.steps[:, None]


def _adopting_periods(data: Data, earlier: Data, step: float) -> Data:
    """One date says nothing about the periods, so the predecessors' apply."""
    if not data.clock.dated:
        stretch = DAYS[earlier.unit] / DAYS[data.unit] if data.unit and earlier.unit else 1
        return replace(
            data,
            steps=np.full(len(data), step * stretch),
            clock=replace(data.clock, unit=data.unit or earlier.unit),
        )
    if earlier.unit is None:
        return data
    clock = replace(
        data.clock, ticks="month" if DAYS[earlier.unit] > DAYS["week"] else "day", unit=earlier.unit
    )
    times, launches = (
        np.where(np.isnan(each), np.nan, clock.numbers(data.clock.labels(each)))
        for each in (data.times, data.launches)
    )
    return replace(data, clock=clock, times=times, launches=launches, steps=np.full(len(data), step))
