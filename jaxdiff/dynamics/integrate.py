"""A model's outputs at given times: by formula, on a fixed grid, or adaptively."""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdiff.dynamics.linalg import solve_positive
from jaxdiff.models.base import Array, Model, Outputs, Params, State, ranks
from jaxdiff.models.calls import initial_state, jump_times, outputs_of, rates
from jaxdiff.numerics import ROUNDING_ERROR

Integrator = Callable[[Model, Params, Array], State]
_DOUBLE_TOLERANCES, _SINGLE_TOLERANCES = (1e-10, 1e-14), (1e-6, 1e-9)  # relative and absolute
_FIRST_STEPS = 1000  # the first step is this part of the whole, since launches can be abrupt
# Reverse-mode derivatives store every step, so they are allowed fewer.
_MOST_STEPS = 200_000
_MOST_REVERSIBLE_STEPS = 4096
_EQUAL_STEPS = 4000
_DIGITS_AN_ORDER = 2  # that a solver can reach within those steps

_LEAST_STEPS = 1024  # of an adaptive solve. With its stages, it then sees a five-thousandth of its span
_PROBES = 2**13
_STAGES = 4  # about as many distinct times as one step looks at
_MISSED = 0.01  # of the field's integral

# The stages' weights in Tsitouras's interpolant, at the middle of a step.
_HALFWAY = np.array(
    [
        0.107412352300969,
        0.01135625,
        0.395609030560453,
        -0.344752143525936,
        1.31618536495816,
        -1.01706085429365,
        0.03125,
    ]
)

_NEWTON_STEPS = 4

# The usual controller (Hairer, Nørsett and Wanner): aim a little short, and change the step gradually.
_SAFETY = 0.9
_ORDER = 5
_MOST_SHRINKAGE = 0.2
_MOST_GROWTH = 5.0
# A field that is singular at launch never meets a relative tolerance, so a step this short always counts.
_SHORTEST_STEP = 1e-6
# A filter or path that needs more than this over one interval has left any sensible range.
_MOST_ATTEMPTS = 400


def trace(
    model: Model, par: Params, times: Array, integrate: Integrator, closed_form: bool = True
) -> Outputs:
    """Each output with time as its last axis."""
    since = jnp.maximum(times, 0) if model.starts_at_launch else times
    states = jax.vmap(lambda t: model.closed_form(t, par))(since) if closed_form else None
    launched = model.starts_at_launch or states is None
    if states is None:
        states = integrate(model, par, jnp.maximum(times, 0))

    def observe(t: Array, state: State) -> Outputs:
        outputs = outputs_of(model, t, state, par)
        outputs = {"adopters": outputs["adopters"], "active": outputs["adopters"]} | outputs
        if launched:
            outputs = {name: jnp.where(t >= 0, value, 0) for name, value in outputs.items()}
        return outputs

    return jax.vmap(observe, out_axes=-1)(times, states)


def on_grid(steps: int, stiff: bool = False) -> Integrator:
    """Equal steps up to the last time. Every row of a batch then does the same work, which is fast.

    There is no error control here: `evaluate` compares against half the step, and refines.
    """

    def integrate(model: Model, par: Params, times: Array) -> State:
        import diffrax

        solver = kvaerno4() if stiff else tsit5()
        jumps = jump_times(model, par)
        start = initial_state(model, par)
        end = jax.lax.stop_gradient(jnp.where(times.max() > 0, times.max(), 1))
        grid = jnp.linspace(0, 1, steps + 1) * end
        if jumps is not None:
            grid = _merged(grid, jnp.where((jumps > 0) & (jumps < end), jumps, 0))

        field = jax.jit(lambda t, state: rates(model, t, state, par))  # traced once, not once a stage

        def advance(carry: tuple[State, State], span: tuple[Array, Array]) -> tuple[Any, Any]:
            (state, slope) = carry
            (t0, t1) = span
            if jumps is None:
                term = diffrax.ODETerm(lambda t, y, _: field(t, y))
            else:
                term = _term_within(field, t0, t1)
            state, _, dense, slope, _ = solver.step(term, t0, t1, state, None, slope, jumps is not None)
            return (state, slope), dense

        _, dense = jax.lax.scan(advance, (start, field(grid[0], start)), (grid[:-1], grid[1:]))

        def at(t: Array) -> State:
            step = (t / end * steps).astype(int) if jumps is None else (grid <= t).sum() - 1
            step = jnp.clip(step, 0, len(grid) - 2)
            piece = jax.tree.map(
                lambda array: array.at[step].get(mode="promise_in_bounds", wrap_negative_indices=False), dense
            )
            return solver.interpolation_cls(t0=grid[step], t1=grid[step + 1], **piece).evaluate(t)

        return jax.vmap(at)(times)

    return integrate


