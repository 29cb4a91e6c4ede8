"""Run a pure function of one row over many rows, in chunks, on every core and device.

Chunks have one of a few widths, so that programs are reused, and memory is bounded by the chunk.
Rows never interact, so a result does not depend on where or beside what it was computed.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Generator, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdiff.batch import cluster, progress
from jaxdiff.batch.programs import Program, Specialisation, executable, execute, runs_in_turn

_CHUNKS_A_THREAD = 2
_QUEUED_A_THREAD = 4
_SHORTEST_BUCKET = 32
# Chunk widths, each with the most rows that it serves. Few widths mean few programs to compile.
# A light row evaluates a formula, and a heavy one integrates a field.
_CPU_LIGHT = ((64, 8), (2048, 128), (math.inf, 1024))
_CPU_HEAVY = ((1, 1), (64, 8), (math.inf, 32))
_ACCELERATOR_LIGHT = ((64, 64), (4096, 1024), (math.inf, 16384))
_ACCELERATOR_HEAVY = ((64, 64), (4096, 1024), (math.inf, 4096))
_BUCKET_GROWTH = 1.5
_BUCKET_MULTIPLE = 8


class Take(NamedTuple):
    """Stands for `source[rows]`, copied a chunk at a time."""

    source: PyTree
    rows: np.ndarray


def bucket(length: int) -> int:
    """The padded length for this many points: 32, 48, 72, 112 and so on."""
    size = _SHORTEST_BUCKET
    while size < length:
        size = _BUCKET_MULTIPLE * math.ceil(_BUCKET_GROWTH * size / _BUCKET_MULTIPLE)
    return size


def width_for(count: int, light: bool) -> int:
    """Rows a chunk. Accelerators want many; a CPU wants as many as its caches hold."""
    if jax.default_backend() == "cpu":
        widths = _CPU_LIGHT if light else _CPU_HEAVY
    else:
        widths = _ACCELERATOR_LIGHT if light else _ACCELERATOR_HEAVY
    return next(width for most_rows, width in widths if count <= most_rows)


def run(program: Program, static: Hashable, rows: PyTree, shared: PyTree = (), *, width: int) -> PyTree:
    """Apply `program` to every row in float64, and return NumPy arrays with a leading row axis."""
    return Job(program, static, rows, shared, width).run()


class Job(NamedTuple):
    """The arguments of `run`, which can also be compiled for ahead of time."""

    program: Program
    static: Hashable
    rows: PyTree
    shared: PyTree
    width: int
    is_double: bool = True  # otherwise it is computed, and returned, in single precision

    def run(self) -> PyTree:
        count = self._count()
        special = self._special()
        fill = self.width
        if runs_in_turn(self.program):
            # A kernel skips a chunk's padding, so a few slow rows can still be spread over the cores.
            # Each call costs a third of a millisecond, so rows that fit into one chunk a core get no more.
            chunks_a_thread = _CHUNKS_A_THREAD if count > self.width * _thread_count() else 1
            fill = min(fill, -(-count // (chunks_a_thread * _thread_count())))
        starts = range(0, count, fill)

        def chunk(start: int) -> tuple[PyTree, int]:
            return self._padded(start, count), min(fill, count - start)

        def compute(start: int) -> PyTree:
            return execute(self.program, special, self.shared, chunk(start), start // fill)

        if (client := cluster.current()) is None:
            parts = _on_threads(compute, starts)
        else:
            recipe = self.program, special, self.shared
            parts = cluster.on_workers(client, execute, recipe, map(chunk, starts), len(starts))
        return _joined(parts, starts)

    def prepare(self) -> None:
        """Start compiling on another core. A failure is left for `run` to meet and report."""
        if cluster.current() is None and _thread_count() > 1:
            arguments = self.shared, self._padded(0, self._count()), 0
            _pool().submit(executable, self.program, self._special(), arguments, jax.local_devices()[0])

    def _special(self) -> Specialisation:
        return Specialisation.of(self.static)._replace(is_double=self.is_double)

    def _count(self) -> int:
        first = jax.tree.leaves(self.rows, is_leaf=_is_take)[0]
        return len(first.rows if _is_take(first) else first)

    def _padded(self, start: int, count: int) -> PyTree:
        """`width` rows from `start`.

        The last chunk repeats its final row, which costs no extra iterations.
        """
        end = start + self.width
        span = slice(start, end) if end <= count else np.minimum(np.arange(start, end), count - 1)

        def cut(leaf: np.ndarray | Take) -> PyTree:
            if not isinstance(leaf, Take):
                return leaf[span]
            own = leaf.rows[span]
            is_run = (np.diff(own) == 1).all()  # which needs no copy
            return take(leaf.source, slice(own[0], own[-1] + 1) if is_run else own)

        return jax.tree.map(cut, self.rows, is_leaf=_is_take)


def _joined(parts: Generator[PyTree], starts: range) -> PyTree:
    """The chunks' results, without their padding."""
    count = starts.stop
    merged: list[np.ndarray] = []
    with closing(parts), progress.bar("Computing", len(starts)) as advance:
        for start, part in zip(starts, parts):
            arrays, structure = jax.tree.flatten(part)
            if not merged:
                merged = [np.empty((count, *array.shape[1:]), array.dtype) for array in arrays]
            for whole, array in zip(merged, arrays):
                whole[start : start + starts.step] = array[: min(starts.step, count - start)]
            advance(1)
    return jax.tree.unflatten(structure, merged)


def on_cores(work: Callable[[int], PyTree], starts: range) -> PyTree:
    """NumPy work on each block of rows, joined. It must not call `run`, whose threads it occupies."""
    return _joined(_on_threads(work, starts), starts)


def take(tree: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda array: array[rows], tree)


def put(tree: PyTree, rows: Any, part: PyTree) -> None:
    for whole, array in zip(jax.tree.leaves(tree), jax.tree.leaves(part)):
        whole[rows] = array


def where(is_chosen: np.ndarray, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`np.where` over whole trees, with `is_chosen` along the first axes of every array."""
    return jax.tree.map(lambda one, other: np.where(is_chosen.T, one.T, other.T).T, chosen, otherwise)


def _is_take(node: object) -> bool:
    return isinstance(node, Take)


@cache
def _thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores, jax.local_device_count())


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_thread_count(), "jaxdiff")


def _on_threads(work: Callable[[int], PyTree], starts: range) -> Generator[PyTree]:
    """Results in order. The caller only waits, so Ctrl-C reaches it even during compilation."""
    pending: deque[Future] = deque()
    try:
        for start in starts:
            pending.append(_pool().submit(work, start))
            if len(pending) > _QUEUED_A_THREAD * _thread_count():
                yield progress.result_of(pending.popleft())
        while pending:
            yield progress.result_of(pending.popleft())
    finally:
        for future in pending:
            future.cancel()
