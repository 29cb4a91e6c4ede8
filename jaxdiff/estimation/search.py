"""Each row's best optimum, by a multi-start search on an integration grid that is fine enough for it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxdiff.batch import memory, progress
from jaxdiff.batch.programs import stepwise
from jaxdiff.batch.runner import Job, Take, put, take, width_for
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import STEP_LADDER, Query
from jaxdiff.dynamics.likelihood import expected, log_prior, on_fitted_scale
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.spec import Row, Spec
from jaxdiff.estimation.descent import Optimum, evaluate_only, is_on_a_ridge, minimise, prepare_descent
from jaxdiff.models.base import Array, Model, namespace
from jaxdiff.results import diagnostics

_SIZE_FACTORS = (1e-3, 1e6)  # the range within which a start's size is solved for
_TAIL = 0.01  # of each prior, left out at either end
_WEIGHTS_REACH = 0.3  # of their prior. A network that starts wild seldom recovers
_ROOT_ITERATIONS = 40
_SIMPLE_CURVE = 4  # free parameters, at most
_OUTLINE_POINTS = 20  # show such a curve's shape, so a longer series is screened on that many


if TYPE_CHECKING:
    from optax import GradientTransformation

_VALUES_A_DESCENT = 640  # its row, the starts that were screened for it, and its optimum
_SMALL_BATCH = 1000
_SHARE_OF_NOISE = 0.003  # that integration error may reach, within this range of the curve's height:
TOLERANCE_RANGE = (2e-7, 1e-4)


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
    width = width_of(problem, len(usable) * search_effort(problem.spec).refined)
    parts = []
    with progress.bar("Fitting", len(usable)) as advance:
        at_once = memory.at_once(_VALUES_A_DESCENT * search_effort(problem.spec).refined)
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
    return np.clip(_SHARE_OF_NOISE * np.nan_to_num(dispersion, posinf=0) * share, *TOLERANCE_RANGE)


def relabelled(model: Model, spec: Spec, values: Any) -> Any:
    """Values with interchangeable parameters in the model's standard order."""
    if type(model).relabel is Model.relabel:
        return values
    single = {slot.name: i for i, slot in enumerate(spec.slots) if slot.member is None}
    columns = [values[..., i] for i in range(len(spec.slots))]
    for name, column in model.relabel({name: columns[i] for name, i in single.items()}).items():
        columns[single[name]] = column
    return namespace(values).stack(columns, axis=-1)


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
        waiting = pending[:0]
        if mode is not None:
            needs_more = mode.steps[pending] > steps
            waiting, pending = pending[needs_more], pending[~needs_more]
            if not len(pending):
                pending = waiting
                continue
        spec = replace(problem.spec.on_grid(steps), dtype=problem.dtype)
        own = chosen[pending]
        if mode is None and windows:
            found = _search_windows(problem, spec, own, seed, width)
        elif mode is None or not np.isfinite(mode.optimum.loss[pending]).all():
            found = _search(problem, spec, own, optimiser, seed, width)
        else:
            found = minimise(
                spec, problem.priors, Take(problem.rows, own), mode.optimum.z[pending], width, optimiser
            )
        offset = problem.rows.offset[own]
        unit = problem.rows.unit[own]
        raw = spec.constrain(found.z, offset, unit, np)
        values = relabelled(problem.model, problem.spec, raw)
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
        is_unfinished = (part.steps > steps) | (part.steps == 0) | ~np.isfinite(found.loss)
        pending = np.union1d(waiting, pending[is_unfinished])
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


# The search for each row's best optimum: from the likeliest starts, and from more where that fits badly.


if TYPE_CHECKING:
    from optax import GradientTransformation

# A fit that leaves this share of the targets' sum of squares unexplained may be a local optimum.
_POOR_FIT = 0.04
_FOLLOWERS = 9  # one window in this many gets a search of its own, and leads the next ones
# Successive halving, for an ODE's starts: the steps of each heat, and how many starts go on from it.
_HEATS = ((15, 3), (30, 1))
_HOPS = 48  # in a round
_MANY_PARAMETERS = 5
_HOPPING_ROUNDS = 2
_REDRAWN_SHARE = 0.35  # of the parameters, in a hop
# In log-likelihood: the gain by which a rival wins, and what a converged optimum is credited with.
CLEAR_GAIN = 1e-6
_CONVERGED_CREDIT = 1e-4
_FLAT = 0.1  # a curvature: a standard error of over three on the working scale