def adaptive(reversible: bool, stiff: bool = False, solver: Any = None) -> Integrator:
    """Diffrax's error-controlled solve. Where it cannot meet its tolerance the result is NaN.

    A `solver` with no estimate of its error takes as many equal steps as are allowed.
    """

    def integrate(model: Model, par: Params, times: Array) -> State:
        import diffrax

        relative, absolute = _DOUBLE_TOLERANCES if times.dtype == jnp.float64 else _SINGLE_TOLERANCES
        span = jax.lax.stop_gradient(jnp.where(times.max() > 0, times.max(), 1))
        longest = span / _LEAST_STEPS if _is_forced(model, par) else None
        term = diffrax.ODETerm(lambda t, y, _: rates(model, t, y, par))
        first_step = span / _FIRST_STEPS
        controller: Any = diffrax.ConstantStepSize()
        if solver is None or isinstance(solver, diffrax.AbstractAdaptiveSolver):
            looser = 1 if solver is None else max(_within_reach(solver.order(term) or 1) / relative, 1)
            controller = diffrax.PIDController(rtol=looser * relative, atol=looser * absolute, dtmax=longest)
            if (jumps := jump_times(model, par)) is not None:
                controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
        else:
            first_step = span / _EQUAL_STEPS
        order = jnp.argsort(times)
        solution = diffrax.diffeqsolve(
            term,
            solver or (diffrax.Kvaerno5() if stiff else tsit5()),
            t0=0,
            t1=times[order[-1]],
            dt0=first_step,
            y0=initial_state(model, par),
            saveat=diffrax.SaveAt(ts=times[order]),
            stepsize_controller=controller,
            adjoint=diffrax.DirectAdjoint() if reversible else diffrax.ForwardMode(),
            max_steps=_MOST_REVERSIBLE_STEPS if reversible else _MOST_STEPS,
            throw=False,
        )
        solved = solution.result == diffrax.RESULTS.successful
        return jax.tree.map(lambda ys: jnp.where(solved, ys[jnp.argsort(order)], jnp.nan), solution.ys)

    return integrate


def _within_reach(order: int) -> float:
    """The relative tolerance that a solver of this order can meet."""
    return 10.0 ** (-_DIGITS_AN_ORDER * order)


def _merged(grid: Array, extra: Array) -> Array:
    before = extra[None] < grid[:, None]
    places = jnp.concatenate(
        [jnp.arange(len(grid)) + before.sum(axis=1), ranks(extra) + (~before).sum(axis=0)]
    )
    return jnp.zeros(len(places)).at[places].set(jnp.concatenate([grid, extra]), unique_indices=True)


# Stepping over one period, as filters, sample paths and plans do. Diffrax's own loop is too large to nest.


def _term_within(field: Callable[[Array, State], State], start: Array, end: Array) -> Any:
    """Fields jump at launches and at the ends of periods, so every stage stays just inside the interval."""
    import diffrax

    margin = ROUNDING_ERROR * (end - start)
    return diffrax.ODETerm(lambda t, y, _: field(jnp.clip(t, start + margin, end - margin), y))


def advance_evenly(
    field: Callable[[Array, State], State], start: Array, end: Array, state: State, steps: int
) -> State:
    """The state at `end`, by equal steps, which can be differentiated in reverse mode."""
    term = _term_within(field, start, end)
    edges = jnp.linspace(start, end, steps + 1)

    def step(state: State, edge: tuple[Array, Array]) -> tuple[State, None]:
        return tsit5().step(term, *edge, state, None, None, True)[0], None

    return jax.lax.scan(step, state, (edges[:-1], edges[1:]))[0]


class _Progress(NamedTuple):
    time: Array
    state: State
    step: Array
    attempts: Array


