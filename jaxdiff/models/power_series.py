"""Two functions by their power series, where XLA's CPU versions work on one number at a time.

With them `GammaShiftedGompertz` is evaluated in about two thirds of the time.
"""

import math

import jax
import jax.numpy as jnp

from jaxdiff.models.base import Array

# Each series has enough terms for double precision over the range in which it is used.
_ATANH_TERMS = 17
_EXPONENTIAL_TERMS = 7
_SMALL = 0.02


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x)), using log(1 + y) = 2 atanh(y / (2 + y))."""
    small = jnp.exp(-jnp.abs(x))
    ratio = small / (2 + small)
    return jnp.maximum(x, 0) + ratio * _polynomial([2 / (2 * k + 1) for k in range(_ATANH_TERMS)], ratio**2)


@softplus.defjvp
def _softplus_with_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (change,) = tangents
    small = jnp.exp(-jnp.abs(x))
    return softplus(x), change * (jnp.where(x >= 0, 1, small) / (1 + small))


@jax.custom_jvp
def saturation(x: Array) -> Array:
    """1 - exp(-x), accurate near zero too."""
    coefficients = [1 / math.factorial(k + 1) for k in range(_EXPONENTIAL_TERMS)]
    return jnp.where(jnp.abs(x) < _SMALL, x * _polynomial(coefficients, -x), 1 - jnp.exp(-x))


saturation.defjvps(lambda change, _, x: change * jnp.exp(-x))


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """The constant term comes first."""
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total
