"""All that is asked of a forecast's distribution. A belief about the ceiling changes how it is answered."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from jaxdiff.forecasting.automatic.answers import persistence
from jaxdiff.forecasting.automatic.answers.life_cycle import LifeCycle
from jaxdiff.results.inference.spread import tails
from jaxdiff.results.paths.paths import Bands

_OUTLOOK_DRAWS = 200


@dataclass(frozen=True, eq=False)
class Futures:
    """Values are origins x draws x leads. Only `bands` and `simulated` are in the data's units."""

    life: LifeCycle

    def bands(self, steps: np.ndarray, horizon: int, levels: tuple[float, ...]) -> Bands:
        times, leads = self._ahead(steps, horizon)
        lines = self.life.restore(times, self.quantiles(leads, [0.5, *tails(levels)]))
        return Bands(times, lines[:, 0], lines[:, 1:].swapaxes(0, 1))

    def simulated(
        self, steps: np.ndarray, horizon: int, correlation: float, draws: int, seed: int
    ) -> np.ndarray:
        times, leads = self._ahead(steps, horizon)
        return self.life.restore(times, self.paths(leads, correlation, draws, seed))

    def quantiles(self, leads: np.ndarray, probabilities: list[float]) -> np.ndarray:
        return self.life.forecast.quantiles(leads, probabilities).swapaxes(0, 1)

    def paths(self, leads: np.ndarray, correlation: float, draws: int, seed: int) -> np.ndarray:
        return persistence.paths(self.life.forecast, leads, self.life.data.seeds, correlation, draws, seed)

    def life_scores(self) -> tuple[np.ndarray, np.ndarray]:
        """The lasting scores over the life cycle: of some draws, and of the median."""
        draws = persistence.lasting_scores(self.life.forecast, self.life.leads, _OUTLOOK_DRAWS, 0)
        return draws, np.zeros((1, 1, 1))

    def extreme_totals(self) -> np.ndarray:
        """Origins x 2: the lifetime total if sales ran along either end of the 95% interval."""
        return self.life.tops(ndtri(tails((95,)))[None, :, None])

    def warnings(self) -> list[str]:
        return []

    def _ahead(self, steps: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """The times of the next steps, and how many of the history's own intervals ahead they are."""
        past = self.life.forecast.past
        ahead = steps[:, None] * np.arange(1, horizon + 1)
        return past.time[:, None] + ahead, ahead / past.interval[:, None]
