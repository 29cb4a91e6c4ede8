"""The latest results, so that a changed control repeats only the work that it affects."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any, TypeVar

from jaxdiff.errors import held_warnings, warn

Result = TypeVar("Result")


class Memory:
    def __init__(self, size: int) -> None:
        self._size = size
        self._kept: OrderedDict[Hashable, tuple[Any, list[str]]] = OrderedDict()
        self._lock = Lock()

    def recall(self, key: Hashable, make: Callable[[], Result]) -> Result:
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
