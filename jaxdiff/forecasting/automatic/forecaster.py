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
from jaxdiff.forecasting.automatic.knowledge.panel.correction import Correction, learnt_from, past_origins
from jaxdiff.forecasting.automatic.knowledge.panel.states import (
    LEARNT_LEADS,
    States,
    as_lessons,
    reach_of,
    states_of,
)
from jaxdiff.forecasting.automatic.past.features import inputs_of
from jaxdiff.forecasting.automatic.past.history import DEPTH, Histories, Origins, histories, outcomes
from jaxdiff.forecasting.automatic.past.periods import gathered
from jaxdiff.forecasting.automatic.unaided import hierarchy, running_totals
from jaxdiff.forecasting.automatic.unaided.blend import Blend, blended
from jaxdiff.forecasting.automatic.unaided.network import Weights, quantile_moves

_COPIES = 160  # of an origin's history: its features, quantiles and the paths of its outlook
_AGO_DIGITS = 3  # so that rounding in the calendar cannot decide which outcomes count as known


class Unaided(NamedTuple):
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

    def among(self, series: np.ndarray) -> "Forecaster":
        return replace(self, data=self.data.take(series))

    def unaided(self, origins: Origins) -> Unaided:
        past = histories(self.data, origins, self.seasons, self.window)
        inputs = inputs_of(past, self.data.kind)
        learnt = quantile_moves(inputs, self.weights)
        if self.data.kind != "cumulative":
            return Unaided(past, inputs.unit, blended(past, learnt))
        gains = running_totals.gains_of(past)
        of_gains = quantile_moves(inputs_of(gains, "new"), self.weights)
        return Unaided(
            past, inputs.unit, running_totals.added_up(past, learnt, gains, blended(gains, of_gains))
        )

    def states(self, origins: Origins, unaided: Unaided) -> States:
        names = self.data.seeds[origins.series].astype(float)
        return states_of(names, unaided.past, unaided.blend.moves, self.data.kind)

    def learn(self, now: float) -> Pooled | None:
        """What the panel's past up to `now` says about the forecast's errors, if it says anything."""
        corrections = self._corrections(now)
        return Pooled(corrections, endings.survival(self.data, now)) if corrections else None

    def distribution(self, origins: Origins, pooled: Pooled | None) -> Distribution:
        found = self._over_periods(origins, pooled.corrections if pooled else ())
        if pooled is None or pooled.survival is None:
            return found
        return replace(found, moves=endings.allowed_for(pooled.survival, found))

    def _over_periods(self, origins: Origins, corrections: tuple[Correction, ...]) -> Distribution:
        unaided = self.unaided(origins)
        moves = unaided.blend.moves
        if corrections:
            moves = corrections[0].applied(self.states(origins, unaided), moves)
        own = Distribution(unaided.past, moves, self.data.kind == "cumulative")
        if (gathering := gathered(self.data, origins, self.window)) is None:
            return own
        longer = replace(self, data=gathering.data, window=None)
        theirs = longer._over_periods(gathering.ends, corrections[1:])
        return hierarchy.with_longer_period(own, theirs, gathering)

    def _corrections(self, now: float) -> tuple[Correction, ...]:
        if (own := self._correction(now)) is None:
            return ()
        last = (self.data.times <= now).sum(axis=1) - 1
        started = np.flatnonzero(last >= self.data.first_positive)
        if (gathering := gathered(self.data, Origins(started, last[started]))) is None:
            return (own,)
        return own, *replace(self, data=gathering.data, window=None)._corrections(now)

    def _correction(self, now: float) -> Correction | None:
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
        return Correction(learnt_from(lessons), reach_of(errors[parts[0]]))


def in_slabs(origins: Origins, horizon: int = 1) -> Iterator[tuple[slice, Origins]]:
    """Groups of origins that are small enough to bound memory, each with its place among them all."""
    for slab in memory.slabs(len(origins.series), _COPIES * max(horizon, DEPTH)):
        yield slab, take(origins, slab)
