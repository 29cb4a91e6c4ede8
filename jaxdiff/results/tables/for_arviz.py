"""A fit's draws in ArviZ's container."""

from typing import Any

import numpy as np

from jaxdiff.dynamics.state_space import Volatility
from jaxdiff.errors import JaxdiffError
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.tables.estimates import by_series, parameter_names
from jaxdiff.results.tables.population import DEVIATION, draws_by_parameter
from jaxdiff.results.tables.predictive import log_likelihood, scored_on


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
