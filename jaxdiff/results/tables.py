"""A fit's arrays as tables, with a row for each series."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxdiff.data.container import Data
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import MILESTONES, MOMENTS, Answer, Query
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.spec import Spec
from jaxdiff.dynamics.state_space import Volatility
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.models import calls
from jaxdiff.models.base import Array
from jaxdiff.notes import Note
from jaxdiff.results.diagnostics import MISFIT, ends_astray, errors_persist, misfits, prior_conflicts
from jaxdiff.results.forecast import Forecast, assembled
from jaxdiff.results.inference import SCORES, Drift, Inference
from jaxdiff.results.intervals import Spread, quantiles, robust_deviation, t_quantile, tails
from jaxdiff.results.predictor import paths_of, predict, predictor_of
from jaxdiff.results.scenario import Scenario, stated_futures
from jaxdiff.results.updates.request import Request

_TURNING_POINTS = ("peak_time", "chasm_time", "active_peak_time")
_MILESTONE_DRAWS = 400
# On the working scale. An interval that reaches further than this has no useful end.
_ENDLESS = 20.0
_TOO_NARROW = (
    "The residuals are autocorrelated, so these asymptotic intervals are too narrow; use bootstrap() or "
    "sample()."
)
_OVERCONFIDENT = (
    "The residuals suggest that the market's size or speed has changed over time, so this fit's forecasts "
    "are overconfident; use drift=True."
)
_DERIVED_DRAWS = 4000
_MOST_QUANTITIES = 64  # for sizing slabs
_NOISE_FREE = 1e-5  # a smaller dispersion is only the solver's error

CURVE_DRAWS = 200

_REPORTED = Volatility._fields[:-1]


def parameter_names(problem: Problem) -> list[str]:
    """Parameters worth showing: not the launch unless it was fitted, nor options left at their default."""
    model = problem.model
    names = [
        name for name, each in model.parameters.items() if each.default is None or name in model.settings
    ]
    return names + ["launch"] * problem.data.estimate_launch


def by_series(problem: Problem, slots: np.ndarray, as_values: bool = True) -> np.ndarray:
    """From rows x ... x slots to series x ... x parameters. Values of the launch go onto the data's clock."""
    names = parameter_names(problem)
    table = np.moveaxis(slots[..., np.array([problem.spec.positions(name) for name in names]).T], -2, 1)
    if as_values and problem.data.estimate_launch:
        table[..., -1] = problem.data.clock.decimal((table[..., -1].T + problem.seen.origin).T)
    return table.reshape(len(problem.data), *table.shape[2:])


def draws_table(inference: Inference) -> pd.DataFrame:
    problem = inference.problem
    if inference.draws is None:
        raise JaxdiffError("This fit has asymptotic errors and no draws. Use bootstrap() or sample().")
    values = by_series(problem, inference.draws.values)
    index = pd.MultiIndex.from_product([problem.data.index, range(values.shape[1])], names=["series", "draw"])
    return pd.DataFrame(values.reshape(len(index), -1), index, parameter_names(problem))


