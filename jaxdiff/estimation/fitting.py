"""`fit`: maximum likelihood, or the posterior mode where there are priors."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, overload

import numpy as np

from jaxdiff import limits
from jaxdiff.batch import cluster
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source, as_data
from jaxdiff.dynamics.noise import NoiseName
from jaxdiff.dynamics.observations import On
from jaxdiff.dynamics.problem import Problem, pose
from jaxdiff.dynamics.spec import Precision
from jaxdiff.errors import JaxdiffError, listing, unused, warn
from jaxdiff.estimation.drift import DriftChoice, fit_drifting, posing, wants_drift
from jaxdiff.estimation.search import Mode, find_mode
from jaxdiff.models.base import Model, Rule
from jaxdiff.notes import Note
from jaxdiff.results.diagnostics import (
    UNSOLVABLE,
    covariance_root,
    diagnose,
    runaway_notes,
    warn_of_prior_conflicts,
    warn_of_runaways,
)
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Estimate, Inference, scattered

if TYPE_CHECKING:
    from distributed import Client
    from optax import GradientTransformation


@overload
def fit(
    model: Model,
    data: Data | Source,
    *,
    on: On | None = ...,
    noise: NoiseName | None = ...,
    drift: DriftChoice = ...,
    pool: bool = ...,
    default_priors: bool = ...,
    optimizer: "GradientTransformation | None" = ...,
    seed: int = ...,
    client: "Client | None" = ...,
    dtype: Precision = ...,
) -> Fit: ...


@overload
def fit[Fitted](model: Rule[Fitted], data: Data | Source) -> Fitted: ...


def fit[Fitted](
    model: Model | Rule[Fitted],
    data: Data | Source,
    *,
    on: On | None = None,
    noise: NoiseName | None = None,
    drift: DriftChoice = False,
    pool: bool = False,
    default_priors: bool = False,
    optimizer: "GradientTransformation | None" = None,
    seed: int = 0,
    client: "Client | None" = None,
    dtype: Precision = "float64",
) -> Fit | Fitted:
    """Fit a model to every series at once. No starting values or rescaling are needed.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        data: What `read` returns, or anything that it takes.
        on: "increments" or "levels". The default is increments for sales and for evenly spaced
            cumulative data, and levels otherwise.
        noise: "normal" (the default), "lognormal", "student-t", "poisson" or "negative-binomial". With
            drift, the default is to learn whether errors are absolute or relative.
        drift: Let the market's size and pace move over time, or else exactly the parameters that it names.
        pool: With drift, learn how much of it there is from all series together.
        default_priors: Put weak priors on the parameters that have none. A drifting fit always has them.
        optimizer: An Optax optimiser. The default is `gauss_newton()`.
        seed: Shifts the spread of starting values.
        client: A Dask client to run on.
        dtype: "float32" searches in single precision, which many GPUs do far faster. A series that needs more
            precision is finished in float64.

    Returns:
        A `Fit`. Look at its `status` before you trust it. A baseline such as `LastValue()` has no
        parameters, and gives an object with only `status`, `stats` and `forecast`.

    Examples:
        >>> fit = jd.fit(jd.Bass(), jd.datasets.load("televisions"))
        >>> list(fit.params)
        ['m', 'p', 'q']
    """
    if limits.flag(pool, "pool") and not wants_drift(drift):
        raise JaxdiffError("fit pools only the amount of drift. Add drift=True, or use sample(pool=True).")
    if isinstance(model, Rule):
        if wants_drift(drift):
            raise JaxdiffError(f"{model.name} has no parameters, so nothing can drift. Leave drift out.")
        unused(
            f"on {model.name}, which fits nothing",
            on=on,
            noise=noise,
            default_priors=default_priors,
            optimizer=optimizer,
            seed=seed or None,
            client=client,
        )
        return model._fit(as_data(data).as_series())
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise JaxdiffError(
            f"optimizer must be an Optax optimiser such as optax.adam(0.05), not {optimizer!r}."
        )
    data = as_data(data)
    data.warn_if_kind_is_guessed("what the model is matched to")
    seed = limits.seed(seed)
    with cluster.using(client):
        if wants_drift(drift):
            unused("with drift, whose filters need float64", dtype=dtype != "float64")
            problem = pose(model, data, **posing(data.kind, noise, on=on)).checked()
            if pool and model.joint:
                raise JaxdiffError(f"{model.name} already fits its series together. Leave pool out.")
            inference = fit_drifting(problem, drift, noise, pool=pool, seed=seed, optimiser=optimizer)
        else:
            problem = pose(model, data, on=on, noise=noise or "normal", default_priors=default_priors)
            problem = problem.checked().in_precision(dtype)
            inference = fit_problem(problem, optimizer, seed, warns=True)
            if on is None and data.kind == "cumulative":
                _warn_of_totals_fitted_on_levels(problem)
    warn_of_prior_conflicts(inference)
    again = partial(
        fit,
        on=on,
        noise=noise,
        drift=drift,
        pool=pool,
        default_priors=default_priors,
        optimizer=optimizer,
        seed=seed,
        dtype=problem.dtype,
    )
    return Fit(replace(inference, calls=(again,)))


def _warn_of_totals_fitted_on_levels(problem: Problem) -> None:
    """The curve follows most of a running total's errors, so the residuals often do not show them."""
    on_levels = problem.usable[~problem.seen.differenced[problem.usable]]
    if len(on_levels) and problem.spec.free:
        names = problem.data.names[on_levels * problem.spec.members]
        whose = "" if len(problem.faults) == 1 else f" of {listing(names, 4)}"
        text = (
            f"The running total{whose} has a gap or uneven times, so it was fitted on its levels. Their "
            "errors add up, which makes the asymptotic intervals too narrow. Fit the increments instead."
        )
        warn(Note(text, {"on": "increments"}, kind="warning", series=names))