def advance_adaptively(
    field: Callable[[Array, State], State],
    start: Array,
    end: Array,
    state: State,
    step: Array,
    error_ratio: Callable[[State, State], Array],
    stiff: bool,
) -> tuple[State, Array]:
    """The state at `end`, or NaN if it cannot be reached, and the step to try next.

    `error_ratio(state, error)` is above one where a step is too inaccurate to keep.
    """
    solver = kvaerno4() if stiff else tsit5()
    length = end - start
    term = _term_within(field, start, end)

    def attempt(now: _Progress) -> _Progress:
        until = jnp.minimum(now.time + now.step, end)
        proposed, error, *_ = solver.step(term, now.time, until, now.state, None, None, True)
        ratio = jnp.nan_to_num(error_ratio(proposed, error), nan=jnp.inf)
        kept = (ratio <= 1) | (now.step < _SHORTEST_STEP * length)
        change = jnp.clip(_SAFETY * ratio ** (-1 / _ORDER), _MOST_SHRINKAGE, _MOST_GROWTH)
        cut_short = kept & (until == end)
        return _Progress(
            time=jnp.where(kept, until, now.time),
            state=jax.tree.map(lambda new, old: jnp.where(kept, new, old), proposed, now.state),
            step=jnp.maximum((until - now.time) * change, jnp.where(cut_short, now.step, 0)),
            attempts=now.attempts + 1,
        )

    def unfinished(now: _Progress) -> Array:
        alive = jnp.isfinite(jax.tree.leaves(now.state)[0].sum())
        return (now.time < end) & (now.attempts < _MOST_ATTEMPTS) & alive

    done = jax.lax.while_loop(unfinished, attempt, _Progress(start, state, step, jnp.zeros((), int)))
    return jax.tree.map(lambda leaf: jnp.where(done.time < end, jnp.nan, leaf), done.state), done.step


# Fields that depend on time itself. A short campaign in one can fall between the steps of a solver.


def _is_forced(model: Model, par: Params) -> bool:
    """Whether a user's field reads the time. Built-in ones declare their jumps, and are smooth in between."""
    if model.built_in:
        return False
    traced = jax.make_jaxpr(_field_at(model, par))(jnp.zeros(())).jaxpr
    return any(variable is traced.invars[0] for equation in traced.eqns for variable in equation.invars)


