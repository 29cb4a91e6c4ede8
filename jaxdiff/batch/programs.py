"""Compiling a function of one row into a program over a chunk of rows, once for each kind of input."""

import os
import re
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdiff.batch import program_cache

Program = Callable[[Any, PyTree, PyTree], PyTree]  # (static, shared, row) -> results
# These shorten compile time, and use the widest vectors that the processor has.
_CPU_OPTIONS = {
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# Each executable maps memory, and Linux allows a process only so many mappings.
_PROGRAMS_IN_MEMORY = 256
_FINDING = threading.Lock()


class Specialisation(NamedTuple):
    """What a program is compiled for. A user can edit a model's code, so what it computes is part of that."""

    static: Hashable
    fingerprints: tuple[str, ...]
    is_double: bool = True

    @classmethod
    def of(cls, static: Hashable) -> Specialisation:
        """For thousands of runs, a caller may make this once and pass it as their static part."""
        return static if isinstance(static, Specialisation) else cls(static, _fingerprints(static))


def execute(
    program: Program, special: Specialisation, shared: PyTree, chunk: tuple[PyTree, int], turn: int
) -> PyTree:
    """One chunk and its count of real rows, on the device whose turn it is."""
    device = jax.local_devices()[turn % jax.local_device_count()]
    # Precision is set here because it does not carry over to threads or workers.
    with jax.enable_x64(special.is_double), jax.default_device(device):
        results, _ = executable(program, special, (shared, *chunk), device)(shared, *chunk)
        return jax.tree.map(np.asarray, results)


def executable(program: Program, special: Specialisation, arguments: tuple, device: jax.Device) -> Callable:
    """From memory, from the disk or newly compiled."""
    leaves, structure = jax.tree.flatten(arguments)
    signature = structure, tuple(_type_of(leaf) for leaf in leaves)
    with _FINDING:
        slot = _slot(program, special, signature, device, is_portable())
    with slot.lock:
        if slot.executable is None:
            with jax.enable_x64(special.is_double), jax.default_device(device):
                slot.executable = _made(program, special, arguments, signature, device)
        return slot.executable


@dataclass
class _Slot:
    """Holds one executable, which the first thread to need it makes while the others wait."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    executable: Callable | None = None


@lru_cache(maxsize=_PROGRAMS_IN_MEMORY)
def _slot(
    program: Program, special: Specialisation, signature: tuple, device: jax.Device, portable: bool
) -> _Slot:
    return _Slot()


def _type_of(leaf: Any) -> tuple:
    return getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf)), getattr(leaf, "weak_type", False)


def _made(
    program: Program, special: Specialisation, arguments: tuple, signature: tuple, device: jax.Device
) -> Callable:
    def compiled(as_kernel: bool) -> Callable:
        recipe = program, special, as_kernel, is_portable()
        lower = partial(_lowered, program, special, arguments, as_kernel)
        return program_cache.load_or_compile(program.__name__, recipe, signature, device, lower)

    if runs_in_turn(program):
        with suppress(jax.errors.JaxRuntimeError):  # an XLA that rejects the kernel's attribute
            return compiled(as_kernel=True)
    return compiled(as_kernel=False)


def _lowered(
    program: Program, special: Specialisation, arguments: tuple, as_kernel: bool
) -> jax.stages.Lowered:
    if as_kernel and _can_hold(lowered := jitted(program, special, True).lower(*arguments)):
        return lowered
    return jitted(program, special, False).lower(*arguments)


def jitted(program: Program, special: Specialisation, as_kernel: bool) -> jax.stages.Wrapped:
    """The program over a chunk of rows, in turn or else vectorised."""

    def over_rows(shared: PyTree, chunk: PyTree, count: jax.Array) -> PyTree:
        one = partial(program, special.static)
        if as_kernel:
            return _in_turn(one, shared, chunk, count)
        if len(jax.tree.leaves(chunk)[0]) == 1:
            # Without vmap, branches and loops need not run for rows that are not there.
            found = one(shared, jax.tree.map(lambda array: array[0], chunk))
            return jax.tree.map(lambda array: array[None], found), None
        return jax.vmap(one, in_axes=(None, 0))(shared, chunk), None

    over_rows.__name__ = program.__name__
    return jax.jit(over_rows, compiler_options=options_for(as_kernel))


def options_for(as_kernel: bool) -> dict[str, Any]:
    return {} if is_portable() else _known(**_CPU_OPTIONS | (OPTIONS if as_kernel else {}))


def stepwise(program: Program) -> Program:
    """Mark a program whose rows take unequal numbers of tiny steps. A CPU runs those one after another."""
    vars(program)["stepwise"] = True
    return program


def runs_in_turn(program: Program) -> bool:
    return getattr(program, "stepwise", False) and _is_available() and not is_portable()


def is_portable() -> bool:
    """Whether to use nothing but plain `jit` and `vmap`, as on an accelerator."""
    return jax.default_backend() != "cpu" or os.environ.get("JAXDIFF_PORTABLE", "0") not in ("", "0")


@cache
def _known(**options: Any) -> dict[str, Any]:
    """Those of these CPU options that this version of XLA knows."""
    if _accepts(options):
        return options
    return {name: value for name, value in options.items() if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    with suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
        return True
    return False


def _fingerprints(static: Any) -> tuple[str, ...]:
    if isinstance(static, tuple):
        return sum(map(_fingerprints, static), ())
    return (static.fingerprint(),) if hasattr(static, "fingerprint") else ()


# Compiling a loop over rows into one CPU kernel.
#
# Rows of an optimiser or a sampler take unequal numbers of tiny steps. Vectorised, they all wait for the
# slowest, and XLA's CPU runtime dispatches each operation separately. A call that is marked as small is
# compiled whole instead, so that rows can run one after another, each for as long as it needs.


try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # JAX calls it experimental, and may move it
    set_xla_metadata = None  # type: ignore[assignment]

# A kernel cannot call out to a library.
OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_NEEDS_THE_RUNTIME = re.compile(r"hlo\.(custom_call|sort|fft|convolution|cholesky|triangular_solve|top_k)")


def _is_available() -> bool:
    return set_xla_metadata is not None


def _can_hold(lowered: jax.stages.Lowered) -> bool:
    return not _NEEDS_THE_RUNTIME.search(lowered.as_text())


def _in_turn(
    one: Callable[[Any, Any], Any], shared: Any, chunk: Any, count: jax.Array
) -> tuple[Any, jax.Array]:
    """`one(shared, row)` for the first `count` rows.

    XLA aborts the process on a kernel that has an unused argument, and it may find one unused that JAX does
    not. So a number that depends on all of them comes second, and the caller's program must return it.
    """
    one = jax.jit(one)
    leaves, structure = jax.tree.flatten((shared, chunk))
    shapes = jax.tree.map(_shape, (shared, jax.tree.map(lambda array: array[0], chunk)))
    result_shapes = one.eval_shape(*shapes)
    width = len(jax.tree.leaves(chunk)[0])

    def loop(count: jax.Array, filled: list[jax.Array]) -> tuple[Any, jax.Array]:
        given = iter(filled)
        shared, chunk = jax.tree.unflatten(
            structure, [next(given) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        )

        def step(i: jax.Array, results: Any) -> Any:
            found = one(
                shared,
                jax.tree.map(lambda array: jax.lax.dynamic_index_in_dim(array, i, keepdims=False), chunk),
            )
            return jax.tree.map(
                lambda whole, own: jax.lax.dynamic_update_index_in_dim(whole, own, i, 0), results, found
            )

        blank = jax.tree.map(lambda leaf: jnp.zeros((width, *leaf.shape), leaf.dtype), result_shapes)
        return jax.lax.fori_loop(0, count, step, blank), sum(
            (leaf.ravel()[0] for leaf in filled), 1.0 * count
        )

    found = jax.jit(loop)(count, [leaf for leaf in leaves if leaf.size])
    return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")


def _shape(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type)