def fit_problem(
    problem: Problem, optimiser: "GradientTransformation | None" = None, seed: int = 0, warns: bool = False
) -> Inference:
    return inference_at(problem, find_mode(problem, optimiser, seed), seed, warns)


def inference_at(problem: Problem, mode: Mode, seed: int = 0, warns: bool = False) -> Inference:
    spec = problem.spec
    usable = problem.usable
    found = mode.optimum
    offset = problem.rows.offset[usable]
    unit = problem.rows.unit[usable]
    # Residuals understate the noise by the degrees of freedom that the fit used up.
    inflation = np.sqrt(problem.counts / problem.degrees_of_freedom)[usable]
    inflation = np.where(problem.counts[usable] > len(spec.free), inflation, 1) ** spec.noise.has_dispersion
    root, singular = covariance_root(found.curvature)
    root *= inflation[:, None, None]
    factor = np.zeros((len(usable), len(spec.slots), len(spec.free)))
    factor[:, spec.free] = spec.slope(found.z, unit, np)[..., None] * root
    deviation = np.where(singular, np.inf, np.sqrt((root**2).sum(axis=-1)))
    status, message = diagnose(problem, deviation, mode.fitted, found.converged, mode.steps > 0)
    runaways = runaway_notes(problem, found.z, deviation)
    message += runaways
    if warns:
        warn_of_runaways(problem, runaways)
    estimate = Estimate(
        values=spec.constrain(found.z, offset, unit, np),
        factor=factor,
        dispersion=found.dispersion * inflation,
        fitted=mode.fitted,
        loglik=found.loglik,
        steps=mode.steps,
        status=status,
        message=message,
    )
    return Inference(problem, scattered(estimate, problem), seed=seed)


def fit_windows(problem: Problem, uncertain: bool) -> Inference:
    """Fit successive windows of each series, without the covariance and diagnosis unless they are wanted."""
    # A curve with many parameters has many optima, and every window needs its own search.
    mode = find_mode(problem, windows=problem.spec.members == 1 and len(problem.spec.free) <= 4)
    if uncertain:
        return inference_at(problem, mode)
    rows = problem.rows
    usable = problem.usable
    found = mode.optimum
    values = problem.spec.constrain(found.z, rows.offset[usable], rows.unit[usable], np)
    status = np.array(["not_converged", "ok"], object)[1 * ((mode.steps > 0) & found.converged)]
    message = np.array([UNSOLVABLE, ""], object)[1 * (mode.steps > 0)]
    estimate = Estimate(
        values,
        np.zeros((*values.shape, 0)),
        found.dispersion,
        mode.fitted,
        found.loglik,
        mode.steps,
        status,
        message,
    )
    return Inference(problem, scattered(estimate, problem))
