"""How a posterior predicts its own data: each point's likelihood, a score from those, and data drawn anew."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jaxdiff.batch.runner import Take, run, take, width_for
from jaxdiff.dynamics.likelihood import expected, observations, pointwise
from jaxdiff.dynamics.priors import prior_draws
from jaxdiff.dynamics.spec import Row, Spec
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array
from jaxdiff.numerics import Stream
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.inference.spread import quantiles
from jaxdiff.results.tables.population import prior_of

_DRAWS = 400
_BANDS = {"median": 0.5, "lo_50": 0.25, "hi_50": 0.75, "lo_90": 0.05, "hi_90": 0.95}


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
