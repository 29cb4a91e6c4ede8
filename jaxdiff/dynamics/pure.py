"""Pure functions for use under your own `jit`, `grad`, `vmap` or NumPyro model, at your precision."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxdiff.data.container import CHANNELS, Kind, check_kind
from jaxdiff.dynamics.integrate import adaptive, trace
from jaxdiff.dynamics.likelihood import on_fitted_scale
from jaxdiff.dynamics.noise import NoiseName, noise_named
from jaxdiff.dynamics.observations import On
from jaxdiff.errors import JaxdiffError, listing, unknown, warn
from jaxdiff.models.arrays import reassembled
from jaxdiff.models.base import (
    Array,
    Context,
    Model,
    Outputs,
    Params,
    largest,
    require_model,
    require_parameters,
)

if TYPE_CHECKING:
    from diffrax import AbstractSolver

_LEAST_DISPERSION = 1e-15  # keeps the likelihood of noise-free data finite


def solve(
    model: Model,
    params: Mapping[str, Any] | Params,
    times: ArrayLike,
    *,
    covariates: Mapping[str, ArrayLike] | None = None,
    closed_form: bool = True,
    solver: "AbstractSolver | None" = None,
) -> Outputs:
    """The model's outputs at these model times, differentiable in forward and reverse mode.

    A joint model takes a sequence for each per-series parameter, and optionally for "entry"; its outputs
    are series x times. A solve that fails gives NaN.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        params: A value for each parameter, by name.
        times: Counted from launch.
        covariates: A value of each covariate for each time.
        closed_form: Use the formula, where there is one.
        solver: Any Diffrax solver, which then integrates the field in place of a formula.

    Returns:
        A JAX array for each output, by name.

    Examples:
        >>> jd.solve(jd.Bass(), {"m": 100, "p": 0.01, "q": 0.3}, [1, 2, 3])["adopters"].shape
        (3,)
    """
    times = jnp.atleast_1d(jnp.asarray(times, float))
    model = with_covariates(require_model(model), covariates)
    if isinstance(params, Params):
        params = {name: value for name, value in vars(params).items() if name != "context"}
    if solver is not None and type(model).field is not Model.field:
        closed_form = False
    integrate = adaptive(reversible=True, solver=solver)
    return trace(model, bind(model, params, times, covariates), times, integrate, closed_form)


def log_likelihood(
    model: Model,
    params: Mapping[str, Any] | Params,
    times: ArrayLike,
    values: ArrayLike,
    *,
    kind: Kind = "cumulative",
    on: On = "levels",
    noise: NoiseName = "normal",
    dispersion: ArrayLike | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
) -> Array:
    """The log-likelihood of `values` at increasing model times.

    "new" values cover the time since the previous one, or since launch. `dispersion` is the noise's
    scale, in the data's units or, for lognormal and negative-binomial noise, as a fraction; by default it
    takes its most likely value.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        params: A value for each parameter, by name.
        times: Counted from launch.
        values: One for each time.
        kind: "cumulative", "new" or "active".
        on: As for `fit`.
        noise: As for `fit`.
        dispersion: The noise's scale.
        covariates: A value of each covariate for each time.

    Returns:
        A JAX scalar, which can be differentiated.

    Examples:
        >>> value = jd.log_likelihood(jd.Bass(), {"m": 100, "p": 0.01, "q": 0.3}, [1, 2, 3], [1.2, 2.6, 4.9])
    """
    if on not in ("levels", "increments"):
        raise unknown("choice of `on`", on, ["levels", "increments"])
    kind = check_kind(kind)
    family = noise_named(noise)
    target = jnp.asarray(values, float)
    times = jnp.concatenate([jnp.zeros(1), jnp.asarray(times, float)])
    padded = {
        name: jnp.insert(jnp.asarray(path, float), 0, jnp.asarray(path, float)[..., 0], axis=-1)
        for name, path in (covariates or {}).items()
    }
    levels = solve(model, params, times, covariates=padded)[CHANNELS[kind][0]]
    mean = on_fitted_scale(levels, float(on == "increments"), float(kind == "new"))
    if mean.shape != target.shape:
        raise JaxdiffError(f"values must have the shape {mean.shape}, one for each time, not {target.shape}.")
    if kind == "new" and on == "levels":
        target = jnp.cumsum(target, axis=-1)
    elif kind != "new" and on == "increments":
        target = jnp.diff(target, axis=-1, prepend=0)
    one = jnp.ones(())
    mean = family.supported(mean, jnp.maximum(largest(jnp.abs(target)), one))
    if dispersion is None:
        dispersion = family.dispersion(target, mean, one, jnp.ones_like(target), _LEAST_DISPERSION * one)
    return family.log_density(target, mean, one, jnp.asarray(dispersion)).sum()


def with_covariates(model: Model, covariates: Any) -> Model:
    """Fill in a model's covariates from those given, and check that none is missing."""
    given = () if covariates is None else tuple(covariates.keys())
    if model.covariates is None:
        model = model.replace(covariates=given)
    if spare := [name for name in given if name not in (model.covariates or ())]:
        warn(f"{model.name} does not use the covariate {listing(spare)}.")
    if missing := [name for name in model.covariates or () if name not in given]:
        raise JaxdiffError(
            f"{model.name} needs values of {listing(missing)}. Pass them as covariates={{...}}."
        )
    return model


def bind(
    model: Model, params: Mapping[str, Any], times: Array, covariates: Mapping[str, Any] | None
) -> Params:
    values = {name: jnp.asarray(value, float) for name, value in require_parameters(model, params).items()}
    values["entry"] = jnp.asarray(params.get("entry", 0.0), float)
    several = [name for name in values if name == "entry" or model.parameters[name].per_series]
    members = max(model.least_series, *(values[name].size for name in several))
    for name, value in values.items():
        if value.shape not in ((), (members,) if model.joint and name in several else ()):
            raise JaxdiffError(f"{name} must be one number{f', or {members}' if name in several else ''}.")
    values |= {name: jnp.broadcast_to(values[name], members) for name in several}
    paths = [jnp.asarray((covariates or {})[name], float) for name in model.covariates or ()]
    if any(path.shape not in (times.shape, (members, len(times))) for path in paths):
        raise JaxdiffError(f"Each covariate needs {len(times)} values, one for each time.")
    order = jnp.argsort(times)
    table = jnp.ones((len(times), 0))
    if paths:
        by_series = jnp.stack([jnp.broadcast_to(path, (members, len(times))).T for path in paths], axis=-1)
        table = by_series.reshape(len(times), -1)[order]
    knots = jnp.concatenate([jnp.zeros(1), jnp.maximum(times[order], 0)])
    context = Context.of(values.pop("entry"), knots, jnp.concatenate([table[:1], table]), len(paths))
    return model.prepared(Params(**reassembled(model.arrays, values), context=context))
