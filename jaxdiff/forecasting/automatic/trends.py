"""Trends through the recent past, with a memory that suits each series' noise."""

from typing import NamedTuple

import numpy as np

from jaxdiff.forecasting.automatic.history import fading_mean

NAMES = ("damped trend", "linear trend", "damped growth")
# Holt's smoothers to choose among: the weight of the newest value, and the memory of the slope.
_SMOOTHERS = np.array([(1.0, 0.5), (1.0, 0.8), (1.0, 0.95), (0.6, 0.8), (0.6, 0.95), (0.3, 0.95)])
_LOG_PRIOR = np.array([3.0, 0, 0, 0, 0, 0])


class Tempo(NamedTuple):
    level: np.ndarray  # where forecasts continue from: the last value, smoothed if the series is noisy
    slowness: np.ndarray  # 1 where the slope changes within a few steps, and up to 10 where it is steady

    def fade(self, per_step: float) -> np.ndarray:
        """A memory or damping factor, stretched to this tempo."""
        return 1 - (1 - per_step) / self.slowness


def tempo_of(values: np.ndarray) -> Tempo:
    """Average over the smoothers, by how well each predicted one step ahead."""
    logs = np.log(values).T
    trust, memory = _SMOOTHERS.T[..., None]
    level = np.full((len(_SMOOTHERS), len(values)), np.nan)
    slope, mass, error, count = (np.zeros_like(level) for _ in range(4))
    for value in logs[np.isnan(logs).all(axis=1).sum() :]:
        surprise, scored = value - level - slope, mass > 0
        error, count = 0.93 * error + np.where(scored, np.abs(surprise), 0), 0.93 * count + scored
        change = np.where(scored, slope + trust * surprise, surprise)
        mass = memory * mass + ~np.isnan(change)
        slope += np.nan_to_num(change - slope) / np.maximum(mass, 1)
        level = np.where(np.isnan(level), value, level + change)
    evidence = _LOG_PRIOR[:, None] - count * np.log(error + 1e-9)
    weights = np.exp(evidence - evidence.max(axis=0))
    weights /= weights.sum(axis=0)
    slowness = np.exp((weights * np.log(0.5 / (1 - memory))).sum(axis=0))
    return Tempo(np.exp((weights * level).sum(axis=0)), slowness)


def trends(values: np.ndarray, tempo: Tempo, leads: np.ndarray) -> np.ndarray:
    """Rows x leads x NAMES: the log of each forecast over `tempo.level`."""

    def damped(per_step: float) -> np.ndarray:
        factor = tempo.fade(per_step)[:, None]
        return factor * (1 - factor**leads) / (1 - factor)

    def straight(memory: float, steps: np.ndarray) -> np.ndarray:
        move = (fading_mean(np.diff(values), tempo.fade(memory)) / tempo.level)[:, None] * steps
        # Decline is in proportion to what is left, so it never reaches zero.
        return np.where(move > 0, np.log1p(np.abs(move)), move)

    growth = fading_mean(np.diff(np.log(values)), tempo.fade(0.4))[:, None]
    return np.stack([straight(0.3, damped(0.9)), straight(0.5, leads), growth * damped(0.75)], axis=-1)
