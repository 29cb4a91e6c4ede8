"""One row's best optimum in traced code, with its derivatives by the implicit function theorem.

The starts, the descent and the likelihood are the tables' own. Where those choose rows for another try, here
every row goes through every try, and one that needs none gets a budget of no steps.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.core.problem import Posed
from jaxdiff.dynamics.evaluate import Query, levels, measured
from jaxdiff.dynamics.likelihood import expected, log_prior, pointwise
from jaxdiff.dynamics.linalg import solve_positive
from jaxdiff.dynamics.spec import Row, Spec
from jaxdiff.estimation import search
from jaxdiff.estimation.descent import ROUNDS, TOLERANCE, Optimum, creeps, descend, needs_float64
from jaxdiff.models.base import Array, Model

_LEAST_CURVATURE = (
    1e-12  # on the working scale. It keeps a parameter that no longer matters from being singular
)
_ROUNDING_ERRORS = 4  # that are added to a unit diagonal before it is inverted
_ROUNDS_OF_A_TRY = 2
_INTEGRATION_TOLERANCE = 1e-4  # of the curve's height


class Result(NamedTuple):
    """What `core.fit` returns. It is a pytree, and a fit that failed holds NaN.

    Attributes:
        params: Each parameter's value by name, in the data's units.
        covariance: The asymptotic covariance of the free parameters, in their order in `params`.
        loglik: The log-likelihood.
        converged: Whether the optimum was found.
        needs_float64: Whether it failed for want of precision, as where the data hardly separate the
            parameters.
    """

    params: dict[str, Array]
    covariance: Array
    loglik: Array
    converged: Array
    needs_float64: Array


def find_optimum(posed: Posed, steps: int) -> tuple[Posed, Optimum]:
    """Searched for on a coarse grid, and finished on one of so many steps. No derivative passes through."""
    spec, priors, row, is_usable = posed
    priors, row = jax.lax.stop_gradient((priors, row))
    found = _search(spec, priors, row, is_usable)
    posed = posed._replace(spec=spec.on_grid(steps))
    if spec.integrates:
        found = minimise(posed.spec, priors, row, found.z, is_usable * len(ROUNDS))
    return posed, found


def minimise(
    spec: Spec, priors: tuple, row: Row, start: Array, rounds: Array, tolerance: float = TOLERANCE
) -> Optimum:
    """`descent.minimise`, for one row. It takes no more than so many `rounds`, which may be none."""

    def one_round(so_far: Optimum, place: Array) -> tuple[Optimum, None]:
        budget = jnp.array(ROUNDS)[place]
        is_pending = (place < rounds) & ~so_far.converged & ((place == 0) | jnp.isfinite(so_far.loss))
        found = descend((spec, None), (priors, budget * is_pending, tolerance), (row, row.target, so_far.z))
        has_settled = creeps(so_far.loss - found.loss, budget, start.dtype)
        return _where(is_pending, found._replace(converged=found.converged | has_settled), so_far), None

    return jax.lax.scan(one_round, _unseen(start), jnp.arange(len(ROUNDS)))[0]


def result_at(model: Model, posed: Posed, found: Optimum) -> tuple[Result, Array]:
    """Also every slot's value, which is finite even where the fit failed."""
    spec, priors, row, is_usable = posed
    is_sound = is_usable & jnp.isfinite(found.loss)
    z = jax.lax.stop_gradient(_relabelled(model, spec, row, jnp.where(is_sound, found.z, row.centre)))
    z = _with_derivatives(spec, priors, row, z)
    values = spec.constrain(z, row.offset, row.unit)
    mean = expected(spec, row, values)
    dispersion = _dispersion(spec, row, mean)
    is_imprecise = (z.dtype == jnp.float32) & is_usable & needs_float64(found)
    is_sound &= (mean != 0).any()
    converged = is_sound & found.converged & ~is_imprecise & is_accurate(spec, values, row.times, row)

    stretch = spec.slope(z, row.unit)
    information = _information(spec, priors, row, z, dispersion)
    covariance = inflation(spec, row) ** 2 * stretch[:, None] * _inverse(information) * stretch[None]
    loglik = pointwise(spec, row, mean, dispersion).sum()
    shown, covariance, loglik = jax.tree.map(
        lambda each: jnp.where(converged, each, jnp.nan), (values, covariance, loglik)
    )
    return Result(named(spec, shown), covariance, loglik, converged, is_imprecise), values


def named(spec: Spec, values: Array) -> dict[str, Array]:
    """In the model's own order, which JAX would not keep in a plain dict."""
    return OrderedDict((slot.name, values[i]) for i, slot in enumerate(spec.slots) if slot.name != "launch")


def is_accurate(spec: Spec, values: Array, times: Array, row: Row) -> Array:
    """Whether halving the integration step leaves the curve where it is."""
    query = jax.lax.stop_gradient(Query(values, times, row.times, row.covariates))
    return measured((levels, spec), (), query)[1] <= _INTEGRATION_TOLERANCE


def inflation(spec: Spec, row: Row) -> Array:
    """Residuals understate the noise by the degrees of freedom that the fit used up."""
    count = row.weight.sum()
    freedom = jnp.maximum(count - (~spec.is_weight).sum(), 1)
    return jnp.where(spec.noise.has_dispersion & (count > len(spec.free)), jnp.sqrt(count / freedom), 1)


