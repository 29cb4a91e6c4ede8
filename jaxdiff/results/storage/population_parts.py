"""A pooled posterior's population, as a list of terms and some arrays."""

import numpy as np

from jaxdiff.dynamics.priors import Design, Traits
from jaxdiff.results.inference.arrays import PopulationDraws


def encode(population: PopulationDraws) -> tuple[tuple[str, ...], dict[str, np.ndarray]]:
    design, traits, r_hat, ess = population
    arrays = {"design": design.values, "units": design.units, **traits._asdict(), "r_hat": r_hat, "ess": ess}
    return design.terms, {f"population/{name}": array for name, array in arrays.items()}


def decode(terms: list[str], arrays: dict[str, np.ndarray]) -> PopulationDraws:
    design = Design(tuple(terms), arrays["design"], arrays["units"])
    return PopulationDraws(
        design, Traits(arrays["effects"], arrays["deviations"]), arrays["r_hat"], arrays["ess"]
    )
