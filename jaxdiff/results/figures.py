"""Each kind of `Fit.plot`: from the fit to the tables that `plots/` draws."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxdiff import limits
from jaxdiff.dynamics.priors import prior_draws
from jaxdiff.errors import JaxdiffError, unknown, unused
from jaxdiff.numerics import Stream
from jaxdiff.plots import diagnostics, forecasts
from jaxdiff.plots.canvas import chosen_series
from jaxdiff.results import effects as driver_tables
from jaxdiff.results import posterior_tables
from jaxdiff.results.inference import Inference
from jaxdiff.results.scenario import Scenario
from jaxdiff.results.tables import (
    curves,
    draws_table,
    drift_history,
    fitted,
    fitted_forecast,
    milestones,
    summary_table,
)

_FAN_LEVELS = (80.0, 95.0)
_MOST_TRACES = 12
_POPULATION_SERIES = 40  # whose attributes stand for the population's


def figure_of(
    inference: Inference, kind: str, series: Any, horizon: int | None, covariates: Scenario | None
) -> Any:
    if kind not in (kinds := [*_AHEAD, *_OF_THE_PAST]):
        raise unknown("kind of plot", kind, kinds)
    data, model = inference.problem.data, inference.problem.model
    solved = data.names.reshape(-1, inference.problem.spec.members)[inference.solved].ravel()
    names = chosen_series(data, series, solved)
    if kind in _OF_THE_PAST:
        unused(f"on a plot of {kind}", horizon=horizon, covariates=covariates)
        return _OF_THE_PAST[kind](
            inference, list(solved) if kind == "population" and series is None else names
        )
    rows = _rows_of(inference, names)
    if horizon is None:
        seen = inference.problem.seen
        quarter = int(np.median(seen.span[rows] / seen.step[rows]) / 4) + 1
        horizon = 0 if model.covariates and not covariates else quarter
    drawn = curves(inference, rows, limits.count(horizon, "horizon", limits.HORIZON, least=0), covariates)
    if kind == "components":
        return forecasts.components(data, names, drawn, model.name, model.joint)
    if kind == "hazard":
        ceilings = milestones(inference, level=95).estimate.xs("ceiling", level=1)
        return diagnostics.hazards(data, names, drawn, ceilings, model.diffusing, model.name)
    future = fitted_forecast(inference, horizon, _FAN_LEVELS, covariates).to_frame() if horizon else None
    return forecasts.fans(data, names, future, drawn, inference.title)


def _rows_of(inference: Inference, names: list[Hashable]) -> np.ndarray:
    return np.unique(
        [inference.problem.data.position(name) // inference.problem.spec.members for name in names]
    )


def _residuals(inference: Inference, names: list[Hashable]) -> Any:
    problem = inference.problem
    return diagnostics.residuals(problem.data, names, fitted(inference), problem.model.name)


def _drivers(inference: Inference, names: list[Hashable]) -> Any:
    problem = inference.problem
    table = driver_tables.contributions(inference)
    return forecasts.contributions(problem.data, names, table, problem.model.name)


def _drift(inference: Inference, names: list[Hashable]) -> Any:
    problem = inference.problem
    sizes = [problem.spec.slots[i].name for i in problem.spec.ceilings]
    history = drift_history(inference, level=80)
    return forecasts.estimates(problem.data, names, history, sizes, problem.model.name)


def _simulated(inference: Inference, names: list[Hashable], from_priors: bool) -> Any:
    table = posterior_tables.simulated_data(inference, _rows_of(inference, names), from_priors)
    source = "priors, with the fitted noise," if from_priors else "posterior"
    return diagnostics.predictive(
        inference.problem.data, names, table, f"Data from the {source} of {inference.title}"
    )


def _trace(inference: Inference, names: list[Hashable]) -> Any:
    """Of the first series, or of the population unless one series is asked for."""
    if inference.method != "bayes":
        raise JaxdiffError("Only a posterior has chains. Get one with sample().")
    if inference.population is not None and len(names) > 1:
        tables = posterior_tables.draws_by_parameter(inference)
        draws = {
            f"{term} of {name}": table[:, place]
            for term, place in (("mean", 0), (posterior_tables.DEVIATION, -1))
            for (name, _), table in tables.items()
        }
        subject = "the population"
    else:
        own = draws_table(inference).loc[names[0]]
        draws = {name: own[name].to_numpy() for name in own if own[name].nunique() > 1}
        subject = str(names[0])
    chains = {name: each.reshape(inference.chains, -1) for name, each in list(draws.items())[:_MOST_TRACES]}
    return diagnostics.traces(chains, f"Chains of {inference.title}, {subject}")


def _population(inference: Inference, names: list[Hashable]) -> Any:
    problem = inference.problem
    tables = posterior_tables.draws_by_parameter(inference)
    assert inference.population is not None
    pool = posterior_tables.prior_of(inference), inference.population.hyperparameters
    rng = Stream.PREDICTIVE.generator(inference.seed)
    rows = rng.permutation(problem.teachers)[:_POPULATION_SERIES]
    members = np.concatenate([prior_draws(problem, row, len(pool[1].deviations), rng, pool) for row in rows])
    summary = summary_table(inference, level=90)
    summaries = {
        name: (
            summary.xs(name, level=1).loc[names],
            np.quantile(members[:, problem.spec.free[column]], [0.5, 0.05, 0.95]),
        )
        for name, column in list(tables)[:_MOST_TRACES]
    }
    return diagnostics.population(summaries, f"Each series beside the population, {inference.title}")


_AHEAD = ("fit", "components", "hazard")
_OF_THE_PAST = {
    "residuals": _residuals,
    "drift": _drift,
    "drivers": _drivers,
    "prior": lambda inference, names: _simulated(inference, names, from_priors=True),
    "predictive": lambda inference, names: _simulated(inference, names, from_priors=False),
    "trace": _trace,
    "population": _population,
}
