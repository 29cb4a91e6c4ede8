"""The posterior's optima: the best, where chains start, and others, to which they may jump."""

import numpy as np

from jaxdiff.batch.runner import Take, take
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.spec import IMPLICIT
from jaxdiff.estimation.optimise.descent import Optimum, minimise
from jaxdiff.estimation.optimise.mode import Mode, fitted_at, grid_tolerance, width_of
from jaxdiff.estimation.optimise.starts import ranked_starts
from jaxdiff.estimation.posterior import density
from jaxdiff.estimation.posterior.density import Form, NoisePrior
from jaxdiff.estimation.posterior.schedule import explore
from jaxdiff.estimation.posterior.targets import Targets, Whitening
from jaxdiff.numerics import Stream
from jaxdiff.results.inference.diagnostics import residual_correlation

_MOST_RIVALS = 3
# In log density. It is generous, since optima are found as if errors were independent, which overstates gaps.
_WITHIN = 15.0
_DISTINCT = 3.0  # standard errors between two optima
_FALLBACK_DISPERSION = 0.1


def whitening_at(form: Form, problem: Problem, prior: NoisePrior, rows: np.ndarray, mode: Mode) -> Whitening:
    """A normal approximation at each optimum. `rows` are their rows of the problem."""
    found = mode.optimum
    # A flat prior has no curvature, but its range still bounds the posterior.
    bounded = found.curvature + np.eye(found.z.shape[1]) / (2 * problem.rows.spread[rows, None]) ** 2
    correlation = residual_correlation(problem, rows, np.nan_to_num(mode.fitted))
    dispersion = np.where(np.isfinite(found.dispersion), found.dispersion, _FALLBACK_DISPERSION)
    z, root = density.as_positions(form, take(problem.rows, rows), mode, bounded)
    return density.laplace(form, problem.counts[rows], prior, z, root, dispersion, correlation)


def draws_at_other_optima(
    form: Form, problem: Problem, prior: NoisePrior, best: Optimum, seed: int
) -> list[np.ndarray]:
    """For each usable row, rough draws of the position around any other optima that are nearly as good."""
    draws = [np.empty((0, 1, form.dimensions))] * len(problem.usable)
    owners, optima = _other_optima(problem, best, seed)
    if not len(owners):
        return draws
    rows = problem.usable[owners]
    values = form.spec.constrain(optima.z, problem.rows.offset[rows], problem.rows.unit[rows], np)
    mode = Mode(optima, *fitted_at(problem, rows, values, grid_tolerance(problem, rows, optima.dispersion)))
    solved = (mode.steps > 0) & (mode.steps < IMPLICIT)
    if solved.any():
        owners, rows, mode = take((owners, rows, mode), solved)
        own_prior = take(prior, owners)
        targets = Targets(density.series_density, form, problem.priors, (take(problem.rows, rows), own_prior))
        explored = explore(
            targets, whitening_at(form, problem, own_prior, rows, mode), Stream.OTHER_OPTIMA.generator(seed)
        )
        for owner, own in zip(owners, explored):
            draws[owner] = np.concatenate([draws[owner], own])
    return draws


def _other_optima(problem: Problem, best: Optimum, seed: int) -> tuple[np.ndarray, Optimum]:
    """Descend from every start.

    Returns the usable row that each distinct optimum belongs to, and the optima.
    """
    spec = problem.spec
    usable = problem.usable
    width = width_of(problem, len(usable))
    starts = ranked_starts(problem, spec, usable, seed, width)
    owner = np.repeat(np.arange(len(usable)), starts.shape[1])
    found = minimise(
        spec, problem.priors, Take(problem.rows, usable[owner]), starts.reshape(len(owner), -1), width
    )
    is_good = found.converged & (found.loss < best.loss[owner] + _WITHIN)
    is_rival = is_good & _is_distinct(found, take(best, owner))
    kept: list[int] = []
    for target in np.unique(owner[is_rival]):
        candidates = np.flatnonzero(is_rival & (owner == target))
        kept.extend(candidates[_best_distinct(take(found, candidates))])
    return owner[kept], take(found, kept)


def _is_distinct(one: Optimum, other: Optimum) -> np.ndarray:
    gap = one.z - other.z
    return np.einsum("...i,...ij,...j->...", gap, other.curvature, gap) > _DISTINCT**2


def _best_distinct(optima: Optimum) -> list[int]:
    kept: list[int] = []
    for i in np.argsort(optima.loss):
        if _is_distinct(take(optima, i), take(optima, kept)).all():
            kept.append(i)
    return kept[:_MOST_RIVALS]
