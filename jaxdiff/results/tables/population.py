"""A pooled posterior's population as a table."""

import numpy as np
import pandas as pd

from jaxdiff.dynamics.priors import MEAN, Population, contrasts, population_of
from jaxdiff.errors import JaxdiffError
from jaxdiff.results.inference.arrays import PopulationDraws
from jaxdiff.results.inference.diagnostics import slot_label
from jaxdiff.results.inference.inference import Inference

DEVIATION = "deviation"
_QUANTILES = [0.5, 0.025, 0.975]


def population_table(inference: Inference) -> pd.DataFrame:
    learnt = _learnt(inference)
    terms = [*learnt.design.terms, DEVIATION]
    rows = {}
    for (name, column), table in draws_by_parameter(inference).items():
        link = inference.problem.spec.slots[inference.problem.spec.free[column]].link
        for term in dict.fromkeys([MEAN, DEVIATION, *terms]):
            place = terms.index(term)
            scale = "own units" if term == MEAN or link == "identity" else link
            figures = [*np.quantile(table[:, place], _QUANTILES), table[:, place].std()]
            rows[name, term] = [*figures, scale, learnt.r_hat[place, column], learnt.ess[place, column]]
    index = pd.MultiIndex.from_tuples(rows, names=["parameter", "term"])
    return pd.DataFrame(rows.values(), index, ["estimate", "lo", "hi", "se", "scale", "r_hat", "ess"])


def draws_by_parameter(inference: Inference) -> dict[tuple[str, int], np.ndarray]:
    """By name and place among the free ones: draws x (the mean, each effect, the deviation)."""
    problem = inference.problem
    spec = problem.spec
    learnt = _learnt(inference)
    population = prior_of(inference)
    first = problem.teachers[0]
    unit = problem.rows.unit[first]
    z = (learnt.traits.effects[:, 0] - population.shift[first]) / population.stretch[first]
    means = spec.constrain(z, problem.rows.offset[first], unit, np)
    all_effects = contrasts(learnt.design, problem.data) @ learnt.traits.effects
    found = {}
    for column in np.flatnonzero(population.pooled):
        slot = spec.free[column]
        if spec.slots[slot].name == "launch":  # its mean would be a lead over each series' first value
            continue
        own_units = (
            unit[slot] / population.stretch[first, column] if spec.slots[slot].link == "identity" else 1
        )
        effects = all_effects[:, 1:, column] / learnt.design.units[1:]
        others = own_units * np.column_stack([effects, learnt.traits.deviations[:, column]])
        found[slot_label(problem, slot), int(column)] = np.column_stack([means[:, slot], others])
    return found


def prior_of(inference: Inference) -> Population:
    return population_of(inference.problem, _learnt(inference).design.values)


def _learnt(inference: Inference) -> PopulationDraws:
    if inference.population is None:
        raise JaxdiffError("This fit has no population. Get one with sample(model, data, pool=True).")
    return inference.population
