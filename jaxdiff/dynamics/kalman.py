"""The continuous-discrete extended Kalman filter, for one series under one volatility."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdiff.batch.programs import stepwise
from jaxdiff.dynamics.integrate import advance_adaptively
from jaxdiff.dynamics.linalg import product
from jaxdiff.dynamics.spec import Row
from jaxdiff.dynamics.state_space import DriftSpec, System, Volatility, compress
from jaxdiff.models.base import Array, Outputs

# Of a surprise's excess variance, the share put down to a break in the level and not to a bad measurement.
# The parameters get none, so they stay put, and the next observation shows which of the two it was.
_BREAK_SHARE = 0.7
_COVARIANCE_SLACK = 10  # it bears this much more integration error than the mean


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array


class Start(NamedTuple):
    """The free parameters before any observation, on their working scale."""

    z: Float[Any, "*rows free"]
    deviation: Float[Any, "*rows free"]
    # Added at the first observation, where the series may have begun long before it.
    level_variance: Float[Any, "*rows"]


class Step(NamedTuple):
    """What the filter knew at one observation time."""

    predicted: Array  # each channel, before it was observed
    error: Array  # compressed
    variance: Array  # of that error
    z: Array  # the free parameters afterwards
    z_variance: Array
    outputs: Outputs


@stepwise
def kalman_filter(
    drift: DriftSpec, surprise: Array, inputs: tuple[Row, Volatility, Start]
) -> tuple[Gaussian, Step]:
    """The state after the last observation, and every step.

    An error beyond `surprise` deviations is tamed.
    """
    row, volatility, start = inputs
    system = System(drift, row, volatility)
    launch = system.params(start.z)[1]
    root = jax.jacfwd(system.at_launch)(start.z) * start.deviation[None]
    prior = Gaussian(system.at_launch(start.z), product(root, root.T))
    # The first interval runs from launch to the opening of the first period, where nothing is observed.
    times = jnp.maximum(jnp.append(launch, row.times), launch)
    targets = jnp.pad(row.target, ((0, 0), (1, 0)))
    weights = jnp.pad(row.weight, ((0, 0), (1, 0)))

    def step(i: Array, carry: tuple[Gaussian, Array]) -> tuple[tuple[Gaussian, Array], Step]:
        state, step_size = carry
        state, step_size = _predict(system, times[i], times[i + 1], state, step_size)
        unknown_past = jnp.where(i == 1, start.level_variance, 0)
        state, seen = _update(
            system, times[i], times[i + 1], state, targets[:, i], weights[:, i], surprise, unknown_past
        )
        return (state, step_size), seen

    def recorded(i: Array, both: tuple[Any, Step]) -> tuple[Any, Step]:
        carry, steps = both
        carry, seen = step(i, carry)
        return carry, jax.tree.map(lambda whole, own: whole.at[i].set(own), steps, seen)

    step = jax.jit(step)  # traced once, for its shapes and for the loop
    shapes = jax.eval_shape(step, jnp.zeros((), int), (prior, row.step))[1]
    blank = jax.tree.map(lambda shape: jnp.zeros((len(row.times), *shape.shape)), shapes)
    count = 1 + jnp.sum(jnp.diff(row.times) > 0)
    (last, _), steps = jax.lax.fori_loop(0, count, recorded, ((prior, row.step), blank))
    return last, jax.tree.map(lambda whole: whole[1:], steps)


def _predict(
    system: System, start: Array, end: Array, state: Gaussian, step: Array
) -> tuple[Gaussian, Array]:
    """Integrate the mean by the field, and the covariance by P' = A P + P Aᵀ + Q."""
    volatility = system.volatility
    size = len(state.mean)

    @jax.jit  # traced once, not once a stage
    def field(t: Array, now: Gaussian) -> Gaussian:
        change, push = jax.linearize(partial(system.field, t), now.mean)
        spread = jax.vmap(push, 1, 1)(now.covariance)
        levels = system.levels(t, now.mean)
        slopes = jax.jacfwd(partial(system.levels, t))(now.mean)
        steering = system.steering(now.mean, slopes)
        level_keeping = np.eye(size)[:, system.free] - product(steering, slopes[:, system.free])
        # A shock to the level moves one series' adopters and active users in proportion.
        members = system.drift.spec.members
        level_shocks = (steering * levels[None]).reshape(size, -1, members).sum(axis=1)
        shocks = jnp.concatenate(
            [
                level_keeping * system.parameter_steps[None],
                change[:, None] * volatility.period * system.row.step,
                level_shocks * volatility.level,
            ],
            axis=1,
        )
        return Gaussian(change, spread + spread.T + product(shocks, shocks.T) / system.row.step)

    def error_ratio(new: Gaussian, error: Gaussian) -> Array:
        allowed = system.allowed_error(new.mean)
        tolerance = system.drift.tolerance
        deviation = jnp.sqrt(jnp.abs(jnp.diagonal(new.covariance))) + allowed
        allowed_covariance = _COVARIANCE_SLACK * tolerance * jnp.outer(deviation, deviation)
        return jnp.maximum(
            (jnp.abs(error.mean) / allowed).max(), (jnp.abs(error.covariance) / allowed_covariance).max()
        )

    kept = system.lasting
    opening = Gaussian(state.mean * kept, state.covariance * np.outer(kept, kept))
    return advance_adaptively(field, start, end, opening, step, error_ratio, system.drift.spec.stiff)


