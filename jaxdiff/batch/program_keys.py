"""What a compiled program depends on, as a key that is the same in every process.

A key that needs no tracing saves the most time, but is safe only if all the code behind it is our own.
"""

import dataclasses
import hashlib
import os
import platform
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any

import jax

from jaxdiff import _IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]
_CLOCK_SLACK = 0.02  # seconds by which the time of a file can lag
_LIBRARIES = ("jax", "jaxlib", "numpy", "diffrax", "equinox", "optax", "numpyro")
_JAX_SETTINGS = (
    "jax_debug_nans",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_threefry_partitionable",
)


class _ForeignCodeError(Exception):
    """The program depends on something that can change while our files stay the same."""


def key_without_tracing(recipe: Any, signature: tuple, device: Any) -> str | None:
    """For a program and its static arguments; None if they hold a user's model, prior or optimiser."""
    structure, shapes = signature
    if _source_has_changed():
        return None
    if str(structure).count("CustomNode(") > str(structure).count("CustomNode(namedtuple["):
        return None
    try:
        return key_of(f"{_described(recipe)} {structure} {shapes}", device)
    except _ForeignCodeError:
        return None


def key_of(description: str, device: Any) -> str:
    settings = [getattr(jax.config, name, None) for name in _JAX_SETTINGS]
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
