"""Starting values: screen an even spread of shapes, solving for the size of each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxdiff.batch.programs import stepwise
from jaxdiff.batch.runner import Take, run
from jaxdiff.dynamics.likelihood import expected, log_prior
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.spec import Row, Spec
from jaxdiff.models.base import Array

_SIZE_FACTORS = (1e-3, 1e6)  # the range within which a start's size is solved for
_TAIL = 0.01  # of each prior, left out at either end
_WEIGHTS_REACH = 0.3  # of their prior. A network that starts wild seldom recovers
_ROOT_ITERATIONS = 40
_SIMPLE_CURVE = 4  # free parameters, at most
_OUTLINE_POINTS = 20  # show such a curve's shape, so a longer series is screened on that many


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


def effort(spec: Spec) -> SearchEffort:
    count = (~spec.is_weight).sum() + spec.is_weight.any()
    return _EFFORTS[min(max(count, min(_EFFORTS)), max(_EFFORTS))]


def ranked_starts(problem: Problem, spec: Spec, chosen: np.ndarray, seed: int, width: int) -> np.ndarray:
    """Rows x starts x free parameters, the most promising first."""
    screened, first, more = effort(spec)
    proportional = np.array([spec.slots[i].proportional for i in spec.free])
    # With a single size, which is solved for, the design need not vary it.
    varied = ~proportional if proportional.sum() == 1 else np.ones(len(proportional), bool)
    design = np.zeros((screened, len(varied)))
    design[:, varied] = even_normals(screened, varied.sum(), seed)
    design[:, spec.is_weight] *= _WEIGHTS_REACH
    static = spec, _outline_suffices(problem)
    losses, shifts = run(screen, static, Take(problem.rows, chosen), (problem.priors, design), width=width)
    best = np.argsort(losses, axis=1, kind="stable")[:, : first + more]
    starts = problem.rows.centre[chosen, None] + problem.rows.spread[chosen, None] * design.take(best, axis=0)
    starts[..., proportional] += np.take_along_axis(shifts, best, axis=1)[..., None]
    return starts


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


def even_normals(count: int, dimensions: int, seed: int) -> np.ndarray:
    """A low-discrepancy sequence from the generalised golden ratio, as normal scores."""
    ratio = 2.0
    for _ in range(_ROOT_ITERATIONS):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    offset = 0.5 if seed == 0 else np.random.default_rng(seed).random(dimensions)
    uniform = (offset + np.arange(count)[:, None] * ratio ** -np.arange(1.0, dimensions + 1)) % 1
    return ndtri(_TAIL + (1 - 2 * _TAIL) * uniform)
