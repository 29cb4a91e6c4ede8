"""How observations scatter around a model's curve.

Each family has at most one parameter, its `dispersion`. Optimisers see it profiled out, so they only
ever move the model's own parameters. `scale` is the size of a channel's values, so that one dispersion
serves channels of different sizes.
"""

from types import ModuleType
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy

from jaxdiff.errors import unknown
from jaxdiff.models.base import Array, namespace
from jaxdiff.numerics import LARGEST_EXPONENT, LEAST_SHARE

_LOG_ROOT_TAU = 0.9189385332046727
_T_FREEDOM = 4
_T_LOG_PEAK = np.log(3 / 8).item()  # the density at zero, for that many degrees of freedom
_ITERATIONS = 30  # of a search for the dispersion; enough for nine digits
_LARGEST_COUNT = 1e18  # that NumPy can draw
_NORMAL_COUNT = 1e4  # JAX draws Poisson counts in single precision, which spoils larger ones
_LEAST_VARIATION = 1e-4  # below this a negative binomial is Poisson, and its formula loses digits
_LOG_VARIATION_START, _LOG_VARIATION_STEP = -3.0, 3.0  # a bisection from here reaches 0.0001 to 20

_CHANCES = (1e-12, 1 - 1e-7)  # keeps their logarithms finite, in single precision too
_MOST_CUSTOMERS = 1e15  # that NumPy can draw from
NoiseName = Literal["normal", "lognormal", "student-t", "poisson", "negative-binomial"]


