"""One progress bar for long work, shown only where a person is watching."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_BAR: ContextVar[Any] = ContextVar("bar", default=None)
_PATIENCE_SECONDS = 2
_REDRAW_SECONDS = 0.25


@contextmanager
def bar(label: str, total: float) -> Iterator[Callable[[float], object]]:
    """Yield a function that adds to the work done. Inside another bar it only keeps the time moving."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if _BAR.get() is not None or not watched:
        yield lambda done: None if (outer := _BAR.get()) is None else outer.update(0)
        return
    from tqdm import tqdm

    shape = "{desc} {percentage:3.0f}% |{bar:30}| {elapsed}"
    with tqdm(
        total=total, desc=label, delay=_PATIENCE_SECONDS, leave=False, miniters=0, bar_format=shape
    ) as shown:
        token = _BAR.set(shown)
        try:
            yield lambda done: shown.update(min(done, total - shown.n))
        finally:
            _BAR.reset(token)


def result_of(future: Future) -> Any:
    """Wait for it, and keep the elapsed time moving, as during a long compilation."""
    if (shown := _BAR.get()) is not None:
        while not wait([future], _REDRAW_SECONDS).done:
            shown.update(0)
    return future.result()
