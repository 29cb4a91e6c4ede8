"""Keeping compiled programs between processes. A cache that fails only costs time."""

import hashlib
import os
import pickle
import stat
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs

from jaxdiff.batch.program_keys import key_of, key_without_tracing

try:
    from jax.experimental.serialize_executable import deserialize_and_load, serialize
except ImportError:  # then loading and storing fail, which only costs time
    deserialize_and_load = serialize = None  # type: ignore[assignment]

MOST_BYTES = 500_000_000
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """Where programs are kept, or None if they are not."""
    wanted = os.environ.get("JAXDIFF_CACHE", "")
    # Whoever set up JAX's own cache keeps it, and a program loaded from there cannot be stored again.
    if wanted.lower() in ("off", "0") or jax.config.values["jax_compilation_cache_dir"]:
        return None
    with suppress(OSError, RuntimeError):
        path = (
            Path(wanted).expanduser() if wanted else platformdirs.user_cache_path("jaxdiff")
        ) / "executables"
        path.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
        # The files are code, so nobody else may be able to write them.
        status = path.stat()
        if not hasattr(os, "getuid") or (
            status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        ):
            return path
    return None


@contextmanager
def switched_off() -> Iterator[None]:
    """Through the environment, because that reaches the threads that compile."""
    before = os.environ.get("JAXDIFF_CACHE")
    os.environ["JAXDIFF_CACHE"] = "off"
    try:
        yield
    finally:
        if before is None:
            del os.environ["JAXDIFF_CACHE"]
        else:
            os.environ["JAXDIFF_CACHE"] = before


def load_or_compile(
    name: str, recipe: Any, signature: tuple, device: Any, lower: Callable[[], jax.stages.Lowered]
) -> Callable:
    """The executable for `recipe`, a program with its static arguments, on inputs of this `signature`."""
    if (home := folder()) is None:
        return lower().compile()
    untraced_key = key_without_tracing(recipe, signature, device)
    if untraced_key and (found := _load(home / f"{name}-{untraced_key}", signature, device)):
        return found
    lowered = lower()
    text = lowered.as_text()
    if "callback" in text:  # it points into this process
        return lowered.compile()
    if untraced_key and "custom_call" not in text:
        path = home / f"{name}-{untraced_key}"
    elif (kept := _kept(lowered)) is None:
        return lowered.compile()
    else:
        # Lowering is also what registers a library call, so such a program is never loaded without it.
        path = home / f"{name}-{key_of(f'{text} {lowered.out_tree} {signature} {kept}', device)}"
        if found := _load(path, signature, device):
            return found
    executable = lowered.compile()
    _store(path, executable)
    return executable


def _kept(lowered: Any) -> list[int] | None:
    """Which inputs a program reads. Its text leaves the others out, so two programs can read alike.

    JAX keeps this private. Without it, such a program is not stored.
    """
    with suppress(AttributeError, LookupError, TypeError):
        return sorted(lowered._lowering.compile_args["kept_var_idx"])
    return None


def _load(path: Path, signature: tuple, device: Any) -> Callable | None:
    with suppress(Exception):
        content = path.read_bytes()
        checksum = content[:_CHECKSUM_BYTES]
        packed = content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, packed):
            return None
        binary, results = pickle.loads(zlib.decompress(packed))
        arguments = jax.tree_util.treedef_tuple([signature[0], jax.tree.structure({})])
        found = deserialize_and_load(binary, arguments, results, execution_devices=[device])
        with suppress(OSError):
            os.utime(path)  # the least recently used go first
        return found
    return None


def _store(path: Path, executable: jax.stages.Compiled) -> None:
    with suppress(Exception):
        binary, _, results = serialize(executable)
        packed = zlib.compress(pickle.dumps((binary, results)), 1)
        # Renaming is atomic, so another process sees the whole file or none.
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(_checksum(path, packed) + packed)
        os.replace(draft.name, path)
        _trim(path.parent)


def _checksum(path: Path, packed: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + packed).digest()


def _trim(home: Path) -> None:
    room = MOST_BYTES
    for entry in sorted(os.scandir(home), key=lambda entry: -entry.stat().st_mtime):
        room -= entry.stat().st_size
        if room < 0:
            os.unlink(entry)
