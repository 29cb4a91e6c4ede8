"""Training episodes: some series of one panel at one date, the residuals known by then, and what followed."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiff.batch.runner import take
from jaxdiff.forecasting.automatic.features import Origins, outcomes
from jaxdiff.forecasting.automatic.forecaster import Forecaster, in_slabs
from jaxdiff.forecasting.automatic.panel import (
    LEARNT_LEADS,
    States,
    TrainingResiduals,
    as_training_residuals,
    training_origins,
)
from training.examples import UNITS, as_data
from training.simulations import Records

QUERIES = 16  # forecasts that an episode is scored on
_LEAST_SERIES = 12  # that are kept of a panel, however long they are
_FLOOR = 0.01  # of the highest value so far; errors below it do not count
_FEWEST_POINTS = 3


class Panel(NamedTuple):
    """Every origin of some series, with its univariate forecast and its outcome."""

    name: str
    states: States
    time: np.ndarray
    moves: np.ndarray  # origins x leads x probabilities
    actual: np.ndarray
    floor: np.ndarray  # as a move
    top: np.ndarray  # the same, of any cap


class Episode(NamedTuple):
    residuals: TrainingResiduals
    states: States
    moves: Any
    actual: Any
    floor: Any
    top: Any


def are_long_enough(values: np.ndarray) -> np.ndarray:
    return (values > 0).sum(axis=1) > _FEWEST_POINTS


def as_panel(rng: np.random.Generator, name: str, records: Records, most_origins: int) -> Panel:
    values = records.values[rng.permutation(len(records.values))]
    values = values[are_long_enough(values)]
    values = values[
        : max(np.searchsorted(np.isfinite(values).sum(axis=1).cumsum(), most_origins), _LEAST_SERIES)
    ]
    data = as_data(values, records.kind, UNITS[records.frequency])
    forecaster = Forecaster(data)
    points = np.arange(data.times.shape[1])
    usable = (points >= data.first_positive[:, None] + _FEWEST_POINTS - 1) & (
        points < data.lengths[:, None] - 1
    )
    highest = np.fmax.accumulate(data.values[:, -1], axis=1)
    parts = []
    for _, origins in in_slabs(Origins(*np.nonzero(usable))):
        alone = forecaster.univariate_forecast(origins)
        past = alone.past
        learnt = slice(len(LEARNT_LEADS))
        floor, top = (
            np.log(each + past.offset) - past.logs[:, -1]
            for each in (_FLOOR * highest[origins], records.cap or np.inf)
        )
        states = forecaster.states(origins, alone)._replace(series=origins.series)
        actual = outcomes(data, origins, past)[:, learnt]
        parts.append((states, past.time, alone.blend.moves[:, learnt], actual, floor, top))
    return Panel(name, *jax.tree.map(lambda *arrays: np.concatenate(arrays, dtype=np.float32), *parts))


def episode_of(rng: np.random.Generator, panel: Panel) -> Episode | None:
    """The number of series is about even on the log scale. Young series are the likelier to be asked."""
    series = panel.states.series.astype(int)
    ages = panel.states.traits[:, 1]
    first, second = rng.integers(len(series), size=2)
    anchor = first if ages[first] < ages[second] else second
    now = panel.time[anchor]
    count = series[-1] + 1
    is_member = rng.permutation(count) < 2 * count ** min(1.2 * rng.random(), 1)
    is_member[series[anchor]] = True
    earlier = np.flatnonzero(is_member[series] & (panel.time < now))
    if len(earlier) == 0 or series[earlier[0]] == series[earlier[-1]]:
        return None
    taught = earlier[training_origins(panel.time[earlier], rng.random(len(earlier)))]
    states = take(panel.states, taught)
    ago = now - panel.time[taught]
    errors = np.where(ago[:, None] >= LEARNT_LEADS, panel.actual[taught] - states.median, np.nan)
    asked = np.resize(rng.permutation(np.flatnonzero(is_member[series] & (panel.time == now))), QUERIES)
    return Episode(
        as_training_residuals(states, ago, errors),
        take(panel.states, asked),
        *(each[asked] for each in panel[3:]),
    )


def batch_of(rng: np.random.Generator, panels: list[Panel], chances: np.ndarray, size: int) -> Episode:
    episodes: list[Episode] = []
    while len(episodes) < size:
        if episode := episode_of(rng, panels[rng.choice(len(panels), p=chances)]):
            episodes.append(episode)
    return jax.tree.map(lambda *arrays: np.stack(arrays, dtype=np.float32), *episodes)
