"""Training examples: histories cut at random origins, with what then happened."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.data.container import Data
from jaxdiff.forecasting.automatic.features import LEADS, Origins, histories, inputs_of, outcomes
from training import simulations
from training.corpus import Family
from training.simulations import Records

UNITS = {"yearly": "year", "quarterly": "quarter", "monthly": "month", "weekly": "week"}
# What a history becomes when only every so many of its periods are kept.
_THINNINGS = {
    "yearly": {1: "yearly", 2: "yearly"},
    "quarterly": {1: "quarterly", 4: "yearly"},
    "monthly": {1: "monthly", 3: "quarterly", 12: "yearly"},
    "weekly": {1: "weekly", 4: "monthly", 13: "quarterly"},
}
# Shares of the examples.
_THINNED, _THINNED_SIMULATIONS = 0.35, 0.5  # the far future is read from longer periods
_STARTED_LATE = 0.25
_NEWBORN = 0.08
_SALES_CUMULATED = 0.3
_USERS_CUMULATED = 0.05
_UNIT_HIDDEN = 0.12  # users do not always say
_DISGUISED = 0.55
_OTHER_KIND, _OTHER_FREQUENCY, _NOISIER = 0.3, 0.6, 0.5  # of the disguised
_DISGUISES, _DISGUISED_SERIES = 16, 200  # of each family, and in each
_LATEST_START = 0.6  # of a life
_LARGE_FAMILY = 400
_NEAR_LEADS = 48
_OWN_SCALE = 0.8
_ORIGINS_A_SIMULATION = 6
_AT_ONCE = 2000
_FEWEST_PERIODS = 4


class Examples(NamedTuple):
    features: np.ndarray
    unit: np.ndarray  # examples x leads
    moves: np.ndarray  # examples x leads; NaN where the record ends first
    weight: np.ndarray  # examples x leads


def joined(parts: list[Examples]) -> Examples:
    return Examples(*(np.concatenate(arrays, dtype=np.float32) for arrays in zip(*parts)))


def from_corpus(rng: np.random.Generator, families: list[Family], count: int) -> Examples:
    """Families count by the root of their size, so that no one technology dominates."""
    sizes = np.sqrt([min(len(family.histories), _LARGE_FAMILY) for family in families])
    parts = []
    for family, own in zip(families, count * sizes / sizes.sum()):
        values = pd.DataFrame([each.to_numpy() for each in family.histories.values()]).to_numpy()
        lengths = np.full(len(values), values.shape[1])
        records = Records(values, family.kind, family.frequency, family.cap, lengths, lengths)
        parts.append(_varied(rng, records, int(own * (1 - _DISGUISED))))
        for _ in range(_DISGUISES):
            found = _varied(rng, _disguised(rng, records), int(own * _DISGUISED / _DISGUISES))
            # Only survivors have long records, and a disguise must not lend their long lives to other
            # markets.
            parts.append(found._replace(weight=found.weight * (LEADS <= _NEAR_LEADS)))
    return joined(parts)


def from_simulations(rng: np.random.Generator, count: int) -> Examples:
    total = sum(scenario.weight for scenario in simulations.SCENARIOS.values())
    parts = []
    for name, scenario in simulations.SCENARIOS.items():
        for frequency, share in simulations.FREQUENCIES[scenario.kind].items():
            own = int(count * share * scenario.weight / total)
            records = simulations.simulated(rng, name, frequency, own // _ORIGINS_A_SIMULATION + 1)
            parts.append(_varied(rng, records, own, _THINNED_SIMULATIONS))
    return joined(parts)


def _disguised(rng: np.random.Generator, records: Records) -> Records:
    """The same histories as another kind of market might have had them: slower, steeper or noisier.

    Otherwise the network would recognise a technology by its frequency and noise, and learn it by heart.
    """
    values, kind, frequency, cap = records[:4]
    values = values[rng.permutation(len(values))[:_DISGUISED_SERIES]]
    slower = rng.choice([1, 1, 2, 4]) if frequency in ("yearly", "quarterly") else 1
    place = np.arange(min(slower * (values.shape[1] - 1), simulations.STEPS)) / slower
    before = place.astype(int)
    part = place % 1
    values = np.maximum(values[:, before] * (1 - part) + values[:, before + (part > 0)] * part, 0)
    if slower > 1 or rng.random() < _OTHER_FREQUENCY:
        frequency = rng.choice(["quarterly", "monthly", "weekly"])
    if rng.random() < _OTHER_KIND:
        kind = "active" if kind == "new" else "new"
        cap = None
    simulator = simulations.Simulator(rng, len(values), frequency)
    steeper = values if cap else (values / np.nanmax(values)) ** simulator.around(1.1, 0.3)
    errors = simulator.observed(
        np.ones((len(values), simulations.STEPS)), 0.7 * simulations.NOISE[kind][frequency]
    )
    # Without noise, a slowed history would give itself away by its straight pieces.
    noisy = steeper * errors[:, : len(place)] ** simulator.sometimes(1 if slower > 1 else _NOISIER)
    lengths = np.full(len(values), len(place))
    return Records(np.minimum(noisy, cap or np.inf), kind, frequency, cap, lengths, lengths)


def _varied(
    rng: np.random.Generator, records: Records, count: int, thinned_share: float = _THINNED
) -> Examples:
    """About `count` examples from one family, as it is and as others might have recorded it."""
    (values, kind, frequency, cap, oldest, recorded) = records
    parts = []
    for every, longer in _THINNINGS[frequency].items():
        share = 1 - thinned_share if every == 1 else thinned_share / (len(_THINNINGS[frequency]) - 1)
        if values.shape[1] < every * _FEWEST_PERIODS:
            continue
        periods = values[:, : values.shape[1] // every * every].reshape(len(values), -1, every)
        if kind == "new":
            thinned = periods.sum(axis=-1)
            totals = np.cumsum(thinned, axis=1)
            cumulated = _SALES_CUMULATED
        else:  # users who never left are a running total too
            thinned = periods[..., -1]
            totals = np.fmax.accumulate(thinned, axis=1) + 0 * thinned
            cumulated = _USERS_CUMULATED
        own = Records(thinned, kind, longer, cap, oldest / every, recorded / every)
        parts.extend(_cut(rng, own, int(count * share * (1 - cumulated))))
        parts.extend(
            _cut(rng, own._replace(values=totals, kind="cumulative"), int(count * share * cumulated))
        )
    found = joined(parts)
    # Errors count mostly against the series' own movement, and a little against its family's.
    size = found.unit**_OWN_SCALE * found.unit.mean(axis=0) ** (1 - _OWN_SCALE)
    return found._replace(weight=found.weight / size)


def _cut(rng: np.random.Generator, records: Records, count: int) -> Iterator[Examples]:
    for start in range(0, count, _AT_ONCE):
        size = min(_AT_ONCE, count - start)
        chosen = rng.integers(len(records.values), size=size)
        values = records.values[chosen]
        oldest = records.oldest[chosen]
        lengths = np.minimum((~np.isnan(values)).sum(axis=1), oldest)
        skipped = (rng.random(size) < _STARTED_LATE) * lengths * rng.uniform(0, _LATEST_START, size)
        values[np.arange(values.shape[1]) < skipped.astype(int)[:, None]] = np.nan
        data = as_data(values, records.kind, UNITS[records.frequency])
        available = np.minimum(data.lengths - 1, oldest - skipped) - data.first_positive
        # Most forecasts are of young series, so the age is about even on the log scale.
        age = (3 * (np.maximum(available + 1, 3) / 3) ** rng.random(size) ** 0.8).astype(int)
        age = np.where(rng.random(size) < _NEWBORN, rng.integers(1, 3, size), age)
        if not len(series := np.flatnonzero(available >= age)):
            continue
        origins = Origins(series, (data.first_positive + age - 1)[series])
        past = histories(data, origins)
        shown = past._replace(days=np.where(rng.random(len(series)) < _UNIT_HIDDEN, 365, past.days))
        moves = outcomes(data, origins, past)
        # The near future is learnt while a record lasts, as it is from real ones. The far future must know
        # of endings.
        unrecorded = past.time[:, None] + LEADS >= records.recorded[chosen[series], None]
        yield Examples(
            *inputs_of(shown, records.kind),
            moves,
            ~np.isnan(moves) & ~(unrecorded & (LEADS < _NEAR_LEADS)),
        )


def as_data(values: np.ndarray, kind: str, unit: str) -> Data:
    order = np.argsort(np.isnan(values), axis=1, kind="stable")
    count = len(values)
    values = np.take_along_axis(values, order, axis=1)
    return Data(
        names=np.arange(count),
        times=order + 0 * values,
        values=values[:, None],
        steps=np.ones(count),
        launches=np.full(count, np.nan),
        faults=np.full(count, "", object),
        kind=kind,
        clock=Clock(unit=unit),
    )
