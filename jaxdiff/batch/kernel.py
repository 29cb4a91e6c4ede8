"""Compiling a program of many tiny steps into one CPU kernel.

XLA's CPU runtime dispatches every operation in a loop separately, which for a sampler costs about twenty
times the arithmetic. A call marked as small is compiled whole instead, but cannot hold every operation.
"""

import re
from collections.abc import Callable
from typing import Any

import jax

_NEEDS_THE_RUNTIME = re.compile(
    r"(?:stablehlo|mhlo|chlo)\.(custom_call|sort|fft|convolution|cholesky|triangular_solve|top_k)"
)


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` inside a jit, as one kernel where that is possible."""
    from jax.experimental.xla_metadata import set_xla_metadata

    inner = jax.jit(function)
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type), arguments
    )
    if _NEEDS_THE_RUNTIME.search(inner.lower(*shapes).as_text()):
        return inner(*arguments)
    return set_xla_metadata(inner(*arguments), xla_cpu_small_call="true", inlineable="false")
