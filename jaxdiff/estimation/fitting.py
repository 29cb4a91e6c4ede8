"""`fit`: maximum likelihood, or the posterior mode where there are priors."""

from typing import Any

import numpy as np

from jaxdiff import limits
from jaxdiff.batch import cluster
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source, as_data
from jaxdiff.dynamics.problem import Problem, pose
from jaxdiff.errors import JaxdiffError
from jaxdiff.estimation.optimise.mode import Mode, find_mode
from jaxdiff.models.base import Model, Rule
from jaxdiff.results import diagnostics
from jaxdiff.results.estimate import Estimate, scattered
from jaxdiff.results.fit import Fit
from jaxdiff.results.spread import Belief


def fit(
    model: Model | Rule,
    data: Data | Source,
    *,
    on: str | None = None,
    noise: str = "normal",
    default_priors: bool = False,
    optimizer: Any = None,
    seed: int = 0,
    client: Any = None,
) -> Fit:
    """Fit a model to every series at once. No starting values or rescaling are needed.

    Args:
        on: "increments" or "levels". The default is increments for sales and for evenly spaced
            cumulative data, and levels otherwise.
        noise: "normal", "lognormal", "student-t", "poisson" or "negative-binomial".
        default_priors: Put weak priors on the parameters that have none.
        optimizer: Any Optax optimiser. The default is `gauss_newton()`.
        seed: Shifts the spread of starting values.
        client: A Dask client to run on.
    """
    if isinstance(model, Rule):
        return model._fit(as_data(data))
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise JaxdiffError(
            f"optimizer must be an Optax optimiser such as optax.adam(0.05), not {optimizer!r}."
        )
    problem = pose(model, as_data(data), on=on, noise=noise, default_priors=default_priors).checked()
    with cluster.using(client):
        return Fit(fit_problem(problem, optimizer, limits.seed(seed)))


def fit_problem(problem: Problem, optimiser: Any = None, seed: int = 0) -> Belief:
    return belief_at(problem, find_mode(problem, optimiser, seed), seed)


def belief_at(problem: Problem, mode: Mode, seed: int = 0) -> Belief:
    spec, usable, found = problem.spec, problem.usable, mode.optimum
    offset, unit = problem.rows.offset[usable], problem.rows.unit[usable]
    # Residuals understate the noise by the degrees of freedom that the fit used up.
    inflation = np.sqrt(problem.counts / problem.degrees_of_freedom)[usable]
    inflation = np.where(problem.counts[usable] > len(spec.free), inflation, 1) ** spec.noise.has_dispersion
    root, singular = diagnostics.covariance_root(found.curvature)
    root *= inflation[:, None, None]
    factor = np.zeros((len(usable), len(spec.slots), len(spec.free)))
    factor[:, spec.free] = spec.slope(found.z, unit, np)[..., None] * root
    deviation = np.where(singular, np.inf, np.sqrt((root**2).sum(axis=-1)))
    status, message = diagnostics.diagnose(problem, deviation, mode.fitted, found.converged, mode.steps > 0)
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
    return Belief(problem, scattered(estimate, problem), seed=seed)


def fit_windows(problem: Problem, uncertain: bool) -> Belief:
    """Fit successive windows of each series, without the covariance and diagnosis unless they are wanted."""
    # A curve with many parameters has many optima, and every window needs its own search.
    mode = find_mode(problem, windows=problem.spec.members == 1 and len(problem.spec.free) <= 4)
    if uncertain:
        return belief_at(problem, mode)
    rows, usable, found = problem.rows, problem.usable, mode.optimum
    values = problem.spec.constrain(found.z, rows.offset[usable], rows.unit[usable], np)
    status, message = (
        np.array(texts, object)[1 * (mode.steps > 0)]
        for texts in (["not_converged", "ok"], [diagnostics.UNSOLVABLE, ""])
    )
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
    return Belief(problem, scattered(estimate, problem))
