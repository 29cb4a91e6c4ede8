"""A forecast followed over the whole life cycle, on a few leads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic.answers import persistence
from jaxdiff.forecasting.automatic.answers.distribution import Distribution

# Every step at first, and then ever more sparsely.
LIFE_LEADS = np.unique(np.round(np.geomspace(1, 384, 32)))


@dataclass(frozen=True, eq=False)
class LifeCycle:
    """Scores and values are origins x draws x leads."""

    data: Data  # a series for each origin, which ends there
    forecast: Distribution
    restore: Callable[[np.ndarray, np.ndarray], np.ndarray]  # (times, values) to the data's units

    @cached_property
    def leads(self) -> np.ndarray:
        return np.minimum(LIFE_LEADS, self.forecast.life[:, None])

    @cached_property
    def times(self) -> np.ndarray:
        past = self.forecast.past
        return past.time[:, None] + past.interval[:, None] * self.leads

    @cached_property
    def reached(self) -> np.ndarray:
        """The highest level so far, or for sales the total."""
        values = self.data.values[:, -1]
        return np.nansum(values, axis=1) if self.data.kind == "new" else np.nanmax(values, axis=1)

    def restored(self, values: np.ndarray) -> np.ndarray:
        return self.restore(self.times, values)

    def trends(self, lasting: np.ndarray) -> np.ndarray:
        """Without noise and seasons, since neither makes a peak."""
        return self.restored(
            self.forecast.values(self.leads, lasting * np.sqrt(1 - self._noise), seasonal=False)
        )

    def tops(self, lasting: np.ndarray, trends: np.ndarray | None = None) -> np.ndarray:
        """Origins x draws: the highest level to come, or for sales the lifetime total."""
        forecast = self.forecast
        pattern = forecast.past.pattern
        in_cycle = np.arange(pattern.factors.shape[1]) < pattern.period[:, None]
        seasons = in_cycle * np.exp(pattern.factors)
        if self.data.kind != "new" and not forecast.cumulative:
            noisy = forecast.values(
                self.leads, persistence.with_noise(lasting, self._noise, 0), seasonal=False
            )
            in_season = np.minimum(noisy * seasons.max(axis=1)[:, None, None], forecast.cap[:, None, None])
            return self.restored(in_season).max(axis=-1)
        trends = self.trends(lasting) if trends is None else trends
        if forecast.cumulative:
            return trends.max(axis=-1)
        periods = np.diff(self.times, prepend=forecast.past.time[:, None]) / self.data.steps[:, None]
        # Each lead stands for the periods since the one before, whose sales lie between the two.
        sold = (trends[..., 1:] + trends[..., :-1]) / 2 * periods[:, None, 1:]
        ahead = trends[..., 0] * periods[:, :1] + sold.sum(axis=-1)
        return self.reached[:, None] + (seasons.sum(axis=1) / pattern.period)[:, None] * ahead

    @cached_property
    def _noise(self) -> np.ndarray:
        return persistence.noise_share(self.forecast, self.leads)