def steps_to_see(model: Model, par: Params, span: float, ladder: tuple[int, ...]) -> int:
    """The coarsest of these grids whose stages see all that the field does over time."""
    if not _is_forced(model, par):
        return ladder[0]
    field = np.nan_to_num(jax.vmap(_field_at(model, par))((jnp.arange(_PROBES) + 0.5) * span / _PROBES))
    allowed = _MISSED * np.abs(field).mean(axis=0)
    for steps in ladder:
        spacing = max(_PROBES // (_STAGES * steps), 1)
        # Each offset of the grid in turn, so that none sees a pulse by luck.
        seen = field.reshape(-1, spacing, field.shape[1]).mean(axis=0)
        if (np.abs(seen - field.mean(axis=0)) <= allowed).all():
            return steps
    return ladder[-1]


def _field_at(model: Model, par: Params) -> Callable[[Array], Array]:
    """At a state a little way from the start, where word of mouth is no longer zero."""
    state = jax.tree.map(lambda leaf: leaf + 0.1, initial_state(model, par))
    return lambda t: ravel_pytree(rates(model, t, state, par))[0]


# Diffrax's Tsit5 with its stages written out and a leaner interpolant.
#
# On batches of small systems this is about twice as fast as the stock solver, and it differentiates in both
# modes. Diffrax is slow to import and formulas do not need it, so the solver is built on first use.


@cache
def tsit5() -> Any:
    import diffrax

    tableau = diffrax.Tsit5.tableau
    (first, last) = np.eye(7)[[0, 6]]
    # How far that midpoint lies from the midpoint of the cubic through both ends.
    bump_weights = _HALFWAY - tableau.b_sol / 2 - (first - last) / 8

    class Quartic(diffrax.AbstractLocalInterpolation):
        t0: Any  # type: ignore[misc]
        t1: Any  # type: ignore[misc]
        y0: State
        y1: State
        k0: State
        k1: State
        bump: State

        def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
            if t1 is not None:
                return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
            u = (t0 - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
            v = 1 - u

            def between(y0: Array, y1: Array, k0: Array, k1: Array, bump: Array) -> Array:
                return y0 + u * ((y1 - y0) * u * (1 + 2 * v) + v * (k0 * v - k1 * u + 16 * u * v * bump))

            return jax.tree.map(between, self.y0, self.y1, self.k0, self.k1, self.bump)

    class UnrolledTsit5(diffrax.Tsit5):
        interpolation_cls: ClassVar[Any] = Quartic

        def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> State:
            return terms.vf(t0, y0, args)

        def step(
            self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: Any, made_jump: Any
        ) -> Any:
            stages = [solver_state if made_jump is False else terms.vf(t0, y0, args)]
            dt = t1 - t0

            def combine(weights: np.ndarray) -> State:
                def leaf(*slopes: Array) -> Array:
                    return dt * reduce(
                        jax.lax.add, [float(w) * slope for w, slope in zip(weights, slopes) if w]
                    )

                return jax.tree.map(leaf, *stages)

            for weights, fraction in zip(tableau.a_lower, tableau.c):
                y1 = jax.tree.map(jax.lax.add, y0, combine(weights))
                stages.append(terms.vf(t1 if fraction == 1 else t0 + float(fraction) * dt, y1, args))
            dense = {
                "y0": y0,
                "y1": y1,
                "k0": combine(first),
                "k1": combine(last),
                "bump": combine(bump_weights),
            }
            return y1, combine(tableau.b_error), dense, stages[-1], diffrax.RESULTS.successful

    return UnrolledTsit5()


# Diffrax's Kvaerno4, an implicit solver for stiff fields, with a fixed number of Newton steps.
#
# The stock solver's root finder calls LAPACK and loops until it converges, so it fits neither a CPU kernel
# nor reverse-mode derivatives. Here a step that has not converged shows as integration error, and the grid is
# refined.


@cache
def kvaerno4() -> Any:
    import diffrax

    tableau: Any = diffrax.Kvaerno4.tableau
    stages = len(tableau.b_sol)
    diagonal = float(tableau.a_diagonal[-1])
    lower = np.array([np.pad(row, (0, stages - len(row))) for row in tableau.a_lower])

    class Quadratic(diffrax.AbstractLocalInterpolation):
        """It does without the slope at the start of a step, which a stiff transient makes enormous."""

        t0: Any  # type: ignore[misc]
        t1: Any  # type: ignore[misc]
        y0: State
        y1: State
        k1: State

        def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
            back = (self.t1 - t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
            return jax.tree.map(
                lambda y0, y1, k1: y1 - back * k1 + back**2 * (y0 - y1 + k1), self.y0, self.y1, self.k1
            )

    class LeanKvaerno4(diffrax.Kvaerno4):
        interpolation_cls: ClassVar[Any] = Quadratic

        def step(
            self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: Any, made_jump: Any
        ) -> Any:
            (start, unravel) = ravel_pytree(y0)
            length = t1 - t0

            def change(t: Array, flat: Array) -> Array:
                return length * ravel_pytree(terms.vf(t, unravel(flat), args))[0]

            identity = jnp.eye(len(start))
            inverse = solve_positive(identity - diagonal * jax.jacfwd(change, 1)(t0, start), identity)

            def solve_stage(so_far: tuple[Array, Array], stage: Any) -> tuple[Any, None]:
                (changes, guess) = so_far
                (index, weights, fraction) = stage
                known = start + (weights[:, None] * changes).sum(axis=0)

                def improve(_: int, at: Array) -> Array:
                    miss = at - known - diagonal * change(t0 + fraction * length, at)
                    return at - (inverse * miss[None]).sum(axis=1)

                solved = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, guess)
                return (changes.at[index].set((solved - known) / diagonal), solved), None

            first = jnp.zeros((stages, len(start))).at[0].set(change(t0, start))
            (changes, end), _ = jax.lax.scan(
                solve_stage, (first, start), (np.arange(1, stages), lower, tableau.c)
            )
            # The solver damps stiff errors, so the estimate of them is damped alike (Shampine 1984).
            error = (inverse * (tableau.b_error[:, None] * changes).sum(axis=0)[None]).sum(axis=1)
            dense = {"y0": y0, "y1": unravel(end), "k1": unravel(changes[-1])}
            return unravel(end), unravel(error), dense, solver_state, diffrax.RESULTS.successful

    return LeanKvaerno4()
