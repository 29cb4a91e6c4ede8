"""The forecast from each origin as a distribution: quantiles at any lead, and the paths that join them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from jaxdiff.forecasting.automatic.past.features import frequency_of
from jaxdiff.forecasting.automatic.past.history import LEADS, Histories
from jaxdiff.forecasting.automatic.unaided.network import MEDIAN, PROBABILITIES

# A life cycle is followed for this many years, quarters, months or shorter steps, and then held.
LIFE = np.array([64, 128, 256, 384])
_SCORES = ndtri(PROBABILITIES)
_LARGEST_MOVE = 25.0
_LEAST_SPREAD = 1e-12  # spreads are divided by


@dataclass(frozen=True, eq=False)
class Distribution:
    """Arrays have a row for each origin. Leads are counted in the origin's intervals."""

    past: Histories
    moves: np.ndarray  # origins x LEADS x PROBABILITIES, on the log scale and without seasons
    cap: np.ndarray
    cumulative: bool
    doubt: Callable[[np.ndarray], np.ndarray] | None = None  # the variance that drivers add, at some leads

    @cached_property
    def life(self) -> np.ndarray:
        return LIFE[frequency_of(self.past.days)]

    def moves_at(self, leads: np.ndarray) -> np.ndarray:
        """Origins x leads x PROBABILITIES, on straight lines between the leads that the network knows."""
        knots = np.append(0, LEADS)
        moves = np.pad(self.moves, ((0, 0), (1, 0), (0, 0)))
        if self.cumulative:
            moves = np.maximum.accumulate(moves, axis=1)
        place = np.interp(np.minimum(leads, self.life[:, None]), knots, np.arange(len(knots)))
        before = np.minimum(place.astype(int), len(knots) - 2)
        rows = np.arange(len(moves))[:, None]
        part = (place - before)[..., None]
        moves = (1 - part) * moves[rows, before] + part * moves[rows, before + 1]
        return moves if self.doubt is None else self._widened(moves, self.doubt(leads))

    def _widened(self, moves: np.ndarray, variance: np.ndarray) -> np.ndarray:
        median = moves[..., MEDIAN, None]
        # Drivers move only the gains of a running total.
        moved_share = -np.expm1(-median) if self.cumulative else 1
        return median + np.sign(_SCORES) * np.hypot(
            moves - median, moved_share * np.sqrt(variance)[..., None] * _SCORES
        )

    def spread_at(self, leads: np.ndarray) -> np.ndarray:
        """The width of the 80% interval, on the log scale."""
        moves = self.moves_at(leads)
        return moves[..., MEDIAN + 2] - moves[..., MEDIAN - 2] + _LEAST_SPREAD

    def values(self, leads: np.ndarray, scores: np.ndarray, seasonal: bool = True) -> np.ndarray:
        """Origins x draws x leads: the values at these normal scores, which broadcast to that shape."""
        past = self.past
        moves = self.moves_at(leads)
        if seasonal:
            moves = moves + past.pattern.effect(leads)[..., None]
        # Linear in the score between the quantiles, and beyond the outermost two.
        slopes = np.diff(moves) / np.diff(_SCORES)
        intercepts = moves[..., :-1] - slopes * _SCORES[:-1]
        first_piece = np.arange(0, slopes.size, slopes.shape[-1]).reshape(len(moves), 1, -1)
        piece = first_piece + sum((scores > knot).view(np.int8) for knot in _SCORES[1:-1])
        logs = np.minimum(intercepts.take(piece) + slopes.take(piece) * scores, _LARGEST_MOVE)
        if self.cumulative:
            logs = np.maximum.accumulate(np.maximum(logs, 0), axis=-1)
        last, offset, sparse, cap = (
            each[:, None, None] for each in (np.exp(past.logs[:, -1]), past.offset, past.sparse, self.cap)
        )
        values = last * np.exp(logs) - offset
        # Where sales come in whole counts, less than half of one is none.
        return np.minimum(values * (values > sparse * offset), cap) + 0.0

    def quantiles(self, leads: np.ndarray, probabilities: list[float]) -> np.ndarray:
        """Probabilities x origins x leads."""
        return self.values(leads, ndtri(probabilities)[None, :, None]).swapaxes(0, 1)
