"""A forecast followed over the whole life cycle, on a few leads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.data.lookup import without_gaps
from jaxdiff.forecasting.automatic.answers import persistence
from jaxdiff.forecasting.automatic.answers.distribution import LIFE_POINTS, Distribution

_COLLAPSE = 0.5  # of the highest that a path has been. Finished products seldom recovered from less


@dataclass(frozen=True, eq=False)
class LifeCycle:
    """Scores and values are origins x draws x leads."""

    data: Data  # a series for each origin, which ends there
    forecast: Distribution
    restore: Callable[[np.ndarray, np.ndarray], np.ndarray]  # (times, values) to the data's units

    @cached_property
    def leads(self) -> np.ndarray:
        """Every step at first, and then ever more sparsely."""
        spread_out = np.round(self.forecast.life[:, None] ** np.linspace(0, 1, LIFE_POINTS))
        return np.maximum(spread_out, np.arange(1, LIFE_POINTS + 1))

    @cached_property
    def times(self) -> np.ndarray:
        past = self.forecast.past
        return past.time[:, None] + past.interval[:, None] * self.leads

    @cached_property
    def reached(self) -> np.ndarray:
        """The highest level so far, or for sales the total."""
        if self.data.kind == "new":
            return np.nansum(without_gaps(self.data).values[:, -1], axis=1)
        return np.nanmax(self.data.values[:, -1], axis=1)

    def restored(self, values: np.ndarray) -> np.ndarray:
        return self.restore(self.times, values)

    def trends(self, lasting: np.ndarray) -> np.ndarray:
        """Without noise and seasons, since neither makes a peak."""
        scores = lasting * np.sqrt(1 - self._noise_in_the_trend)
        return self.restored(self.forecast.trend.values(self.leads, scores, seasonal=False))

    def tops(self, lasting: np.ndarray, trends: np.ndarray | None = None) -> np.ndarray:
        """Origins x draws: the highest level to come, or for sales the lifetime total."""
        forecast = self.forecast
        pattern = forecast.past.pattern
        if self.data.kind != "new" and not forecast.cumulative:
            noisy = forecast.values(
                self.leads, persistence.with_noise(lasting, self._noise, 0), seasonal=False
            )
            in_season = noisy * np.exp(pattern.factors.max(axis=1))[:, None, None]
            return self.restored(in_season).max(axis=-1)
        trends = self.trends(lasting) if trends is None else trends
        if forecast.cumulative:
            return trends.max(axis=-1)
        trends = _without_revivals(trends)
        periods = np.diff(self.times, prepend=forecast.past.time[:, None]) / self.data.steps[:, None]
        # Each lead stands for the periods since the one before, whose sales lie between the two.
        sold = (trends[..., 1:] + trends[..., :-1]) / 2 * periods[:, None, 1:]
        ahead = trends[..., 0] * periods[:, :1] + sold.sum(axis=-1)
        return self.reached[:, None] + pattern.mean[:, None] * ahead

    @cached_property
    def _noise(self) -> np.ndarray:
        return persistence.noise_share(self.forecast, self.leads)

    @cached_property
    def _noise_in_the_trend(self) -> np.ndarray:
        is_apart = self.forecast.scatter is not None
        return persistence.noise_share(self.forecast.trend, self.leads) if is_apart else self._noise


def _without_revivals(sales: np.ndarray) -> np.ndarray:
    """A product whose sales have collapsed is run down, and does not come back."""
    has_collapsed = np.logical_or.accumulate(
        sales < _COLLAPSE * np.maximum.accumulate(sales, axis=-1), axis=-1
    )
    return np.where(
        has_collapsed, np.minimum.accumulate(np.where(has_collapsed, sales, np.inf), axis=-1), sales
    )
