"""A fit's draws in ArviZ's container."""

from typing import Any

import numpy as np

from jaxdiff.batch.runner import Take, run, width_for
from jaxdiff.dynamics.drift.system import Volatility
from jaxdiff.dynamics.posing.spec import Row, Spec
from jaxdiff.dynamics.scoring.likelihood import expected, pointwise
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.tables.estimates import by_series, parameter_names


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
            "y": by_chain(np.moveaxis(_log_likelihood(inference, rows), 1, -1)[observed])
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
    return (
        arviz.from_dict(**groups, **layout)
        if arviz.__version__.startswith("0.")
        else arviz.from_dict(groups, **layout)
    )


def _log_likelihood(inference: Inference, rows: np.ndarray) -> np.ndarray:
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
