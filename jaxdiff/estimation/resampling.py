"""Bootstrap replicates of one row's data, in pure JAX. `bootstrap` and `core.bootstrap` both draw with this.

Fitting takes some of the error out of the residuals, and hides much of its persistence. So the errors'
variance and correlation are first inferred by restricted maximum likelihood, and each replicate draws its
own.
"""

from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.dynamics.likelihood import error_correlation, lags, persistence
from jaxdiff.dynamics.noise import Noise
from jaxdiff.dynamics.spec import Row
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.models.base import Array, namespace
from jaxdiff.numerics import LEAST_SHARE

Scheme = Literal["autoregressive", "residual", "wild", "block", "parametric"]
# In log-likelihood: a replicate stops within about 0.004 standard errors of its optimum.
REPLICATE_TOLERANCE = 1e-5
_CORRELATIONS = np.linspace(-0.98, 0.98, 50)
_INDEPENDENT = 1e-7  # of a direction's length. With less left of it, it repeats the others
_ROUNDING_ERRORS = 100  # the same, in single precision
_LEAST_LEFT = 0.05  # of an error's variance after fitting. A point with less is not scaled up any further
_STUCK = 100  # a standard error on the working scale
_LIFTED_TO = 4  # standard deviations below the prior's centre
_BITS = 32


class ErrorModel(NamedTuple):
    """What one row's residuals say of its errors. Arrays are channels x points, on the noise's own scale."""

    fitted: Array  # in the data's units
    restored: Array  # the residuals, scaled back up by what fitting took from each
    freedom: Array
    variance: Array
    correlation: Array  # a plain estimate, for the schemes that do not draw one
    # For each correlation of the grid:
    probability: Array
    squares: Array  # the innovations' sum of squares
    innovations: Array  # at the likeliest correlation only, with a mean square of one


class Replicates(NamedTuple):
    targets: Array  # replicates x channels x points
    fresh: Array  # the size of the new part of each error, against the estimate's dispersion
    correlation: Array


def checked_scheme(scheme: Any, noise: Noise) -> Scheme:
    usual = "parametric" if noise.counts else "autoregressive"
    scheme = {None: usual, "moving-block": "block"}.get(scheme, scheme)
    if scheme not in get_args(Scheme):
        raise unknown("bootstrap scheme", scheme, get_args(Scheme))
    if noise.counts and scheme != "parametric":
        raise JaxdiffError(
            "Resampled residuals would not be counts. Use scheme='parametric' with this noise."
        )
    return scheme


def error_model(noise: Noise, row: Row, fitted: Array, jacobian: Array) -> ErrorModel:
    """`jacobian` is the fitted curve's, as parameters x channels x points."""
    is_observed = row.weight > 0
    residuals = jnp.where(is_observed, noise.residual(row.target, fitted, row.scale, jnp), 0)
    deviation = jnp.maximum(noise.deviation(fitted, row.scale, 1.0), LEAST_SHARE)
    directions = jnp.nan_to_num(jacobian / deviation[None]) * is_observed[None]
    basis, lengths = _gram_schmidt(directions)
    freedom = jnp.maximum(is_observed.sum() - (lengths > 0).sum(), 1).astype(fitted.dtype)

    def given(correlation: Array) -> tuple[Array, Array, Array]:
        kept, growth = _recursion(row, correlation)
        stacked = jnp.concatenate([basis, residuals[None]])
        whitened, lengths = _gram_schmidt((stacked - kept[None] * jnp.roll(stacked, 1, -1)) / growth[None])
        size = jnp.maximum(lengths[-1], LEAST_SHARE**0.5)
        log = -jnp.log(growth).sum() - jnp.log(jnp.where(lengths > 0, lengths, 1)[:-1]).sum()
        # Differencing has already removed persistence, so there the prior leans against much more.
        log += 2 * row.differenced * jnp.log1p(-(correlation**2)) - freedom * jnp.log(size)
        return log, size**2, _restored(whitened[-1], whitened[:-1])

    logs, squares, innovations = jax.lax.map(given, jnp.asarray(_CORRELATIONS, fitted.dtype))
    likeliest = innovations[logs.argmax()]
    return ErrorModel(
        fitted=fitted,
        restored=_restored(residuals, basis),
        freedom=freedom,
        variance=(residuals**2).sum() / freedom,
        correlation=error_correlation(noise, row, fitted, len(jacobian)),
        probability=jax.nn.softmax(logs),
        squares=squares,
        innovations=likeliest / jnp.sqrt((likeliest**2).sum() / is_observed.sum() + LEAST_SHARE),
    )


