"""One jitted, batched loop that drives any Optax optimiser, and the Levenberg-Marquardt step that is the
default.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxdiff.batch.programs import stepwise
from jaxdiff.batch.runner import Job, Take, put
from jaxdiff.dynamics.evaluate import FINEST_EXPLICIT, STEP_LADDER
from jaxdiff.dynamics.likelihood import expander
from jaxdiff.dynamics.linalg import cholesky, solve_lower, solve_upper
from jaxdiff.dynamics.spec import Z_LIMIT, Row, Spec
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array, namespace

_LONGEST_STEP = 3.0  # on the working scale: a factor of twenty
# Damping changes with the share of its promised gain that a step delivered, as in Levenberg-Marquardt.
_GOOD_STEP = 0.5
_POOR_STEP = 0.2
_AFTER_GOOD = 0.1
_AFTER_POOR = 3.0
_AFTER_FAILED = 8.0
_LEAST_DAMPING = 1e-15
_LEAST_SHIFT = 1e-9
_GRADIENT_DAMPING = 0.05


if TYPE_CHECKING:
    from optax import GradientTransformation

# An accelerator waits for a batch's slowest row, so finished rows retire after each of these rounds.
ROUNDS = (30, 120, 240, 400)
_FIRST_ORDER_ROUNDS = (4000, 4000)
# A step through an ODE costs a hundred times a formula's, so its progress is checked more often.
_ODE_ROUNDS = (20, 30, 60, 120, 240, 320)
_FINE_GRID_ROUNDS = (2, 10, 20, 40, 80, 160, 480)  # these start from an optimum on a coarser grid
# A ridge that leads to ever faster rates needs ever finer grids. It is given up before a longer round than
# this.
_LONGEST_FINE_RIDGE = 40
# In log-likelihood units. What is left to gain at 1e-8 is about 0.0001 standard errors.
TOLERANCE = 1e-8
_NEGLIGIBLE = 1e-3  # a gain over a whole long round
_LONG_ROUND = 100
# On a ridge, an ODE's descent ends once a step gains this little, since the data cannot tell such points
# apart. A step on a finer grid costs more, and must gain more in proportion.
_NEGLIGIBLE_A_STEP = 2e-4
_RIDGE_CURVATURE = 1.0  # a standard error of over one on the working scale, in some direction
# Steps without progress after which an optimiser has stopped. First-order ones need many to turn a corner.
_PATIENCE = 14
_FIRST_ORDER_PATIENCE = 300
_RIDGE, _RELATIVE_RIDGE = 1e-6, 1e-14  # keep a flat direction from promising an endless gain
# A first-order optimiser is near enough with this much log-likelihood left, or with errors this small.
_NEAR = 0.02
_NOISE_FREE = 1e-4
# In single precision the loss stops falling early. What is then left to gain must be this small, or must move
# the curve by no more than so many rounding errors.
_SINGLE_TOLERANCE = 1e-5
_LEFT_IN_SINGLE = 1e-3
_PATIENCE_AT_ROUNDING = 2  # with so little left, it is rounding that fails a step, and more tries do not help
_ROUNDING_ERRORS = 30
_LEAST_SINGLE_PIVOT = 1e-5  # of a correlation matrix. Real fits that float32 got wrong were all below 1e-6


class Optimum(NamedTuple):
    z: Float[Any, "*rows free"]
    loss: Float[Any, "*rows"]
    curvature: Float[Any, "*rows free free"]
    dispersion: Float[Any, "*rows"]
    loglik: Float[Any, "*rows"]
    converged: Bool[Any, "*rows"]


class _Loop(NamedTuple):
    taken: Array
    trial: Array
    optimiser_state: Any
    best: Optimum
    remaining: Array  # the fall in loss that a full Newton step from the best point promises
    idle: Array  # steps since the loss last fell


def minimise(
    spec: Spec,
    priors: tuple,
    rows: Take,
    starts: np.ndarray,
    width: int,
    optimiser: "GradientTransformation | None" = None,
    tolerance: float = TOLERANCE,
    targets: np.ndarray | None = None,
    rounds: tuple[int, ...] | None = None,
) -> Optimum:
    """Descend from each start. `targets` replaces the rows' own, as for bootstrap replicates.

    `rounds` gives the most steps in each round, for a descent that need not reach its end. Rows for which
    single precision is not enough go on in double.
    """
    own = Take(rows.source.target, rows.rows) if targets is None else Take(targets, np.arange(len(starts)))

    def one_round(spec: Spec, chosen: np.ndarray, z: np.ndarray, budget: int) -> Optimum:
        inputs = _inputs(rows._replace(rows=rows.rows[chosen]), own._replace(rows=own.rows[chosen]), z)
        shared = priors, budget, tolerance
        found = Job(descend, (spec, optimiser), inputs, shared, width, spec.dtype == "float64").run()
        return jax.tree.map(
            lambda array: array if array.dtype == bool else array.astype(float, copy=False), found
        )

    def in_rounds(spec: Spec, chosen: np.ndarray, z: np.ndarray) -> Optimum:
        first, *later = rounds or _rounds(spec, optimiser)
        found = one_round(spec, chosen, z, first)
        for budget in later:
            pending = np.flatnonzero(~found.converged & np.isfinite(found.loss))
            if optimiser is None and _cost(spec) > 1 and budget > _LONGEST_FINE_RIDGE:
                pending = pending[~is_on_a_ridge(found.curvature[pending])]
            if not len(pending):
                break
            part = one_round(spec, chosen[pending], found.z[pending], budget)
            if optimiser is None:
                gain = found.loss[pending] - part.loss
                part.converged[creeps(gain, budget, spec.dtype)] = True
                if spec.integrates and spec.dtype == "float64":
                    part.converged[
                        (gain < _NEGLIGIBLE_A_STEP * budget * _cost(spec)) & is_on_a_ridge(part.curvature)
                    ] = True
            put(found, pending, part)
        return found

    found = in_rounds(spec, np.arange(len(starts)), starts)
    if spec.dtype == "float32" and not rounds and len(redone := np.flatnonzero(needs_float64(found))):
        z = np.where(np.isfinite(found.loss[redone, None]), found.z[redone], starts[redone])
        put(found, redone, in_rounds(replace(spec, dtype="float64"), redone, z))
    return found


def _rounds(spec: Spec, optimiser: "GradientTransformation | None") -> tuple[int, ...]:
    if optimiser is not None:
        return _FIRST_ORDER_ROUNDS
    if not spec.integrates:
        return ROUNDS
    return _ODE_ROUNDS if _cost(spec) <= 1 else _FINE_GRID_ROUNDS


def _cost(spec: Spec) -> float:
    """Of one step, against one on the grid where a search begins."""
    steps = FINEST_EXPLICIT if spec.stiff else spec.steps
    return steps / STEP_LADDER[1] if spec.integrates else 1


def is_on_a_ridge(curvature: np.ndarray, least: float = _RIDGE_CURVATURE) -> np.ndarray:
    """Whether the curvature is below `least` in some direction."""
    return np.linalg.eigvalsh(np.nan_to_num(curvature))[:, 0] < least


def creeps(gain: Any, budget: Any, dtype: Any) -> Any:
    """Whether a long round gained next to nothing. On an endless ridge, that is as converged as it gets.

    In single precision it may only be rounding that stopped it.
    """
    return (budget >= _LONG_ROUND) & (gain < _NEGLIGIBLE) & (dtype == "float64")


@np.errstate(all="ignore")
def needs_float64(found: Optimum) -> Any:
    """For an optimum in single precision: it was not reached, or its curvature cannot be inverted."""
    xp = namespace(found.curvature)
    scales = xp.sqrt(xp.diagonal(found.curvature, axis1=-2, axis2=-1))
    rest = found.curvature / scales[..., None] / scales[..., None, :]
    is_sound = found.converged
    # The pivots of Gaussian elimination: what is known of each parameter once the earlier ones are free.
    for _ in range(found.z.shape[-1]):
        pivot = rest[..., :1, :1]
        is_sound = is_sound & (pivot[..., 0, 0] > _LEAST_SINGLE_PIVOT)
        rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * rest[..., :1, 1:] / pivot
    return ~is_sound


@stepwise
def descend(static: tuple[Spec, Any], shared: tuple, inputs: tuple[Row, Array, Array]) -> Optimum:
    (spec, custom) = static
    (priors, budget, tolerance) = shared
    (row, target, start) = inputs
    row = row._replace(target=target)
    optimiser = gauss_newton() if custom is None else optax.with_extra_args_support(custom)
    patience = _PATIENCE if custom is None else _FIRST_ORDER_PATIENCE
    expand = expander(spec, priors, row, resize=custom is None)
    relative_ridge = max(_RELATIVE_RIDGE, _rounding(start))
    is_single = start.dtype == jnp.float32
    if is_single:
        tolerance = jnp.maximum(tolerance, _SINGLE_TOLERANCE)

    def step(loop: _Loop) -> _Loop:
        here = expand(loop.trial)
        better = (here.loss < loop.best.loss) & jnp.isfinite(here.curvature.sum())
        ridge = (_RIDGE + relative_ridge * jnp.trace(here.curvature)) * jnp.eye(len(start))
        remaining = jnp.sum(solve_lower(cholesky(here.curvature + ridge), here.gradient) ** 2) / 2
        seen = Optimum(here.z, here.loss, here.curvature, here.dispersion, here.loglik, None)
        updates, optimiser_state = optimiser.update(
            here.gradient,
            loop.optimiser_state,
            here.z,
            value=here.loss,
            grad=here.gradient,
            curvature=here.curvature,
            value_fn=lambda z, curvature=None: expand(z).loss,
        )
        return _Loop(
            taken=loop.taken + 1,
            trial=jnp.clip(here.z + updates, -Z_LIMIT, Z_LIMIT),
            optimiser_state=optimiser_state,
            best=jax.tree.map(lambda new, old: jnp.where(better, new, old), seen, loop.best),
            remaining=jnp.where(better, remaining, loop.remaining),
            idle=jnp.where(better & (here.loss < loop.best.loss - tolerance), 0, loop.idle + 1),
        )

    def is_stalled(loop: _Loop) -> Array:
        is_at_rounding = is_single & (loop.remaining < _LEFT_IN_SINGLE) & (custom is None)
        return loop.idle >= jnp.where(is_at_rounding, _PATIENCE_AT_ROUNDING, patience)

    def unfinished(loop: _Loop) -> Array:
        return (loop.taken < budget) & ~(loop.remaining < tolerance) & ~is_stalled(loop)

    far = jnp.full((), jnp.inf)
    zero = jnp.zeros((), int)
    unseen = Optimum(start, far, jnp.eye(len(start)), far, -far, None)
    loop = jax.lax.while_loop(unfinished, step, _Loop(zero, start, optimiser.init(start), unseen, far, zero))
    # Gauss-Newton only idles where no step goes down. Other optimisers may idle anywhere.
    near = (loop.remaining < _NEAR) | (spec.noise.has_dispersion & (loop.best.dispersion < _NOISE_FREE))
    settled = is_stalled(loop) if custom is None else near
    if is_single:
        movement = jnp.sqrt(2 * loop.remaining / row.weight.sum()) * loop.best.dispersion
        is_exact = spec.noise.has_dispersion & (movement < _ROUNDING_ERRORS * _rounding(start))
        settled &= (loop.remaining < _LEFT_IN_SINGLE) | is_exact
    return loop.best._replace(
        converged=((loop.remaining < tolerance) | settled) & jnp.isfinite(loop.best.loss)
    )


def evaluate_only(spec: Spec, priors: tuple, rows: Take, z: np.ndarray, width: int) -> Optimum:
    """The loss and curvature at z, from the program that is already compiled."""
    return _one_step(replace(spec, dtype="float64"), priors, rows, z, width).run()


def prepare_descent(
    spec: Spec, priors: tuple, rows: Take, width: int, optimiser: "GradientTransformation | None"
) -> None:
    """Start compiling, while the starts are being screened."""
    if spec.model.built_in and optimiser is None:
        _one_step(
            spec, priors, Take(rows.source, rows.rows[:1]), np.zeros((1, len(spec.free))), width
        ).prepare()


def _one_step(spec: Spec, priors: tuple, rows: Take, z: np.ndarray, width: int) -> Job:
    inputs = _inputs(rows, Take(rows.source.target, rows.rows), z)
    return Job(descend, (spec, None), inputs, (priors, 1, TOLERANCE), width, spec.dtype == "float64")


def _inputs(rows: Take, targets: Take, z: np.ndarray) -> tuple[Take, Take, np.ndarray]:
    """The target is always passed beside its row, so that a fit and its bootstrap share one program."""
    return Take(rows.source._replace(target=None), rows.rows), targets, z


# Damped Gauss-Newton (Fisher scoring) as an Optax transformation.


class _Best(NamedTuple):
    params: Array
    value: Array
    gradient: Array
    curvature: Array


class GaussNewtonState(NamedTuple):
    best: _Best
    damping: Array
    promised: Array  # the fall in value that the last proposal should have brought


def gauss_newton(damping: float = 1e-4) -> optax.GradientTransformationExtraArgs:
    """Levenberg-Marquardt steps for any pytree of parameters, at one evaluation a step.

    `update` takes the loss as `value`, and its `curvature`: a matrix over the flattened parameters, such as
    the Jacobian's transpose times itself, or a pytree as `jax.hessian` gives. It must not be negative. Given
    a `value_fn`, it works out whichever of those is missing. When the last step did not lower the value, the
    next one starts again from the best point with more damping, so no line search is needed. `damping` starts
    as this fraction of the mean curvature.

    Args:
        damping: Larger values take more cautious first steps.

    Returns:
        An Optax transformation.

    Examples:
        >>> fit = jd.fit(jd.Bass(), jd.datasets.load("televisions"), optimizer=jd.gauss_newton(1.0))
    """

    def init(params: optax.Params) -> GaussNewtonState:
        flat = ravel_pytree(params)[0]
        far = jnp.full((), jnp.inf, flat.dtype)
        unseen = _Best(flat, far, jnp.zeros_like(flat), jnp.eye(len(flat), dtype=flat.dtype))
        return GaussNewtonState(unseen, jnp.full((), damping, flat.dtype), far)

    def update(
        updates: optax.Updates,
        state: GaussNewtonState,
        params: optax.Params | None = None,
        *,
        value: Any = None,
        curvature: Any = None,
        value_fn: Callable[[optax.Params], Array] | None = None,
        **_: Any,
    ) -> tuple[optax.Updates, GaussNewtonState]:
        if params is None or (value_fn is None and (value is None or curvature is None)):
            raise JaxdiffError("gauss_newton's update needs params, and value and curvature or a value_fn.")
        flat, unravel = ravel_pytree(params)
        if value_fn is not None:
            value = value_fn(params) if value is None else value
            if curvature is None:
                curvature = _positive(_as_matrix(jax.hessian(value_fn)(params), params))
        step, state = flat_update(ravel_pytree(updates)[0], state, flat, value, _as_matrix(curvature, params))
        return unravel(step), state

    def flat_update(
        gradient: Array, state: GaussNewtonState, params: Array, value: Array, curvature: Array
    ) -> tuple[Array, GaussNewtonState]:
        better = (value < state.best.value) & jnp.isfinite(curvature.sum())
        seen = _Best(params, value, gradient, curvature)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), seen, state.best)
        kept = (state.best.value - value) / state.promised
        change = jnp.where(kept > _GOOD_STEP, _AFTER_GOOD, jnp.where(kept < _POOR_STEP, _AFTER_POOR, 1.0))
        change = jnp.where(better, change, _AFTER_FAILED)
        damping = jnp.maximum(state.damping * change, max(_LEAST_DAMPING, _rounding(params)))

        # Equal damping in every direction suits logarithmic parameters. The gradient's term stops one that
        # is heading for zero or infinity from taking the whole step for itself.
        even_shift = damping * jnp.trace(best.curvature) / len(params)
        shift = even_shift + _GRADIENT_DAMPING * jnp.abs(best.gradient) + _LEAST_SHIFT
        lower = cholesky(best.curvature + jnp.diag(shift))
        step = -solve_upper(lower, solve_lower(lower, best.gradient))
        step *= jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max())
        promised = -jnp.sum(step * (best.gradient + (best.curvature * step[None]).sum(axis=1) / 2))
        return jnp.nan_to_num(best.params + step - params), GaussNewtonState(best, damping, promised)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _as_matrix(curvature: Any, params: optax.Params) -> Array:
    """From a block for each pair of leaves, unless it is one matrix already."""
    sizes = [jnp.size(leaf) for leaf in jax.tree.leaves(params)]
    blocks = jax.tree.leaves(curvature)
    if len(blocks) == 1:
        return jnp.reshape(blocks[0], (sum(sizes), sum(sizes)))
    each = iter(blocks)
    return jnp.block([[jnp.reshape(next(each), (rows, columns)) for columns in sizes] for rows in sizes])


def _positive(hessian: Array) -> Array:
    """With the sizes of its eigenvalues, so that a step goes downhill even where the loss is concave."""
    sizes, directions = jnp.linalg.eigh(hessian)
    return (directions * jnp.abs(sizes)[None]) @ directions.T


def _rounding(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)
