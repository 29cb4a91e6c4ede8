"""`fit`: maximum likelihood, or the posterior mode where there are priors."""

from typing import Any, NamedTuple

import numpy as np

from jaxdiff import limits
from jaxdiff.batch import cluster, progress
from jaxdiff.batch.runner import Take, put, width_for
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source, as_data
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import STEP_LADDER, Query
from jaxdiff.dynamics.likelihood import on_fitted_scale
from jaxdiff.dynamics.problem import Problem, pose
from jaxdiff.errors import JaxdiffError
from jaxdiff.estimation.descent import Optimum, evaluate_only, minimise
from jaxdiff.estimation.search import search, search_windows
from jaxdiff.estimation.starts import effort
from jaxdiff.models.base import Model, Rule
from jaxdiff.results import diagnostics
from jaxdiff.results.estimate import Estimate, scattered
from jaxdiff.results.fit import Fit
from jaxdiff.results.spread import Belief

_ROWS_AT_ONCE = 50_000


class Mode(NamedTuple):
    """The best optimum of each row, and what was checked about it."""

    optimum: Optimum
    fitted: np.ndarray
    steps: np.ndarray  # the integration grid that was fine enough; 0 if none was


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


def find_mode(problem: Problem, optimiser: Any = None, seed: int = 0, windows: bool = False) -> Mode:
    """The mode of each usable row."""
    usable = problem.usable
    if not problem.spec.free:
        return _as_given(problem)
    width = width_of(problem, len(usable) * effort(problem.spec)[1])
    parts = []
    with progress.bar("Fitting", len(usable)) as advance:
        at_once = _ROWS_AT_ONCE // effort(problem.spec)[1]
        for start in range(0, len(usable), at_once):
            parts.append(
                _refined_mode(problem, usable[start : start + at_once], optimiser, seed, width, windows)
            )
            advance(at_once)
    if len(parts) == 1:
        return parts[0]
    optimum = Optimum(*map(np.concatenate, zip(*(part.optimum for part in parts))))
    return Mode(
        optimum,
        np.concatenate([part.fitted for part in parts]),
        np.concatenate([part.steps for part in parts]),
    )


def width_of(problem: Problem, descents: int) -> int:
    """A CPU skips a chunk's padding, so all small batches can share one program."""
    return max(width_for(descents, not problem.spec.integrates), 32)


def fitted_at(
    problem: Problem, chosen: np.ndarray, values: np.ndarray, tolerance: Any = evaluate.TOLERANCE
) -> tuple[np.ndarray, np.ndarray]:
    """The model's curve on the scale fitted, and the coarsest grid that gives it within `tolerance`."""
    rows = problem.rows
    times = rows.times[chosen]
    answer = evaluate.evaluate(
        evaluate.levels, problem.spec, Query(values, times, times, rows.covariates[chosen]), tolerance
    )
    flags = (flag[chosen, None, None] for flag in (rows.differenced, rows.opening))
    return on_fitted_scale(answer.value, *flags), answer.steps


def grid_tolerance(problem: Problem, chosen: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Integration error matters only against the noise, which on increments is a small part of the level."""
    if problem.spec.noise.positive:
        return np.full(len(chosen), evaluate.TOLERANCE)
    share = np.where(problem.seen.differenced, 2 / np.maximum(problem.counts, 2), 1)[chosen]
    return np.clip(0.003 * np.nan_to_num(dispersion, posinf=0) * share, 2e-7, 1e-4)


def relabelled(problem: Problem, values: np.ndarray) -> np.ndarray:
    """Values with interchangeable parameters in the model's standard order."""
    if type(problem.model).relabel is Model.relabel:
        return values
    single = {slot.name: i for i, slot in enumerate(problem.spec.slots) if slot.member is None}
    ordered = values.copy()
    for name, column in problem.model.relabel({name: values[..., i] for name, i in single.items()}).items():
        ordered[..., single[name]] = column
    return ordered


def _refined_mode(
    problem: Problem, chosen: np.ndarray, optimiser: Any, seed: int, width: int, windows: bool
) -> Mode:
    """Search on a coarse grid, and again on finer ones for the rows whose answer turns out to need it."""
    mode, pending = None, np.arange(len(chosen))
    for steps in STEP_LADDER[1:]:
        spec, own = problem.spec.on_grid(steps), chosen[pending]
        if mode is None and windows:
            found = search_windows(problem, spec, own, seed, width)
        elif mode is None or not np.isfinite(mode.optimum.loss[pending]).all():
            found = search(problem, spec, own, optimiser, seed, width)
        else:
            found = minimise(
                spec, problem.priors, Take(problem.rows, own), mode.optimum.z[pending], width, optimiser
            )
        offset, unit = problem.rows.offset[own], problem.rows.unit[own]
        raw = spec.constrain(found.z, offset, unit, np)
        values = relabelled(problem, raw)
        if values is not raw:
            again = evaluate_only(
                spec, problem.priors, Take(problem.rows, own), spec.unconstrain(values, offset, unit), width
            )
            found = again._replace(converged=found.converged)
        part = Mode(found, *fitted_at(problem, own, values, grid_tolerance(problem, own, found.dispersion)))
        if mode is None:
            mode = part
        else:
            put(mode, pending, part)
        pending = pending[(part.steps > steps) | (part.steps == 0) | ~np.isfinite(found.loss)]
        if not len(pending) or not spec.integrates:
            break
    assert mode is not None
    return mode


def _as_given(problem: Problem) -> Mode:
    """With every parameter fixed there is nothing to search for, only a curve to score."""
    usable = problem.usable
    fitted, steps = fitted_at(problem, usable, problem.rows.offset[usable], 1e-7)
    dispersion, loglik = diagnostics.score_curve(problem, usable, fitted)
    nothing = np.zeros((len(usable), 0))
    return Mode(
        Optimum(nothing, -loglik, nothing[..., None][:, :, :0], dispersion, loglik, steps > 0), fitted, steps
    )
