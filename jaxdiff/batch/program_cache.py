"""Keeping compiled programs between processes. A cache that fails only costs time."""

import dataclasses
import hashlib
import os
import pickle
import platform
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
import platformdirs

from jaxdiff import _IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]
_CLOCK_SLACK = 0.02  # seconds by which the time of a file can lag
_LIBRARIES = ("jax", "jaxlib", "numpy", "diffrax", "equinox", "optax", "numpyro")
_JAX_SETTINGS = (
    "jax_debug_nans",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_threefry_partitionable",
)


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
    untraced_key = _key_without_tracing(recipe, signature, device)
    if untraced_key and (found := _load(home / f"{name}-{untraced_key}", signature, device)):
        return found
    lowered = lower()
    text = lowered.as_text()
    if "callback" in text:  # it points into this process
        return lowered.compile()
    if untraced_key and "custom_call" not in text:
        path = home / f"{name}-{untraced_key}"
    elif (omitted := _left_out_of_text(lowered)) is None:
        return lowered.compile()
    else:
        # Lowering is also what registers a library call, so such a program is never loaded without it.
        path = home / f"{name}-{_key_of(f'{text} {lowered.out_tree} {signature} {omitted}', device)}"
        if found := _load(path, signature, device):
            return found
    executable = lowered.compile()
    _store(path, executable)
    return executable


def _left_out_of_text(lowered: Any) -> str | None:
    """What can differ between two programs that read alike: the inputs that they use, and large constants.

    JAX keeps these private. Without them, such a program is not stored.
    """
    with suppress(AttributeError, LookupError, TypeError):
        inputs = sorted(lowered._lowering.compile_args["kept_var_idx"])
        constants = b"".join(np.asarray(each).tobytes() for each in lowered._lowering.const_args)
        return f"{inputs} {hashlib.sha256(constants).hexdigest()}"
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


# What a compiled program depends on, as a key that is the same in every process.
#
# A key that needs no tracing saves the most time, but is safe only if all the code behind it is our own.


class _ForeignCodeError(Exception):
    """The program depends on something that can change while our files stay the same."""


def _key_without_tracing(recipe: Any, signature: tuple, device: Any) -> str | None:
    """For a program and its static arguments; None if they hold a user's model, prior or optimiser."""
    structure, shapes = signature
    if _source_has_changed():
        return None
    if str(structure).count("CustomNode(") > str(structure).count("CustomNode(namedtuple["):
        return None
    try:
        return _key_of(f"{_described(recipe)} {structure} {shapes}", device)
    except _ForeignCodeError:
        return None


def _key_of(description: str, device: Any) -> str:
    settings = [jax.config.values.get(name) for name in _JAX_SETTINGS]
    hardware = device.id, device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    return hashlib.sha256(f"{_installation()} {hardware} {settings} {description}".encode()).hexdigest()


@cache
def _installation() -> str:
    """Our source, the libraries' versions and the processor."""
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))))
    # A library that is already loaded may have been upgraded on disk since.
    versions = [
        getattr(sys.modules.get(name), "__version__", None) or metadata.version(name) for name in _LIBRARIES
    ]
    return f"{source.hexdigest()} {sys.version} {versions} {_processor()}"


def _source_has_changed() -> bool:
    """Since the package was imported, as by an upgrade. What runs may then not be what the files say."""
    with suppress(OSError):
        return any(path.stat().st_ctime > _IMPORTED_AT - _CLOCK_SLACK for path in _PACKAGE.rglob("*.py"))
    return True


def _processor() -> str:
    with suppress(OSError):
        first_core = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        return str(
            [line for line in first_core if line.startswith(("model name", "flags", "Features", "CPU "))]
        )
    # Where the features cannot be read, programs are not shared between machines.
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


def _described(value: Any) -> str:
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_described, value))})"
    if isinstance(value, dict):
        return _described(list(value.items()))
    if isinstance(value, FunctionType):
        if not _is_ours(value) or "<" in value.__qualname__:
            raise _ForeignCodeError
        return f"{value.__module__}.{value.__qualname__}"
    if not type(value).__module__.startswith("jaxdiff."):
        raise _ForeignCodeError
    if dataclasses.is_dataclass(value):
        state = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        state = vars(value)
    return f"{_described_class(type(value))}{_described(state)}"


def _described_class(kind: type) -> str:
    """With its methods and attributes, since a notebook can replace those of a built-in model too."""
    members = {
        name: getattr(member, "__func__", member)
        for parent in reversed(kind.__mro__[:-1])
        for name, member in vars(parent).items()
        if not name.startswith("__") and not hasattr(member, "fget") and not hasattr(member, "attrname")
    }
    return f"{kind.__module__}.{kind.__qualname__}{_described(members)}"


def _is_ours(function: FunctionType) -> bool:
    return Path(function.__code__.co_filename).is_relative_to(_PACKAGE)
