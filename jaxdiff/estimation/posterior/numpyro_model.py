"""The posterior that `sample` draws from, as a NumPyro model to build on."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from jaxdiff.batch.runner import take
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source
from jaxdiff.dynamics.scoring.likelihood import expected, log_prior
from jaxdiff.estimation.posterior import density
from jaxdiff.estimation.posterior.pooling import population_of
from jaxdiff.estimation.posterior.sample import pose_for_sampling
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
    autocorrelated: bool | None = None,
    noise_prior: Between | None = None,
    steps: int = 128,
) -> Callable[[], dict[str, Array]]:
    """A NumPyro model without arguments, which returns each free parameter with a value for each series.

    Its sample sites are "z" (the parameters on their working scale), "dispersion", "correlation" and, if
    pooled, "population_mean" and "population_deviation". Each parameter is also a deterministic site.
    A model without a formula is integrated in `steps` equal steps, with no error check.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        data: What `read` returns, or anything that it takes.
        on: As for `sample`.
        noise: As for `sample`.
        pool: As for `sample`.
        autocorrelated: As for `sample`.
        noise_prior: As for `sample`.
        steps: Of the integration.

    Returns:
        A function to pass to NumPyro's `NUTS`, or to call in a larger model.

    Examples:
        >>> model = jd.numpyro_model(jd.Bass(), jd.datasets.load("televisions"))
    """
    import numpyro
    import numpyro.distributions as dist

    problem = pose_for_sampling(model, data, on, noise, pool)
    problem.refuse_faults()
    prior = density.noise_prior(problem, noise_prior, autocorrelated)
    population = population_of(problem)
    form = density.Form(
        problem.spec.on_grid(steps), bool(prior.correlated.any()), (), problem.redundant_share
    )
    spec = form.spec
    count = len(problem.usable)

    def adoption() -> dict[str, Array]:
        rows = jax.tree.map(jnp.asarray, take(problem.rows, problem.usable))
        if pool:
            mean = numpyro.sample(
                "population_mean", dist.Normal(population.mean_centre, population.mean_spread).to_event()
            )
            deviation = numpyro.sample(
                "population_deviation", dist.HalfNormal(population.deviation_scale).to_event()
            )
            rows = population.applied(rows, mean, deviation)
        normal = rows.precision > 0
        proposal = dist.Normal(
            rows.centre, jnp.where(normal, jnp.where(normal, rows.precision, 1) ** -0.5, rows.spread)
        )
        z = numpyro.sample("z", proposal.to_event())
        if problem.priors:
            # Where the user gave a distribution, it replaces the normal above.
            stated = jax.vmap(
                lambda row, own: log_prior(spec, problem.priors, row._replace(precision=0 * own), own)
            )(rows, z)
            numpyro.factor("stated_priors", stated.sum() - jnp.where(normal, 0, proposal.log_prob(z)).sum())
        dispersion = correlation = jnp.zeros(count)
        if spec.noise.has_dispersion:
            dispersion = numpyro.sample("dispersion", dist.LogNormal(prior.centre, prior.spread).to_event())
        if form.correlated:
            correlation = prior.correlated * numpyro.sample(
                "correlation", dist.Uniform(-1, 1).expand([count]).to_event()
            )
        values = spec.constrain(z, rows.offset, rows.unit)
        curves = jax.vmap(partial(expected, spec))(rows, values)
        numpyro.factor(
            "y", jax.vmap(partial(density.log_likelihood, form))(rows, curves, dispersion, correlation)
        )
        return {
            slot_label(problem, i): numpyro.deterministic(slot_label(problem, i), values[:, i])
            for i in spec.free
        }

    return adoption
