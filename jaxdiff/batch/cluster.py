"""Sending chunks to a Dask cluster."""

import itertools
import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

from jaxdiff.errors import JaxdiffError

_CLIENT: ContextVar[Any] = ContextVar("client", default=None)
_MOST_CHUNKS_A_TASK = 16
_WAIT_FOR_WORKERS_SECONDS = 30


def current() -> Any:
    return _CLIENT.get()


@contextmanager
def using(client: Any) -> Iterator[None]:
    """Run batches on this client. None leaves things as they are."""
    if client is not None and not hasattr(client, "scheduler_info"):
        raise JaxdiffError(f"client must be a dask.distributed.Client, not {client!r}.")
    token = _CLIENT.set(current() if client is None else client)
    try:
        yield
    finally:
        _CLIENT.reset(token)


def on_workers(
    client: Any, execute: Callable, job: tuple, chunks: Iterator[Any], count: int
) -> Generator[Any]:
    """Results in order. Each task carries its own input, so a lost worker's share is simply rerun."""
    import cloudpickle

    program, static, shared = job
    recipe = cloudpickle.dumps((execute, program, static))
    threads = sum(client.nthreads().values())
    if not threads:
        try:
            client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS_SECONDS)
        except TimeoutError:
            raise JaxdiffError(
                "The Dask cluster has no workers. Start some with `dask worker ADDRESS`."
            ) from None
    threads = max(threads, 1)
    size = min(max(count // (4 * threads), 1), _MOST_CHUNKS_A_TASK)
    pending: deque[Any] = deque()
    try:
        while group := list(itertools.islice(chunks, size)):
            pending.append(client.submit(_work, recipe, cloudpickle.dumps((shared, group)), pure=False))
            if len(pending) > 3 * threads:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
    finally:
        client.cancel(list(pending))


def _work(recipe: bytes, inputs: bytes) -> list[Any]:
    execute, program, static = _unpacked(recipe)
    shared, chunks = pickle.loads(inputs)
    return [execute(program, static, shared, chunk, next(_turns)) for chunk in chunks]


# Unpacking once keeps the objects' identity, and with it the worker's compiled program.
_unpacked = lru_cache(maxsize=64)(pickle.loads)
_turns = itertools.count()