def _search_windows(problem: Problem, spec: Spec, chosen: np.ndarray, seed: int, width: int) -> Optimum:
    """`search`, for successive windows of each series. Most start from an earlier one's optimum."""
    names = problem.data.names[chosen]
    rows = problem.rows
    place = np.arange(len(chosen))
    first = np.maximum.accumulate(np.where(np.append(True, names[1:] != names[:-1]), place, 0))
    leads = (place - first) % _FOLLOWERS == 0
    found = take(_search(problem, spec, chosen[leads], None, seed, width), np.cumsum(leads) - 1)
    leader = chosen[np.maximum.accumulate(np.where(leads, place, 0))]
    # A leader on a ridge would strand its followers there.
    following = np.flatnonzero(
        ~leads & ~_doubtful(problem, leader, found) & ~is_on_a_ridge(found.curvature, _FLAT)
    )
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
        settled[following] = ~_doubtful(problem, own, part) & ~is_on_a_ridge(part.curvature, _FLAT)
    if not settled.all():
        put(found, ~settled, _search(problem, spec, chosen[~settled], None, seed, width))
    return found


def _search(
    problem: Problem,
    spec: Spec,
    chosen: np.ndarray,
    optimiser: "GradientTransformation | None",
    seed: int,
    width: int,
) -> Optimum:
    prepare_descent(spec, problem.priors, Take(problem.rows, chosen), width, optimiser)
    starts = ranked_starts(problem, spec, chosen, seed, width)
    first = search_effort(spec).refined

    def leaders(
        rows: np.ndarray, starts: np.ndarray, count: int, rounds: tuple[int, ...] | None = None
    ) -> Optimum:
        """Where each row's best few starts lead, row by row."""
        each = starts.shape[1]
        inputs = Take(problem.rows, np.repeat(rows, each))
        flat = starts.reshape(len(rows) * each, -1)
        found = minimise(spec, problem.priors, inputs, flat, width, optimiser, rounds=rounds)
        if each == 1:
            return found
        places = np.argsort(merit(found).reshape(-1, each), axis=1, kind="stable")[:, :count]
        return take(found, (np.arange(len(rows))[:, None] * each + places).ravel())

    def best_of(rows: np.ndarray, starts: np.ndarray) -> Optimum:
        if spec.integrates and optimiser is None:
            for steps, survivors in _HEATS:
                if survivors < starts.shape[1]:
                    starts = leaders(rows, starts, survivors, (steps,)).z.reshape(len(rows), survivors, -1)
        return leaders(rows, starts, 1)

    found = best_of(chosen, starts[:, :first])

    def challenge(own: np.ndarray, starts: np.ndarray) -> None:
        rival = best_of(chosen[own], starts)
        wins = merit(rival) < merit(found)[own] - CLEAR_GAIN
        put(found, own[wins], take(rival, wins))

    if len(doubtful := np.flatnonzero(_doubtful(problem, chosen, found))):
        challenge(doubtful, starts[doubtful, first:])
    rows = problem.rows
    for scores, is_redrawn in hops(spec, seed):
        drawn = rows.centre[chosen, None] + rows.spread[chosen, None] * scores
        challenge(np.arange(len(chosen)), np.where(is_redrawn, drawn, found.z[:, None]))
    return found


def merit(found: Optimum) -> np.ndarray:
    """Lower is better. Between equals, prefer the one known to have converged."""
    return found.loss - _CONVERGED_CREDIT * found.converged


def _doubtful(problem: Problem, chosen: np.ndarray, found: Optimum) -> np.ndarray:
    return is_doubtful(problem.spec, (problem.power / problem.counts.clip(1))[chosen], found)


def is_doubtful(spec: Spec, mean_square: Any, found: Optimum) -> Any:
    """No convergence, large residuals, or a parameter that has drifted to where it no longer matters.

    `mean_square` is that of the targets, in units of their scale.
    """
    unexplained = found.dispersion**2 / mean_square
    flat = (found.curvature.diagonal(axis1=-2, axis2=-1) < _FLAT).any(axis=-1)
    return ~found.converged | (unexplained > _POOR_FIT) | flat | (spec.noise.name != "normal")