def replicates_of(
    noise: Noise,
    scheme: Scheme,
    row: Row,
    errors: ErrorModel,
    dispersion: Array,
    key: Array,
    count: int,
    inflation: Any = 1.0,
) -> Replicates:
    """`dispersion` is the estimate's, and `inflation` multiplies resampled errors."""
    level_key, key = jax.random.split(key)
    chi_squared = _chi_squared(level_key, errors.freedom, count, row.target.size)
    spread = jnp.sqrt(errors.freedom / chi_squared)
    correlation = jnp.full(count, errors.correlation)
    fresh = spread * jnp.sqrt(1 - correlation**2)
    fitted = errors.fitted[None]
    if scheme == "parametric":
        means = jnp.broadcast_to(fitted, (count, *errors.fitted.shape))
        levels = (dispersion * spread)[:, None, None]
        targets = noise.sample(key, means, row.scale[None], levels, row.weight[None])
    else:
        if scheme == "autoregressive":
            residuals, fresh, correlation = _autoregressive(row, errors, key, chi_squared)
        elif scheme == "wild":
            residuals = errors.restored[None] * _signs(key, (count, *errors.restored.shape))
        else:
            residuals = _resampled(row, errors, key, count, in_blocks=scheme == "block")
        targets = noise.perturb(fitted, inflation * residuals, row.scale[None])
    return Replicates(jnp.where(row.weight[None] > 0, targets, row.scale[None]), fresh, correlation)


def replicate_start(z: Any, error: Any, centre: Any, spread: Any) -> Any:
    """The estimate, except that a parameter stuck at zero is lifted to where a replicate can move it."""
    xp = namespace(z)
    return xp.where(error > _STUCK, xp.maximum(z, centre - _LIFTED_TO * spread), z)


