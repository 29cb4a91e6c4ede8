"""The files that were brought. They are held in memory only, so nothing outlasts the server."""

import io
import json
import secrets
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from threading import Lock
from typing import Any

from jaxdiff import limits
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.data.journal import Journal
from jaxdiff.data.reading import Trail, from_opened
from jaxdiff.data.recipe import GUESS, Recipe
from jaxdiff.data.sources import Cells, Opened, opened_content
from jaxdiff.datasets.catalogue import SETS, file_of
from jaxdiff.errors import JaxdiffError, Refusal, held_warnings, unknown, warn
from jaxdiff.forecasting.loading import opened
from jaxdiff.notes import Choice
from jaxdiff.results import archive
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.updates.new_data import check_continues, read_again, read_like

_MOST_SOURCES = 16
_MOST_BYTES = limits.FILE_BYTES  # of all that are held. Their tables take several times as much
_READINGS_KEPT = 2
_RESULTS_KEPT = 24


# The latest results, so that a changed control repeats only the work that it affects.


class Memory:
    def __init__(self, size: int) -> None:
        self._size = size
        self._kept: OrderedDict[Hashable, tuple[Any, list[str]]] = OrderedDict()
        self._lock = Lock()

    def recall[Result](self, key: Hashable, make: Callable[[], Result]) -> Result:
        """What `make` returns, with its warnings each time."""
        with self._lock:
            kept = self._kept.get(key)
        if kept is None:
            with held_warnings() as messages:
                kept = (make(), messages)
        with self._lock:
            self._kept[key] = kept
            self._kept.move_to_end(key)
            while len(self._kept) > self._size:
                self._kept.popitem(last=False)
        result, messages = kept
        for message in messages:
            warn(message)
        return result


@dataclass(frozen=True, eq=False)
class Reading:
    """A source as the user's `choices` read it. It has `data` or a `refusal`."""

    source: Source
    choices: Choice
    sheets: dict[str, Cells]
    trail: Trail
    data: Data | None = None
    refusal: Refusal | None = None
    saved: Forecast | None = None  # if the source is a saved forecast
    export: Source | None = None  # the newer file that updates it, and that `data` then come from
    results: Memory = field(default_factory=lambda: Memory(_RESULTS_KEPT))

    @property
    def are_cohorts(self) -> bool:
        return self.trail.recipe.cohorts is True or isinstance(self.data, Cohorts)

    def required(self) -> Data:
        if self.data is None:
            raise JaxdiffError("The data cannot be read yet. Correct them first.")
        return self.data


@dataclass(frozen=True, eq=False)
class Source:
    name: str  # as a command would give it. Nothing is ever opened by this name
    content: bytes
    is_example: bool = False
    _openings: Memory = field(default_factory=lambda: Memory(1))
    _readings: Memory = field(default_factory=lambda: Memory(_READINGS_KEPT))

    @classmethod
    def example(cls, name: str) -> Source:
        if name not in SETS:
            raise unknown("data set", name, SETS)
        return cls(name, file_of(name).read_bytes(), is_example=True)

    @property
    def title(self) -> str:
        return PurePath(self.name).name

    def reading(self, choices: Choice, export: Source | None = None) -> Reading:
        if (
            self.name.endswith(archive.SUFFIX)
            or archive.layout_of(io.BytesIO(self.content)) is archive.FORECAST
        ):
            return self._readings.recall(export, lambda: self._read_saved(export))
        return self._readings.recall(
            json.dumps(choices, sort_keys=True, default=str), lambda: self._read(choices)
        )

    def _read_saved(self, export: Source | None) -> Reading:
        reading = Reading(self, {}, {}, Trail(), export=export)
        try:
            saved = self._openings.recall(None, self._saved_forecast)
            data = saved._own_request("opened").data
            if export is not None:
                reading = replace(reading, saved=saved)
                grown = read_like(read_again(export._data, data), data)
                check_continues(data, grown)
                data = grown
        except JaxdiffError as error:
            return replace(reading, refusal=Refusal(error.note))
        return replace(reading, data=data, saved=saved)

    def _saved_forecast(self) -> Forecast:
        file = io.BytesIO(self.content)
        file.name = self.title
        if not isinstance(saved := opened(file), Forecast):
            raise JaxdiffError(
                "This file holds a fit, and no forecast. Bring its data, or use it with the command."
            )
        return saved

    def _data(self, **keywords: Any) -> Data:
        reading = self._read({"cohorts": None} | keywords)
        if reading.refusal is not None:
            raise reading.refusal
        return reading.required()

    def _read(self, choices: Choice) -> Reading:
        defaults, credit = SETS[self.name] if self.is_example else ({"cohorts": GUESS}, "")
        reading = Reading(self, choices, {}, Trail())
        try:
            recipe = Recipe(**defaults | choices)
            cells, journal = self._openings.recall(recipe.encoding, lambda: self._opened(recipe.encoding))
            reading = replace(reading, sheets=cells.sheets)
            data = from_opened(cells, recipe.checked(), journal.copy(), reading.trail)
        except JaxdiffError as error:
            return replace(reading, refusal=error if isinstance(error, Refusal) else Refusal(error.note))
        return replace(reading, data=replace(data, source=credit))

    def _opened(self, encoding: str | None) -> tuple[Opened, Journal]:
        journal = Journal()
        return opened_content(self.title, self.content, encoding, journal), journal


class Shelf:
    """Sources by a key that cannot be guessed. The least used make room, and their page sends them again."""

    def __init__(self) -> None:
        self._sources: dict[str, Source] = {}

    def add(self, source: Source) -> str:
        key = secrets.token_hex()
        self._sources[key] = source
        while len(self._sources) > _MOST_SOURCES or self._bytes() > _MOST_BYTES:
            del self._sources[next(iter(self._sources))]
        return key

    def get(self, key: str) -> Source | None:
        if key in self._sources:
            self._sources[key] = self._sources.pop(key)
        return self._sources.get(key)

    def _bytes(self) -> int:
        return sum(len(source.content) for source in self._sources.values())