def stats(inference: Inference) -> pd.DataFrame:
    problem = inference.problem
    estimate = inference.estimate
    count = len(problem.data)
    observed = ~np.isnan(problem.seen.target).reshape(count, -1)
    target = np.where(observed, problem.seen.target.reshape(count, -1), 0)
    error = (target - estimate.fitted.reshape(count, -1)) * observed
    n = observed.sum(axis=1)
    sse = np.einsum("st,st->s", error, error)
    centred = (target - (target.sum(axis=1) / np.maximum(n, 1))[:, None]) * observed
    nonzero = target != 0
    relative = np.abs(np.divide(error, target, out=np.zeros_like(error), where=nonzero)).sum(axis=1)
    extent = target.max(axis=1, where=observed, initial=-np.inf) - target.min(
        axis=1, where=observed, initial=np.inf
    )
    free = len(problem.spec.free) + problem.spec.noise.has_dispersion

    def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
        return above / np.where((below > 0) & ~np.isnan(sse), below, np.nan)

    rmse = np.sqrt(ratio(sse, n))
    whole = {
        "loglik": estimate.loglik,
        "aic": 2 * free - 2 * estimate.loglik,
        "bic": free * np.log(np.maximum(problem.counts, 1)) - 2 * estimate.loglik,
    }
    if inference.method == "bootstrap" and inference.draws is not None:
        whole["failed"] = np.isnan(inference.draws.values[..., 0]).sum(axis=1)
    if inference.draws is not None and inference.draws.diverging is not None:
        whole["divergences"] = inference.draws.diverging.sum(axis=1)
    own = {
        "n": n,
        "sse": sse,
        "rmse": rmse,
        "r2": 1 - ratio(sse, np.einsum("st,st->s", centred, centred)),
        "mape": 100 * ratio(relative, nonzero.sum(axis=1)),
        "nrmse": ratio(rmse, extent),
    }
    return _for_each_series(problem, whole | _verdicts(inference), own)


def _statuses(inference: Inference) -> pd.DataFrame:
    """The last two columns of `stats`, without the work of the others."""
    return _for_each_series(inference.problem, _verdicts(inference), {})


def _verdicts(inference: Inference) -> dict[str, np.ndarray]:
    return {"status": inference.estimate.status, "message": _messages(inference)}


def _for_each_series(problem: Problem, of_rows: dict, of_series: dict) -> pd.DataFrame:
    repeated = {name: np.repeat(column, problem.spec.members) for name, column in of_rows.items()}
    return pd.DataFrame(of_series | repeated, problem.data.index)


def _messages(inference: Inference) -> np.ndarray:
    """The estimate's messages, and a caution where asymptotic errors assume too much."""
    estimate = inference.estimate
    message = inference.estimate.message.copy()
    for row, conflict in prior_conflicts(inference).items():
        message[row] = f"{conflict} {message[row]}".strip()
    for row in misfits(inference) if inference.problem.model.covariates else ():
        message[row] = f"{MISFIT} {message[row]}".strip()
    if (
        inference.drift is not None
        or inference.method not in ("wald", "bootstrap", "bayes")
        or not inference.problem.spec.free
        or inference.problem.data.at_risk is not None
    ):
        return message
    rows = inference.solved[estimate.dispersion[inference.solved] > _NOISE_FREE]
    persist = errors_persist(inference.problem, rows, estimate.fitted[rows])
    cautions = {
        _TOO_NARROW: persist & (inference.method == "wald"),
        _OVERCONFIDENT: persist | ends_astray(inference.problem, rows, estimate.fitted[rows]),
    }
    for caution, applies in cautions.items():
        for row in rows[applies]:
            message[row] = f"{message[row]} {caution}".strip()
    return message


def summary_table(inference: Inference, level: float) -> pd.DataFrame:
    problem = inference.problem
    values = inference.estimate.values
    draws = inference.draws
    if draws is None:
        error = np.sqrt((inference.estimate.factor**2).sum(axis=-1))
        lo, hi = _asymptotic_interval(inference, level)
    else:
        # A few replicates with no finite ceiling would swamp a standard deviation.
        error = (
            robust_deviation(draws.values) if inference.method == "bootstrap" else draws.values.std(axis=1)
        )
        error[:, [slot.link == "fixed" for slot in problem.spec.slots]] *= 0
        lo, hi = quantiles(draws.values, tails([level]))
    columns = {"estimate": by_series(problem, values), "se": by_series(problem, error, False)}
    if problem.data.estimate_launch:
        columns["se"][:, -1] *= np.diff(problem.data.clock.decimal(np.arange(2.0)))
    columns |= {"lo": by_series(problem, lo), "hi": by_series(problem, hi)}
    if draws is not None and draws.r_hat is not None:
        columns |= {
            "r_hat": by_series(problem, draws.r_hat, False),
            "ess": by_series(problem, draws.ess, False),
        }
    return _long(problem, "parameter", parameter_names(problem), columns)


