"""Each kind of `Fit.plot`: from the fit to the tables that `plots/` draws."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdiff import limits
from jaxdiff.dynamics.posing.priors import prior_draws
from jaxdiff.errors import JaxdiffError, unknown, unused
from jaxdiff.numerics import Stream
from jaxdiff.plots import diagnostics, drift, drivers, forecasts, posteriors
from jaxdiff.plots.canvas import chosen_series
from jaxdiff.results.futures.scenario import Scenario
from jaxdiff.results.tables import curves, population, predictive

if TYPE_CHECKING:
    from jaxdiff.results.fit import Fit

_MOST_TRACES = 12
_POPULATION_SERIES = 40  # whose attributes stand for the population's


def figure_of(fit: "Fit", kind: str, series: Any, horizon: int | None, covariates: Scenario | None) -> Any:
    if kind not in (kinds := [*_AHEAD, *_OF_THE_PAST]):
        raise unknown("kind of plot", kind, kinds)
    inference = fit._solved()
    solved = fit.data.names.reshape(-1, inference.problem.spec.members)[inference.solved].ravel()
    names = chosen_series(fit.data, series, solved)
    if kind in _OF_THE_PAST:
        unused(f"on a plot of {kind}", horizon=horizon, covariates=covariates)
        return _OF_THE_PAST[kind](fit, list(solved) if kind == "population" and series is None else names)
    rows = _rows_of(fit, names)
    if horizon is None:
        seen = inference.problem.seen
        quarter = int(np.median(seen.span[rows] / seen.step[rows]) / 4) + 1
        horizon = 0 if fit.model.covariates and not covariates else quarter
    drawn = curves.curves(
        inference, rows, limits.count(horizon, "horizon", limits.HORIZON, least=0), covariates
    )
    if kind == "components":
        return forecasts.components(fit.data, names, drawn, fit.model.name, fit.model.joint)
    if kind == "hazard":
        ceilings = fit.milestones().estimate.xs("ceiling", level=1)
        return diagnostics.hazards(fit.data, names, drawn, ceilings, fit.model.diffusing, fit.model.name)
    future = fit.forecast(horizon, covariates=covariates).to_frame() if horizon else None
    return forecasts.fans(fit.data, names, future, drawn, fit._title)


def _rows_of(fit: "Fit", names: list[Hashable]) -> np.ndarray:
    return np.unique([fit.data.position(name) // fit._inference.problem.spec.members for name in names])


def _drift(fit: "Fit", names: list[Hashable]) -> Any:
    spec = fit._inference.problem.spec
    sizes = [spec.slots[i].name for i in spec.ceilings]
    return drift.estimates(fit.data, names, fit.history(level=80), sizes, fit.model.name)


def _simulated(fit: "Fit", names: list[Hashable], from_priors: bool) -> Any:
    table = predictive.simulated_data(fit._inference, _rows_of(fit, names), from_priors)
    source = "priors, with the fitted noise," if from_priors else "posterior"
    return posteriors.predictive(fit.data, names, table, f"Data from the {source} of {fit.model.name}")


def _trace(fit: "Fit", names: list[Hashable]) -> Any:
    """Of the first series, or of the population unless one series is asked for."""
    inference = fit._inference
    if fit.method != "bayes":
        raise JaxdiffError("Only a posterior has chains. Get one with sample().")
    if inference.population is not None and len(names) > 1:
        tables = population.draws_by_parameter(inference)
        draws = {
            f"{term} of {name}": table[:, place]
            for term, place in (("mean", 0), (population.DEVIATION, -1))
            for (name, _), table in tables.items()
        }
        subject = "the population"
    else:
        own = fit.draws.loc[names[0]]
        draws = {name: own[name].to_numpy() for name in own if own[name].nunique() > 1}
        subject = str(names[0])
    chains = {name: each.reshape(inference.chains, -1) for name, each in list(draws.items())[:_MOST_TRACES]}
    return posteriors.traces(chains, f"Chains of {fit.model.name}, {subject}")


def _population(fit: "Fit", names: list[Hashable]) -> Any:
    inference = fit._inference
    problem = inference.problem
    tables = population.draws_by_parameter(inference)
    assert inference.population is not None
    pool = population.prior_of(inference), inference.population.traits
    rng = Stream.PREDICTIVE.generator(inference.seed)
    rows = rng.permutation(problem.teachers)[:_POPULATION_SERIES]
    members = np.concatenate([prior_draws(problem, row, len(pool[1].deviations), rng, pool) for row in rows])
    summary = fit.summary(90)
    summaries = {
        name: (
            summary.xs(name, level=1).loc[names],
            np.quantile(members[:, problem.spec.free[column]], [0.5, 0.05, 0.95]),
        )
        for name, column in list(tables)[:_MOST_TRACES]
    }
    return posteriors.population(summaries, f"Each series beside the population, {fit.model.name}")


_AHEAD = ("fit", "components", "hazard")
_OF_THE_PAST = {
    "residuals": lambda fit, names: diagnostics.residuals(fit.data, names, fit.fitted, fit.model.name),
    "drift": _drift,
    "drivers": lambda fit, names: drivers.contributions(fit.data, names, fit.contributions(), fit.model.name),
    "prior": lambda fit, names: _simulated(fit, names, from_priors=True),
    "predictive": lambda fit, names: _simulated(fit, names, from_priors=False),
    "trace": _trace,
    "population": _population,
}
