"""The posterior that `sample` draws from, as a NumPyro model to build on."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from jaxdiff.batch.runner import take
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source
from jaxdiff.dynamics.likelihood import expected
from jaxdiff.dynamics.priors import Attributes, Traits, design_of, population_of
from jaxdiff.dynamics.spec import Row
from jaxdiff.estimation.posterior import density
from jaxdiff.estimation.posterior.distributions import Observed, WorkingScale
from jaxdiff.estimation.posterior.sample import check_attributes, pose_for_sampling
from jaxdiff.models.base import Array, Model
from jaxdiff.models.parameters import Between
from jaxdiff.results.inference.diagnostics import slot_label


def numpyro_model(
    model: Model,
    data: Data | Source,
    *,
    on: str | None = None,
    noise: str = "normal",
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
    form = density.Form(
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
        centres, deviations = population.of_z(Traits(effects[None], deviation[None]), jnp)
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
