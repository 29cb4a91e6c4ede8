"""A model's outputs at given times: by formula, on a fixed grid, or adaptively."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiff.dynamics.solving import forcing
from jaxdiff.dynamics.solving.implicit import kvaerno4
from jaxdiff.dynamics.solving.tsit5 import tsit5
from jaxdiff.models.base import Array, Model, Outputs, Params, State, ranks
from jaxdiff.models.calls import initial_state, jump_times, outputs_of, rates
from jaxdiff.numerics import ROUNDING_ERROR

Integrator = Callable[[Model, Params, Array], State]
_DOUBLE_TOLERANCES, _SINGLE_TOLERANCES = (1e-10, 1e-14), (1e-6, 1e-9)  # relative and absolute
_FIRST_STEPS = 1000  # the first step is this part of the whole, since launches can be abrupt
# Reverse-mode derivatives store every step, so they are allowed fewer.
_MOST_STEPS = 200_000
_MOST_REVERSIBLE_STEPS = 4096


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
            # Staying just inside the step keeps every stage on one side of a jump.
            margin = ROUNDING_ERROR * (t1 - t0)
            term = diffrax.ODETerm(
                lambda t, y, _: field(t if jumps is None else jnp.clip(t, t0 + margin, t1 - margin), y)
            )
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


def adaptive(reversible: bool, stiff: bool = False) -> Integrator:
    """Diffrax's error-controlled solve. Where it cannot meet its tolerance the result is NaN."""

    def integrate(model: Model, par: Params, times: Array) -> State:
        import diffrax

        relative, absolute = _DOUBLE_TOLERANCES if times.dtype == jnp.float64 else _SINGLE_TOLERANCES
        span = jax.lax.stop_gradient(jnp.where(times.max() > 0, times.max(), 1))
        longest = span / forcing.LEAST_STEPS if forcing.is_forced(model, par) else None
        controller: Any = diffrax.PIDController(rtol=relative, atol=absolute, dtmax=longest)
        if (jumps := jump_times(model, par)) is not None:
            controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
        order = jnp.argsort(times)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: rates(model, t, y, par)),
            diffrax.Kvaerno5() if stiff else tsit5(),
            t0=0,
            t1=times.max(),
            dt0=span / _FIRST_STEPS,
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


def _merged(grid: Array, extra: Array) -> Array:
    before = extra[None] < grid[:, None]
    places = jnp.concatenate(
        [jnp.arange(len(grid)) + before.sum(axis=1), ranks(extra) + (~before).sum(axis=0)]
    )
    return jnp.zeros(len(places)).at[places].set(jnp.concatenate([grid, extra]), unique_indices=True)
