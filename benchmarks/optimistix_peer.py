"""Rejection 3 as a practised JAX user fits it: Levenberg-Marquardt over `diffeqsolve`, under `vmap`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from benchmarks.scipy_peer import REJECTION_START

_TOLERANCE = 1e-6
_MOST_STEPS = 256


def _field(_: jax.Array, state: jax.Array, rates: jax.Array) -> jax.Array:
    adopted, left = state
    p, q, w, v = rates
    return jnp.stack([jnp.maximum(p + q * adopted - w * left, 0) * (1 - adopted), v * (adopted - left)])


def _residuals(logs: jax.Array, target: jax.Array) -> jax.Array:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        diffrax.Tsit5(),
        t0=0,
        t1=len(target),
        dt0=0.1,
        y0=jnp.zeros(2),
        args=jnp.exp(logs[1:]),
        saveat=diffrax.SaveAt(ts=jnp.arange(1.0, len(target) + 1)),
        stepsize_controller=diffrax.PIDController(rtol=_TOLERANCE, atol=_TOLERANCE**1.5),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    active = jnp.exp(logs[0]) * (solution.ys[:, 0] - solution.ys[:, 1])
    return jnp.where(jnp.isnan(target), 0, active - jnp.nan_to_num(target))


@jax.jit
@jax.vmap
def _squares(values: jax.Array) -> jax.Array:
    top = jnp.nanmax(values)
    solver = optimistix.LevenbergMarquardt(_TOLERANCE, _TOLERANCE)
    start = jnp.log(jnp.array(REJECTION_START))
    found = optimistix.least_squares(_residuals, solver, start, values / top, max_steps=100, throw=False)
    return (_residuals(found.value, values / top) ** 2).sum() * top**2


def rejection_squares(values: np.ndarray) -> np.ndarray:
    """Each row's least sum of squares. Rows end in NaN."""
    with jax.enable_x64(True):
        return np.asarray(_squares(values))
