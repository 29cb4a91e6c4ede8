"""What both regressions share: the periods that they are given, and the fit that they give."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.dynamics.observations import first_fault
from jaxdiff.dynamics.problem import Problem, pose
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Model
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import diagnostics
from jaxdiff.results.inference.arrays import Estimate, scattered
from jaxdiff.results.inference.inference import Inference


class Periods(NamedTuple):
    """Series x periods."""

    adoptions: np.ndarray
    before: np.ndarray  # adopters at the period's start
    length: np.ndarray
    used: np.ndarray


class Regression(NamedTuple):
    coefficients: np.ndarray
    root: np.ndarray  # of their covariance
    fitted: np.ndarray
    loglik: np.ndarray | None = None
    converged: np.ndarray | bool = True


def periods_of(model: Model, data: Data, skip_first: bool) -> tuple[Problem, Periods]:
    if data.kind not in ("cumulative", "new") or data.estimate_launch:
        raise JaxdiffError(
            "The regressions need sales or cumulative adopters with a known launch. Use fit() otherwise."
        )
    problem = pose(model, data, on="increments", skip_first=skip_first)
    problem = replace(problem, faults=first_fault(problem.faults, pose(model, data, on="levels").faults))
    used = problem.rows.weight[:, 0] > 0
    lengths = np.diff(problem.seen.times, axis=1)
    if data.kind == "cumulative":
        lengths[:, 0] = problem.seen.times[:, 1]
    adoptions, levels = (np.nan_to_num(array[:, 0]) for array in (problem.seen.target, problem.seen.levels))
    return problem, Periods(
        adoptions, levels - adoptions, np.where(lengths > 0, lengths, 1), used & (lengths > 0)
    )


def square_root(wide: np.ndarray) -> np.ndarray:
    """Square matrices that have the same product with their transposes."""
    return np.linalg.qr(wide.swapaxes(1, 2)).R.swapaxes(1, 2)


def as_fit(problem: Problem, found: Regression, slots: list[int]) -> Fit:
    # The faults go into the data, so that a saved fit reopens with the same series unusable.
    problem = replace(problem, data=replace(problem.data, faults=problem.faults))
    spec = problem.spec
    usable = problem.usable
    values = problem.rows.offset[usable]
    fitted = found.fitted[usable, None]
    factor = np.zeros((*values.shape, len(slots)))
    values[:, slots] = found.coefficients[usable]
    factor[:, slots] = found.root[usable]
    z = spec.unconstrain(values, problem.rows.offset[usable], problem.rows.unit[usable])
    deviation = np.linalg.norm(factor[:, slots], axis=-1) / np.abs(
        spec.slope(z, problem.rows.unit[usable], np)
    )
    converged = np.broadcast_to(found.converged, len(problem.faults))[usable]
    status, message = diagnostics.diagnose(problem, deviation, fitted, converged, np.full(len(usable), True))
    dispersion, loglik = diagnostics.score_curve(problem, usable, fitted)
    loglik = loglik if found.loglik is None else found.loglik[usable]
    dispersion *= np.sqrt(problem.counts / problem.degrees_of_freedom)[usable]
    estimate = Estimate(
        values, factor, dispersion, fitted, loglik, np.full(len(usable), spec.steps), status, message
    )
    return Fit(Inference(problem, scattered(estimate, problem), method="regression"))