def hops(spec: Spec, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Basin hopping: for each round, normal scores of new starts, and which parameters take them.

    With many parameters, such as a shock's, an optimum is often right in some and wrong in others. Where a
    formula makes it cheap, keep some and draw the rest again.
    """
    rng = np.random.default_rng(seed)
    shape = (_HOPS, len(spec.free))
    rounds = _HOPPING_ROUNDS if len(spec.free) > _MANY_PARAMETERS and not spec.integrates else 0
    return [(rng.standard_normal(shape), rng.random(shape) < _REDRAWN_SHARE) for _ in range(rounds)]


# Starting values: screen an even spread of shapes, solving for the size of each.


class SearchEffort(NamedTuple):
    """How many starts each stage of the search gets."""

    screened: int
    refined: int
    retried: int  # more to refine where the first fit badly


# By the number of free parameters: each one multiplies the room in which an optimum can hide.
_EFFORTS = {
    3: SearchEffort(16, 1, 5),
    4: SearchEffort(64, 3, 5),
    5: SearchEffort(256, 8, 8),
    6: SearchEffort(768, 24, 16),
}


def search_effort(spec: Spec) -> SearchEffort:
    count = (~spec.is_weight).sum() + spec.is_weight.any()
    return _EFFORTS[min(max(count, min(_EFFORTS)), max(_EFFORTS))]


def ranked_starts(problem: Problem, spec: Spec, chosen: np.ndarray, seed: int, width: int) -> np.ndarray:
    """Rows x starts x free parameters, the most promising first."""
    static = spec, _outline_suffices(problem)
    shared = problem.priors, start_design(spec, seed)
    losses, shifts = Job(
        screen, static, Take(problem.rows, chosen), shared, width, spec.dtype == "float64"
    ).run()
    rows = problem.rows._replace(centre=problem.rows.centre[chosen], spread=problem.rows.spread[chosen])
    return best_starts(spec, rows, shared[1], losses, shifts)


def start_design(spec: Spec, seed: int) -> np.ndarray:
    """The starts to screen, as normal scores of each parameter's prior."""
    screened = search_effort(spec).screened
    proportional = np.array([spec.slots[i].proportional for i in spec.free])
    # With a single size, which is solved for, the design need not vary it.
    varied = ~proportional if proportional.sum() == 1 else np.ones(len(proportional), bool)
    design = np.zeros((screened, len(varied)))
    design[:, varied] = quasi_random_normals(screened, varied.sum(), seed)
    design[:, spec.is_weight] *= _WEIGHTS_REACH
    return design


def best_starts(spec: Spec, rows: Row, design: np.ndarray, losses: Any, shifts: Any) -> Any:
    """From what `screen` found, for one row or many."""
    xp = namespace(losses)
    _, first, more = search_effort(spec)
    proportional = np.array([spec.slots[i].proportional for i in spec.free])
    best = xp.argsort(losses, axis=-1, stable=True)[..., : first + more]
    starts = rows.centre[..., None, :] + rows.spread[..., None, :] * xp.asarray(design)[best]
    shift = xp.take_along_axis(shifts, best, axis=-1)[..., None]
    return xp.where(np.broadcast_to(proportional, starts.shape), starts + shift, starts)


@stepwise
def screen(static: tuple[Spec, bool], shared: tuple[tuple, Array], row: Row) -> tuple[Array, Array]:
    (spec, in_outline) = static
    (priors, design) = shared
    row = _outline(row) if in_outline else row
    proportional = np.array([spec.slots[i].proportional for i in spec.free], float)
    root = jnp.sqrt(row.weight) / row.scale
    target = root * row.target
    total = jnp.sum(target**2)
    count = (row.weight > 0).sum()

    def score(point: Array) -> tuple[Array, Array]:
        z = row.centre + row.spread * point
        mean = root * expected(spec, row, spec.constrain(z, row.offset, row.unit))
        overlap = jnp.vdot(mean, target)
        norm = jnp.vdot(mean, mean)
        factor = jnp.clip(overlap / norm, *_SIZE_FACTORS) if proportional.any() else jnp.ones(())
        variance = jnp.maximum((total - 2 * factor * overlap + factor**2 * norm) / count, row.floor**2)
        shift = jnp.log(factor)
        loss = count / 2 * jnp.log(variance) - log_prior(spec, priors, row, z + shift * proportional)
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf), jnp.nan_to_num(shift)

    return jax.lax.map(score, design)


def _outline_suffices(problem: Problem) -> bool:
    spec = problem.spec
    usable = problem.usable
    is_simple = len(spec.free) <= _SIMPLE_CURVE and not spec.integrates and not spec.model.covariates
    is_unbroken = (problem.counts == problem.seen.lengths)[usable].all()
    return bool(
        is_simple and is_unbroken and problem.data.at_risk is None and problem.rows.target.shape[1] == 1
    )


def _outline(row: Row) -> Row:
    """A series without gaps, in longer periods. Increments add up, and a level takes its last."""
    points = row.weight.sum().astype(int)
    ends = -(-np.arange(_OUTLINE_POINTS + 1) * points // _OUTLINE_POINTS)
    lengths = jnp.diff(ends)
    # A scan, because a CPU kernel makes a cumulative sum quadratic.
    _, totals = jax.lax.scan(
        lambda total, value: (total + value, total), jnp.zeros(()), jnp.append(row.target[0], 0)
    )
    target = jnp.where(row.differenced, jnp.diff(totals[ends]), row.target[0, ends[1:] - 1])
    weight = jnp.where(lengths > 0, 1 / jnp.where(row.differenced, lengths, 1), 0)
    return row._replace(
        times=row.times[ends], covariates=row.covariates[ends], target=target[None], weight=weight[None]
    )


def quasi_random_normals(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Quasi-Monte Carlo normals, from the low-discrepancy sequence of the generalised golden ratio."""
    ratio = 2.0
    for _ in range(_ROOT_ITERATIONS):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    offset = 0.5 if seed == 0 else np.random.default_rng(seed).random(dimensions)
    uniform = (offset + np.arange(count)[:, None] * ratio ** -np.arange(1.0, dimensions + 1)) % 1
    return ndtri(_TAIL + (1 - 2 * _TAIL) * uniform)
