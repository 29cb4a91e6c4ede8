"""Draws of a row's parameters from its priors."""

import jax
import numpy as np

from jaxdiff.dynamics.posing.population import Population, Traits
from jaxdiff.dynamics.posing.problem import Problem
from jaxdiff.dynamics.posing.slots import is_improper
from jaxdiff.errors import JaxdiffError

_SPARE_DRAWS = 20  # for each one wanted, since some fall outside the parameter's range


def prior_draws(
    problem: Problem,
    row: int,
    count: int,
    rng: np.random.Generator,
    pool: tuple[Population, Traits] | None = None,
) -> np.ndarray:
    """Draws x slots. With a `pool`, each draw is a member of one of its populations."""
    rows = problem.rows
    spec = problem.spec
    centre = rows.centre[row]
    spread = rows.spread[row]
    if pool is not None:
        population, traits = pool
        pooled = (each[:, 0] for each in population.among(np.array([row])).of_z(traits))
        centre, spread = (np.where(population.pooled, *both) for both in zip(pooled, (centre, spread)))
    z = centre + spread * rng.standard_normal((count, len(spec.free)))
    values = spec.constrain(z, rows.offset[row], rows.unit[row], np)
    for i, slot in enumerate(spec.slots):
        if slot.prior is None:
            continue
        prior = problem.priors[slot.prior]
        if is_improper(prior):
            raise JaxdiffError(
                f"The prior of {slot.name} is improper, so without data it has no draws. Give a proper one."
            )
        with jax.enable_x64(True):
            own = np.asarray(prior.sample(jax.random.key(rng.integers(2**31)), (_SPARE_DRAWS * count,)))
        low, high = problem.model.parameters[slot.name].bounds
        values[:, i] = np.resize(own[(own > low) & (own < high)], count)
    return values
