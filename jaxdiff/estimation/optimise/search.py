"""The search for each row's best optimum: from the likeliest starts, and from more where that fits badly."""

from typing import TYPE_CHECKING

import numpy as np

from jaxdiff.batch.runner import Take, put, take
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.spec import Spec
from jaxdiff.estimation.optimise.descent import Optimum, minimise, prepare_descent
from jaxdiff.estimation.optimise.starts import effort, ranked_starts

if TYPE_CHECKING:
    from optax import GradientTransformation

# A fit that leaves this share of the targets' sum of squares unexplained may be a local optimum.
_POOR_FIT = 0.04
_FOLLOWERS = 9  # one window in this many gets a search of its own, and leads the next ones
_HOPS = 48  # in a round
_MANY_PARAMETERS = 5
_HOPPING_ROUNDS = 2
_REDRAWN_SHARE = 0.35  # of the parameters, in a hop
# In log-likelihood: the gain by which a rival wins, and what a converged optimum is credited with.
_CLEAR_GAIN = 1e-6
_CONVERGED_CREDIT = 1e-4
_FLAT = 0.1  # a curvature: a standard error of over three on the working scale


def search_windows(problem: Problem, spec: Spec, chosen: np.ndarray, seed: int, width: int) -> Optimum:
    """`search`, for successive windows of each series. Most start from an earlier one's optimum."""
    names = problem.data.names[chosen]
    rows = problem.rows
    place = np.arange(len(chosen))
    first = np.maximum.accumulate(np.where(np.append(True, names[1:] != names[:-1]), place, 0))
    leads = (place - first) % _FOLLOWERS == 0
    found = take(search(problem, spec, chosen[leads], None, seed, width), np.cumsum(leads) - 1)
    leader = chosen[np.maximum.accumulate(np.where(leads, place, 0))]
    # A leader on a ridge would strand its followers there.
    following = np.flatnonzero(~leads & ~_doubtful(problem, leader, found))
    settled = leads.copy()
    if len(following):
        own = chosen[following]
        ahead = leader[following]
        values = spec.constrain(found.z[following], rows.offset[ahead], rows.unit[ahead], np)
        part = minimise(
            spec,
            problem.priors,
            Take(rows, own),
            spec.unconstrain(values, rows.offset[own], rows.unit[own]),
            width,
        )
        put(found, following, part)
        settled[following] = ~_doubtful(problem, own, part)
    if not settled.all():
        put(found, ~settled, search(problem, spec, chosen[~settled], None, seed, width))
    return found


def search(
    problem: Problem,
    spec: Spec,
    chosen: np.ndarray,
    optimiser: "GradientTransformation | None",
    seed: int,
    width: int,
) -> Optimum:
    prepare_descent(spec, problem.priors, Take(problem.rows, chosen), width, optimiser)
    starts = ranked_starts(problem, spec, chosen, seed, width)
    first = effort(spec).refined

    def best_of(rows: np.ndarray, starts: np.ndarray) -> Optimum:
        each = starts.shape[1]
        inputs = Take(problem.rows, np.repeat(rows, each))
        found = minimise(spec, problem.priors, inputs, starts.reshape(len(rows) * each, -1), width, optimiser)
        merit = _merit(found).reshape(-1, each)
        return found if each == 1 else take(found, np.arange(len(rows)) * each + merit.argmin(axis=1))

    found = best_of(chosen, starts[:, :first])

    def challenge(own: np.ndarray, starts: np.ndarray) -> None:
        rival = best_of(chosen[own], starts)
        wins = _merit(rival) < _merit(found)[own] - _CLEAR_GAIN
        put(found, own[wins], take(rival, wins))

    if len(doubtful := np.flatnonzero(_doubtful(problem, chosen, found))):
        challenge(doubtful, starts[doubtful, first:])
    # With many parameters, such as a shock's, an optimum is often right in some and wrong in others.
    # Where a formula makes it cheap, keep some and draw the rest again.
    rng = np.random.default_rng(seed)
    rows = problem.rows
    for _ in range(_HOPPING_ROUNDS if len(spec.free) > _MANY_PARAMETERS and not spec.integrates else 0):
        shape = (_HOPS, len(spec.free))
        drawn = rows.centre[chosen, None] + rows.spread[chosen, None] * rng.standard_normal(shape)
        challenge(
            np.arange(len(chosen)), np.where(rng.random(shape) < _REDRAWN_SHARE, drawn, found.z[:, None])
        )
    return found


def _merit(found: Optimum) -> np.ndarray:
    """Lower is better. Between equals, prefer the one known to have converged."""
    return found.loss - _CONVERGED_CREDIT * found.converged


def _doubtful(problem: Problem, chosen: np.ndarray, found: Optimum) -> np.ndarray:
    """No convergence, large residuals, or a parameter that has drifted to where it no longer matters."""
    if problem.spec.noise.name != "normal":
        return np.ones(len(chosen), bool)
    unexplained = found.dispersion**2 * (problem.counts / problem.power)[chosen]
    flat = (np.diagonal(found.curvature, axis1=1, axis2=2) < _FLAT).any(axis=1)
    return ~found.converged | (unexplained > _POOR_FIT) | flat
