"""Real panels as other markets might have had them, so that no technology can be learnt by heart."""

import numpy as np
import pandas as pd

from training import simulations
from training.corpus import Family
from training.simulations import Records, Simulator

_LONGEST = 130  # steps of a calendar
# How often each change is made.
_REVERSED = 0.2
_THINNED = 0.5
_STAGGERED = 0.25
_STEEPER = 0.6
_OTHER_KIND = 0.3
_NOISIER = 0.5
_SWAYED = 0.35
WARPED = 0.45
_TURNED = 0.4  # of the warped
_CUMULATED = 0.15


def as_recorded(family: Family) -> Records:
    values = pd.DataFrame(family.histories).sort_index().T.to_numpy()
    values = values[:, -_LONGEST:] if family.frequency == "yearly" else values
    lengths = np.full(len(values), values.shape[1])
    return Records(values, family.kind, family.frequency, family.cap, lengths, lengths)


def disguised(rng: np.random.Generator, records: Records) -> Records:
    values, kind, frequency, cap = records[:4]
    if rng.random() < _REVERSED:
        values = values[:, ::-1]
    if values.shape[1] > _LONGEST or (frequency in ("monthly", "weekly") and rng.random() < _THINNED):
        values = values[:, :: rng.choice([2, 3])]
    values = np.maximum(values[:, :_LONGEST], 0)
    frequency = rng.choice(list(simulations.YEAR))
    if rng.random() < _STAGGERED:
        values = staggered(rng, values, 0.7)
    if rng.random() < WARPED:
        values = warped(rng, values)
    if rng.random() < _OTHER_KIND:
        kind = "active" if kind == "new" else "new"
    cap = None if kind == "new" or rng.random() < _OTHER_KIND else cap
    if not cap and rng.random() < _STEEPER:
        values = (values / np.nanmax(values)) ** rng.lognormal(0.1, 0.35)
    noise = 0.7 * simulations.NOISE[kind][frequency]
    if rng.random() < _NOISIER:
        errors = Simulator(rng, len(values), frequency).observed(
            np.ones((len(values), simulations.STEPS)), noise
        )
        values = values * errors[:, : values.shape[1]]
    if rng.random() < _SWAYED:
        values = swayed(rng, values, 0.3 * noise)
    changed = records._replace(
        values=np.minimum(values, cap or np.inf), kind=kind, frequency=frequency, cap=cap
    )
    return as_running_totals(changed) if rng.random() < _CUMULATED else changed


def staggered(rng: np.random.Generator, values: np.ndarray, share: float) -> np.ndarray:
    """Each series begins later, by up to this share of the calendar."""
    length = values.shape[1]
    ages = np.arange(length) - (share * length * rng.random((len(values), 1))).astype(int)
    return np.where(ages >= 0, np.take_along_axis(values, ages % length, axis=1), np.nan)


def warped(rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
    """The whole market's clock runs fast for a while and then slow, and may turn back.

    Such panels teach that what has surprised every series lately need not go on.
    """
    length = values.shape[1]
    pace = np.exp(0.6 * Simulator(rng, 1, "yearly").wander(0.9)[0, :length])
    if rng.random() < _TURNED:
        turn = np.tanh((np.arange(length) / length - rng.uniform(0.25, 0.7)) / rng.uniform(0.03, 0.2))
        pace *= 1 - (1 + turn) / 2 * rng.uniform(1, 2)
    clock = np.clip(np.cumsum(pace) - pace[0], 0, None)
    clock *= min((length - 1) / clock.max(), 1)
    # The nearest period would repeat itself, so the trend is read between periods and keeps its own noise.
    trend = pd.DataFrame(values.T).rolling(3, center=True, min_periods=1).mean().to_numpy().T
    before = np.minimum(clock.astype(int), length - 2)
    moved = np.maximum(trend[:, before] + (clock - before) * (trend[:, before + 1] - trend[:, before]), 0)
    return moved * np.divide(values, trend, out=np.ones(values.shape), where=(trend > 0) & (values >= 0))


def swayed(rng: np.random.Generator, values: np.ndarray, size: float) -> np.ndarray:
    """With booms and slumps of the whole market, which do not last for ever."""
    pace = Simulator(rng, 1, "yearly").wander(rng.choice([0, 0.7, 0.9]))[:, : values.shape[1]]
    return values * np.exp(size * np.cumsum(pace, axis=1))


def as_running_totals(records: Records) -> Records:
    values = records.values
    totals = np.nancumsum(values, axis=1) if records.kind == "new" else np.fmax.accumulate(values, axis=1)
    return records._replace(values=totals + 0 * values, kind="cumulative")
