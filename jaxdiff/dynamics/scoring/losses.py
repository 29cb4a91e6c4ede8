"""How a retention curve scatters: at each age, some of those who remain are lost.

The data and the model are both curves of the share that remains. A point's weight is the number at risk.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from jaxdiff.dynamics.scoring.noise import Noise
from jaxdiff.models.base import Array
from jaxdiff.numerics import LEAST_SHARE

_CHANCES = (1e-12, 1 - 1e-7)  # keeps their logarithms finite, in single precision too
_MOST_CUSTOMERS = 1e15  # that NumPy can draw from


def hazards(remaining: Any, xp: ModuleType = np) -> Any:
    """The share of those at each age's start who are gone by its end. The curve begins at one."""
    before = xp.concatenate([xp.ones_like(remaining[..., :1]), remaining[..., :-1]], axis=-1)
    return 1 - remaining / xp.maximum(before, LEAST_SHARE)


def chances(remaining: Any, xp: ModuleType = np) -> Any:
    return xp.clip(hazards(remaining, xp), *_CHANCES)


def whole_customers(amounts: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(amounts).round(), 0, _MOST_CUSTOMERS).astype("int64")


class Losses(Noise):
    """Binomial at each age, which makes a cohort's losses multinomial."""

    name = "binomial"
    has_dispersion = False
    counts = positive = True

    def log_density(self, y: Array, mean: Array, scale: Array, dispersion: Array) -> Array:
        lost = jnp.clip(hazards(y, jnp), 0, 1)
        chance = chances(mean, jnp)
        return lost * jnp.log(chance) + (1 - lost) * jnp.log1p(-chance)

    def dispersion(self, y: Array, mean: Array, scale: Array, weight: Array, floor: Array) -> Array:
        return jnp.zeros(())

    def deviation(self, mean: Any, scale: Any, dispersion: Any) -> Any:
        return abs(mean * (1 - mean)) ** 0.5

    def scoring(self, y: Array, mean: Array, scale: Array, dispersion: Array) -> tuple[Array, Array]:
        chance = chances(mean, jnp)
        root = jnp.sqrt(self.customers(1.0, dispersion) / (chance * (1 - chance)))
        return root, (jnp.clip(hazards(y, jnp), 0, 1) - chance) * root

    def scored_slopes(self, mean: Array, slopes: Array) -> Array:
        return jax.vmap(lambda slope: jax.jvp(lambda curve: chances(curve, jnp), (mean,), (slope,))[1])(
            slopes
        )

    def customers(self, weight: Any, dispersion: Any) -> Any:
        """How many independent customers a weight stands for."""
        return weight

    def replicate(
        self,
        rng: np.random.Generator,
        mean: np.ndarray,
        scale: np.ndarray,
        dispersion: np.ndarray,
        weight: np.ndarray,
    ) -> np.ndarray:
        at_risk = np.maximum(whole_customers(self.customers(weight, dispersion)), 1)
        return np.cumprod(1 - rng.binomial(at_risk, chances(mean)) / at_risk, axis=-1)


class LossesOfUnknownSize(Losses):
    """For percentages, which scatter as if from one over the dispersion squared customers.

    This is a quasi-likelihood, whose best curve is the binomial one for any number of customers.
    """

    name = "quasi-binomial"
    has_dispersion = True

    def weighted_density(
        self, y: Array, mean: Array, scale: Array, dispersion: Array, weight: Array
    ) -> Array:
        return -weight * self._deviance(y, mean, scale) / (2 * dispersion**2) - (weight > 0) * jnp.log(
            dispersion
        )

    def dispersion(self, y: Array, mean: Array, scale: Array, weight: Array, floor: Array) -> Array:
        variance = jnp.sum(weight * self._deviance(y, mean, scale)) / (weight > 0).sum()
        return jnp.sqrt(jnp.maximum(variance, floor**2))

    def customers(self, weight: Any, dispersion: Any) -> Any:
        return weight / dispersion**2

    def _deviance(self, y: Array, mean: Array, scale: Array) -> Array:
        lost = jnp.clip(hazards(y, jnp), 0, 1)
        best = xlogy(lost, lost) + xlogy(1 - lost, 1 - lost)
        return 2 * (best - self.log_density(y, mean, scale, jnp.zeros(())))
