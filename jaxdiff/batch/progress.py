"""One progress bar for long work, shown only where a person is watching."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_BAR: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def bar(label: str, total: float) -> Iterator[Callable[[float], object]]:
    """Yield a function that adds to the work done. Inside another bar it does nothing."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if _BAR.get() is not None or not watched:
        yield lambda done: None
        return
    from tqdm import tqdm

    shape = "{desc} {percentage:3.0f}% |{bar:30}| {elapsed}"
    with tqdm(total=total, desc=label, delay=2, leave=False, miniters=0, bar_format=shape) as shown:
        token = _BAR.set(shown)
        try:
            yield lambda done: shown.update(min(done, total - shown.n))
        finally:
            _BAR.reset(token)


def tick() -> None:
    """Keep the elapsed time moving."""
    if (shown := _BAR.get()) is not None:
        shown.update(0)
