"""One sample path of a drifting model, onward from a draw of its filtered state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdiff.batch.programs import stepwise
from jaxdiff.dynamics.drift.stepping import advance
from jaxdiff.dynamics.drift.system import DriftSpec, System, Volatility, compress, expand
from jaxdiff.dynamics.posing.spec import Row
from jaxdiff.models.base import Array, Outputs
from jaxdiff.numerics import Stream

# Real markets jump now and then, so shocks, and the errors that the filter is judged by, are Student-t.
DEGREES_OF_FREEDOM = 5


class Shocks(NamedTuple):
    """Standard shocks, with a row for each step."""

    parameters: Float[Any, "*draws steps free"]
    period: Float[Any, "*draws steps 1"]
    level: Float[Any, "*draws steps series"]
    noise: Float[Any, "*draws steps channels"]
    trend: Float[Any, "*draws steps 1"]  # one for as long as the parameters keep their trend

    @classmethod
    def drawn(cls, drift: DriftSpec, seed: int, draws: int, steps: int) -> "Shocks":
        """Draws x steps x ..., where more steps leave the earlier ones as they were."""
        spec = drift.spec
        widths = [len(spec.free), 1, spec.members, spec.members * len(spec.channels)]
        shocks = Stream.DRIFT.generator(seed).standard_t(DEGREES_OF_FREEDOM, (steps, draws, sum(widths)))
        parameters, period, level, noise = np.split(shocks.swapaxes(0, 1), np.cumsum(widths)[:-1], axis=-1)
        return cls(parameters, period, level, noise, np.ones_like(period))


class Origin(NamedTuple):
    """Where a path begins: a filter's last mean, a random deviation from it, and its volatility."""

    mean: Float[Any, "*draws state"]
    deviation: Float[Any, "*draws state"]
    volatility: Float[Any, "*draws fields"]  # the fields of `Volatility`, in order


class Move(NamedTuple):
    """What the shocks do in a period."""

    parameters: Float[Any, "*steps free"]  # their step on the working scale
    levels: Float[Any, "*steps series"]  # a factor, which lasts
    pace: Float[Any, "*steps"]  # a factor for this period alone


def moves_of(system: System, times: Array, shocks: Shocks) -> Move:
    """For each period between the times."""
    volatility = system.volatility
    lengths = jnp.diff(times) / system.row.step
    steps = shocks.parameters * jnp.sqrt(lengths)[:, None] * system.parameter_steps[None]
    steps += shocks.trend * lengths[:, None] * system.parameter_trends[None]
    # Parameters move all through a period, so on average it feels half of its own step.
    felt_steps = (steps + jnp.pad(steps[:-1], ((1, 0), (0, 0)))) / 2
    levels = jnp.exp(volatility.level * jnp.sqrt(lengths)[:, None] * shocks.level)
    pace = jnp.exp(volatility.period * shocks.period[:, 0] / jnp.sqrt(jnp.maximum(lengths, 1)))
    return Move(felt_steps, levels, pace)


def shocked(system: System, t: Array, vector: Array, move: Move) -> tuple[Array, Array]:
    """The vector with its parameters moved, and the levels that its state must then be given."""
    levels = system.levels(t, vector).reshape(-1, system.drift.spec.members) * move.levels[None]
    return (vector * system.lasting).at[system.free].add(move.parameters), levels.ravel()


@stepwise
def sample_path(
    drift: DriftSpec, _: tuple, inputs: tuple[Row, Array, Origin, Shocks]
) -> tuple[Array, Outputs]:
    """The observations and the outputs at each time after the first."""
    row, times, origin, shocks = inputs
    volatility = Volatility(*origin.volatility)
    system = System(drift, row, volatility)

    def error_ratio(vector: Array, error: Array) -> Array:
        return (jnp.abs(error) / system.allowed_error(vector)).max()

    def step(carry: tuple[Array, Array], now: tuple[Any, ...]) -> tuple[Any, Any]:
        (vector, step_size) = carry
        (start, end, move, noise) = now
        vector, step_size = advance(
            jax.jit(lambda t, at: move.pace * system.field(t, at)),
            start,
            end,
            system.with_levels(start, *shocked(system, start, vector, move)),
            step_size,
            error_ratio,
            drift.spec.stiff,
        )
        measured = compress(system.observed(end, vector), system.threshold) + volatility.noise * noise
        return (vector, step_size), (expand(measured, system.threshold), system.described(end, vector))

    first = system.shifted(times[0], origin.mean, origin.deviation)
    periods = times[:-1], times[1:], moves_of(system, times, shocks), shocks.noise
    return jax.lax.scan(step, (first, row.step), periods)[1]
