"""A posterior as tables: how it predicts its own data, its population, and its draws for ArviZ."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jaxdiff.batch.runner import Take, run, take, width_for
from jaxdiff.dynamics.likelihood import expected, observations, pointwise
from jaxdiff.dynamics.priors import MEAN, Population, contrasts, population_of, prior_draws
from jaxdiff.dynamics.spec import Row, Spec
from jaxdiff.dynamics.state_space import Volatility
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array
from jaxdiff.numerics import Stream
from jaxdiff.results.diagnostics import slot_label
from jaxdiff.results.inference import Inference, PopulationDraws
from jaxdiff.results.intervals import quantiles
from jaxdiff.results.tables import by_series, parameter_names

_DRAWS = 400
_BANDS = {"median": 0.5, "lo_50": 0.25, "hi_50": 0.75, "lo_90": 0.05, "hi_90": 0.95}

DEVIATION = "deviation"
_QUANTILES = [0.5, 0.025, 0.975]


def scored_on(inference: Inference) -> str:
    """With correlated errors, each point's likelihood is given the point before it."""
    assert inference.draws is not None
    return "one step ahead" if np.nan_to_num(inference.draws.correlation).any() else "leave one out"


def point_scores(inference: Inference, row: int) -> np.ndarray:
    """Each observation's log predictive density, as if its own term had not been fitted.

    This is importance sampling, with the weights truncated as Ionides (2008) advises.
    """
    terms = log_likelihood(inference, np.array([row]))[0][:, inference.problem.rows.weight[row] > 0]
    largest = logsumexp(-terms, axis=0) - np.log(len(terms)) / 2
    log_weights = np.minimum(-terms, largest)
    return logsumexp(terms + log_weights, axis=0) - logsumexp(log_weights, axis=0)


def simulated_data(inference: Inference, rows: np.ndarray, from_priors: bool) -> pd.DataFrame:
    """The observations on the scale fitted, and bands of those that the posterior or priors would give."""
    problem = inference.problem
    draws = inference.draws
    if draws is None or inference.method != "bayes" or inference.drift is not None:
        raise JaxdiffError("This check needs a posterior without drift. Get one with sample().")
    spec = problem.spec.on_grid(inference.estimate.steps[rows].max())
    channels = len(problem.data.channels)
    tables = []
    for row in rows:
        rng = Stream.PREDICTIVE.generator(inference.seed, int(row))
        values, dispersion, correlation = (
            array[inference.thinned(np.array([row]), _DRAWS)][0] for array in draws[:3]
        )
        if from_priors:
            population = None if inference.population is None else prior_of(inference)
            values = prior_draws(
                problem,
                row,
                len(values),
                rng,
                population and (population, population.drawn(rng, len(values))),
            )
        inputs = Take(problem.rows, np.full(len(values), row)), values
        curves = run(_expected, spec, inputs, width=width_for(len(values), not spec.integrates))
        own = take(problem.rows, row)
        bands = quantiles(
            observations(spec.noise, own, curves, dispersion, correlation, rng)[None], list(_BANDS.values())
        )
        for member in range(spec.members):
            channel = (member + 1) * channels - 1
            seen = own.weight[channel] > 0
            columns = {
                "series": problem.data.names[row * spec.members + member],
                "time": problem.data.clock.labels(own.times[1:][seen] + problem.seen.origin[row]),
                "observed": own.target[channel, seen],
            }
            tables.append(pd.DataFrame(columns | dict(zip(_BANDS, bands[:, 0, channel][:, seen]))))
    return pd.concat(tables)


def log_likelihood(inference: Inference, rows: np.ndarray) -> np.ndarray:
    problem = inference.problem
    draws = inference.draws
    assert draws is not None
    count = draws.values.shape[1]
    spec = problem.spec.on_grid(inference.estimate.steps[rows].max())
    flat = [array[rows].reshape(len(rows) * count, *array.shape[2:]) for array in draws[:3]]
    inputs = (Take(problem.rows, np.repeat(rows, count)), *flat)
    found = run(_pointwise, spec, inputs, width=width_for(len(rows) * count, not spec.integrates))
    return found.reshape(len(rows), count, *found.shape[1:])


