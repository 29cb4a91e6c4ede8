"""Run a pure function of one row over many rows, in chunks, on every core and device.

Chunks have one of a few widths, so that programs are reused, and memory is bounded by the chunk.
Rows never interact, so a result does not depend on where or beside what it was computed.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiff.batch import cluster, kernel, program_cache, progress

Program = Callable[[Any, Any, Any], Any]  # (static, shared, row) -> results
Tree = Any
# These halve compile time, and use the widest vectors that the processor has.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# Each executable maps memory, and Linux allows a process only so many mappings.
_PROGRAMS_IN_MEMORY = 256
_FINDING = threading.Lock()


class Take(NamedTuple):
    """Stands for `source[rows]`, copied a chunk at a time."""

    source: Tree
    rows: np.ndarray


class Current(NamedTuple):
    """What a program is compiled for. Code that it calls can be edited, so that is part of the key."""

    value: Hashable
    fingerprints: tuple[str, ...]


def bucket(length: int) -> int:
    """The padded length for this many points: 32, 48, 72, 112 and so on."""
    size = 32
    while size < length:
        size = 8 * -(-3 * size // 16)
    return size


def width_for(count: int, light: bool) -> int:
    """Rows a chunk. Accelerators want many; a CPU wants as many as its caches hold."""
    if jax.default_backend() != "cpu":
        return 64 if count <= 64 else 1024 if count <= 4096 else 16384 if light else 4096
    if count <= 64:
        return 8 if light or count > 1 else 1
    return 32 if not light else 128 if count <= 2048 else 1024


def run(program: Program, static: Hashable, rows: Tree, shared: Tree = (), *, width: int) -> Tree:
    """Apply `program` to every row in float64, and return NumPy arrays with a leading row axis."""
    static = Current(static, _fingerprints(static))
    leaves = jax.tree.leaves(rows, is_leaf=_is_take)
    count = len(leaves[0].rows if _is_take(leaves[0]) else leaves[0])
    # A kernel skips a chunk's padding, so a few slow rows can still be spread over the cores.
    fill = min(width, -(-count // (2 * _threads()[1]))) if _runs_in_turn(program) else width
    starts = range(0, count, fill)

    def chunk(start: int) -> Tree:
        # The last chunk repeats its final row, which costs no extra iterations.
        index = np.minimum(np.arange(start, start + width), count - 1)
        span = slice(start, start + width) if start + width <= count else index

        def cut(leaf: Any) -> Tree:
            if not _is_take(leaf):
                return leaf[span]
            own = leaf.rows[span]
            # A run of rows needs no copy.
            return take(leaf.source, slice(own[0], own[-1] + 1) if (np.diff(own) == 1).all() else own)

        return jax.tree.map(cut, rows, is_leaf=_is_take), min(fill, count - start)

    client = cluster.current()
    if client is None:
        parts = _on_threads(
            lambda start: execute(program, static, shared, chunk(start), start // fill), starts
        )
    else:
        parts = cluster.on_workers(
            client, execute, (program, static, shared), map(chunk, starts), len(starts)
        )
    merged: list[np.ndarray] = []
    with closing(parts), progress.bar("Computing", len(starts)) as advance:
        for start, part in zip(starts, parts):
            arrays, structure = jax.tree.flatten(part)
            merged = merged or [np.empty((count, *array.shape[1:]), array.dtype) for array in arrays]
            for whole, array in zip(merged, arrays):
                whole[start : start + fill] = array[: min(fill, count - start)]
            advance(1)
    return jax.tree.unflatten(structure, merged)


def take(tree: Tree, rows: Any) -> Tree:
    return jax.tree.map(lambda array: array[rows], tree)


def put(tree: Tree, rows: Any, part: Tree) -> None:
    for whole, array in zip(jax.tree.leaves(tree), jax.tree.leaves(part)):
        whole[rows] = array


def execute(program: Program, static: Current, shared: Tree, chunk: Tree, turn: int) -> Tree:
    """One chunk. Precision is set here because it does not carry over to threads or workers."""
    devices = jax.local_devices()
    device, arguments = devices[turn % len(devices)], (shared, *chunk)
    with jax.enable_x64(True), jax.default_device(device):
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple(_type_of(leaf) for leaf in leaves)
        with _FINDING:
            slot = _slot(program, static, signature, device)
        with slot.lock:
            if slot.executable is None:
                slot.executable = program_cache.load_or_compile(
                    program.__name__,
                    (program, static, _runs_in_turn(program)),
                    signature,
                    device,
                    lambda: jitted(program, static).lower(*arguments),
                )
        return jax.tree.map(np.asarray, slot.executable(*arguments)[0])


@dataclass
class _Slot:
    """Holds one executable, which the first thread to need it makes while the others wait."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    executable: Callable | None = None


@lru_cache(maxsize=_PROGRAMS_IN_MEMORY)
def _slot(program: Program, static: Current, signature: tuple, device: Any) -> _Slot:
    return _Slot()


def _type_of(leaf: Any) -> tuple:
    return getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf)), getattr(leaf, "weak_type", False)


def jitted(program: Program, static: Current) -> Any:
    """The program over a chunk of rows."""
    whole = _runs_in_turn(program)

    def over_rows(shared: Tree, chunk: Tree, count: jax.Array) -> Tree:
        one = partial(program, static.value)
        if whole and (found := kernel.in_turn(one, shared, chunk, count)) is not None:
            return found
        if len(jax.tree.leaves(chunk)[0]) == 1:
            # Without vmap, branches and loops need not run for rows that are not there.
            return jax.tree.map(lambda array: array[None], one(shared, take(chunk, 0))), None
        return jax.vmap(one, in_axes=(None, 0))(shared, chunk), None

    over_rows.__name__ = program.__name__
    return jax.jit(over_rows, compiler_options=_known(**_CPU_OPTIONS | (kernel.OPTIONS if whole else {})))


def stepwise(program: Program) -> Program:
    """Mark a program whose rows take unequal numbers of tiny steps. A CPU runs those one after another."""
    vars(program)["stepwise"] = True
    return program


def _runs_in_turn(program: Program) -> bool:
    return getattr(program, "stepwise", False) and jax.default_backend() == "cpu"


@cache
def _known(**options: Any) -> dict[str, Any]:
    """Those of these CPU options that this version of XLA knows."""
    known = {}
    for name, value in options.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
            known[name] = value
    return known


def _fingerprints(static: Any) -> tuple[str, ...]:
    if isinstance(static, tuple):
        return sum(map(_fingerprints, static), ())
    return (static.fingerprint(),) if hasattr(static, "fingerprint") else ()


def _is_take(node: object) -> bool:
    return isinstance(node, Take)


@cache
def _threads() -> tuple[ThreadPoolExecutor, int]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = max(cores, jax.local_device_count())
    return ThreadPoolExecutor(count, "jaxdiff"), count


def _on_threads(work: Callable[[int], Tree], starts: range) -> Generator[Tree, None, None]:
    """Results in order. The caller only waits, so Ctrl-C reaches it even during compilation."""
    pool, count = _threads()
    pending: deque[Future] = deque()
    try:
        for start in starts:
            pending.append(pool.submit(work, start))
            if len(pending) > 4 * count:
                yield progress.result_of(pending.popleft())
        while pending:
            yield progress.result_of(pending.popleft())
    finally:
        for future in pending:
            future.cancel()
