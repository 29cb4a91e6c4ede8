"""From one series' arrays to the `Spec` and `Row` that the tables' estimators work on, in traced code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiff.data.container import CHANNELS
from jaxdiff.dynamics.noise import noise_named
from jaxdiff.dynamics.observations import LONGEST_GAP
from jaxdiff.dynamics.problem import ASSUMED_DISPERSION, LEAST_DISPERSION
from jaxdiff.dynamics.slots import lay_out_one
from jaxdiff.dynamics.spec import Row, Spec
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array, Model, largest
from jaxdiff.models.parameters import Between


class Series(NamedTuple):
    times: Array
    values: Array
    weights: Array
    covariates: Array  # points x covariates


class Options(NamedTuple):
    """What is compiled for."""

    kind: str
    on: str | None
    noise: str
    default_priors: bool
    steps: int  # of the finest integration grid
    fingerprint: str  # of the model's code, which a user may edit between calls


class Posed(NamedTuple):
    spec: Spec
    priors: tuple
    row: Row
    is_usable: Array  # if not, the row holds harmless numbers, so that no NaN reaches a gradient


def pose(model: Model, series: Series, options: Options) -> Posed:
    """As `dynamics.problem.pose` does for tables, with a launch at time zero."""
    noise = noise_named(options.noise)
    series = without_padding(series)
    series = series._replace(values=jnp.where(series.weights == 0, jnp.nan, series.values))
    is_valid = _is_valid(series) & _settings_are_in_range(model)
    series = jax.tree.map(lambda own, harmless: jnp.where(is_valid, own, harmless), series, _harmless(series))
    times, values, weights, covariates, is_observed = _from_first_observation(series)
    gaps = jnp.diff(times)
    step = _shortest(gaps, times[0])
    has_gap = (~is_observed[:-1] & (gaps > 0)).any()

    if options.on is None and options.kind == "cumulative":
        differenced = (gaps < LONGEST_GAP * step).all() & ~has_gap
    else:
        differenced = jnp.asarray(
            options.on == "increments" or (options.on is None and options.kind == "new")
        )
    if options.kind == "new":
        levels = jnp.cumsum(values)
        target = jnp.where(differenced, values, levels)
        is_valid &= differenced | ~has_gap  # the running total is unknown beyond a gap
        is_valid &= (gaps < LONGEST_GAP * step).all()  # a period was left out, or one value covers several
    else:
        # An increment spans any gap before it.
        latest = jax.lax.cummax(jnp.where(is_observed, jnp.arange(len(times)), 0))
        levels = values[latest]
        target = jnp.where(differenced, jnp.diff(levels, prepend=0), levels)
        if model.covariates:  # they need every period's own time
            is_observed &= ~differenced | jnp.append(True, is_observed[:-1])
        else:
            times = times[latest]

    scale = _size_of(target * is_observed)
    if noise.positive:
        is_supported = target >= 0 if noise.counts else target > 0
        is_valid &= (is_supported | ~is_observed).all()
        is_observed &= is_supported
    layout = lay_out_one(
        model, _size_of(levels), jnp.maximum(times[-1], step), covariates, options.default_priors
    )
    spec = Spec(model.structure(), layout.slots, 1, CHANNELS[options.kind], noise)
    if not spec.free:
        raise JaxdiffError("Every parameter is fixed, so there is nothing to fit. Use jd.log_likelihood.")
    count = (is_observed & (weights > 0)).sum()
    row = Row(
        times=jnp.append(times[0] - step, times),
        covariates=covariates,
        target=jnp.where(is_observed, target, scale)[None],
        weight=(weights * is_observed)[None],
        scale=scale[None, None],
        differenced=differenced.astype(float),
        opening=jnp.asarray(float(options.kind == "new")),
        step=step,
        floor=jnp.where(count > (~spec.is_weight).sum(), LEAST_DISPERSION, ASSUMED_DISPERSION),
        jacobian=jnp.zeros(()),
        **layout.arrays,
    )
    needed = 1 if options.default_priors else int((~layout.stated & ~spec.is_weight).sum()) + 1
    return Posed(spec, layout.priors, row, is_valid & (count >= needed))


def _is_valid(series: Series) -> Array:
    """Times rise, something is positive after launch, and nothing is infinite or of negative weight."""
    times, values, weights, covariates = series
    is_observed = ~jnp.isnan(values)
    is_finite = jnp.isfinite(times + values + weights) & jnp.isfinite(covariates).all(axis=1)
    has_launched = (times >= 0) | (values == 0)
    is_sound = is_finite & (weights >= 0) & has_launched
    return (is_sound | ~is_observed).all() & ~(jnp.diff(times) <= 0).any() & (values * weights > 0).any()


def _settings_are_in_range(model: Model) -> Array:
    """What `checked_setting` could not check, because the numbers were traced."""
    is_allowed = jnp.array(True)
    for name, setting in model.settings.items():
        low, high = model.parameters[name].bounds
        if isinstance(setting, Between):
            is_allowed &= (low < setting.lo) & (setting.lo < setting.hi) & (setting.hi < high)
        elif isinstance(setting, jax.Array):
            is_allowed &= (low <= setting) & (setting <= high) & jnp.isfinite(setting)
    return is_allowed


def without_padding(series: Series, extra: int = 0) -> Series:
    """Where the times end in NaN, and for `extra` more points, go on at the last step with no values.

    The covariates keep their last known values there.
    """
    places = jnp.arange(len(series.times) + extra)
    last = (places[: len(series.times)] * ~jnp.isnan(series.times)).max()
    times, values, weights, covariates = (each[jnp.minimum(places, last)] for each in series)
    step = times[last] - jnp.where(last > 0, times[last - 1], 0)
    is_padding = places > last
    # A value that has no time is not padding, and must make the series fail.
    is_stray = is_padding & jnp.pad(~jnp.isnan(series.values) & (series.weights != 0), (0, extra))
    return Series(
        times + step * is_padding * (places - last),
        jnp.where(is_stray, jnp.inf, jnp.where(is_padding, jnp.nan, values)),
        jnp.where(is_padding, 1, weights),
        covariates,
    )


def _harmless(series: Series) -> Series:
    counted = jnp.arange(1.0, len(series.times) + 1)
    return Series(counted, jnp.log1p(counted), jnp.ones_like(counted), jnp.ones_like(series.covariates))


def _from_first_observation(series: Series) -> tuple[Array, Array, Array, Array, Array]:
    """Left-aligned, and padded with the last observation. The covariates begin a period earlier."""
    # Zeros up to the launch say nothing about the curve, and would only flatter the fit.
    is_kept = ~jnp.isnan(series.values) & ((series.times > 0) | (series.values > 0))
    places = jnp.arange(len(is_kept))
    first = is_kept.argmax()
    last = (places * is_kept).max()
    own = jnp.minimum(first + places, last)
    is_observed = is_kept[own] & (first + places <= last)
    return (
        series.times[own],
        jnp.where(is_observed, series.values[own], 0),
        jnp.where(is_observed, series.weights[own], 0),
        series.covariates[jnp.append(jnp.maximum(first - 1, 0), own)],
        is_observed,
    )


def _shortest(gaps: Array, otherwise: Array) -> Array:
    shortest = jnp.where(gaps > 0, gaps, jnp.inf).min(initial=jnp.inf)
    return jnp.where(jnp.isfinite(shortest), shortest, jnp.where(otherwise > 0, otherwise, 1))


def _size_of(values: Array) -> Array:
    size = largest(jnp.abs(values))
    return jnp.where(size > 0, size, 1)
