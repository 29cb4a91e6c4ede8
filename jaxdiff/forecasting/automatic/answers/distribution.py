"""The forecast from each origin as a distribution: quantiles at any lead, and the paths that join them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from jaxdiff.data.clock import DAYS
from jaxdiff.forecasting.automatic.knowledge import saturation
from jaxdiff.forecasting.automatic.past.features import frequency_of
from jaxdiff.forecasting.automatic.past.history import LEADS, Histories, fading_mean
from jaxdiff.forecasting.automatic.unaided.network import MEDIAN, PROBABILITIES
from jaxdiff.numerics import TINY

# A life cycle is followed for some years and some multiples of its age, since what has lasted tends to last.
_LEAST_YEARS = 2
_AGES = 3
_MOST_YEARS = 64
LIFE_POINTS = 28  # at which the outlook is read
# LEADS, carried on at the same spacing for as many hours as a life can have.
KNOTS = np.append(LEADS, np.outer(2 ** np.arange(1, 12), LEADS[-2:]))
_SCORES = ndtri(PROBABILITIES)
_SIDES = np.sign(_SCORES)
_LARGEST_MOVE = 25.0
_LEVEL_MEMORY = 0.97  # long enough to span the zeros of sporadic sales
_LEAST_SPREAD = 1e-12  # spreads are divided by


def _life_of(past: Histories) -> np.ndarray:
    """In steps, which are at least as many as the outlook needs."""
    year = DAYS["year"] / past.days
    steps = np.minimum(_LEAST_YEARS * year + _AGES * past.age, _MOST_YEARS * year)
    # Yearly records are of technologies, which often take decades to get going.
    return np.where(frequency_of(past.days) == 0, _MOST_YEARS, np.maximum(np.round(steps), LIFE_POINTS))


def added(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The quantiles of a sum of two independent errors. Each side is treated as if it were normal."""
    medians = first[..., MEDIAN, None], second[..., MEDIAN, None]
    return sum(medians) + _SIDES * np.hypot(first - medians[0], second - medians[1])


@dataclass(frozen=True, eq=False)
class Distribution:
    """Arrays have a row for each origin. Leads are counted in the origin's intervals."""

    past: Histories
    moves: np.ndarray  # origins x knots x PROBABILITIES, on the log scale and without seasons
    cumulative: bool
    scatter: np.ndarray | None = None  # like `moves`: of single values about the trend, where that is apart
    doubt: Callable[[np.ndarray], np.ndarray] | None = None  # the variance that drivers add, at some leads
    limits: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None  # floor and cap, likewise

    @cached_property
    def life(self) -> np.ndarray:
        """The lead beyond which the forecast holds its last value."""
        return _life_of(self.past)

    @property
    def knots(self) -> np.ndarray:
        """The leads that `moves` are given for. Beyond the last, it holds."""
        return KNOTS[: self.moves.shape[1]]

    @property
    def trend(self) -> "Distribution":
        """The mean level, without the scatter of single values or their rounding to no sales."""
        return replace(self, scatter=None, past=self.past._replace(sparse=np.zeros(len(self.life), bool)))

    def moves_at(self, leads: np.ndarray) -> np.ndarray:
        """Origins x leads x PROBABILITIES."""
        moves = np.maximum.accumulate(np.maximum(self.moves, 0), axis=1) if self.cumulative else self.moves
        moves = self.interpolated(moves, leads)
        if self.scatter is not None:
            moves = added(moves, self.interpolated(self.scatter, leads) * self._share_left(moves))
        if self.doubt is not None:
            # Drivers move only the gains of a running total.
            moved_share = -np.expm1(-moves[..., MEDIAN, None]) if self.cumulative else 1
            moves = added(moves, moved_share * np.sqrt(self.doubt(leads))[..., None] * _SCORES)
        return moves

    def interpolated(self, at_knots: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """On straight lines between the knots, from zero at the origin."""
        knots = np.append(0, self.knots)
        at_knots = np.pad(at_knots, ((0, 0), (1, 0), (0, 0)))
        place = np.interp(np.minimum(leads, self.life[:, None]), knots, np.arange(len(knots)))
        before = np.minimum(place.astype(int), len(knots) - 2)
        rows = np.arange(len(at_knots))[:, None]
        part = (place - before)[..., None]
        return (1 - part) * at_knots[rows, before] + part * at_knots[rows, before + 1]

    def _share_left(self, moves: np.ndarray) -> np.ndarray:
        """Of today's scatter. It fades once the series is no more than its offset, as when sales end."""
        past = self.past
        offset = past.offset[:, None]
        recent = fading_mean(np.exp(past.logs), _LEVEL_MEMORY)[:, None]
        later = np.exp(past.logs[:, -1:] + np.minimum(moves[..., MEDIAN + 1], _LARGEST_MOVE))
        return np.clip((1 - offset / later) / np.maximum(1 - offset / recent, TINY), 0, 1)[..., None]

    def spread_at(self, leads: np.ndarray) -> np.ndarray:
        """The width of the 80% interval, on the log scale."""
        moves = self.moves_at(leads)
        return moves[..., MEDIAN + 2] - moves[..., MEDIAN - 2] + _LEAST_SPREAD

    def values(self, leads: np.ndarray, scores: np.ndarray, seasonal: bool = True) -> np.ndarray:
        """Origins x draws x leads: the values at these normal scores, which broadcast to that shape."""
        past = self.past
        moves = self.moves_at(leads)
        season = past.pattern.effect(leads) if seasonal else np.zeros(leads.shape)
        if self.limits is not None:
            start = past.logs[:, -1:] + season
            floor, cap = self.limits(leads)
            lowest = np.where(floor > 0, np.log(floor + past.offset[:, None]) - start, -np.inf)
            moves = saturation.between(moves, lowest, np.log(cap + past.offset[:, None]) - start)
        moves = moves + season[..., None]
        # Linear in the score between the quantiles. Beyond them it goes on at the mean slope of that side.
        outer = (moves[..., [0, -1]] - moves[..., MEDIAN, None]) / _SCORES[[0, -1]]
        slopes = np.dstack([outer[..., :1], np.diff(moves) / np.diff(_SCORES), outer[..., 1:]])
        intercepts = np.dstack([moves[..., :1], moves]) - slopes * np.append(_SCORES[0], _SCORES)
        first_piece = np.arange(0, slopes.size, slopes.shape[-1]).reshape(len(moves), 1, -1)
        piece = first_piece + sum((scores > knot).view(np.int8) for knot in _SCORES)
        logs = np.minimum(intercepts.take(piece) + slopes.take(piece) * scores, _LARGEST_MOVE)
        if self.cumulative:
            logs = np.maximum.accumulate(np.maximum(logs, 0), axis=-1)
        offset = past.offset[:, None, None]
        values = np.exp(past.logs[:, -1, None, None]) * np.exp(logs) - offset
        # Where sales come in whole counts, less than half of one is none.
        return values * (values > past.sparse[:, None, None] * offset) + 0.0

    def quantiles(self, leads: np.ndarray, probabilities: list[float]) -> np.ndarray:
        """Probabilities x origins x leads."""
        return self.values(leads, ndtri(probabilities)[None, :, None]).swapaxes(0, 1)
