"""One progress bar for long work, shown only where a person is watching."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Advance = Callable[[float], object]  # adds to the work done
Watcher = Callable[[str, float], None]  # is told what is being done, and the share of it that is finished

_OUTER: ContextVar[Advance | None] = ContextVar("outer bar", default=None)
_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_PATIENCE_SECONDS = 2
_REDRAW_SECONDS = 0.25


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Report this thread's progress to `watcher` and draw no bar. It may raise, to stop the work."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


@contextmanager
def bar(label: str, total: float) -> Iterator[Advance]:
    """Yield a function that adds to the work done. Inside another bar it only keeps the time moving."""
    if (outer := _OUTER.get()) is not None:
        yield lambda done: outer(0)
        return
    with _display(label, total) as advance:
        token = _OUTER.set(advance)
        try:
            yield advance or (lambda done: None)
        finally:
            _OUTER.reset(token)


def result_of(future: Future) -> Any:
    """Wait for it, and keep the elapsed time moving, as during a long compilation."""
    if (advance := _OUTER.get()) is not None:
        while not wait([future], _REDRAW_SECONDS).done:
            advance(0)
    return future.result()


@contextmanager
def _display(label: str, total: float) -> Iterator[Advance | None]:
    if (watcher := _WATCHER.get()) is not None:
        yield _reporting(watcher, label, total)
    elif "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        from tqdm import tqdm

        shape = "{desc} {percentage:3.0f}% |{bar:30}| {elapsed}"
        with tqdm(
            total=total, desc=label, delay=_PATIENCE_SECONDS, leave=False, miniters=0, bar_format=shape
        ) as shown:
            yield lambda done: shown.update(min(done, total - shown.n))
    else:
        yield None


def _reporting(watcher: Watcher, label: str, total: float) -> Advance:
    finished = 0.0

    def advance(done: float) -> None:
        nonlocal finished
        finished += done
        watcher(label, min(finished / max(total, 1), 1))

    advance(0)
    return advance
