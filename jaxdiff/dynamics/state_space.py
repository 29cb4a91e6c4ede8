"""A model joined to its parameters in one state vector (Xie, Song, Sirbu and Wang 1997).

The vector holds the model's own state, then the free parameters on their working scale, and for sales data
the sales so far in the current period. When a parameter moves, the model's state is adjusted so that adopters
and active users stay as they were. A larger market then opens room, and does not multiply the past.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxdiff.batch.programs import stepwise
from jaxdiff.dynamics.integrate import advance_adaptively
from jaxdiff.dynamics.linalg import product, solve_positive
from jaxdiff.dynamics.spec import IMPLICIT, Row, Spec
from jaxdiff.models.base import Array, Outputs, Params
from jaxdiff.models.calls import by_series, initial_state, outputs_of, rates
from jaxdiff.numerics import Stream

# Newton's method is exact in one step for a state of shares or their logs, and takes a few for any other.
_NEWTON_STEPS = 8
_CLOSE = 1e-8  # relative, for levels to count as reached
_WILD = 2  # a change of the state beyond this multiple of its size is not trusted
_RIDGE = 1e-10  # for levels that coincide, as adopters and users do at launch
_TINY = 1e-200


# Real markets jump now and then, so shocks, and the errors that the filter is judged by, are Student-t.
DEGREES_OF_FREEDOM = 5


class Volatility(NamedTuple):
    """How much a series wanders. The first five are standard deviations of logs over one step."""

    size: Float[Any, "*rows"]  # of the market's size
    pace: Float[Any, "*rows"]  # of each other drifting parameter
    period: Float[Any, "*rows"]  # of one period's pace, which does not last
    level: Float[Any, "*rows"]  # of the level itself, which does
    noise: Float[Any, "*rows"]  # of a measurement
    growth: Float[Any, "*rows"]  # the mean step of the log of the market's size
    # As a share of the largest value: below it errors are absolute, and above it relative.
    threshold: Float[Any, "*rows"]


@dataclass(frozen=True)
class DriftSpec:
    """What a filter is compiled for."""

    spec: Spec
    moving: tuple[int, ...]  # the slots that drift
    sales: bool  # whether each observation is a period's gain in adopters
    tolerance: float = 1e-3  # of each integration step, against the state and its standard deviation

    @classmethod
    def of(cls, spec: Spec, drifting: tuple[str, ...], kind: str, steps: int = 0) -> DriftSpec:
        """`steps` is the grid that the constant model needed, which tells whether it is stiff."""
        spec = replace(spec, steps=IMPLICIT + 1) if steps > IMPLICIT else spec
        return cls(spec, tuple(i for i in spec.free if spec.slots[i].name in drifting), kind == "new")

    def fingerprint(self) -> str:
        return self.spec.fingerprint()


def compress(values: Any, threshold: Any, xp: ModuleType = jnp) -> Any:
    """The scale on which errors have one size: logarithmic, but linear near zero."""
    return xp.arcsinh(values / threshold)


def _expand(compressed: Any, threshold: Any, xp: ModuleType = jnp) -> Any:
    return threshold * xp.sinh(compressed)


@dataclass(frozen=True, eq=False)
class System:
    """One row's joint state, and what can be done with it. Times are the row's own."""

    drift: DriftSpec
    row: Row
    volatility: Volatility

    def params(self, z: Array) -> tuple[Params, Array]:
        spec = self.drift.spec
        row = self.row
        return spec.params(spec.constrain(z, row.offset, row.unit), row.times, row.covariates)

    def at_launch(self, z: Array) -> Array:
        state = ravel_pytree(initial_state(self.drift.spec.model, self.params(z)[0]))[0]
        return jnp.concatenate([state, z, jnp.zeros(self._counters)])

    @cached_property
    def own(self) -> slice:
        """Where the model's own state lies in the vector."""
        return slice(sum(leaf.size for leaf in jax.tree.leaves(self._state_shapes)))

    @cached_property
    def free(self) -> slice:
        return slice(self.own.stop, self.own.stop + len(self.drift.spec.free))

    @cached_property
    def lasting(self) -> np.ndarray:
        """Zero for the period's sales, which start afresh in each period, and one for the rest."""
        return np.append(np.ones(self.free.stop), np.zeros(self._counters))

    @property
    def threshold(self) -> Array:
        """In the data's units, for each observed channel."""
        return self.volatility.threshold * self.row.scale[:, 0]

    @property
    def parameter_steps(self) -> Array:
        """The standard deviation of each free parameter's random step."""
        spec = self.drift.spec
        sizes = np.isin(spec.free, spec.ceilings)
        moving = np.isin(spec.free, self.drift.moving)
        return jnp.where(sizes, self.volatility.size, self.volatility.pace) * moving

    @property
    def parameter_trends(self) -> Array:
        """The mean of each free parameter's random step."""
        spec = self.drift.spec
        return self.volatility.growth * (
            np.isin(spec.free, spec.ceilings) & np.isin(spec.free, self.drift.moving)
        )

    def field(self, t: Array, vector: Array) -> Array:
        """The vector's rate of change. Parameters move only by their random steps."""
        par, launch = self.params(vector[self.free])
        change = ravel_pytree(rates(self.drift.spec.model, t - launch, self._state(vector), par))[0]
        change = jnp.concatenate([change, jnp.zeros(len(vector) - len(change))])
        if not self.drift.sales:
            return change
        _, sales = jax.jvp(lambda *at: self.outputs(*at)["adopters"], (t, vector), (jnp.ones_like(t), change))
        return jnp.concatenate([change[: self.free.stop], sales])

    def outputs(self, t: Array, vector: Array) -> Outputs:
        """Each of the model's outputs, with a value for each series."""
        par, launch = self.params(vector[self.free])
        spec = self.drift.spec
        return by_series(
            spec.model, outputs_of(spec.model, t - launch, self._state(vector), par), spec.members
        )

    def observed(self, t: Array, vector: Array) -> Array:
        """What each channel measures."""
        if self.drift.sales:
            return vector[self.free.stop :]
        found = self.described(t, vector)
        return jnp.stack([found[name] for name in self.drift.spec.channels], axis=1).ravel()

    def described(self, t: Array, vector: Array) -> Outputs:
        """The outputs, always with active users, and with sales where they are observed."""
        found = self.outputs(t, vector)
        sales = {"new": vector[self.free.stop :]} if self.drift.sales else {}
        return {"active": found["adopters"]} | found | sales

    def levels(self, t: Array, vector: Array) -> Array:
        """What a change of parameters must leave alone: every series' adopters, and then its active users."""
        found = self.outputs(t, vector)
        return jnp.concatenate([found[name] for name in ("adopters", "active") if name in found])

    def compressed_levels(self, t: Array, vector: Array) -> Array:
        return compress(self.levels(t, vector), self.threshold.min())

    def steering(self, vector: Array, jacobian: Array) -> Array:
        """Vector x levels: the least change of the model's state that moves each level by one.

        `jacobian` is the levels'. Each part of the state takes a share of the change in step with its size.
        """
        slopes = jacobian[:, self.own]
        weighted = slopes * (jnp.abs(vector[self.own]) + _RIDGE)[None]
        overlap = product(weighted, slopes.T)
        overlap += np.eye(len(overlap)) * (_RIDGE * overlap + _TINY)
        return jnp.pad(solve_positive(overlap, weighted).T, ((0, len(vector) - self.own.stop), (0, 0)))

    def shifted(self, t: Array, vector: Array, change: Array) -> Array:
        """`vector + change`, corrected so that the levels move exactly as much as their slopes say."""
        threshold = self.threshold.min()
        counters = slice(self.free.stop, None)

        def parts(at: Array) -> tuple[Array, Array]:
            # A period's sales and the total before it are revised by different shares.
            levels = self.levels(t, at)
            sales = at[counters]
            return compress(levels.at[: len(sales)].add(-sales), threshold), compress(sales, threshold)

        earlier, sales = (
            _expand(now + rise, threshold) for now, rise in zip(*jax.jvp(parts, (vector,), (change,)))
        )
        moved = (vector + change).at[counters].set(sales)
        # A level near zero has next to no slope, so its change can be wild, and the old state is better.
        guess = jnp.where(
            jnp.abs(change[self.own]).max() < _WILD * (1 + jnp.abs(vector[self.own]).max()),
            moved,
            moved.at[self.own].set(vector[self.own]),
        )
        return self.with_levels(t, guess, earlier.at[: len(sales)].add(sales))

    def with_levels(self, t: Array, vector: Array, wanted: Array) -> Array:
        """The vector with the model's state adjusted to give these levels, as nearly as it can."""

        def miss(at: Array) -> Array:
            gaps = compress(self.levels(t, at), _TINY) - compress(wanted, _TINY)
            return jnp.nan_to_num(jnp.abs(gaps).max(), nan=jnp.inf)

        def improve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            at, missed, steps_left = search
            levels = self.levels(t, at)
            steering = self.steering(at, jax.jacfwd(partial(self.levels, t))(at))
            # One step is exact if the levels are linear in the state, and the other if their logs are.
            ratio = jnp.where(wanted * levels > 0, wanted / levels, 1)
            linear, logarithmic = (
                at[None] + product(steering, jnp.stack([wanted - levels, levels * jnp.log(ratio)], 1)).T
            )
            trial = jnp.where(miss(logarithmic) < miss(linear), logarithmic, linear)
            better = miss(trial) < missed
            return jnp.where(better, trial, at), miss(trial), jnp.where(better, steps_left - 1, 0)

        start = vector, miss(vector), jnp.full((), _NEWTON_STEPS)
        return jax.lax.while_loop(lambda search: (search[1] > _CLOSE) & (search[2] > 0), improve, start)[0]

    def differentiably_with_levels(self, t: Array, vector: Array, wanted: Array) -> Array:
        """`with_levels` for reverse mode, which cannot pass its loop. A Newton step has the gradient."""
        still = replace(self, row=jax.lax.stop_gradient(self.row))
        found = still.with_levels(*jax.lax.stop_gradient((t, vector, wanted)))
        steering = still.steering(found, jax.jacfwd(partial(still.levels, t))(found))
        near = vector + jax.lax.stop_gradient(found - vector)
        miss = wanted - self.levels(t, near)
        return near + product(steering, (miss - jax.lax.stop_gradient(miss))[:, None])[:, 0]

    def allowed_error(self, vector: Array) -> Array:
        """For each part of the vector. One that is still tiny is judged against the largest state."""
        negligible = self.drift.tolerance * jnp.abs(vector[self.own]).max() + _TINY
        floor = jnp.append(jnp.full(self.free.stop, negligible), self.threshold[: self._counters])
        return self.drift.tolerance * (jnp.abs(vector) + floor)

    @property
    def _counters(self) -> int:
        return self.drift.spec.members if self.drift.sales else 0

    @cached_property
    def _state_shapes(self) -> Any:
        return jax.eval_shape(
            lambda z: initial_state(self.drift.spec.model, self.params(z)[0]), self.row.centre
        )

    def _state(self, vector: Array) -> Any:
        shapes, structure = jax.tree.flatten(self._state_shapes)
        ends = np.cumsum([shape.size for shape in shapes])
        leaves = [vector[end - shape.size : end].reshape(shape.shape) for shape, end in zip(shapes, ends)]
        return jax.tree.unflatten(structure, leaves)


# One sample path of a drifting model, onward from a draw of its filtered state.


class Shocks(NamedTuple):
    """Standard shocks, with a row for each step."""

    parameters: Float[Any, "*draws steps free"]
    period: Float[Any, "*draws steps 1"]
    level: Float[Any, "*draws steps series"]
    noise: Float[Any, "*draws steps channels"]
    trend: Float[Any, "*draws steps 1"]  # one for as long as the parameters keep their trend

    @classmethod
    def drawn(cls, drift: DriftSpec, seed: int, draws: int, steps: int) -> Shocks:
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
        vector, step_size = advance_adaptively(
            jax.jit(lambda t, at: move.pace * system.field(t, at)),
            start,
            end,
            system.with_levels(start, *shocked(system, start, vector, move)),
            step_size,
            error_ratio,
            drift.spec.stiff,
        )
        measured = compress(system.observed(end, vector), system.threshold) + volatility.noise * noise
        return (vector, step_size), (_expand(measured, system.threshold), system.described(end, vector))

    first = system.shifted(times[0], origin.mean, origin.deviation)
    periods = times[:-1], times[1:], moves_of(system, times, shocks), shocks.noise
    return jax.lax.scan(step, (first, row.step), periods)[1]
