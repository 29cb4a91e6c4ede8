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


@stepwise
def sample_path(
    drift: DriftSpec, _: tuple, inputs: tuple[Row, Array, Origin, Shocks]
) -> tuple[Array, Outputs]:
    """The observations and the outputs at each time after the first."""
    row, times, origin, shocks = inputs
    volatility = Volatility(*origin.volatility)
    system = System(drift, row, volatility)
    lengths = jnp.diff(times) / row.step
    parameter_steps = shocks.parameters * jnp.sqrt(lengths)[:, None] * system.parameter_steps[None]
    parameter_steps += shocks.trend * lengths[:, None] * system.parameter_trends[None]
    # Parameters move all through a period, so on average it feels half of its own step.
    felt_steps = (parameter_steps + jnp.pad(parameter_steps[:-1], ((1, 0), (0, 0)))) / 2

    def error_ratio(vector: Array, error: Array) -> Array:
        return (jnp.abs(error) / system.allowed_error(vector)).max()

    def step(carry: tuple[Array, Array], now: tuple[Any, ...]) -> tuple[Any, Any]:
        (vector, step_size) = carry
        (start, end, length, parameter_step, shock) = now
        levels = system.levels(start, vector).reshape(-1, drift.spec.members)
        levels *= jnp.exp(volatility.level * jnp.sqrt(length) * shock.level)[None]
        moved = (vector * system.lasting).at[system.free].add(parameter_step)
        pace = jnp.exp(volatility.period * shock.period[0] / jnp.sqrt(jnp.maximum(length, 1)))
        vector, step_size = advance(
            jax.jit(lambda t, at: pace * system.field(t, at)),
            start,
            end,
            system.with_levels(start, moved, levels.ravel()),
            step_size,
            error_ratio,
            drift.spec.stiff,
        )
        measured = compress(system.observed(end, vector), system.threshold) + volatility.noise * shock.noise
        return (vector, step_size), (expand(measured, system.threshold), system.described(end, vector))

    first = system.shifted(times[0], origin.mean, origin.deviation)
    return jax.lax.scan(step, (first, row.step), (times[:-1], times[1:], lengths, felt_steps, shocks))[1]
