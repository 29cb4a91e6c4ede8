"""One budget for working memory, and one thread for NumPy's large products."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

BUDGET_BYTES = 256_000_000
_VALUE_BYTES = 8

# The limit holds for the whole process, so overlapping callers would restore each other's setting.
_ONE_CALLER = threading.RLock()
_libraries = cache(ThreadpoolController)


def at_once(values_each: float) -> int:
    """How many items fit, if working on one holds this many numbers, with its temporary copies."""
    return max(int(BUDGET_BYTES / _VALUE_BYTES // values_each), 1)


def slabs(count: int, values_each: float) -> Iterator[slice]:
    size = at_once(values_each)
    return (slice(start, start + size) for start in range(0, count, size))


# Keeping NumPy's large matrix products the same on any number of cores.


@contextmanager
def one_thread() -> Iterator[None]:
    """BLAS splits a product among its threads, so the rounding depends on how many it has."""
    with _ONE_CALLER, _libraries().limit(limits=1, user_api="blas"):
        yield
