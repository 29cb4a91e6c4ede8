"""The posterior that `sample` draws from, as a NumPyro model to build on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints

from jaxdiff.batch.runner import take
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source
from jaxdiff.dynamics.likelihood import expected, log_prior, observations
from jaxdiff.dynamics.noise import NoiseName
from jaxdiff.dynamics.observations import On
from jaxdiff.dynamics.priors import Attributes, Hyperparameters, design_of, population_of
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.slots import is_improper
from jaxdiff.dynamics.spec import Row
from jaxdiff.estimation.posterior import density
from jaxdiff.estimation.posterior.density import DensitySettings, log_likelihood
from jaxdiff.estimation.posterior.sample import check_attributes, pose_for_sampling
from jaxdiff.models.base import Array, Model
from jaxdiff.models.parameters import Between
from jaxdiff.numerics import LEAST_SHARE
from jaxdiff.results.diagnostics import slot_label

_TRIES = 64  # draws from a stated prior, of which the first within the parameter's range is kept
_TO_WORKING: dict[str, Callable] = {"log": jnp.log, "logit": jax.scipy.special.logit, "identity": jnp.asarray}


def numpyro_model(
    model: Model,
    data: Data | Source,
    *,
    on: On | None = None,
    noise: NoiseName = "normal",
    pool: bool = False,
    attributes: Attributes = None,
    autocorrelated: bool | None = None,
    noise_prior: Between | None = None,
    steps: int = 128,
) -> Callable[[], dict[str, Array]]:
    """A NumPyro model without arguments, which returns each free parameter with a value for each series.

    Its sample sites are "z" (the parameters on their working scale), "dispersion", "correlation" and, if
    pooled, "population_mean", "population_deviation" and any "population_effects". Each parameter is also a
    deterministic site. "y" is the data on the scale fitted, which `Predictive` simulates.
    A model without a formula is integrated in `steps` equal steps, with no error check.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        data: What `read` returns, or anything that it takes.
        on: As for `sample`.
        noise: As for `sample`.
        pool: As for `sample`.
        attributes: As for `sample`.
        autocorrelated: As for `sample`.
        noise_prior: As for `sample`.
        steps: Of the integration.

    Returns:
        A function to pass to NumPyro's `NUTS`, or to call in a larger model.

    Examples:
        >>> model = jd.numpyro_model(jd.Bass(), jd.datasets.load("televisions"))
    """
    problem = pose_for_sampling(model, data, on, noise, pool)
    problem.refuse_faults()
    prior = density.noise_prior(problem, noise_prior, autocorrelated)
    check_attributes(attributes, pool)
    population = population_of(problem, design_of(problem.data, attributes, problem.usable).values)
    observed = take(problem.rows, problem.usable)
    form = density.DensitySettings(
        problem.spec.on_grid(steps), bool(prior.correlated.any()), (), problem.redundant_share
    )
    spec = form.spec
    count = len(problem.usable)

    def pooled(rows: Row) -> Row:
        centre = population.effect_centre
        spread = population.effect_spread
        effects = numpyro.sample("population_mean", dist.Normal(centre[0], spread[0]).to_event())[None]
        deviation = numpyro.sample(
            "population_deviation", dist.HalfNormal(population.deviation_scale).to_event()
        )
        if len(centre) > 1:
            others = numpyro.sample("population_effects", dist.Normal(centre[1:], spread[1:]).to_event())
            effects = jnp.concatenate([effects, others])
        centres, deviations = population.of_z(Hyperparameters(effects[None], deviation[None]), jnp)
        return rows._replace(
            centre=jnp.where(population.pooled[None], centres[0], rows.centre),
            precision=jnp.where(population.pooled[None], deviations[0] ** -2, rows.precision),
        )

    def adoption() -> dict[str, Array]:
        rows = jax.tree.map(jnp.asarray, observed)
        rows = pooled(rows) if pool else rows
        z = numpyro.sample("z", WorkingScale(problem, rows))
        dispersion = correlation = jnp.zeros(count)
        if spec.noise.has_dispersion:
            dispersion = numpyro.sample("dispersion", dist.LogNormal(prior.centre, prior.spread).to_event())
        if form.correlated:
            correlation = prior.correlated * numpyro.sample(
                "correlation", dist.Uniform(-1, 1).expand([count]).to_event()
            )
        values = spec.constrain(z, rows.offset, rows.unit)
        curves = jax.vmap(partial(expected, spec))(rows, values)
        is_predicting = numpyro.get_mask() is False
        given = None if is_predicting else rows.target
        numpyro.sample("y", Observed(form, observed, curves, dispersion, correlation), obs=given)
        return {
            slot_label(problem, i): numpyro.deterministic(slot_label(problem, i), values[:, i])
            for i in spec.free
        }

    return adoption


# A problem's priors and likelihood as NumPyro distributions, which can draw as well as score.


class WorkingScale(Distribution):
    """The prior of z, as series x free parameters. An improper prior is drawn from the default one."""

    support = constraints.independent(constraints.real, 2)

    def __init__(self, problem: Problem, rows: Row) -> None:
        self.problem = problem
        self.rows = rows
        super().__init__(event_shape=rows.centre.shape)

    def log_prob(self, z: Array) -> Array:
        rows = self.rows
        is_normal = rows.precision > 0
        heights = jnp.log(jnp.where(is_normal, rows.precision / (2 * np.pi), 1)) / 2
        of_all = jax.vmap(partial(log_prior, self.problem.spec, self.problem.priors))
        return jnp.vectorize(lambda own: of_all(rows, own).sum() + heights.sum(), signature="(s,f)->()")(z)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        count = int(np.prod(sample_shape))
        return jax.vmap(self._drawn)(jax.random.split(key, count)).reshape(*sample_shape, *self.event_shape)

    def _drawn(self, key: Array) -> Array:
        rows = self.rows
        spec = self.problem.spec
        spread = jnp.where(rows.precision > 0, jnp.maximum(rows.precision, LEAST_SHARE) ** -0.5, rows.spread)
        z = rows.centre + spread * jax.random.normal(key, self.event_shape)
        for column, place in enumerate(spec.free):
            slot = spec.slots[place]
            if slot.prior is None or is_improper(prior := self.problem.priors[slot.prior]):
                continue
            values = prior.sample(jax.random.fold_in(key, column), (len(z), _TRIES))
            scaled = (values - rows.offset[:, place, None]) / rows.unit[:, place, None]
            tries = _TO_WORKING[slot.link](scaled)
            z = z.at[:, column].set(tries[np.arange(len(z)), jnp.isfinite(tries).argmax(axis=1)])
        return z


class Observed(Distribution):
    """For each series, channels x points on the scale fitted. An unobserved point is drawn as NaN."""

    support = constraints.independent(constraints.real, 2)

    def __init__(
        self, form: DensitySettings, rows: Row, curves: Array, dispersion: Array, correlation: Array
    ) -> None:
        self.form = form
        self.rows = rows
        self.given = curves, dispersion, correlation
        super().__init__(curves.shape[:1], curves.shape[1:], validate_args=False)

    def log_prob(self, values: Array) -> Array:
        rows = self.rows._replace(target=jnp.where(self.rows.weight > 0, values, self.rows.scale))
        return jax.vmap(partial(log_likelihood, self.form))(rows, *self.given)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """By NumPy, through the code that the rest of the package draws with."""
        curves = self.given[0]
        count = int(np.prod(sample_shape))
        shape = jax.ShapeDtypeStruct((len(curves), count, *self.event_shape), curves.dtype)

        def drawn(seed: Any, *given: Any) -> np.ndarray:
            rng = np.random.default_rng(np.asarray(seed))
            found = []
            for row, own in enumerate(zip(*map(np.asarray, given))):
                curve, dispersion, correlation = (np.repeat([each], count, axis=0) for each in own)
                found.append(
                    observations(
                        self.form.spec.noise, take(self.rows, row), curve, dispersion, correlation, rng
                    )
                )
            return np.where(self.rows.weight[:, None] > 0, found, np.nan).astype(shape.dtype)

        found = jax.pure_callback(
            drawn, shape, jax.random.bits(key, (2,)), *self.given, vmap_method="sequential"
        )
        return found.swapaxes(0, 1).reshape(*sample_shape, *curves.shape)
