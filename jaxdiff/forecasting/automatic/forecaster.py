"""From origins to their distributions: the network, its hedges, and then what the panel has shown."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdiff.batch import memory
from jaxdiff.batch.runner import take
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic.answers.distribution import Distribution
from jaxdiff.forecasting.automatic.knowledge import endings
from jaxdiff.forecasting.automatic.knowledge.caps import Caps
from jaxdiff.forecasting.automatic.knowledge.panel.correction import Correction, learnt_from, past_origins
from jaxdiff.forecasting.automatic.knowledge.panel.states import LEARNT_LEADS, States, as_lessons, states_of
from jaxdiff.forecasting.automatic.past.features import inputs_of
from jaxdiff.forecasting.automatic.past.history import DEPTH, Histories, Origins, histories, outcomes
from jaxdiff.forecasting.automatic.unaided import running_totals
from jaxdiff.forecasting.automatic.unaided.blend import Blend, blended
from jaxdiff.forecasting.automatic.unaided.network import Weights, quantile_moves

_COPIES = 160  # of an origin's history: its features, quantiles and the paths of its outlook
_AGO_DIGITS = 3  # so that rounding in the calendar cannot decide which outcomes count as known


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

    def states(self, origins: Origins, unaided: Unaided) -> States:
        caps = self.caps.fixed[origins.series]
        names = self.data.seeds[origins.series].astype(float)
        return states_of(names, unaided.past, unaided.blend.moves, self.data.kind, caps)

    def learn(self, now: float) -> Correction | None:
        """What the panel's past up to `now` says about the forecast's errors, if it says anything."""
        samples = past_origins(self.data, now)
        origins = Origins(*map(np.concatenate, zip(*samples)))
        if len(np.unique(origins.series)) < 2:
            return None
        unaided = self.unaided(origins)
        past = unaided.past
        states = self.states(origins, unaided)
        errors = outcomes(self.data, origins, past, now)[:, : len(LEARNT_LEADS)] - states.median
        if np.isnan(errors).all():
            return None
        ago = ((now - past.time) / past.interval).round(_AGO_DIGITS)
        parts = np.split(np.arange(len(ago)), len(samples))
        lessons = [as_lessons(take(states, own), ago[own], errors[own]) for own in parts]
        return Correction(learnt_from(lessons), endings.survival(self.data, now))

    def distribution(self, origins: Origins, correction: Correction | None) -> Distribution:
        return self.corrected(origins, self.unaided(origins), correction)

    def corrected(self, origins: Origins, unaided: Unaided, correction: Correction | None) -> Distribution:
        past, _, blend = unaided
        moves = (
            blend.moves
            if correction is None
            else correction.applied(self.states(origins, unaided), blend.moves)
        )
        if correction is not None and correction.survival is not None:
            moves = endings.allowed_for(correction.survival, past, moves)
        return Distribution(past, moves, self.caps.fixed[origins.series], self.data.kind == "cumulative")


def in_slabs(origins: Origins, horizon: int = 1) -> Iterator[tuple[slice, Origins]]:
    """Groups of origins that are small enough to bound memory, each with its place among them all."""
    for slab in memory.slabs(len(origins.series), _COPIES * max(horizon, DEPTH)):
        yield slab, take(origins, slab)
