"""`ceiling=`: what the user believes about the ceiling, combined with what the data say.

Each path has a ceiling, and Bayes' rule says what the path of that rank should have instead. The path is then
raised or lowered until it does. It moves most at the leads that have most to do with the ceiling.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.forecasting.automatic.distribution import Futures, lasting_scores, noise_share, with_noise
from jaxdiff.forecasting.automatic.outlook import ceiling_name
from jaxdiff.models.parameters import Between
from jaxdiff.notes import Note
from jaxdiff.numerics import ROUNDING_ERROR, TINY
from jaxdiff.results.paths import USUAL_DRAWS, iman_conover, rank_probabilities
from jaxdiff.wording import number

type Belief = Between | Mapping[Any, Between] | None
# A belief that is wrong is often far wrong, so it is Student's t on the log scale and not normal.
_FREEDOM = 4
_RANKS = (np.arange(4000) + 0.5) / 4000  # at which the belief is weighed
_FARTHEST_MOVE = 6.0  # of a path, in normal scores
_BISECTIONS = 11
_LEAST_BEARING = 0.02  # of a lead on the ceiling, so that a higher path never has a lower one
_SURPRISE = 0.025  # the data's chance of a ceiling as high, or as low, as the belief's nearer end


def ranges_for(data: Data, belief: Belief) -> np.ndarray | None:
    """Series x (lo, hi); NaN for a series without a belief."""
    if belief is None:
        return None
    data.warn_if_kind_is_guessed("the meaning of a ceiling")
    ranges = np.full((len(data), 2), np.nan)
    by_series = belief.items() if hasattr(belief, "items") else [(None, belief)]
    for name, own in by_series:
        if not isinstance(own, Between) or own.lo <= 0:
            raise JaxdiffError(
                "ceiling must be a range of positive numbers, such as Between(2000, 4000), or a mapping "
                f"from series to those, not {own!r}. For a hard limit, use cap."
            )
        ranges[slice(None) if name is None else data.position(name)] = own.lo, own.hi
    return ranges


def note_of(data: Data, ranges: np.ndarray) -> str:
    rows = np.flatnonzero(~np.isnan(ranges[:, 0]))
    spans = [f"between {number(lo)} and {number(hi)}" for lo, hi in ranges[rows]]
    if len(rows) == len(data) and len(set(spans)) == 1:
        spans = spans[:1]
    else:
        spans = [f"{span} for {name}" for span, name in zip(spans, data.names[rows])]
    return (
        f"Combined the data with your belief that the {ceiling_name(data.kind)} lies {listing(spans)}, taken "
        "as right nine times in ten."
    )


@dataclass(frozen=True, eq=False)
class BelievedFutures(Futures):
    ranges: np.ndarray  # origins x (lo, hi)

    def quantiles(self, leads: np.ndarray, probabilities: list[float]) -> np.ndarray:
        paths = self._values(leads, USUAL_DRAWS, 0)
        believed = np.quantile(paths, probabilities, axis=1).swapaxes(0, 1)
        return self._where_believed(believed, super().quantiles(leads, probabilities))

    def paths(self, leads: np.ndarray, correlation: float, draws: int, seed: int) -> np.ndarray:
        believed = iman_conover(self._values(leads, draws, seed), correlation, self.life.data.seeds, seed)
        return self._where_believed(believed, super().paths(leads, correlation, draws, seed))

    def life_scores(self) -> tuple[np.ndarray, np.ndarray]:
        scores = self._steered(self.life.leads, USUAL_DRAWS, 0)
        return scores, self._where_believed(np.median(scores, axis=1, keepdims=True), np.zeros((1, 1, 1)))

    def extreme_totals(self) -> np.ndarray:
        return np.where(np.isnan(self.ranges), super().extreme_totals(), np.nan)

    def warnings(self) -> list[str]:
        data = self.life.data
        ceilings = np.maximum(self._usual_tops, self.life.reached[:, None])
        lowest, highest = np.quantile(ceilings, [_SURPRISE, 1 - _SURPRISE], axis=1)
        found: list[str] = []
        for row in np.flatnonzero((self.ranges[:, 0] > highest) | (self.ranges[:, 1] < lowest)):
            lo, hi = (number(end, 3) for end in self.ranges[row])
            whose = "lifetime total" if data.kind == "new" else "ceiling"
            text = (
                f"The belief that the {whose} of {data.names[row]} lies between {lo} and {hi} disagrees "
                f"with the data and any predecessors, which put it between {number(lowest[row], 3)} and "
                f"{number(highest[row], 3)}. The forecast weighs both. Check the belief's units."
            )
            found.append(Note(text, series=[data.names[row]]))
        return found

    def _where_believed(self, believed: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.ranges[:, :1, None]), otherwise, believed)

    def _values(self, leads: np.ndarray, draws: int, seed: int) -> np.ndarray:
        forecast = self.life.forecast
        noise = noise_share(forecast, leads)
        return forecast.values(leads, with_noise(self._steered(leads, draws, seed), noise, seed))

    def _steered(self, leads: np.ndarray, draws: int, seed: int) -> np.ndarray:
        distances = (
            self._usual_distances if (draws, seed) == (USUAL_DRAWS, 0) else self._distances(draws, seed)
        )
        return self._lasting(leads, draws, seed) + distances[..., None] * self._bearing(leads)

    def _lasting(self, leads: np.ndarray, draws: int = USUAL_DRAWS, seed: int = 0) -> np.ndarray:
        return lasting_scores(self.life.forecast, leads, draws, seed)

    @cached_property
    def _usual_tops(self) -> np.ndarray:
        return self.life.tops(self._lasting(self.life.leads))

    @cached_property
    def _usual_distances(self) -> np.ndarray:
        return self._distances(USUAL_DRAWS, 0)

    def _bearing(self, leads: np.ndarray) -> np.ndarray:
        """Origins x 1 x leads: the correlation of each lead's score with the ceiling's."""
        heights = ndtri(rank_probabilities(self._usual_tops))[..., None]
        return np.maximum((self._lasting(leads) * heights).mean(axis=1, keepdims=True), _LEAST_BEARING)

    def _distances(self, draws: int, seed: int) -> np.ndarray:
        """Origins x draws: how far each path must move to have its new top."""
        lasting = self._lasting(self.life.leads, draws, seed)
        bearing = self._bearing(self.life.leads)
        tops = self.life.tops(lasting)
        wanted = np.stack([self._new_tops(row, own) for row, own in enumerate(tops)])
        way = np.sign(wanted - tops) * (np.abs(wanted - tops) > ROUNDING_ERROR * tops)
        distance = np.zeros(tops.shape)
        for stride in _FARTHEST_MOVE / 2 ** np.arange(1, _BISECTIONS + 1):
            trial = distance + way * stride
            falls_short = way * (wanted - self.life.tops(lasting + trial[..., None] * bearing)) > 0
            distance = np.where(falls_short, trial, distance)
        return distance

    def _new_tops(self, row: int, tops: np.ndarray) -> np.ndarray:
        if np.isnan(self.ranges[row, 0]):
            return tops
        lo, hi = np.log(self.ranges[row])
        logs = np.quantile(np.log(self._usual_tops[row] + TINY), _RANKS)
        ceilings = np.maximum(logs, np.log(self.life.reached[row] + TINY))
        scores = (2 * ceilings - lo - hi) / (hi - lo) * stdtrit(_FREEDOM, 0.95)
        weights = (1 + scores**2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2)
        believed_ranks = (np.cumsum(weights) - weights / 2) / weights.sum()
        return np.exp(np.interp(rank_probabilities(tops[None])[0], believed_ranks, logs))
