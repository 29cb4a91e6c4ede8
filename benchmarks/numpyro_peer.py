"""Rejection 3's posterior as a practised NumPyro user writes it: over `diffeqsolve`, with a dense
mass matrix.
"""

from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

from benchmarks.measuring import once

_CHAINS, _WARM_UP, _DRAWS = 2, 400, 1000  # a chain for each core


def rejection(times: np.ndarray, users: np.ndarray, step: float) -> None:
    """With jaxdiff's default priors and correlated errors. Times count from launch."""
    top = users.max()
    span = times[-1]
    priors = {
        "m": (2 * top, 1.25),
        "p": (0.05 / span, 2),
        "q": (4 / span, 1.25),
        "w": (4 / span, 1.5),
        "v": (0.5 / span, 1.5),
    }
    m, p, q, w, v = (
        numpyro.sample(name, dist.LogNormal(np.log(median), spread))
        for name, (median, spread) in priors.items()
    )
    noise = numpyro.sample("noise", dist.LogNormal(np.log(0.05 * top), 2))
    correlation = numpyro.sample("correlation", dist.Uniform(-1, 1))

    def field(t: jax.Array, state: jax.Array, _: None) -> jax.Array:
        adopted, left = state
        return jnp.stack([jnp.maximum(p + q * adopted - w * left, 0) * (1 - adopted), v * (adopted - left)])

    adopted, left = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=0,
        t1=span,
        dt0=span / 32,
        y0=jnp.zeros(2),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6),
        max_steps=256,
        throw=False,
    ).ys.T
    errors = users - m * (adopted - left)
    lags = np.maximum(np.diff(times, prepend=0) / step, 1)
    kept = correlation * jnp.abs(correlation) ** (lags - 1)
    spread = noise * jnp.sqrt((1 - kept**2) / (1 - correlation**2))
    numpyro.factor("users", dist.Normal(kept * jnp.append(0, errors[:-1]), spread).log_prob(errors).sum())


def posterior(times: np.ndarray, users: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    """Chains x draws x parameters, and the seconds taken after compilation."""

    def chain(seed: int) -> jax.Array:
        kernel = NUTS(rejection, dense_mass=True, init_strategy=init_to_median, max_tree_depth=8)
        sampler = MCMC(kernel, num_warmup=_WARM_UP, num_samples=_DRAWS, progress_bar=False)
        sampler.run(jax.random.key(seed), times, users, step)
        return jnp.stack([sampler.get_samples()[name] for name in "mpqwv"], axis=-1)

    with jax.enable_x64(True):
        compiled = jax.jit(chain).lower(0).compile()

    def run(seed: int) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(compiled(seed))

    with ThreadPoolExecutor(_CHAINS) as threads:
        return once(lambda: np.array(list(threads.map(run, range(_CHAINS)))))
