"""`sensitivity`: which parameters move a forecast, and which cause its uncertainty."""

import math
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.dynamics import evaluate
from jaxdiff.errors import JaxdiffError
from jaxdiff.numerics import ROUNDING_ERROR, TINY
from jaxdiff.results.curve_ahead import CurveAhead
from jaxdiff.results.diagnostics import slot_label
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import quantiles
from jaxdiff.results.scenario import RECORDED, Scenario
from jaxdiff.results.tables import parameter_names

_MOST_ORDERS = 720  # in which the parameters might become known
_WILD_DRAWS = (0.01, 0.99)  # beyond these quantiles, a few draws would swamp a covariance


def sensitivity(fit: Fit, at: Any, *, covariates: Scenario | None = None) -> pd.DataFrame:
    """How each parameter bears on the fitted curve at a time.

    Args:
        fit: A fit without drift.
        at: A time or a date.
        covariates: Each covariate's future, as for `Fit.forecast`. By default each keeps its last value.

    Returns:
        A row for each series and parameter. `elasticity` is the percentage by which the curve moves when the
        parameter is 1% larger. `share` is its part of the curve's variance. Correlated parameters split what
        they explain together (by Shapley's rule), so the shares add up to one.

    Examples:
        >>> fit = jd.fit(jd.Bass(), jd.datasets.load("televisions"))
        >>> print(f"{jd.sensitivity(fit, 1965).elasticity.iloc[0]:.1f}")
        1.0
    """
    if not isinstance(fit, Fit) or fit.drifting:
        raise JaxdiffError("sensitivity needs a fit without drift. For a drifting one, see volatility().")
    inference = fit._solved()
    problem = inference.problem
    spec = problem.spec
    rows = inference.solved
    curve, jacobian = _curve_at(inference, fit.data.clock.locate(at, "at"), covariates or {})
    shown = [i for i, slot in enumerate(spec.slots) if slot.name in parameter_names(problem)]
    tables = {}
    for place, row in enumerate(rows):
        values = inference.estimate.values[row]
        covariance = _covariance(inference, row)
        for member in range(spec.members):
            own = jacobian[place, :, member]
            shares = np.zeros(len(spec.slots))
            shares[spec.free] = _shares(own[spec.free], covariance)
            elasticity = own * values / (curve[place, member] or np.nan)
            columns = {"elasticity": elasticity[shown], "share": shares[shown]}
            labels = [slot_label(problem, i) for i in shown]
            tables[fit.data.names[row * spec.members + member]] = pd.DataFrame(columns, labels)
    return pd.concat(tables, names=["series", "parameter"])


def _curve_at(inference: Inference, time: float, scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Rows x series, in the data's kind; and rows x slots x series, its jacobian."""
    problem = inference.problem
    seen = problem.seen
    rows = inference.solved
    ends = time - seen.origin[rows]
    steps = int(np.ceil(((ends - seen.times[rows, -1]) / seen.forecast_step[rows]).max() - ROUNDING_ERROR))
    scenario = dict.fromkeys(problem.model.covariates or (), RECORDED) | dict(scenario)
    ahead = CurveAhead(inference, rows, limits.horizon(max(steps, 1), len(rows)), scenario)
    axes = ahead.axes(np.column_stack([ends - seen.forecast_step[rows], ends]))
    directions = np.tile(np.eye(len(problem.spec.slots)), (len(rows), 1, 1))
    found = evaluate.evaluate(
        evaluate.levels,
        problem.spec,
        axes._replace(values=inference.estimate.values[rows], directions=directions),
    )
    channels = len(problem.data.channels)
    curve, jacobian = (each[..., channels - 1 :: channels, :] for each in found[:2])
    is_sales = problem.data.kind == "new"
    return curve[..., 1] - is_sales * curve[..., 0], jacobian[..., 1] - is_sales * jacobian[..., 0]


def _covariance(inference: Inference, row: int) -> np.ndarray:
    """Of the free parameters, in their own units near the estimate."""
    spec = inference.problem.spec
    if inference.draws is None:
        factor = inference.estimate.factor[row, spec.free]
        return factor @ factor.T
    offset = inference.problem.rows.offset[row]
    unit = inference.problem.rows.unit[row]
    z = spec.unconstrain(inference.draws.values[row], offset, unit)
    z = z[~np.isnan(z).any(axis=1)]
    z = np.clip(z, *quantiles(z.T, _WILD_DRAWS))
    jacobian = spec.slope(spec.unconstrain(inference.estimate.values[row], offset, unit), unit, np)
    return np.atleast_2d(np.cov(z.T * jacobian[:, None]))


def _shares(jacobian: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The variance that learning each parameter removes, on average over the orders of learning them."""
    count = len(jacobian)
    if not count:
        return jacobian
    deviations = np.sqrt(np.diagonal(covariance)) + TINY
    correlation = covariance / deviations / deviations[:, None] + ROUNDING_ERROR * np.eye(count)
    if math.factorial(count) <= _MOST_ORDERS:
        orders = np.array(list(permutations(range(count))))
    else:
        orders = np.random.default_rng(0).permuted(np.tile(np.arange(count), (_MOST_ORDERS, 1)), axis=1)
    roots = np.linalg.cholesky(correlation[orders[:, :, None], orders[:, None]])
    removed = np.einsum("oi,oij->oj", (jacobian * deviations)[orders], roots) ** 2
    shares = np.bincount(orders.ravel(), removed.ravel())
    return shares / (shares.sum() or np.nan)