def _pointwise(spec: Spec, _: tuple, inputs: tuple[Row, Array, Array, Array]) -> Array:
    row, values, dispersion, correlation = inputs
    return pointwise(spec, row, expected(spec, row, values), dispersion, correlation)


def _expected(spec: Spec, _: tuple, inputs: tuple[Row, Array]) -> Array:
    return expected(spec, *inputs)


# A pooled posterior's population as a table.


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
    z = (learnt.hyperparameters.effects[:, 0] - population.shift[first]) / population.stretch[first]
    means = spec.constrain(z, problem.rows.offset[first], unit, np)
    all_effects = contrasts(learnt.design, problem.data) @ learnt.hyperparameters.effects
    found = {}
    for column in np.flatnonzero(population.pooled):
        slot = spec.free[column]
        if spec.slots[slot].name == "launch":  # its mean would be a lead over each series' first value
            continue
        own_units = (
            unit[slot] / population.stretch[first, column] if spec.slots[slot].link == "identity" else 1
        )
        effects = all_effects[:, 1:, column] / learnt.design.units[1:]
        others = own_units * np.column_stack([effects, learnt.hyperparameters.deviations[:, column]])
        found[slot_label(problem, slot), int(column)] = np.column_stack([means[:, slot], others])
    return found


def prior_of(inference: Inference) -> Population:
    return population_of(inference.problem, _learnt(inference).design.values)


def _learnt(inference: Inference) -> PopulationDraws:
    if inference.population is None:
        raise JaxdiffError("This fit has no population. Get one with sample(model, data, pool=True).")
    return inference.population


# A fit's draws in ArviZ's container.


def to_arviz(inference: Inference) -> Any:
    problem = inference.problem
    draws = inference.draws
    rows = inference.solved
    if draws is None or draws.diverging is None:
        raise JaxdiffError("ArviZ needs posterior draws. Get them with sample().")
    try:
        import arviz
    except ImportError:
        raise JaxdiffError("to_arviz needs ArviZ. Install it with: pip install arviz") from None

    def by_chain(array: np.ndarray) -> np.ndarray:
        """From rows x draws to chains x draws x rows."""
        return array.T.reshape(inference.chains, -1, len(array))

    members = problem.spec.members
    series = (rows[:, None] * members + np.arange(members)).ravel()
    values = by_series(problem, draws.values)[series]
    posterior = {name: by_chain(values[..., i]) for i, name in enumerate(parameter_names(problem))}
    for name, array in (("dispersion", draws.dispersion), ("correlation", draws.correlation)):
        if np.ptp(array[rows]) > 0:
            posterior[name] = by_chain(np.repeat(array[rows], members, axis=0))
    observed = problem.rows.weight[rows] > 0
    groups: dict[str, Any] = {
        "posterior": posterior,
        "sample_stats": {"diverging": by_chain(draws.diverging[rows]).any(axis=-1)},
        "observed_data": {"y": problem.rows.target[rows][observed]},
    }
    if inference.drift is None:
        groups["log_likelihood"] = {
            "y": by_chain(np.moveaxis(log_likelihood(inference, rows), 1, -1)[observed])
        }
    else:
        # Each observation depends on those before it, so leaving one out has no pointwise likelihood.
        volatility = inference.drift.origins.volatility[rows].repeat(members, axis=0)
        posterior |= {
            f"volatility_{name}": by_chain(volatility[..., i]) for i, name in enumerate(Volatility._fields)
        }
    layout: dict[str, Any] = {
        "coords": {"series": [str(name) for name in problem.data.names[series]]},
        "dims": {name: ["series"] for name in posterior} | {"y": ["observation"]},
    }
    if inference.population is not None:
        layout["coords"]["term"] = [*inference.population.design.terms, DEVIATION]
        for (name, _), table in draws_by_parameter(inference).items():
            posterior[f"population_{name}"] = by_chain(table.T)
            layout["dims"][f"population_{name}"] = ["term"]
    is_old = arviz.__version__.startswith("0.")
    found = arviz.from_dict(**groups, **layout) if is_old else arviz.from_dict(groups, **layout)
    if inference.drift is None:
        found["log_likelihood"].attrs["scored_on"] = scored_on(inference)
    return found