def _autoregressive(
    row: Row, errors: ErrorModel, key: Array, chi_squared: Array
) -> tuple[Array, Array, Array]:
    """A wild bootstrap of the innovations, rebuilt into errors with a drawn correlation and noise level."""
    which_key, sign_key = jax.random.split(key)
    count = len(chi_squared)
    dtype = errors.fitted.dtype
    uniform = jax.random.uniform(which_key, (count, 1), dtype)
    which = (jnp.cumsum(errors.probability)[None, :-1] < uniform).sum(axis=1)
    grid = jnp.asarray(_CORRELATIONS, dtype)
    deviation = jnp.sqrt(errors.squares[which] / chi_squared)
    # Points lead the axes here, so that each step of the recursion is one vector operation.
    kept, growth = (each.T for each in jax.vmap(_recursion, (None, 0))(row, grid))
    signs = _signs(sign_key, (*errors.innovations.T.shape, count))
    shocks = (growth * errors.innovations.T[..., None])[..., which] * signs * deviation[None, None]

    def step(error: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
        error = point[0] * error + point[1]
        return error, error

    residuals = jax.lax.scan(step, jnp.zeros_like(shocks[0]), (kept[..., which], shocks))[1].T
    return residuals, deviation / jnp.sqrt(jnp.maximum(errors.variance, LEAST_SHARE)), grid[which]


def _resampled(row: Row, errors: ErrorModel, key: Array, count: int, in_blocks: bool) -> Array:
    """Residuals drawn with replacement: singly from all channels, or in circular blocks within each."""

    def of_pool(residuals: Array, is_observed: Array, key: Array) -> Array:
        size = jnp.maximum(is_observed.sum(), 1)
        place = jnp.maximum(jnp.cumsum(is_observed) - 1, 0)
        pool = jnp.zeros_like(residuals).at[place].add(residuals * is_observed) - residuals.sum() / size
        starts = (jax.random.uniform(key, (count, len(pool)), jnp.float32) * size).astype(int)
        if not in_blocks:
            return pool[starts % size]
        # The length that is best for first-order autoregressive errors.
        best = (6**0.5 * errors.correlation / (1 - errors.correlation**2)) ** (2 / 3) * size ** (1 / 3)
        length = jnp.clip(jnp.round(best).astype(int), 2, jnp.maximum(size // 3, 1))
        return pool[(starts[:, place // length] + (place % length)[None]) % size]

    is_observed = row.weight > 0
    if not in_blocks:
        return of_pool(errors.restored.ravel(), is_observed.ravel(), key).reshape(count, *is_observed.shape)
    return jax.vmap(of_pool, out_axes=1)(
        errors.restored, is_observed, jax.random.split(key, len(is_observed))
    )


def _recursion(row: Row, correlation: Array) -> tuple[Array, Array]:
    """The weights of the previous error and of the innovation in each error."""
    is_observed = row.weight > 0
    kept, growth = persistence(correlation, lags(row.times, is_observed, row.step, jnp), jnp)
    follows = is_observed & jnp.pad(is_observed[:, :-1], ((0, 0), (1, 0)))
    return jnp.where(follows, kept, 0), jnp.where(is_observed, growth, 1)


def _gram_schmidt(vectors: Array) -> tuple[Array, Array]:
    """Orthonormal vectors, and the length of what was new in each. One that repeats others gives zeros."""
    flat = vectors.reshape(len(vectors), -1)
    least = max(_INDEPENDENT, _ROUNDING_ERRORS * float(jnp.finfo(flat.dtype).eps))

    def add(basis: Array, i: Array) -> tuple[Array, Array]:
        largest = jnp.maximum(jnp.abs(flat[i]).max(), LEAST_SHARE)
        rest = flat[i] / largest
        for _ in range(2):  # the second pass removes the rounding errors of the first
            rest -= ((basis * rest[None]).sum(axis=1)[:, None] * basis).sum(axis=0)
        length = jnp.sqrt((rest**2).sum())
        is_new = length > least
        return basis.at[i].set(is_new * rest / jnp.maximum(length, least)), is_new * length * largest

    basis, lengths = jax.lax.scan(add, jnp.zeros_like(flat), jnp.arange(len(flat)))
    return basis.reshape(vectors.shape), lengths


def _restored(residuals: Array, basis: Array) -> Array:
    leverage = (basis**2).sum(axis=0)
    return residuals / jnp.sqrt(jnp.maximum(1 - leverage, _LEAST_LEFT))


def _signs(key: Array, shape: tuple[int, ...]) -> Array:
    """Rademacher variables, one from each random bit."""
    size = int(np.prod(shape))
    words = jax.random.bits(key, (-(-size // _BITS), 1), jnp.uint32)
    bits = (words >> jnp.arange(_BITS, dtype=jnp.uint32)[None]) & 1
    return 2 * bits.ravel()[:size].reshape(shape).astype(jnp.int8) - 1


def _chi_squared(key: Array, freedom: Array, count: int, most: int) -> Array:
    """As a sum of exponentials, for up to `most` degrees of freedom. JAX's gamma sampler is far slower."""
    uniforms = 1 - jax.random.uniform(key, (most // 2 + 2, count), jnp.float32)
    pairs = -2 * jnp.log(uniforms[:-1])
    is_whole = jnp.arange(1, len(pairs))[:, None] <= freedom // 2
    odd = pairs[-1] * jnp.cos(np.float32(np.pi) * uniforms[-1]) ** 2  # the square of a Box-Muller normal
    return jnp.maximum((pairs[:-1] * is_whole).sum(axis=0) + (freedom % 2) * odd, _INDEPENDENT)