def derived(inference: Inference, level: float) -> pd.DataFrame:
    def compute(queries: Query) -> Answer:
        return evaluate.evaluate(_derived, inference.problem.spec, queries)

    names, columns = _quantities(inference, partial(inference.over_a_life, compute), level, _DERIVED_DRAWS)
    return _long(inference.problem, "quantity", names, columns)


def milestones(inference: Inference, level: float) -> pd.DataFrame:
    problem = inference.problem
    names, columns = _quantities(inference, predictor_of(inference).milestones, level, _MILESTONE_DRAWS)
    if problem.model.covariates:
        _widen_to_a_period(problem, names, columns)
    shown = {
        column: table[:, [names.index(name) for name in MILESTONES]] for column, table in columns.items()
    }
    for name in ("lo", "hi"):
        for i, milestone in enumerate(MILESTONES):
            if milestone not in MOMENTS or problem.model.starts_at_launch:
                shown[name][:, i] = np.clip(
                    shown[name][:, i], 0, 1 if milestone.endswith("share") else np.inf
                )
    origin = np.repeat(problem.seen.origin, problem.spec.members)
    for source, column in (("estimate", "date"), ("lo", "date_lo"), ("hi", "date_hi")):
        when = np.full(shown[source].shape, np.nan)
        for name in MOMENTS:
            when[:, MILESTONES.index(name)] = origin + np.maximum(
                columns[source][:, names.index(f"{name}_on_clock")],
                -np.inf if problem.data.estimate_launch or not problem.model.starts_at_launch else 0,
            )
        shown[column] = problem.data.clock.labels(when)
    return _long(problem, "milestone", list(MILESTONES), shown)


def _widen_to_a_period(problem: Problem, names: list[str], columns: dict[str, np.ndarray]) -> None:
    """Covariates jump between periods, so turning points stick to a period's end and would look certain."""
    turning = [i for i, name in enumerate(names) if name.startswith(_TURNING_POINTS)]
    half = problem.seen.step.repeat(problem.spec.members)[:, None] / 2
    estimate = columns["estimate"][:, turning]
    lo = columns["lo"][:, turning]
    hi = columns["hi"][:, turning]
    columns["lo"][:, turning] = np.where(lo > estimate - half, estimate - half, lo)
    columns["hi"][:, turning] = np.where(hi < estimate + half, estimate + half, hi)


