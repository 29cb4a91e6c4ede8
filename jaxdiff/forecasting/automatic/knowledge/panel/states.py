"""How a series stood at an origin, and which of a panel's past origins are learnt from."""

from typing import Any, NamedTuple

import numpy as np

from jaxdiff.forecasting.automatic.past.features import frequency_of
from jaxdiff.forecasting.automatic.past.history import LEADS, Histories, fading_mean
from jaxdiff.forecasting.automatic.unaided.blend import damped_trend
from jaxdiff.forecasting.automatic.unaided.network import MEDIAN

LEARNT_LEADS = LEADS[LEADS <= 48]  # beyond these, the last correction holds
LESSONS = 256  # past origins that one network sees
_SHOWN_LEADS = [0, 3, 7]  # the places of 1, 4 and 16 steps
_MEMORIES = (0.4, 0.8)
_ENOUGH_OUTCOMES = 30
_LEAST_SPREAD = 1e-4


class States(NamedTuple):
    """A row for each origin. Moves and spreads are on the log scale, with a column for each learnt lead."""

    series: Any
    level: Any  # the log of the last value, which the unaided forecast never sees
    traits: Any  # origins x traits; the first two are the growth and the age
    median: Any
    spread: Any  # half of the 80% interval
    trend: Any


class Lessons(NamedTuple):
    """Past origins, and how their forecasts turned out."""

    states: States
    ago: Any  # intervals since the origin
    errors: Any  # origins x leads; NaN where the outcome is not known yet
    series_count: Any


def states_of(series: np.ndarray, past: Histories, moves: np.ndarray, kind: str) -> States:
    """`moves` are the unaided forecast's. The factors only bring each trait to about one."""
    moves = moves[:, : len(LEARNT_LEADS)]
    median = moves[..., MEDIAN]
    spread = np.maximum((moves[..., MEDIAN + 2] - moves[..., MEDIAN - 2]) / 2, _LEAST_SPREAD)
    level = past.logs[:, -1]
    logs = past.logs - level[:, None]
    growth = np.column_stack([fading_mean(np.diff(logs), memory) for memory in _MEMORIES])
    above_recent = np.column_stack([-fading_mean(logs, memory) for memory in _MEMORIES])
    traits = [
        np.arcsinh(10 * growth[:, 0]) / 2,
        np.log(past.age) - 3,
        np.arcsinh(np.hstack([growth, above_recent]) / spread[:, :1]) / 2,
        np.arcsinh(3 * np.nanmax(logs, axis=1)),
        np.arcsinh(2 * (median / spread)[:, _SHOWN_LEADS]),
        np.log(spread[:, _SHOWN_LEADS]) / 2 + 1,
        past.sparse,
        np.tile([kind == "new", kind == "cumulative"], (len(logs), 1)),
        frequency_of(past.days) > 0,
    ]
    trend = damped_trend(past)[:, : len(LEARNT_LEADS)]
    return States(series, level, np.column_stack(traits), median, spread, trend)


def chosen_for_lessons(times: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """The places of most of the latest origins, and ever fewer of the earlier. `lots` settle ties."""
    order = np.lexsort((lots, -times))
    if len(order) <= LESSONS:
        return order
    place = np.arange(LESSONS)
    return order[place + ((len(order) - LESSONS) * (place / LESSONS) ** 2).astype(int)]


def as_lessons(states: States, ago: np.ndarray, errors: np.ndarray) -> Lessons:
    """Padded to a fixed number with origins of which nothing is known."""
    places = np.arange(LESSONS) % len(ago)
    is_padding = np.arange(LESSONS) >= len(ago)
    return Lessons(
        States(*(array[places] for array in states)),
        ago[places],
        np.where(is_padding[:, None], np.nan, errors[places]),
        np.array(len(np.unique(states.series)), float),
    )


def reach_of(errors: np.ndarray) -> int:
    """The longest lead at which enough of these origins' outcomes are known to show anything."""
    known = (~np.isnan(errors)).sum(axis=0)
    return int(LEARNT_LEADS[known >= min(_ENOUGH_OUTCOMES, known.max() / 4)].max())