def _search(spec: Spec, priors: tuple, row: Row, is_usable: Array) -> Optimum:
    """`search._search`, for one row. Its tries are cut into waves of one size, so that they compile once."""
    design = search.start_design(spec, 0)
    starts = search.best_starts(spec, row, design, *search.screen((spec, False), (priors, design), row))
    size = search.search_effort(spec).refined
    waves = -(-len(starts) // size)
    starts = jnp.resize(starts, (waves * size, len(spec.free)))
    is_redrawn = np.ones(starts.shape, bool)
    for scores, redrawn in search.hops(spec, 0):
        starts = jnp.concatenate([starts, row.centre[None] + row.spread[None] * scores])
        is_redrawn = np.concatenate([is_redrawn, redrawn])
    # Under vmap all rows wait for the slowest, so only the best start is followed to its end, in a last wave.
    last = len(starts) // size
    if not spec.integrates:
        starts = jnp.concatenate([starts, starts[:size]])
        is_redrawn = np.concatenate([is_redrawn, ~is_redrawn[:size]])
    mean_square = (row.weight * (row.target / row.scale) ** 2).sum() / row.weight.sum()

    def wave(so_far: tuple[Optimum, Array], tries: tuple[Array, Array, Array]) -> tuple[tuple, None]:
        best, is_doubtful = so_far
        place, drawn, redrawn = tries
        rounds = _ROUNDS_OF_A_TRY * (is_doubtful | (place >= waves))
        rounds = is_usable * jnp.where(place == last, len(ROUNDS) * ~best.converged, rounds)
        own = jnp.where(redrawn, drawn, best.z[None])
        found = jax.vmap(lambda start: minimise(spec, priors, row, start, rounds))(own)
        rival = jax.tree.map(lambda each: each[search.merit(found).argmin()], found)
        best = _where(search.merit(rival) < search.merit(best) - search.CLEAR_GAIN, rival, best)
        return (best, jnp.where(place == 0, search.is_doubtful(spec, mean_square, best), is_doubtful)), None

    shape = (len(starts) // size, size, len(spec.free))
    tries = jnp.arange(shape[0]), starts.reshape(shape), jnp.asarray(is_redrawn.reshape(shape))
    return jax.lax.scan(wave, (_unseen(row.centre), jnp.array(True)), tries)[0][0]


def _with_derivatives(spec: Spec, priors: tuple, row: Row, z: Array) -> Array:
    """The same z, as the root of the loss's gradient, so that it follows the row and the priors."""

    def gradient(z: Array) -> Array:
        def mean_at(z: Array) -> Array:
            return expected(spec, row, spec.constrain(z, row.offset, row.unit))

        # The dispersion is at its own optimum, so the loss has no slope along it.
        dispersion = _dispersion(spec, row, mean_at(z))

        def loss(z: Array) -> Array:
            return -log_prior(spec, priors, row, z) - pointwise(spec, row, mean_at(z), dispersion).sum()

        return jax.jacfwd(loss)(z)

    def solve_tangent(linear: Callable[[Array], Array], change: Array) -> Array:
        return jnp.nan_to_num(_inverse(jax.jacfwd(linear)(z)), posinf=0, neginf=0) @ change

    return jax.lax.custom_root(gradient, z, lambda _, start: start, solve_tangent)


def _dispersion(spec: Spec, row: Row, mean: Array) -> Array:
    # Where the curve meets the data exactly, a root of zero would have no derivative.
    dispersion = spec.noise.dispersion(row.target, mean, row.scale, row.weight, row.floor)
    if not (spec.noise.counts and spec.noise.has_dispersion):
        return dispersion
    # It was found by bisection, which has no derivative. A Newton step of length zero gives it one.
    log = jax.lax.stop_gradient(jnp.log(dispersion))
    score = jax.grad(lambda log: pointwise(spec, row, mean, jnp.exp(log)).sum())
    slope, bend = jax.jvp(score, (log,), (jnp.ones_like(log),))
    return jnp.exp(
        log - (slope - jax.lax.stop_gradient(slope)) / jnp.minimum(jax.lax.stop_gradient(bend), -1)
    )


def _information(spec: Spec, priors: tuple, row: Row, z: Array, dispersion: Array) -> Array:
    """Fisher's, plus the priors' curvature."""
    mean, push = jax.linearize(lambda z: expected(spec, row, spec.constrain(z, row.offset, row.unit)), z)
    root = spec.noise.scoring(row.target, mean, row.scale, dispersion)[0]
    jacobian = (jax.vmap(push)(jnp.eye(len(z))) * root[None]).reshape(len(z), -1)
    bend = jnp.diagonal(jax.hessian(lambda z: -log_prior(spec, priors, row, z))(z))
    return (jacobian * row.weight.reshape(1, -1)) @ jacobian.T + jnp.diag(jnp.maximum(bend, 0))


def _inverse(curvature: Array) -> Array:
    identity = jnp.eye(len(curvature))
    scales = jnp.sqrt(jnp.abs(jnp.diagonal(curvature)) + _LEAST_CURVATURE)
    both = scales[:, None] * scales[None]
    scaled = (curvature + _LEAST_CURVATURE * identity) / both
    ridge = _ROUNDING_ERRORS * float(jnp.finfo(curvature.dtype).eps)
    return solve_positive(scaled + ridge * identity, identity) / both


def _relabelled(model: Model, spec: Spec, row: Row, z: Array) -> Array:
    """A user's own `relabel` may be written in NumPy, which cannot be traced."""
    if not model.built_in or type(model).relabel is Model.relabel:
        return z
    values = search.relabelled(model, spec, spec.constrain(z, row.offset, row.unit))
    return spec.unconstrain(values, row.offset, row.unit)


def _unseen(start: Array) -> Optimum:
    far = jnp.full((), jnp.inf, start.dtype)
    return Optimum(start, far, jnp.eye(len(start)), far, -far, jnp.array(False))


def _where(condition: Array, chosen: Optimum, otherwise: Optimum) -> Optimum:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), chosen, otherwise)
