"""`Request`: all that a forecast was made from, so that it can be saved and made again."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.data.recipe import Recipe
from jaxdiff.errors import unknown
from jaxdiff.notes import Note
from jaxdiff.results.inference import Inference
from jaxdiff.results.paths import Bands

Settings = dict[str, Any]
LIMITS = ("cap", "floor", "ceiling")
_BY_STEP = {"covariates": "drivers' future values", "signups": "planned sign-ups"}


@dataclass(frozen=True, eq=False)
class Request:
    """Its functions come from whatever made the forecast, and take `(data, horizon, level, **settings)`."""

    data: Data  # as it was given: cohorts, or both kinds, where the forecast shows one series
    settings: Settings
    bands: Bands  # as this release computes them, without adjustments
    forecast: Callable[..., Any]
    # The bands alone, with what the series have taught each other held as it is now:
    with_same_panel: Callable[..., Bands] | None = None
    inference: Inference | None = None  # of a model's forecast
    rule: Any = None  # or the baseline

    @property
    def horizon(self) -> int:
        return self.bands.times.shape[1]

    def bands_for(self, data: Data, horizon: int, settings: Settings) -> Bands:
        if self.with_same_panel is None:
            return self.forecast(data, horizon, (), **settings)._bands
        return self.with_same_panel(data, horizon, (), **settings)

    def split(self, keywords: Settings) -> tuple[Settings, Settings]:
        """Into those of `read`, and this forecast's own."""
        reading = {name: value for name, value in keywords.items() if name not in self.settings}
        for name in reading.keys() - {each.name for each in fields(Recipe)}:
            raise unknown("setting of this forecast", name, ["horizon", *self.settings, "end"])
        return reading, {name: value for name, value in keywords.items() if name in self.settings}


def limits_of(series: Collection[str], settings: Settings) -> dict[str, Settings]:
    """What was set for these series alone. It is kept while they are missing from the data."""
    by_series = {
        name: settings[name] for name in LIMITS if isinstance(settings.get(name), Mapping | pd.Series)
    }
    own = {
        name: {str(key): each for key, each in limit.items() if str(key) in series}
        for name, limit in by_series.items()
    }
    return {name: limit for name, limit in own.items() if limit}


def with_limits_of(set_aside: Mapping[str, Settings], settings: Settings) -> Settings:
    present = {name: {} if settings[name] is None else dict(settings[name]) for name in set_aside}
    return settings | {name: present[name] | limit for name, limit in set_aside.items()}


def moved_on(settings: Settings, elapsed: int, horizon: int, vanished: Collection[str]) -> Settings:
    """For a forecast that begins `elapsed` steps later. A value for each step keeps its date."""

    def later(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: later(each) for key, each in value.items()}
        if not _is_schedule(value):
            return value
        is_dated = isinstance(getattr(value, "index", None), pd.DatetimeIndex | pd.PeriodIndex)
        schedule = np.asarray(value.sort_index() if is_dated else value, float)
        return schedule[np.clip(elapsed + np.arange(horizon), 0, len(schedule) - 1)].tolist()

    def present(value: Any) -> Any:
        if not isinstance(value, Mapping | pd.Series):
            return value
        kept = {key: each for key, each in value.items() if str(key) not in vanished}
        return value if len(kept) == len(value) else kept or None

    moved = {name: later(value) if name in _BY_STEP else value for name, value in settings.items()}
    return {name: value if name == "covariates" else present(value) for name, value in moved.items()}


def notes_on_schedules(settings: Settings, elapsed: int) -> list[Note]:
    """Where `moved_on` has run past the end of what the user gave."""

    def has_schedule(value: Any) -> bool:
        return any(map(has_schedule, value.values())) if isinstance(value, Mapping) else _is_schedule(value)

    return [
        Note(
            f"The {what} keep their dates, and the last one is held for the periods that the forecast gains.",
            "future" if name == "covariates" else name,
            kind="assumption",
        )
        for name, what in _BY_STEP.items()
        if elapsed > 0 and has_schedule(settings.get(name))
    ]


def _is_schedule(value: Any) -> bool:
    """Whether it holds a value for each step, and not one for each series."""
    if isinstance(value, pd.Series):
        return not all(isinstance(label, str) for label in value.index)
    return not isinstance(value, str) and np.ndim(value) == 1
