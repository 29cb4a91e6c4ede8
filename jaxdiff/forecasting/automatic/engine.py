"""From origins to their distributions: the network, its hedges, and then what the panel has shown."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdiff.batch.runner import take
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic import endings, panel, running_totals
from jaxdiff.forecasting.automatic.blend import Blend, blended
from jaxdiff.forecasting.automatic.caps import Caps
from jaxdiff.forecasting.automatic.distribution import Distribution
from jaxdiff.forecasting.automatic.features import inputs_of
from jaxdiff.forecasting.automatic.history import DEPTH, Histories, Origins, histories, outcomes
from jaxdiff.forecasting.automatic.network import Weights, quantile_moves
from jaxdiff.results.paths import Bands
from jaxdiff.results.spread import tails

_VALUES_AT_ONCE = 200_000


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

    def bands(
        self,
        series: np.ndarray,
        forecast: Distribution,
        steps: np.ndarray,
        horizon: int,
        levels: tuple[float, ...],
    ) -> Bands:
        times, leads = future_of(forecast, steps, horizon)
        values = forecast.quantiles(leads, [0.5, *tails(levels)]) * self.caps.scale(series, times)
        return Bands(times, values[0], values[1:])


def future_of(forecast: Distribution, steps: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The times of the next steps, and how many of the history's own intervals ahead they are."""
    ahead = steps[:, None] * np.arange(1, horizon + 1)
    return forecast.past.time[:, None] + ahead, ahead / forecast.past.interval[:, None]


def in_slabs(origins: Origins, horizon: int = 1) -> Iterator[tuple[slice, Origins]]:
    """Groups of origins that are small enough to bound memory, each with its place among them all."""
    at_once = max(_VALUES_AT_ONCE // max(horizon, DEPTH), 1)
    for start in range(0, len(origins.series), at_once):
        yield slice(start, start + at_once), take(origins, slice(start, start + at_once))