def fitted(inference: Inference) -> pd.DataFrame:
    """Observed and fitted values on the scale fitted."""
    problem = inference.problem
    rows, channels, points = np.nonzero((problem.rows.weight > 0) & (problem.faults == "")[:, None, None])
    each = len(problem.data.channels)
    observed = problem.rows.target[rows, channels, points]
    curve = inference.estimate.fitted[rows, channels, points]
    columns = {
        "series": problem.data.names[rows * problem.spec.members + channels // each],
        "time": problem.data.clock.labels(problem.seen.times[rows, points + 1] + problem.seen.origin[rows]),
        **({"output": np.array(problem.data.channels)[channels % each]} if each > 1 else {}),
        "observed": observed,
        "fitted": curve,
        "residual": observed - curve,
    }
    return pd.DataFrame(columns).infer_objects()


def _derived(spec: Spec, values: Array, query: Query) -> tuple[dict[str, Array], Array]:
    found = spec.model.derived(spec.params(values, query.knots, query.covariates)[0])
    return calls.by_series(spec.model, found, spec.members), jnp.zeros(1)


def _quantities(
    inference: Inference, find: Callable[[np.ndarray, int], Spread], level: float, most: int
) -> tuple[list[str], dict[str, np.ndarray]]:
    """Named quantities as series x names: estimates, bounds and, over draws, the chance that each exists."""
    problem = inference.problem
    names = []
    columns: dict[str, np.ndarray] = {}
    for rows in inference.slabs(most, _MOST_QUANTITIES + problem.rows.times.shape[1]):
        found = find(rows, most)
        if not (names := list(found.point)):
            break
        spread = found.pick(lambda named: np.stack(list(named.values()), axis=-1))
        lo, hi = spread.interval(level, problem.degrees_of_freedom[rows])
        parts = {"estimate": spread.point, "lo": lo, "hi": hi}
        if spread.draws is not None:
            parts["exists"] = (~np.isnan(spread.draws)).mean(axis=1)
            if inference.method != "bootstrap":
                parts["estimate"] = np.where(parts["exists"] < 0.5, np.nan, spread.point)
        for name, part in parts.items():
            columns.setdefault(name, np.full((len(problem.faults), *part.shape[1:]), np.nan))[rows] = part
    empty = dict.fromkeys(["estimate", "lo", "hi"], np.zeros(0))
    return names, {
        name: table.reshape(len(problem.data), len(names)) for name, table in (columns or empty).items()
    }


def _asymptotic_interval(inference: Inference, level: float) -> list[np.ndarray]:
    """Symmetric on the working scale, so that it stays within each parameter's range."""
    spec = inference.problem.spec
    rows = inference.problem.rows
    values = inference.estimate.values
    z, error = inference.on_working_scale(slice(None))
    reach = t_quantile(inference.problem.degrees_of_freedom, level)[:, None] * error
    reach[reach > _ENDLESS] = np.inf
    ends = [spec.constrain(z + side * reach, rows.offset, rows.unit, np) + 0 * values for side in (-1, 1)]
    return [np.minimum(*ends), np.maximum(*ends)]


def _long(
    problem: Problem, level_name: str, names: list[str], columns: dict[str, np.ndarray]
) -> pd.DataFrame:
    series = problem.data.index
    codes = np.divmod(np.arange(len(series) * len(names)), max(len(names), 1))
    index = pd.MultiIndex([series, names], codes, names=["series", level_name], verify_integrity=False)
    return pd.DataFrame({name: table.ravel() for name, table in columns.items()}, index)


# A fit's curves over the past and future, and how they differ between scenarios.


def curves(inference: Inference, rows: np.ndarray, horizon: int, scenario: Scenario | None) -> pd.DataFrame:
    """Every output at each step up to the horizon. `new` is the step's gain in adopters."""
    problem = inference.problem
    seen = inference.problem.seen
    members = problem.spec.members
    past = np.round((seen.times[rows, -1] - seen.times[rows, 0]) / seen.forecast_step[rows]).astype(int)
    counted = np.minimum(np.arange(past.max() + horizon + 1), (past + horizon)[:, None])
    times = seen.times[rows, -1:] + (counted - past[:, None]) * seen.forecast_step[rows, None]
    if not horizon:
        scenario = dict.fromkeys(problem.model.covariates or (), "hold")
    found = predictor_of(inference).outputs_at(rows, times, horizon, scenario, CURVE_DRAWS)

    row, member, point = np.nonzero(np.repeat((np.diff(counted, axis=1) > 0)[:, None], members, axis=1))
    names = ["adopters", "active", *sorted(found.keys() - {"adopters", "active"})]
    columns = {
        "series": problem.data.names[rows[row] * members + member],
        "time": problem.data.clock.labels(times[row, point + 1] + seen.origin[rows[row]]),
        "new": np.diff(found["adopters"], axis=-1)[row, member, point],
        **{name: found[name][row, member, point + 1] for name in names},
    }
    return pd.DataFrame(columns).infer_objects()


def curve_differences(
    inference: Inference, horizon: int, scenarios: Mapping[str, Scenario], level: float
) -> dict[str, pd.DataFrame]:
    """Each scenario's curve less the first's. They share parameters, so much uncertainty cancels."""
    data: Data = inference.problem.data
    own = slice(len(data.channels) - 1, None, len(data.channels))
    base = next(iter(scenarios.values()))
    found = {}
    for name, scenario in scenarios.items():
        parts = []
        for point, _, draws in predictor_of(inference).scenario_gaps(horizon, base, scenario):
            median, lo, hi = quantiles(draws, [0.5, *tails([level])])
            point = median if point is None else point
            parts.append(np.column_stack([array[:, own].ravel() for array in (point, lo, hi)]))
        found[name] = pd.DataFrame(
            np.concatenate(parts), columns=["difference", "difference_lo", "difference_hi"]
        )
    return found


# How a drifting fit's estimates moved, and how much it found them to drift.


def drift_history(inference: Inference, level: float) -> pd.DataFrame:
    """Each drifting parameter after each observation: series, parameter, time, estimate, lo and hi."""
    from scipy.interpolate import make_interp_spline  # slow to import, and needed only here

    drift = _drift_of(inference)
    problem = inference.problem
    spec = problem.spec
    seen = problem.seen
    place, points = np.nonzero(np.arange(drift.z.shape[1]) < seen.lengths[inference.solved, None])
    rows = inference.solved[place]
    z = make_interp_spline(SCORES, drift.z[rows, points], k=1, axis=-1)(ndtri([0.5, *tails([level])]))
    middle, *ends = spec.constrain(
        np.moveaxis(z, -1, 0), problem.rows.offset[rows], problem.rows.unit[rows], np
    )
    tables = [
        pd.DataFrame(
            {
                "series": problem.data.names[rows * spec.members + member],
                "parameter": name,
                "time": problem.data.clock.labels(seen.times[rows, points + 1] + seen.origin[rows]),
                "estimate": middle[:, slot],
                "lo": np.minimum(*ends)[:, slot],
                "hi": np.maximum(*ends)[:, slot],
            },
            rows * spec.members + member,
        )
        for name in inference.drifting
        for member, slot in enumerate(spec.positions(name))
    ]
    return pd.concat(tables).sort_index(kind="stable", ignore_index=True).infer_objects()


def volatility(inference: Inference, level: float) -> pd.DataFrame:
    """By series and source, the standard deviation of the log over one step of the data."""
    problem = inference.problem
    drawn = _drift_of(inference).origins.volatility[..., : len(_REPORTED)]
    found = quantiles(drawn, [0.5, *tails([level])]).repeat(problem.spec.members, axis=1)
    index = pd.MultiIndex.from_product([problem.data.index, _REPORTED], names=["series", "source"])
    return pd.DataFrame(found.reshape(3, -1).T, index, ["estimate", "lo", "hi"])


def _drift_of(inference: Inference) -> Drift:
    if inference.drift is None:
        raise JaxdiffError(Note("This fit's parameters are constant. Fit it with drift.", {"drift": True}))
    return inference.drift


# The `Forecast` of a fitted model.


def fitted_forecast(
    inference: Inference,
    horizon: int,
    levels: tuple[float, ...],
    covariates: Scenario | None,
    output: str | None = None,
) -> Forecast:
    channels = inference.problem.data.channels
    if output not in (None, *channels):
        raise unknown("observed output", output, channels)
    channel = channels.index(output) if output else -1
    bands = predict(inference, horizon, levels, covariates, channel)
    futures = stated_futures(inference.problem, inference.solved, horizon, covariates)
    notes = [f"Assumed {name}: {words}." for name, words in futures.items()]
    paths = paths_of(inference, horizon, covariates, channel)
    statuses = _statuses(inference)
    result = assembled(paths.data, inference.title, statuses, bands, levels, notes, paths)
    settings = {"covariates": covariates, "output": output}
    again = partial(_refitted_forecast, inference)
    return replace(
        result, _request=Request(inference.problem.data, settings, result._bands, again, inference=inference)
    )


def _refitted_forecast(
    inference: Inference, data: Data, horizon: int, levels: tuple[float, ...], **settings: Any
) -> Forecast:
    if not inference.calls:
        raise JaxdiffError(
            "This fit does not say how to make it again: it is a regression, or an earlier release saved it. "
            "Fit the model to the new data, and forecast from that."
        )
    first, *later = inference.calls
    fit = first(inference.problem.model, data)
    for call in later:
        fit = call(fit)
    return fit.forecast(horizon, levels, **settings)