class Noise:
    """A family of observation errors. A new one also goes into `NoiseName`, `FAMILIES` and the command."""

    name: ClassVar[str]
    has_dispersion: ClassVar[bool] = True
    counts: ClassVar[bool] = False
    least_squares: ClassVar[bool] = False  # whether the sum of squared residuals gives the likelihood
    positive: ClassVar[bool] = False  # whether the mean must be positive

    def supported(self, mean: Array, scale: Array) -> Array:
        """A curve that has levelled off gives increments of zero, where some densities have no slope."""
        return jnp.maximum(mean, LEAST_SHARE * scale) if self.positive else mean

    def log_density(self, y: Array, mean: Array, scale: Array, dispersion: Array) -> Array:
        raise NotImplementedError

    def weighted_density(
        self, y: Array, mean: Array, scale: Array, dispersion: Array, weight: Array
    ) -> Array:
        return weight * self.log_density(y, mean, scale, dispersion)

    def dispersion(self, y: Array, mean: Array, scale: Array, weight: Array, floor: Array) -> Array:
        """The dispersion that maximises the likelihood, given the mean."""
        raise NotImplementedError

    def deviation(self, mean: Any, scale: Any, dispersion: Any) -> Any:
        """The standard deviation of an observation."""
        raise NotImplementedError

    def scoring(self, y: Array, mean: Array, scale: Array, dispersion: Array) -> tuple[Array, Array]:
        """The root of the Fisher information about the mean, and the score divided by that root."""
        root = 1 / self.deviation(mean, scale, dispersion)
        return root, (y - mean) * root

    def scored_jacobian(self, mean: Array, jacobian: Array) -> Array:
        """The jacobian of whatever `scoring` takes for the mean, from those of the curve."""
        return jacobian

    def residual(self, y: Any, mean: Any, scale: Any, xp: ModuleType = np) -> Any:
        """The error, on a scale where it has one spread throughout."""
        return (y - mean) * (1 / scale)

    def perturb(self, mean: Any, residual: Any, scale: Any) -> Any:
        """The observation that has this residual."""
        return mean + residual * scale

    def innovations(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_normal(shape)

    def draw(
        self, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray, dispersion: np.ndarray
    ) -> np.ndarray:
        return self.perturb(mean, dispersion * self.innovations(rng, mean.shape), scale)

    def replicate(
        self,
        rng: np.random.Generator,
        mean: np.ndarray,
        scale: np.ndarray,
        dispersion: np.ndarray,
        weight: np.ndarray,
    ) -> np.ndarray:
        """The observed points, drawn again."""
        return self.draw(rng, mean, scale, dispersion)

    def sample(self, key: Array, mean: Array, scale: Array, dispersion: Array, weight: Array) -> Array:
        """`replicate`, in JAX."""
        return self.perturb(mean, dispersion * jax.random.normal(key, mean.shape, mean.dtype), scale)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(self.name)


class Normal(Noise):
    name = "normal"
    least_squares = True

    def log_density(self, y: Array, mean: Array, scale: Array, dispersion: Array) -> Array:
        standard = self.residual(y, mean, scale, jnp) * (1 / dispersion)
        return self.log_standard(standard) - jnp.log(dispersion) - self.log_stretch(y, scale)

    def log_standard(self, standard: Array) -> Array:
        return -0.5 * standard**2 - _LOG_ROOT_TAU

    def log_stretch(self, y: Array, scale: Array) -> Array:
        return jnp.log(scale)

    def dispersion(self, y: Array, mean: Array, scale: Array, weight: Array, floor: Array) -> Array:
        squares = jnp.sum(weight * self.residual(y, mean, scale, jnp) ** 2)
        return jnp.maximum(jnp.sqrt(squares / weight.sum()), floor)

    def deviation(self, mean: Any, scale: Any, dispersion: Any) -> Any:
        return scale * dispersion


class LogNormal(Normal):
    """Errors in proportion to the value. The curve is the median."""

    name = "lognormal"
    positive = True

    def log_stretch(self, y: Array, scale: Array) -> Array:
        return jnp.log(y)

    def deviation(self, mean: Any, scale: Any, dispersion: Any) -> Any:
        return mean * dispersion

    def scoring(self, y: Array, mean: Array, scale: Array, dispersion: Array) -> tuple[Array, Array]:
        return 1 / (mean * dispersion), self.residual(y, mean, scale, jnp) / dispersion

    def residual(self, y: Any, mean: Any, scale: Any, xp: ModuleType = np) -> Any:
        return xp.log(y / xp.maximum(mean, LEAST_SHARE * scale))

    def perturb(self, mean: Any, residual: Any, scale: Any) -> Any:
        xp = namespace(residual)
        return mean * xp.exp(xp.minimum(residual, LARGEST_EXPONENT))


class StudentT(Normal):
    """Four degrees of freedom, the usual choice for resisting outliers in short series."""

    name = "student-t"
    least_squares = False

    def log_standard(self, standard: Array) -> Array:
        return -(_T_FREEDOM + 1) / 2 * jnp.log1p(standard**2 / _T_FREEDOM) + _T_LOG_PEAK

    def dispersion(self, y: Array, mean: Array, scale: Array, weight: Array, floor: Array) -> Array:
        squares = self.residual(y, mean, scale, jnp) ** 2

        def improve(_: int, variance: Array) -> Array:
            trust = weight / (_T_FREEDOM + squares / variance)
            return jnp.maximum(jnp.sum(trust * squares) / trust.sum(), floor**2)

        return jnp.sqrt(
            jax.lax.fori_loop(0, _ITERATIONS, improve, super().dispersion(y, mean, scale, weight, floor) ** 2)
        )

    def deviation(self, mean: Any, scale: Any, dispersion: Any) -> Any:
        return scale * dispersion * (_T_FREEDOM / (_T_FREEDOM - 2)) ** 0.5

    def scoring(self, y: Array, mean: Array, scale: Array, dispersion: Array) -> tuple[Array, Array]:
        standard = self.residual(y, mean, scale, jnp) / dispersion
        root = ((_T_FREEDOM + 1) / (_T_FREEDOM + 3)) ** 0.5
        return root / (scale * dispersion), (_T_FREEDOM + 1) * standard / (_T_FREEDOM + standard**2) / root

    def innovations(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_t(_T_FREEDOM, shape)

    def sample(self, key: Array, mean: Array, scale: Array, dispersion: Array, weight: Array) -> Array:
        return self.perturb(mean, dispersion * jax.random.t(key, _T_FREEDOM, mean.shape, mean.dtype), scale)


class Poisson(Noise):
    name = "poisson"
    has_dispersion = False
    counts = positive = True

    def log_density(self, y: Array, mean: Array, scale: Array, dispersion: Array) -> Array:
        return xlogy(y, mean) - mean - gammaln(y + 1)

    def dispersion(self, y: Array, mean: Array, scale: Array, weight: Array, floor: Array) -> Array:
        return jnp.zeros(())

    def deviation(self, mean: Any, scale: Any, dispersion: Any) -> Any:
        return abs(mean + (dispersion * mean) ** 2) ** 0.5

    def draw(
        self, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray, dispersion: np.ndarray
    ) -> np.ndarray:
        return rng.poisson(np.clip(np.nan_to_num(mean), 0, _LARGEST_COUNT)) + 0 * mean

    def sample(self, key: Array, mean: Array, scale: Array, dispersion: Array, weight: Array) -> Array:
        mean = jnp.maximum(mean, 0)
        small = jax.random.poisson(key, jnp.minimum(mean, _NORMAL_COUNT))
        large = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(key, mean.shape, mean.dtype))
        return jnp.where(mean < _NORMAL_COUNT, small, large)


class NegativeBinomial(Poisson):
    """Poisson counts whose rate varies, with the dispersion as its coefficient of variation."""

    name = "negative-binomial"
    has_dispersion = True

    def log_density(self, y: Array, mean: Array, scale: Array, dispersion: Array) -> Array:
        size = jnp.maximum(dispersion, _LEAST_VARIATION) ** -2
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return ways - size * jnp.log1p(mean / size) + xlogy(y, mean / (mean + size))

    def dispersion(self, y: Array, mean: Array, scale: Array, weight: Array, floor: Array) -> Array:
        slope = jax.grad(lambda log: jnp.sum(weight * self.log_density(y, mean, scale, jnp.exp(log))))

        def bisect(i: Array, log: Array) -> Array:
            return log + jnp.where(slope(log) > 0, _LOG_VARIATION_STEP, -_LOG_VARIATION_STEP) * 0.5**i

        return jnp.exp(jax.lax.fori_loop(0, _ITERATIONS, bisect, jnp.full((), _LOG_VARIATION_START)))

    def draw(
        self, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray, dispersion: np.ndarray
    ) -> np.ndarray:
        size = np.broadcast_to(np.maximum(dispersion, _LEAST_VARIATION) ** -2, mean.shape)
        return super().draw(rng, mean * rng.gamma(size, 1 / size), scale, dispersion)

    def sample(self, key: Array, mean: Array, scale: Array, dispersion: Array, weight: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        size = jnp.maximum(dispersion, _LEAST_VARIATION) ** -2
        rates = mean * jax.random.gamma(rate_key, size, mean.shape, mean.dtype) / size
        return super().sample(count_key, rates, scale, dispersion, weight)


FAMILIES = {family.name: family() for family in (Normal, LogNormal, StudentT, Poisson, NegativeBinomial)}


def noise_named(name: str) -> Noise:
    spelling = "".join(filter(str.isalpha, str(name).lower()))
    spellings = {key.replace("-", ""): family for key, family in FAMILIES.items()}
    spellings |= {"student": FAMILIES["student-t"], "negbin": FAMILIES["negative-binomial"]}
    if spelling not in spellings:
        raise unknown("noise", name, FAMILIES)
    return spellings[spelling]


# How a retention curve scatters: at each age, some of those who remain are lost.
#
# The data and the model are both curves of the share that remains. A point's weight is the number at risk.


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

    def scored_jacobian(self, mean: Array, jacobian: Array) -> Array:
        return jax.vmap(lambda slope: jax.jvp(lambda curve: chances(curve, jnp), (mean,), (slope,))[1])(
            jacobian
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

    def sample(self, key: Array, mean: Array, scale: Array, dispersion: Array, weight: Array) -> Array:
        at_risk = jnp.clip(jnp.round(self.customers(weight, dispersion)), 1, _MOST_CUSTOMERS)
        lost = jax.random.binomial(key, at_risk, chances(mean, jnp), mean.shape, mean.dtype)
        return jnp.cumprod(1 - lost / at_risk, axis=-1)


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
