"""Simulated histories of what the open corpus lacks: whole product lives, fads, launches, counts and breaks.

Every function gives an array of series x steps. The curves are those of jaxdiff's own models, on a clock that
wanders, and every range is wide on purpose: the aim is variety, not a likeness of one market.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

STEPS = 520
# The median length of a product's life in steps, and the steps in a year.
LIVES = {"yearly": 45, "quarterly": 55, "monthly": 110, "weekly": 100}
YEAR = {"yearly": 1, "quarterly": 4, "monthly": 12, "weekly": 52}


class Records(NamedTuple):
    """Histories of one kind, real or simulated."""

    values: np.ndarray  # series x steps; NaN in gaps
    kind: str
    frequency: str
    cap: float | None
    oldest: np.ndarray  # each series' latest origin, in steps
    recorded: np.ndarray  # the steps for which anyone would have kept its record


class Simulator:
    def __init__(self, rng: np.random.Generator, count: int, frequency: str, lifetime: float = 1) -> None:
        self.rng = rng
        self.count = count
        self.frequency = frequency
        self.steps = np.arange(1.0, STEPS + 1)[None]
        self.life = np.clip(self.around(lifetime * LIVES[frequency], 0.85), 5, 900)

    def around(self, median: float, spread: float) -> np.ndarray:
        return median * np.exp(spread * self.rng.standard_normal((self.count, 1)))

    def between(self, low: float, high: float) -> np.ndarray:
        return self.rng.uniform(low, high, (self.count, 1))

    def sometimes(self, chance: float) -> np.ndarray:
        return self.rng.random((self.count, 1)) < chance

    def wander(self, memory: float) -> np.ndarray:
        """Heavy-tailed noise of about unit size, of which this share lasts from one step to the next."""
        shocks = self.rng.standard_t(5, (self.count, STEPS)) * np.sqrt(0.6 * (1 - memory**2))
        return lfilter([1], [1, -memory], shocks)

    def clock(self) -> np.ndarray:
        """Time in lives, at a pace that drifts."""
        return np.cumsum(np.exp(self.around(0.25, 0.6) * self.wander(0.95)), axis=1) / self.life

    def adopted(self, clock: np.ndarray, imitation: float = 30) -> np.ndarray:
        """The Gamma/Shifted Gompertz share, which is about complete when the clock reaches one."""
        ratio = self.around(imitation, 2.2)
        alpha = self.around(1.3, 0.6)
        decay = np.exp(-(np.log1p(ratio) + 3) * np.maximum(clock, 0))
        return (1 - decay) * (1 + np.expm1(np.log1p(ratio) / alpha) * decay) ** -alpha

    def first_purchases(self) -> np.ndarray:
        """Diffusion, sometimes with replacement sales that outlast it."""
        share = self.adopted(self.clock(), imitation=12)
        repeats = self.sometimes(0.25) * self.around(0.5, 1) * share / self.life
        lasting = np.exp(-self.steps / (self.life * self.around(2, 1)))
        return np.maximum(np.diff(share, prepend=0), 0) + repeats * lasting

    def managed_sales(self) -> np.ndarray:
        """A product that ramps up, sells steadily, and is run down when its successor comes."""
        clock = self.clock()
        ramp = -np.expm1(-((clock / self.around(0.1, 0.8)) ** self.between(0.7, 2.5)))
        phase_out = 1 / (1 + np.exp(np.minimum((clock - 0.75) / self.around(0.08, 0.6), 50)))
        return ramp * np.exp(np.minimum(clock, 2) * self.between(-1.5, 1)) * phase_out

    def launched_sales(self) -> np.ndarray:
        """Pent-up demand that is gone in a few steps, over a long and slowly fading life."""
        spike = self.around(8, 1) * self.steps ** -self.around(1.6, 0.4)
        clock = self.clock() / self.around(1.8, 0.4)
        return (1 + spike) * np.exp(clock * self.between(-2, 2) - 3 * clock**3)

    def leaving_users(self) -> np.ndarray:
        """Users who join by diffusion and leave at a steady rate, as in Rejection 3, but for a loyal core."""
        share = self.adopted(self.clock() * self.around(1.6, 0.3), imitation=60)
        staying = np.exp(-self.around(2.5, 1) / self.life)[:, 0]
        users = np.diff(share, prepend=0)
        for step in range(1, STEPS):
            users[:, step] += staying * users[:, step - 1]
        return users + self.sometimes(0.5) * self.around(0.04, 1) * share

    def generation(self) -> np.ndarray:
        """Users who stay until a successor takes them, as in Norton and Bass."""
        clock = self.clock()
        successor = self.adopted((clock - self.around(0.4, 0.5)) / self.around(1, 0.5), imitation=3)
        return self.adopted(clock * self.around(1.5, 0.5), imitation=5) * (
            1 - successor * self.between(0.9, 1)
        )

    def saturating(self) -> np.ndarray:
        """Diffusion in a market that may itself go on growing."""
        clock = self.clock()
        growing = np.log1p(clock) * self.sometimes(0.5) * self.around(0.5, 0.8)
        return self.adopted(clock, imitation=60) * np.exp(growing)

    def lasting_sales(self) -> np.ndarray:
        """Repeat purchases, which fade only long after they have saturated."""
        return self.saturating() * np.exp(-((self.steps / (self.life * self.around(3, 0.6))) ** 2))

    def steady_business(self) -> np.ndarray:
        """A staple or a mature service. Its growth wanders by the year, whatever its records' period."""
        years = self.steps / YEAR[self.frequency]
        growth = self.around(0.05, 0.9) * (
            self.wander(0.7 ** (1 / YEAR[self.frequency])) + self.between(-1, 1)
        )
        trend = np.cumsum(growth * np.exp(-years / 30), axis=1) / YEAR[self.frequency]
        # Some records begin with a launch, above or below the level that it settles at.
        launch = self.sometimes(0.5) * self.between(-2.5, 1.5) * np.exp(-years / self.around(0.5, 0.9))
        # It too ends some day, and the longer it has lasted the longer it is likely to.
        end = np.maximum(self.life / YEAR[self.frequency], 2) * self.around(1.5, 0.7)
        phase_out = np.maximum(years - end, 0) / self.around(0.4, 0.8)
        return np.exp(trend + launch - np.minimum(phase_out, 60))

    def flop(self) -> np.ndarray:
        """A rise that turns into an ever steeper fall."""
        return np.exp(
            np.maximum(-self.around(12, 0.5) * np.abs(self.clock() - 0.45) ** self.between(1, 2), -60)
        )

    def boom_and_bust(self) -> np.ndarray:
        """Steady growth that turns sharply into a steady fall."""
        clock = self.clock() * 2
        rise = self.around(4, 0.6)
        fall = self.around(3, 0.9)
        return np.exp(np.maximum(np.minimum(rise * (clock - 1), fall * (1 - clock)), -60))

    def observed(self, curve: np.ndarray, noise: float) -> np.ndarray:
        """With lasting and passing errors, seasons, promotions and breaks. `noise` is the usual size."""
        size = self.around(noise, 0.9).clip(max=0.9) * self.sometimes(0.96)
        shape = curve.shape
        # Small values are the noisier.
        smallness = (curve / curve.max(axis=1, keepdims=True) + 0.01) ** -self.between(0, 0.25)
        passing = self.wander(0) * self.between(0.1, 1) + self.wander(0.7) * self.between(0, 0.9)
        lasting = np.cumsum(self.wander(0) * smallness, axis=1) * self.between(0, 0.3)
        spikes = (self.rng.random(shape) < 0.03 * self.sometimes(0.4)) * self.rng.exponential(3, shape)
        breaks = (self.rng.random(shape) < 0.015 * self.sometimes(0.3)) * self.rng.normal(0, 4, shape)
        errors = passing * smallness + lasting + lfilter([1], [1, -0.5], spikes) + np.cumsum(breaks, axis=1)
        return curve * np.exp(np.clip(size * errors, -8, 8) + self.seasons() * np.sqrt(noise))

    def seasons(self) -> np.ndarray:
        phase = 2 * np.pi * (self.steps / YEAR[self.frequency] + self.between(0, 1))
        holiday = np.exp(self.around(8, 1) * (np.cos(phase) - 1)) * self.around(1.5, 0.6)
        wave = np.cos(phase + self.between(0, 6.3)) * self.around(0.2, 0.7)
        return self.sometimes(0.35) * (self.frequency != "yearly") * (holiday * self.sometimes(0.6) + wave)

    def counted(self, values: np.ndarray, chance: float) -> np.ndarray:
        """Some series as whole numbers, a few of them so small as to be often zero."""
        means = values / values.max(axis=1, keepdims=True) * self.around(80, 1.8).clip(min=1)
        return np.where(self.sometimes(chance), self.rng.poisson(means), values)

    def as_shares(self, values: np.ndarray) -> np.ndarray:
        """Percentages, with their top anywhere up to a hundred."""
        top = np.where(self.sometimes(0.35), self.between(75, 103), np.exp(self.between(0, 4.5)))
        early = self.steps <= 2 * self.life
        return np.minimum(values * top / (values * early).max(axis=1, keepdims=True), 100)


