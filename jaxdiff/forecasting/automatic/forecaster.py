"""From origins to their distributions: the network, its hedges, and then what the panel has shown."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdiff.batch import memory
from jaxdiff.batch.runner import take
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic.answers.distribution import Distribution
from jaxdiff.forecasting.automatic.knowledge import endings, panel
from jaxdiff.forecasting.automatic.knowledge.caps import Caps
from jaxdiff.forecasting.automatic.past.features import inputs_of
from jaxdiff.forecasting.automatic.past.history import DEPTH, Histories, Origins, histories, outcomes
from jaxdiff.forecasting.automatic.unaided import running_totals
from jaxdiff.forecasting.automatic.unaided.blend import Blend, blended
from jaxdiff.forecasting.automatic.unaided.network import Weights, quantile_moves

_COPIES = 160  # of an origin's history: its features, quantiles and the paths of its outlook


class Unaided(NamedTuple):
    """A forecast that knows nothing of the other series."""

    past: Histories
    unit: np.ndarray
    blend: Blend


@dataclass(frozen=True, eq=False)
class Forecaster:
    data: Data  # as shares of the cap, if that moves
    caps: Caps
    seasons: bool = True
    window: int | None = None
    weights: Weights | None = None  # in place of the shipped ones

    def among(self, series: np.ndarray) -> "Forecaster":
        return replace(self, data=self.data.take(series), caps=self.caps.take(series))

    def unaided(self, origins: Origins) -> Unaided:
        past = histories(self.data, origins, self.seasons, self.window)
        inputs = inputs_of(past, self.data.kind, self.caps.fixed[origins.series])
        learnt = quantile_moves(inputs, self.weights)
        if self.data.kind != "cumulative":
            return Unaided(past, inputs.unit, blended(past, learnt))
        gains = running_totals.gains_of(past)
        of_gains = quantile_moves(inputs_of(gains, "new", np.full(len(learnt), np.inf)), self.weights)
        return Unaided(
            past, inputs.unit, running_totals.added_up(past, learnt, gains, blended(gains, of_gains))
        )

    def learn(self, now: float) -> panel.Correction | None:
        """What the panel's past up to `now` says about the forecast's errors, if it says anything."""
        origins = panel.past_origins(self.data, now)
        if (others := len(np.unique(origins.series)) - 1) < 1:
            return None
        past, unit, blend = self.unaided(origins)
        actual = outcomes(self.data, origins, past, now)
        if np.isnan(actual).all():
            return None
        return panel.learn(past, unit, blend.moves, actual, now, others)._replace(
            survival=endings.survival(self.data, now)
        )

    def distribution(self, origins: Origins, correction: panel.Correction | None) -> Distribution:
        return self.corrected(origins, self.unaided(origins), correction)

    def corrected(
        self, origins: Origins, unaided: Unaided, correction: panel.Correction | None
    ) -> Distribution:
        past, unit, blend = unaided
        moves = blend.moves if correction is None else correction.applied(past, unit, blend.moves)
        if correction is not None and correction.survival is not None:
            moves = endings.allowed_for(correction.survival, past, moves)
        return Distribution(past, moves, self.caps.fixed[origins.series], self.data.kind == "cumulative")


def in_slabs(origins: Origins, horizon: int = 1) -> Iterator[tuple[slice, Origins]]:
    """Groups of origins that are small enough to bound memory, each with its place among them all."""
    for slab in memory.slabs(len(origins.series), _COPIES * max(horizon, DEPTH)):
        yield slab, take(origins, slab)
