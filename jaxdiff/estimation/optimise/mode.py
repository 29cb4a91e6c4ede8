"""Each row's best optimum, on an integration grid that is fine enough for it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxdiff.batch import memory, progress
from jaxdiff.batch.runner import Take, put, width_for
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import STEP_LADDER, Query
from jaxdiff.dynamics.likelihood import on_fitted_scale
from jaxdiff.dynamics.problem import Problem
from jaxdiff.estimation.optimise.descent import Optimum, evaluate_only, minimise
from jaxdiff.estimation.optimise.search import search, search_windows
from jaxdiff.estimation.optimise.starts import effort
from jaxdiff.models.base import Model
from jaxdiff.results.inference import diagnostics

if TYPE_CHECKING:
    from optax import GradientTransformation

_VALUES_A_DESCENT = 640  # its row, the starts that were screened for it, and its optimum
_SMALL_BATCH = 1000
_SHARE_OF_NOISE = 0.003  # that integration error may reach, within this range of the curve's height:
_TOLERANCE_RANGE = (2e-7, 1e-4)


class Mode(NamedTuple):
    """The best optimum of each row, and what was checked about it."""

    optimum: Optimum
    fitted: np.ndarray
    steps: np.ndarray  # the integration grid that was fine enough; 0 if none was


def find_mode(
    problem: Problem,
    optimiser: "GradientTransformation | None" = None,
    seed: int = 0,
    windows: bool = False,
    slack: float = 1.0,
) -> Mode:
    """The mode of each usable row. `slack` multiplies the integration error that is allowed."""
    usable = problem.usable
    if not problem.spec.free:
        return _as_given(problem)
    width = width_of(problem, len(usable) * effort(problem.spec).refined)
    parts = []
    with progress.bar("Fitting", len(usable)) as advance:
        at_once = memory.at_once(_VALUES_A_DESCENT * effort(problem.spec).refined)
        for start in range(0, len(usable), at_once):
            parts.append(
                _refined_mode(
                    problem, usable[start : start + at_once], optimiser, seed, width, windows, slack
                )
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
    is_cpu = jax.default_backend() == "cpu"
    return width_for(max(descents, _SMALL_BATCH) if is_cpu else descents, light=not problem.spec.integrates)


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
    return np.clip(_SHARE_OF_NOISE * np.nan_to_num(dispersion, posinf=0) * share, *_TOLERANCE_RANGE)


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
    problem: Problem,
    chosen: np.ndarray,
    optimiser: "GradientTransformation | None",
    seed: int,
    width: int,
    windows: bool,
    slack: float,
) -> Mode:
    """Search on a coarse grid, and again on finer ones for the rows whose answer turns out to need it."""
    mode = None
    pending = np.arange(len(chosen))
    for steps in STEP_LADDER[1:]:
        if mode is not None and steps < mode.steps[pending].min():
            continue  # every row is known to need more
        spec = problem.spec.on_grid(steps)
        own = chosen[pending]
        if mode is None and windows:
            found = search_windows(problem, spec, own, seed, width)
        elif mode is None or not np.isfinite(mode.optimum.loss[pending]).all():
            found = search(problem, spec, own, optimiser, seed, width)
        else:
            found = minimise(
                spec, problem.priors, Take(problem.rows, own), mode.optimum.z[pending], width, optimiser
            )
        offset = problem.rows.offset[own]
        unit = problem.rows.unit[own]
        raw = spec.constrain(found.z, offset, unit, np)
        values = relabelled(problem, raw)
        if values is not raw:
            again = evaluate_only(
                spec, problem.priors, Take(problem.rows, own), spec.unconstrain(values, offset, unit), width
            )
            found = again._replace(converged=found.converged)
        tolerance = slack * grid_tolerance(problem, own, found.dispersion)
        part = Mode(found, *fitted_at(problem, own, values, tolerance))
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
    fitted, steps = fitted_at(problem, usable, problem.rows.offset[usable], evaluate.EXACT)
    dispersion, loglik = diagnostics.score_curve(problem, usable, fitted)
    nothing = np.zeros((len(usable), 0))
    return Mode(
        Optimum(nothing, -loglik, nothing[..., None][:, :, :0], dispersion, loglik, steps > 0), fitted, steps
    )