class Scenario(NamedTuple):
    kind: str
    cap: float | None
    curve: Callable[[Simulator], np.ndarray]
    lifetime: float  # against the usual one
    weight: float  # its share of the examples


_FLOP = 0.15
SCENARIOS = {
    "first purchases": Scenario("new", None, Simulator.first_purchases, 0.7, 3.5),
    "managed sales": Scenario("new", None, Simulator.managed_sales, 0.55, 3.5),
    "launched sales": Scenario("new", None, Simulator.launched_sales, 1.3, 2),
    "lasting sales": Scenario("new", None, Simulator.lasting_sales, 1, 1.2),
    "steady sales": Scenario("new", None, Simulator.steady_business, 1.3, 1.5),
    "booming sales": Scenario("new", None, Simulator.boom_and_bust, 0.6, 0.7),
    "flops": Scenario("new", None, Simulator.flop, _FLOP, 0.6),
    "leaving users": Scenario("active", None, Simulator.leaving_users, 1, 2.5),
    "fads": Scenario("active", None, Simulator.boom_and_bust, 1, 0.7),
    "generations": Scenario("active", None, Simulator.generation, 0.7, 1),
    "saturating users": Scenario("active", None, Simulator.saturating, 1, 1.5),
    "steady users": Scenario("active", None, Simulator.steady_business, 1.3, 0.5),
    "generations' shares": Scenario("active", 100, Simulator.generation, 0.55, 2.5),
    "saturating shares": Scenario("active", 100, Simulator.saturating, 1, 1.5),
}
# Short periods are noisier, and sales are noisier than users.
NOISE = {
    "new": {"yearly": 0.08, "quarterly": 0.1, "monthly": 0.15, "weekly": 0.25},
    "active": {"yearly": 0.02, "quarterly": 0.02, "monthly": 0.04, "weekly": 0.04},
}
# How often each frequency is simulated. Real yearly users are what the corpus has most of.
FREQUENCIES = {
    "new": {"yearly": 0.2, "quarterly": 0.1, "monthly": 0.2, "weekly": 0.5},
    "active": {"yearly": 0.1, "quarterly": 0.12, "monthly": 0.6, "weekly": 0.18},
}


def simulated(rng: np.random.Generator, scenario: str, frequency: str, count: int) -> Records:
    kind, cap, curve, lifetime, _ = SCENARIOS[scenario]
    simulator = Simulator(rng, count, frequency, lifetime)
    smooth = np.maximum(curve(simulator), 1e-30)
    values = simulator.observed(smooth, NOISE[kind][frequency] / (2 if cap else 1))
    values = simulator.as_shares(values) if cap else simulator.counted(values, 0.25 if kind == "new" else 0.1)
    # Like real records, many stop once the product is as good as gone. Its sales stop with them.
    later_top = np.maximum.accumulate(smooth[:, ::-1], axis=1)[:, ::-1]
    gone = later_top < simulator.around(0.05, 0.8).clip(max=0.4) * later_top[:, :1]
    ended = gone & simulator.sometimes(0.6) & (lifetime > _FLOP)
    lengths = (~ended).sum(axis=1)
    oldest = np.minimum(1.3 * simulator.life[:, 0], lengths)
    return Records(np.where(ended & (kind == "new"), 0, values), kind, frequency, cap, oldest, lengths)
