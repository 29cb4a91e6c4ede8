"""`core.fit`, `bootstrap`, `backtest` and `log_density`: their arguments, and what is compiled for each."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdiff import limits
from jaxdiff.core import optimum
from jaxdiff.core.optimum import Result, find_optimum, result_at
from jaxdiff.core.problem import Options, Posed, Series, pose, without_padding
from jaxdiff.data.container import Kind, check_kind
from jaxdiff.dynamics.likelihood import expected
from jaxdiff.dynamics.noise import Noise, NoiseName, noise_named
from jaxdiff.dynamics.observations import On, check_on
from jaxdiff.dynamics.pure import with_covariates
from jaxdiff.dynamics.spec import Row, Slot, Spec
from jaxdiff.errors import JaxdiffError
from jaxdiff.estimation import resampling
from jaxdiff.estimation.descent import ROUNDS
from jaxdiff.estimation.posterior.density import USUAL_NOISE, DensitySettings, NoisePrior, series_density
from jaxdiff.estimation.resampling import Scheme
from jaxdiff.models.base import Array, Model, require_model

Covariates = Mapping[str, ArrayLike] | None
_USUAL_STEPS = 128
_MOST_STEPS = 100_000 // 2 - 1  # larger numbers would name the implicit solver's grids
_LEAST_FIRST_DISPERSION = 1e-4


class LogDensity(NamedTuple):
    """What `core.log_density` returns."""

    log_density: Callable[[Array], Array]
    start: Array
    constrain: Callable[[Array], dict[str, Array]]


def fit(
    model: Model,
    times: ArrayLike,
    values: ArrayLike,
    *,
    kind: Kind = "cumulative",
    weights: ArrayLike | None = None,
    on: On | None = None,
    noise: NoiseName = "normal",
    covariates: Covariates = None,
    default_priors: bool = False,
    steps: int = _USUAL_STEPS,
) -> Result:
    """Fit one series, in the precision of its values. No starting values or rescaling are needed.

    The result can be differentiated with respect to the values, weights, times and covariates, and to the
    model's fixed values and priors. Bad data give `converged=False` and NaN, and never an exception.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        times: Increasing, and counted from launch.
        values: One for each time. NaN is missing. Sales need a time for every period.
        kind: "cumulative", "new" or "active".
        weights: How many times each observation counts. The default is one, and zero makes it missing.
        on: As for `jd.fit`.
        noise: As for `jd.fit`.
        covariates: A value of each covariate for each time.
        default_priors: As for `jd.fit`.
        steps: Of the integration grid, for a model with no formula. A fit fails if they are too few.

    Returns:
        A pytree with `params` by name, the `covariance` of the free ones, `loglik`, `converged` and
        `needs_float64`.

    Examples:
        >>> found = jd.core.fit(jd.Bass(), [1, 2, 3, 4, 5, 6], [4, 9, 16, 19, 17, 11], kind="new")
        >>> bool(found.converged), round(float(found.params["m"]))
        (True, 86)
    """
    with _in_precision_of(values):
        arguments = _checked(
            model, times, values, weights, covariates, kind, on, noise, default_priors, steps
        )
        return _fit(*arguments)


def bootstrap(
    key: Array,
    model: Model,
    times: ArrayLike,
    values: ArrayLike,
    replicates: int,
    *,
    scheme: Scheme | None = None,
    kind: Kind = "cumulative",
    weights: ArrayLike | None = None,
    on: On | None = None,
    noise: NoiseName = "normal",
    covariates: Covariates = None,
    default_priors: bool = False,
    steps: int = _USUAL_STEPS,
) -> Result:
    """Fit one series, draw replicates of it and refit them, all on the device.

    Args:
        key: From `jax.random.key`.
        model: As for `core.fit`.
        times: As for `core.fit`.
        values: As for `core.fit`.
        replicates: How many. Under `jit` it must be static.
        scheme: As for `jd.bootstrap`.
        kind: As for `core.fit`.
        weights: As for `core.fit`. With noise for counts, any but zero and one make it fail.
        on: As for `core.fit`.
        noise: As for `core.fit`.
        covariates: As for `core.fit`.
        default_priors: As for `core.fit`.
        steps: As for `core.fit`.

    Returns:
        What `core.fit` does, with a leading axis of replicates.

    Examples:
        >>> import jax
        >>> sales = [4, 9, 16, 19, 17, 11]
        >>> jd.core.bootstrap(jax.random.key(0), jd.Bass(), range(1, 7), sales, 50, kind="new").loglik.shape
        (50,)
    """
    replicates = limits.count(replicates, "replicates", limits.REPLICATES)
    scheme = resampling.checked_scheme(scheme, noise_named(noise))
    with _in_precision_of(values):
        arguments = _checked(
            model, times, values, weights, covariates, kind, on, noise, default_priors, steps
        )
        return _bootstrap(*arguments, key, scheme, replicates)


def backtest(
    model: Model,
    times: ArrayLike,
    values: ArrayLike,
    cutoffs: ArrayLike,
    horizon: int,
    *,
    kind: Kind = "cumulative",
    weights: ArrayLike | None = None,
    on: On | None = None,
    noise: NoiseName = "normal",
    covariates: Covariates = None,
    default_priors: bool = False,
    steps: int = _USUAL_STEPS,
) -> Array:
    """Fit the first points of one series and forecast the next, for each cut-off, all on the device.

    Args:
        model: As for `core.fit`.
        times: As for `core.fit`. Forecasts are for these times, and beyond the last they go on at its step.
        values: As for `core.fit`.
        cutoffs: The number of points that each fit sees.
        horizon: Points to forecast from each. Under `jit` it must be static.
        kind: As for `core.fit`.
        weights: As for `core.fit`.
        on: As for `core.fit`.
        noise: As for `core.fit`.
        covariates: As for `core.fit`. A forecast knows their later values, and holds the last.
        default_priors: As for `core.fit`.
        steps: As for `core.fit`.

    Returns:
        The fitted curves as cut-offs x horizon, in the values' own kind. They can be differentiated as a fit
        can, and are NaN where a fit failed.

    Examples:
        >>> jd.core.backtest(jd.Bass(), range(1, 7), [4, 9, 16, 19, 17, 11], [5, 6], 3, kind="new").shape
        (2, 3)
    """
    horizon = limits.count(horizon, "horizon", limits.HORIZON)
    with _in_precision_of(values):
        arguments = _checked(
            model, times, values, weights, covariates, kind, on, noise, default_priors, steps
        )
        return _backtest(*arguments, jnp.atleast_1d(_as_array(cutoffs)).astype(int), horizon)


def log_density(
    model: Model,
    times: ArrayLike,
    values: ArrayLike,
    *,
    kind: Kind = "cumulative",
    weights: ArrayLike | None = None,
    on: On | None = None,
    noise: NoiseName = "normal",
    covariates: Covariates = None,
    autocorrelated: bool | None = None,
    steps: int = _USUAL_STEPS,
) -> LogDensity:
    """The posterior that `jd.sample` draws from, for your own sampler or optimiser.

    Args:
        model: As for `core.fit`. Parameters without a prior get a weak default one.
        times: As for `core.fit`.
        values: As for `core.fit`.
        kind: As for `core.fit`.
        weights: As for `core.fit`.
        on: As for `core.fit`.
        noise: As for `core.fit`.
        covariates: As for `core.fit`.
        autocorrelated: As for `jd.sample`.
        steps: As for `core.fit`.

    Returns:
        The log density, up to a constant, as a function of one unconstrained vector; a starting vector near
        its mode; and the function from such a vector to each parameter's value by name.

    Examples:
        >>> density, start, constrain = jd.core.log_density(jd.Bass(), range(1, 7), [4, 13, 29, 48, 65, 76])
        >>> list(constrain(start))
        ['m', 'p', 'q']
    """
    if autocorrelated and noise_named(noise).counts:
        raise JaxdiffError(
            "Counts cannot have autocorrelated noise. Use normal, lognormal or student-t noise."
        )
    with _in_precision_of(values):
        model, series, options = _checked(
            model, times, values, weights, covariates, kind, on, noise, True, steps
        )
        spec, priors, row, is_usable = _for_sampling(pose(model, series, options))
        spec = spec.on_grid(steps)
        may_persist = on == "levels" or (on is None and options.kind != "new")
        form = DensitySettings(
            spec, not spec.noise.counts and (may_persist if autocorrelated is None else autocorrelated)
        )
        persists = 1 - row.differenced if autocorrelated is None else jnp.ones(())
        prior = NoisePrior(jnp.asarray(USUAL_NOISE[0]), jnp.asarray(USUAL_NOISE[1]), persists)
        z, dispersion = _mode(model, series, options)
        noise_start = [jnp.log(jnp.maximum(dispersion, _LEAST_FIRST_DISPERSION))] * spec.noise.has_dispersion
        start = jnp.concatenate([z, jnp.array(noise_start + [0.0] * form.correlated, float)])

    def density(position: Array) -> Array:
        with _in_precision_of(series.values):
            found = series_density(form, priors, (row, prior), jnp.asarray(position, float))[0]
            return jnp.where(is_usable, jnp.where(jnp.isnan(found), -jnp.inf, found), jnp.nan)

    def constrain(position: Array) -> dict[str, Array]:
        shape = (*position.shape[:-1], len(spec.slots))
        own = spec.constrain(position, jnp.broadcast_to(row.offset, shape), jnp.broadcast_to(row.unit, shape))
        return optimum.named(spec, jnp.moveaxis(own, -1, 0))

    return LogDensity(density, jnp.where(is_usable, start, jnp.nan), constrain)


@partial(jax.jit, static_argnames="options")
def _fit(model: Model, series: Series, options: Options) -> Result:
    return result_at(model, *find_optimum(pose(model, series, options), options.steps))[0]


@partial(jax.jit, static_argnames=("options", "scheme", "replicates"))
def _bootstrap(
    model: Model, series: Series, options: Options, key: Array, scheme: Scheme, replicates: int
) -> Result:
    posed, found = find_optimum(pose(model, series, options), options.steps)
    spec, priors, row, _ = posed
    result, values = result_at(model, posed, found)
    fitted, push = jax.linearize(partial(expected, spec, row), values)
    jacobian = jax.vmap(push)(jnp.eye(len(values))[jnp.array(spec.free)] * row.unit[None])
    dispersion = found.dispersion * optimum.inflation(spec, row)
    targets = _replicates(spec.noise, scheme, row, fitted, jacobian, dispersion, key, replicates)
    error = jnp.sqrt(jnp.diagonal(result.covariance)) / jnp.abs(spec.slope(found.z, row.unit))
    start = resampling.replicate_start(found.z, error, row.centre, row.spread)
    is_usable = result.converged & ((row.weight > 0).sum() > len(spec.free))
    if spec.noise.counts:  # the mean of several counts is not a count
        is_usable &= ((row.weight == 0) | (row.weight == 1)).all()

    def refit(target: Array) -> Result:
        own = row._replace(target=target)
        constants = jax.lax.stop_gradient((priors, own, start))
        again = optimum.minimise(spec, *constants, is_usable * len(ROUNDS), resampling.REPLICATE_TOLERANCE)
        return result_at(model, Posed(spec, priors, own, is_usable), again)[0]

    return jax.vmap(refit)(targets)


def _replicates(
    noise: Noise,
    scheme: Scheme,
    row: Row,
    fitted: Array,
    jacobian: Array,
    dispersion: Array,
    key: Array,
    count: int,
) -> Array:
    """A point of weight w is the mean of w observations, so its error is smaller by the root of w."""
    if noise.counts:
        errors = resampling.error_model(noise, row, fitted, jacobian)
        return resampling.replicates_of(noise, scheme, row, errors, dispersion, key, count).targets
    is_observed = row.weight > 0
    root = jnp.sqrt(jnp.where(is_observed, row.weight, 1))
    freedom = jnp.maximum(is_observed.sum() - len(jacobian), 1)
    weighted_freedom = jnp.maximum(row.weight.sum() - len(jacobian), 1)
    of_one = root * jnp.sqrt(freedom / weighted_freedom) * noise.residual(row.target, fitted, row.scale, jnp)
    unweighted = row._replace(target=noise.perturb(fitted, of_one, row.scale), weight=1.0 * is_observed)
    errors = resampling.error_model(noise, unweighted, fitted, jacobian * root[None])
    drawn = resampling.replicates_of(noise, scheme, unweighted, errors, dispersion, key, count)
    residuals = noise.residual(drawn.targets, fitted[None], row.scale[None], jnp) / root[None]
    return jnp.where(
        is_observed[None], noise.perturb(fitted[None], residuals, row.scale[None]), row.target[None]
    )


@partial(jax.jit, static_argnames=("options", "horizon"))
def _backtest(model: Model, series: Series, options: Options, cutoffs: Array, horizon: int) -> Array:
    count = len(series.times)
    times, _, _, covariates = without_padding(series, horizon)

    def from_cutoff(cutoff: Array) -> Array:
        seen = jnp.where(jnp.arange(count) < cutoff, series.values, jnp.nan)
        posed, found = find_optimum(pose(model, series._replace(values=seen), options), options.steps)
        result, values = result_at(model, posed, found)
        # The fit's own row, with its padding given over to the times ahead.
        first = times.searchsorted(posed.row.times[1], method="compare_all")
        places = jnp.minimum(first + jnp.arange(count + horizon), cutoff - 1 + horizon)
        known = jnp.clip(jnp.append(first - 1, places), 0, count - 1)
        row = posed.row._replace(
            times=jnp.append(posed.row.times[0], times[places]), covariates=covariates[known]
        )
        ahead = times[cutoff - 1 + jnp.arange(horizon + 1)]
        levels = posed.spec.halved().levels(values, ahead, row.times, row.covariates)[0]
        is_sound = result.converged & (cutoff <= count) & optimum.is_accurate(posed.spec, values, ahead, row)
        return jnp.where(is_sound, jnp.diff(levels) if options.kind == "new" else levels[1:], jnp.nan)

    return jax.vmap(from_cutoff)(cutoffs)


@partial(jax.jit, static_argnames="options")
def _mode(model: Model, series: Series, options: Options) -> tuple[Array, Array]:
    found = find_optimum(_for_sampling(pose(model, series, options)), options.steps)[1]
    return found.z, found.dispersion


def _for_sampling(posed: Posed) -> Posed:
    return posed._replace(row=posed.row._replace(jacobian=jnp.ones(())))


@contextmanager
def _in_precision_of(values: Any) -> Iterator[None]:
    """Where JAX has float64 on, every constant would otherwise pull the work up to it."""
    is_double = _as_array(values, keeps_dtype=True).dtype not in (jnp.float32, jnp.float16, jnp.bfloat16)
    # A GPU's fast matrix products keep only three digits.
    with (
        jax.enable_x64(is_double and jnp.result_type(float) == jnp.float64),
        jax.default_matmul_precision("highest"),
    ):
        yield


def _as_array(given: Any, keeps_dtype: bool = False) -> Array:
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(1.0 * given, np.nan)
    array = jnp.asarray(list(given) if isinstance(given, range) else given)
    return array if keeps_dtype else array.astype(float)


def _checked(
    model: Model,
    times: Any,
    values: Any,
    weights: Any,
    covariates: Covariates,
    kind: str,
    on: str | None,
    noise: str,
    default_priors: bool,
    steps: int,
) -> tuple[Model, Series, Options]:
    """Only what is wrong whatever the numbers are is an error."""
    if require_model(model).joint:
        raise JaxdiffError(f"{model.name} fits several series together, and the core fits one. Use jd.fit.")
    model = with_covariates(model, covariates)
    values = _as_array(values)
    columns = [_as_array((covariates or {})[name]) for name in model.covariates or ()]
    series = Series(
        _as_array(times),
        values,
        jnp.ones_like(values) if weights is None else _as_array(weights),
        jnp.zeros((values.size, 0)),
    )
    if (
        values.ndim != 1
        or not values.size
        or any(each.shape != values.shape for each in (*series[:3], *columns))
    ):
        raise JaxdiffError(
            "The times, values, weights and each covariate must be vectors of one length, but the "
            f"values have the shape {values.shape} and the times {series.times.shape}. For many series, "
            f"use jax.vmap."
        )
    if columns:
        series = series._replace(covariates=jnp.stack(columns, axis=1))
    slots = (*map(Slot, model.parameters), Slot("launch", 0))
    options = Options(
        check_kind(kind),
        check_on(on),
        noise_named(noise).name,
        limits.flag(default_priors, "default_priors"),
        limits.count(steps, "steps", _MOST_STEPS),
        Spec(model.structure(), slots).fingerprint(),
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model), series, options
