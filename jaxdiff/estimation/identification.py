"""How well data can pin a model down: profile likelihood, and recovery studies."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.clock import steps_between
from jaxdiff.data.container import CHANNELS, Data, Kind, check_kind
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import Query
from jaxdiff.dynamics.observations import neutral_covariates
from jaxdiff.dynamics.problem import pose
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.estimation.fitting import fit_problem
from jaxdiff.estimation.search import find_mode
from jaxdiff.models.base import Model, require_model
from jaxdiff.results import tables
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import checked_levels, t_quantile
from jaxdiff.results.simulation import spec_at

# Offsets in standard errors: close together near the estimate, and reaching fifteen on either side.
_OFFSETS = np.sinh(np.linspace(-3.4, 3.4, 41))
_WIDEST_ERROR, _LOST_ERROR = 0.25, 3  # on the working scale

Case = Mapping[str, Any]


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


# Recovery studies: simulate, add noise, refit, and compare with the truth.


def recovery(
    model: Model,
    grid: Mapping[str, Sequence[Any]] | Sequence[Case],
    times: Any,
    *,
    noise: Sequence[float] = (0.02,),
    relative: bool = False,
    replicates: int = 1,
    kind: Kind = "active",
    fit_model: Model | None = None,
    truth: Callable[[Case], Case] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate every case at every noise level, refit all in one batch, and report on each parameter.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        grid: The values of each parameter, crossed factorially, or a list of cases.
        times: Counted from launch.
        noise: Standard deviations: shares of the market size, or of each value if `relative`.
        relative: Make the noise a share of each value.
        replicates: Runs of each case.
        kind: What is observed. Noise is added to it and it is fitted as it stands.
        fit_model: The model to fit, if not the one simulated.
        truth: From a case to the true values of the fitted model's parameters, where their names differ.
        seed: The same seed gives the same result.

    Returns:
        By noise level and parameter: `runs`, `failed`, the median `estimate`, the mean and median `bias` in
        percent of the truth, and the percentage of 95% intervals that `rejected` the truth.

    Examples:
        >>> table = jd.recovery(jd.Bass(), {"m": [1], "p": [0.01], "q": [0.3, 0.5]}, range(1, 21))
    """
    if isinstance(grid, Mapping):
        grid = [dict(zip(grid, values)) for values in itertools.product(*map(np.atleast_1d, grid.values()))]
    times = np.asarray(times, float)
    levels = np.atleast_1d(np.asarray(noise, float))
    kind = check_kind(kind)
    if not grid or not (levels >= 0).all() or times.ndim != 1 or not (np.diff(times, prepend=0) > 0).all():
        raise JaxdiffError(
            "recovery needs at least one case, noise levels of 0 or more, and increasing positive times."
        )
    runs = len(levels) * len(grid) * limits.count(replicates, "replicates", limits.SERIES)
    limits.at_most(runs, limits.SERIES, "runs", "Use a smaller grid.")
    curves, market, entry = _simulated(require_model(model), list(grid), times, kind)
    case = np.tile(np.arange(len(grid)), runs // len(grid))
    level = np.repeat(levels, runs // len(levels))
    errors = level[:, None, None] * np.random.default_rng(limits.seed(seed)).standard_normal(
        (runs, *curves.shape[1:])
    )
    values = curves[case] * np.exp(errors) if relative else curves[case] + errors * market[case, None, None]

    members = curves.shape[1]
    fitted_model = fit_model or model
    all_times = np.tile(times, (runs * members, 1))
    data = Data(
        names=np.tile(np.arange(1, members + 1), runs).astype(object),
        times=all_times,
        values=np.where(all_times > entry[case].reshape(-1, 1), values.reshape(-1, len(times)), 0)[:, None],
        steps=steps_between(all_times),
        launches=entry[case].ravel(),
        faults=np.full(runs * members, "", object),
        kind=kind,
    )
    # The likelihood matches the noise that was added, so a calibrated estimator rejects 5% of the time.
    family = "lognormal" if relative else "normal"
    problem = pose(
        fitted_model, data, on="increments" if kind == "new" else "levels", noise=family, members=members
    ).checked()
    scale = np.broadcast_to(problem.rows.scale.max(axis=1, keepdims=True), problem.rows.scale.shape).copy()
    inference = fit_problem(replace(problem, rows=problem.rows._replace(scale=scale)), seed=seed)

    names = tables.parameter_names(problem)
    table = tables.summary_table(inference, level=95).reset_index()
    known = [{**model.settings, **each, **(truth(each) if truth else {})} for each in grid]
    true = np.array(
        [[np.broadcast_to(each.get(name, np.nan), members) for name in names] for each in known], float
    )
    table["truth"] = true[case].transpose(0, 2, 1).ravel()
    table["noise"] = np.repeat(level, members * len(names))
    table["failed"] = np.repeat(
        np.isin(inference.estimate.status, ["not_converged", "unusable"]), len(table) // len(problem.faults)
    )
    free = {
        (slot.name, (slot.member or 0) + 1) for slot in (problem.spec.slots[i] for i in problem.spec.free)
    }
    return _report(table[[key in free for key in zip(table.parameter, table.series)]])


def _simulated(
    model: Model, cases: list[Case], times: np.ndarray, kind: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each case's curves, market size and entry times."""
    spec, values = spec_at(model, cases)
    at = np.tile(np.append(0, times), (len(cases), 1))
    query = Query(values, at, at, np.tile(neutral_covariates(model), (*at.shape, 1)))
    curves = evaluate.evaluate(
        evaluate.levels, replace(spec, channels=CHANNELS[kind]), query, evaluate.EXACT
    ).value
    if not np.isfinite(curves).all():
        raise JaxdiffError(f"{model.name} has no finite solution for some case. Check the grid.")
    market = values[:, spec.ceilings].sum(axis=1) if spec.ceilings else curves.max(axis=(1, 2))
    return np.diff(curves) if kind == "new" else curves[..., 1:], market, values[:, spec.positions("launch")]


def _report(table: pd.DataFrame) -> pd.DataFrame:
    judged = ~table.failed & table.truth.notna()
    table = table.assign(
        estimate=table.estimate.mask(table.failed),
        error=(100 * (table.estimate - table.truth) / table.truth.abs().replace(0, np.nan)).where(judged),
        rejected=(100.0 * ~table.truth.between(table.lo, table.hi)).where(judged),
    )
    return table.groupby(["noise", "parameter"], sort=False).agg(
        runs=("failed", "size"),
        failed=("failed", "sum"),
        estimate=("estimate", "median"),
        bias=("error", "mean"),
        median_bias=("error", "median"),
        rejected=("rejected", "mean"),
    )
