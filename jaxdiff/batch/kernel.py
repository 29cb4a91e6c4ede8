"""Compiling a loop over rows into one CPU kernel.

Rows of an optimiser or a sampler take unequal numbers of tiny steps. Vectorised, they all wait for the
slowest, and XLA's CPU runtime dispatches each operation separately. A call that is marked as small is
compiled whole instead, so that rows can run one after another, each for as long as it needs.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # JAX calls it experimental, and may move it
    set_xla_metadata = None  # type: ignore[assignment]

# A kernel cannot call out to a library.
OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_NEEDS_THE_RUNTIME = re.compile(r"hlo\.(custom_call|sort|fft|convolution|cholesky|triangular_solve|top_k)")


def is_available() -> bool:
    return set_xla_metadata is not None


def can_hold(lowered: jax.stages.Lowered) -> bool:
    return not _NEEDS_THE_RUNTIME.search(lowered.as_text())


def in_turn(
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
