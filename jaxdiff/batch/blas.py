"""Keeping NumPy's large matrix products the same on any number of cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# The limit holds for the whole process, so overlapping callers would restore each other's setting.
_ONE_CALLER = threading.RLock()
_libraries = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """BLAS splits a product among its threads, so the rounding depends on how many it has."""
    with _ONE_CALLER, _libraries().limit(limits=1, user_api="blas"):
        yield