def _update(
    system: System,
    since: Array,
    t: Array,
    state: Gaussian,
    target: Array,
    weight: Array,
    surprise: Array,
    level_variance: Array,
) -> tuple[Gaussian, Step]:
    """Take in each observed channel in turn, about one linearisation, and add the parameters' trend."""
    drift = system.drift
    size = len(state.mean)
    predicted = system.observed(t, state.mean)
    errors = compress(target, system.threshold) - compress(predicted, system.threshold)
    slopes = jax.jacfwd(lambda at: compress(system.observed(t, at), system.threshold))(state.mean)
    level_slopes = jax.jacfwd(partial(system.compressed_levels, t))
    before = level_slopes(state.mean)
    # How the state would move if one channel's level broke. A period's sales have no level of their own.
    breaks = jnp.zeros_like(slopes) if drift.sales else system.steering(state.mean, slopes).T
    break_share = 0.0 if drift.sales else _BREAK_SHARE

    def take_in(so_far: Gaussian, channel: tuple[Array, Array, Array, Array]) -> tuple[Gaussian, Any]:
        error, slope, broken, observed = channel
        error = jnp.where(observed, error - jnp.sum(slope * so_far.mean), 0)
        covariance = so_far.covariance + level_variance * jnp.outer(broken, broken)
        noise = system.volatility.noise**2
        variance = jnp.abs(jnp.sum(covariance * jnp.outer(slope, slope))) + noise
        excess = jnp.maximum((error / surprise) ** 2 - variance, 0)
        covariance += break_share * excess * jnp.outer(broken, broken)
        noise += (1 - break_share) * excess
        gain = observed * (covariance * slope[None]).sum(axis=1) / (variance + excess)
        kept = jnp.eye(size) - jnp.outer(gain, slope)
        joseph = product(product(kept, covariance), kept.T) + noise * jnp.outer(gain, gain)
        return Gaussian(so_far.mean + gain * error, joseph), (error, variance)

    unmoved = Gaussian(jnp.zeros(size), state.covariance)
    channels: Any = errors, slopes, breaks, weight > 0
    moved, (surprises, variances) = jax.lax.scan(take_in, unmoved, channels)
    trend = jnp.zeros(size).at[system.free].set(system.parameter_trends * (t - since) / system.row.step)
    trend -= product(system.steering(state.mean, before), product(before, trend[:, None]))[:, 0]
    mean = system.shifted(t, state.mean, moved.mean + trend)
    # A parameter that has stopped mattering would grow ever more uncertain, so the prior bounds it.
    deviation = jnp.sqrt(jnp.abs(jnp.diagonal(moved.covariance)[system.free]))
    shrink = jnp.ones(size).at[system.free].set(system.row.spread / jnp.maximum(deviation, system.row.spread))
    # Neither that, nor the levels' new slopes at the new mean, may change what is known about the levels.
    after = level_slopes(mean)
    transport = jnp.diag(shrink) + product(system.steering(mean, after), before - after * shrink[None])
    covariance = product(product(transport, moved.covariance), transport.T)
    seen = Step(
        predicted,
        surprises,
        variances,
        mean[system.free],
        jnp.diagonal(covariance)[system.free],
        system.described(t, mean),
    )
    return Gaussian(mean, (covariance + covariance.T) / 2), seen
