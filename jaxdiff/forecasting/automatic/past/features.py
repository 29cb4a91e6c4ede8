"""A history as the network's inputs. None of them depends on the unit of the values or on the calendar."""

from typing import NamedTuple

import numpy as np

from jaxdiff.forecasting.automatic.past.history import LEADS, Histories, fading_mean
from jaxdiff.numerics import ROUNDING_ERROR

_RECENT = 24  # values that are given one by one
_LIFE_PARTS = 12  # the whole history is also given, as the means of this many equal parts
_MEMORIES = (0.5, 0.75, 0.9)
_MOVEMENT_MEMORY = 0.8
_LARGEST_FEATURE = 10
_LEAST_MOVEMENT = 0.002  # so that a series that has stood still is not certain to stay still
# Moves add up a little more slowly than time passes, and the largest do not go on in proportion.
_MOVE_POWER = 0.8
_LARGEST_MOVE = 3.0
# The shortest interval, in days, of yearly, quarterly and monthly data. Anything shorter counts as weekly.
_FREQUENCY_DAYS = np.array([150, 60, 15])
_USUAL_LOG_AGE = 2.5


class Inputs(NamedTuple):
    features: np.ndarray  # origins x features
    unit: np.ndarray  # origins x LEADS: the size of move that the network's outputs are multiples of


def frequency_of(days: np.ndarray) -> np.ndarray:
    """0 for yearly data, 1 for quarterly, 2 for monthly and 3 for weekly or shorter."""
    return (days[:, None] < _FREQUENCY_DAYS).sum(axis=1)


def inputs_of(past: Histories, kind: str) -> Inputs:
    logs = past.logs - past.logs[:, -1:]
    changes = np.diff(logs)
    gains = np.diff(np.exp(logs))
    movement = fading_mean(np.abs(changes), _MOVEMENT_MEMORY)[:, None] + _LEAST_MOVEMENT
    recent_logs = _last(logs[:, :-1], _RECENT)
    recent_changes = _last(changes, _RECENT)
    life = _life(logs)
    held = (~np.isnan(logs)).sum(axis=1)
    since_top = logs.shape[1] - 1 - np.nanargmax(logs + ROUNDING_ERROR * np.arange(logs.shape[1]), axis=1)

    bends = np.diff(changes)
    # The small factors below only bring each input to about one. Changing any means training again.
    # These are in units of the series' own movement, and may be large.
    relative = [
        recent_changes,
        recent_logs / 4,
        np.diff(life) / 2,
        np.column_stack([fading_mean(each, memory) for each in (changes, gains) for memory in _MEMORIES]),
        np.column_stack(
            [fading_mean(np.abs(each), memory) for each in (changes, bends) for memory in _MEMORIES]
        ),
        np.nanmax(logs, axis=1, keepdims=True) / 4,
    ]
    absolute = [
        np.log(movement) / 2 + 1,
        np.log(past.age) - _USUAL_LOG_AGE,
        4 / held,
        np.log1p(since_top) / 2,
        since_top / held,
        np.log(np.nansum(np.exp(logs), axis=1)) / 2 - 1,
        np.arcsinh(np.nanmax(logs, axis=1)),
        np.arcsinh(life) / 2,
        np.arcsinh(recent_changes[:, -3:] * 3),
        fading_mean(np.sign(np.round(changes, 9)), _MEMORIES[-1]),
        fading_mean(np.where(np.isnan(changes), np.nan, np.abs(changes) < ROUNDING_ERROR), _MEMORIES[-1]),
        ~np.isnan(recent_changes[:, :-2:2]),
        past.sparse,
        past.pattern.period > 1,
        np.tile([kind == "new", kind == "cumulative"], (len(logs), 1)),
        frequency_of(past.days)[:, None] == [1, 2, 3],
    ]
    features = np.column_stack([np.arcsinh(np.hstack(relative) / movement), *absolute])
    move = movement * LEADS**_MOVE_POWER
    return Inputs(
        np.clip(np.nan_to_num(features), -_LARGEST_FEATURE, _LARGEST_FEATURE),
        move / (1 + move / _LARGEST_MOVE),
    )


def _last(array: np.ndarray, count: int) -> np.ndarray:
    return np.pad(array[:, -count:], ((0, 0), (max(count - array.shape[1], 0), 0)), constant_values=np.nan)


def _life(logs: np.ndarray) -> np.ndarray:
    """The mean log over each of some equal parts of the history."""
    held = (~np.isnan(logs)).sum(axis=1, keepdims=True)
    depth = logs.shape[1]
    edges = depth - held * np.linspace(1, 0, _LIFE_PARTS + 1)
    whole = np.minimum(edges.astype(int), depth - 1)
    values = np.nan_to_num(logs)
    before = np.take_along_axis(np.cumsum(values, axis=1) - values, whole, axis=1)
    return np.diff(before + (edges - whole) * np.take_along_axis(values, whole, axis=1)) * _LIFE_PARTS / held
