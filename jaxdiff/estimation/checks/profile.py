"""Profile likelihood: how well the model can fit with one parameter held at each of many values."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.dynamics.problem import pose
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.estimation.optimise.mode import find_mode
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.inference.spread import checked_levels, t_quantile

# Offsets in standard errors: close together near the estimate, and reaching fifteen on either side.
_OFFSETS = np.sinh(np.linspace(-3.4, 3.4, 41))
_WIDEST_ERROR, _LOST_ERROR = 0.25, 3  # on the working scale


def profile(fit: Fit, parameter: str, values: Any = None, level: float = 95) -> pd.DataFrame:
    """Refit with `parameter` fixed at each value, by default 41 around the estimate.

    Returns series, value, loglik, deviance, and the interval `lo` to `hi`. An end that the values do not
    reach is the parameter's own limit.

    Args:
        fit: What `fit` returned.
        parameter: The name of a free parameter.
        values: Those to try.
        level: Of the interval, in percent.

    Returns:
        A row for each series and value.

    Examples:
        >>> fit = jd.fit(jd.Bass(), jd.datasets.load("televisions"))
        >>> table = jd.profile(fit, "m")
    """
    if not isinstance(fit, Fit) or fit.method not in ("wald", "bootstrap"):
        raise JaxdiffError("profile needs the result of fit(), without drift.")
    inference = fit._solved()
    problem = inference.problem
    rows = inference.solved
    spec = inference.problem.spec
    single = {spec.slots[i].name: i for i in spec.free if spec.slots[i].member is None}
    if parameter not in single:
        raise unknown("free parameter", parameter, single)
    slot = single[parameter]
    bounds = problem.model.parameters[parameter].bounds
    grid = (
        _around_estimate(inference, slot)
        if values is None
        else np.tile(np.unique(np.asarray(values, float)), (len(rows), 1))
    )
    if not grid.size or not ((grid >= bounds[0]) & (grid <= bounds[1]) & np.isfinite(grid)).all():
        raise JaxdiffError(
            f"The values of {parameter} must be finite and lie between {bounds[0]:g} and {bounds[1]:g}."
        )

    # The estimate is refitted too, so that priors on the other parameters count alike in every loss.
    held = np.column_stack([inference.estimate.values[rows, slot], grid])
    series = (np.repeat(rows, held.shape[1])[:, None] * spec.members + np.arange(spec.members)).ravel()
    model = problem.model.replace(**{parameter: held.max()})
    fixed = pose(model, problem.data.take(series), members=spec.members, **problem.settings)
    fixed.rows.offset[:, slot] = held.ravel()
    found = find_mode(replace(fixed, faults=np.full(held.size, "", object)), seed=inference.seed).optimum
    loss = found.loss.reshape(held.shape)
    deviance = 2 * (loss[:, 1:] - loss.min(axis=1, keepdims=True))

    # The F-test's cut-off, which the usual chi-squared one approaches in long series.
    freedom = problem.degrees_of_freedom[rows]
    count = problem.counts[rows] if spec.noise.has_dispersion else freedom
    cutoff = count * np.log1p(t_quantile(freedom, checked_levels(level)[0]) ** 2 / freedom)
    ends = np.array([_interval(*own, bounds) for own in zip(grid, deviance, cutoff)])
    columns = {
        "series": np.repeat(problem.data.names[rows * spec.members], grid.shape[1]),
        "value": grid.ravel(),
        "loglik": found.loglik.reshape(held.shape)[:, 1:].ravel(),
        "deviance": deviance.ravel(),
        **dict(zip(["lo", "hi"], np.repeat(ends, grid.shape[1], axis=0).T)),
    }
    return pd.DataFrame(columns).infer_objects()


def _around_estimate(inference: Inference, slot: int) -> np.ndarray:
    spec = inference.problem.spec
    rows = inference.solved
    offset = inference.problem.rows.offset[rows]
    unit = inference.problem.rows.unit[rows]
    free = spec.free.index(slot)
    z, errors = inference.on_working_scale(rows)
    error = errors[:, free]
    # A parameter that has run off to zero or infinity is profiled over its plausible range instead.
    lost = error > _LOST_ERROR
    z[lost, free] = inference.problem.rows.centre[rows[lost], free]
    spread = np.repeat(z[:, None], len(_OFFSETS), axis=1)
    spread[..., free] += np.minimum(error, _WIDEST_ERROR)[:, None] * _OFFSETS
    return np.sort(spec.constrain(spread, offset[:, None], unit[:, None], np)[..., slot])


def _interval(
    values: np.ndarray, deviance: np.ndarray, cutoff: float, bounds: tuple[float, float]
) -> list[float]:
    inside = np.flatnonzero(deviance <= cutoff)
    root = np.sqrt(deviance)
    if not len(inside):
        return [np.nan, np.nan]
    pairs = [inside[0], inside[0] - 1], [inside[-1], inside[-1] + 1]
    return [
        float(np.interp(cutoff**0.5, root[pair], values[pair])) if 0 <= pair[1] < len(values) else bound
        for pair, bound in zip(pairs, bounds)
    ]
