"""Simulated panels: series that are more or less alike, launched together or in turn, with common shocks."""

import numpy as np
from scipy.special import ndtr

from training import simulations
from training.panels import disguises
from training.simulations import Records, Simulator

_LONGEST = 110  # steps of a panel's calendar


class PanelSimulator(Simulator):
    """Every random choice is partly the panel's, and partly each series' own."""

    def __init__(self, rng: np.random.Generator, count: int, frequency: str, lifetime: float) -> None:
        self.alikeness = rng.choice([0, 0.4, 0.7, 0.9, 0.97])
        super().__init__(rng, count, frequency, lifetime)

    def around(self, median: float, spread: float) -> np.ndarray:
        return median * np.exp(spread * self._scores())

    def between(self, low: float, high: float) -> np.ndarray:
        return low + (high - low) * ndtr(self._scores())

    def sometimes(self, chance: float) -> np.ndarray:
        return ndtr(self._scores()) < chance

    def _scores(self) -> np.ndarray:
        own = self.rng.standard_normal((self.count, 1))
        return np.sqrt(self.alikeness) * self.rng.standard_normal() + np.sqrt(1 - self.alikeness) * own


def simulated_panel(rng: np.random.Generator, count: int) -> Records:
    """Its columns are a common calendar."""
    scenarios = list(simulations.SCENARIOS.values())
    weights = np.array([each.weight for each in scenarios])
    kind, cap, curve, lifetime, _ = scenarios[rng.choice(len(scenarios), p=weights / weights.sum())]
    frequency = rng.choice(["yearly", "quarterly", "monthly", "weekly"], p=[0.35, 0.1, 0.35, 0.2])
    simulator = PanelSimulator(rng, count, frequency, 0.7 * lifetime)
    noise = simulations.NOISE[kind][frequency] * rng.choice([1, 1, 0.5, 0.1])
    values = simulator.observed(np.maximum(curve(simulator), 1e-30), noise)
    life = float(np.median(simulator.life))
    length = int(np.clip(2.5 * life, 30, _LONGEST))
    if cap:
        values = simulator.as_shares(values)
    else:
        sizes = np.exp(rng.choice([0.2, 0.5, 2]) * rng.standard_normal((count, 1)))
        values = sizes * values / values[:, :length].max(axis=1, keepdims=True)
    # A record stops once the product is as good as gone.
    later_top = np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
    values = np.where(later_top < 0.003 * later_top[:, :1], np.nan, values)

    values = disguises.staggered(rng, values[:, :length], rng.choice([0, 0.2, 0.5, 0.8]))
    if rng.random() < disguises.WARPED:
        values = disguises.warped(rng, values)
    values = np.minimum(disguises.swayed(rng, values, noise * rng.choice([0, 0.15, 0.4])), cap or np.inf)
    lengths = np.full(count, length)
    return Records(values, kind, frequency, cap, lengths, lengths)
