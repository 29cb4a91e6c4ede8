"""`plan`: from a fit to the best path of each decision."""

import numbers
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.analysis.discounting import discount_rate
from jaxdiff.analysis.onward import SUBSTEPS, today
from jaxdiff.analysis.planning.ascent import best_decisions
from jaxdiff.analysis.planning.cautions import assumptions, cautions
from jaxdiff.analysis.planning.decisions import Bounds, Budget, Decisions, check_decisions
from jaxdiff.analysis.planning.objectives import Objective, Profit
from jaxdiff.analysis.planning.result import Plan
from jaxdiff.analysis.planning.valuing import Valuer
from jaxdiff.errors import JaxdiffError, listing, warn
from jaxdiff.numerics import TINY
from jaxdiff.results.fit import Fit
from jaxdiff.results.futures.scenario import Scenario, future_times
from jaxdiff.results.inference.spread import checked_levels, quantiles, report_failures, tails

_TOLERANCE = 1e-5  # of a typical draw's value, when the solver's steps are halved
_MOST_FAILED = 0.25  # of a series' draws


def plan(
    fit: Fit,
    decide: Bounds,
    objective: Profit | Callable[[Any], Any],
    horizon: int,
    *,
    discount: float | str = 0,
    budget: Budget = None,
    risk: float | None = None,
    covariates: Scenario | None = None,
    series: Hashable | Sequence[Hashable] | None = None,
    level: float = 80,
    draws: int = 1000,
    seed: int = 0,
) -> Plan:
    """Find each decision's best value in every period, on average over the fit's uncertainty.

    Args:
        fit: Of a model with covariates, such as `Driven`. It may come from `prelaunch`.
        decide: The bounds of each covariate to choose, as in `{"price": (5, 20)}`.
        objective: `Profit(...)`, or a pure JAX function of one period. That has the attributes `sales`,
            `active`, `adopters`, `step`, `is_last` and each covariate.
        horizon: Steps to plan.
        discount: A rate such as "10%/year", or as a number the continuous rate for one time unit of the data.
        budget: The most to spend over all periods and series; or a mapping of that by decision.
        risk: Maximise the mean of this share of the draws, the worst ones.
        covariates: The future of the others, as for `Fit.forecast`. For a decision, what to compare with.
        series: Plan only for these, such as your own firm among its rivals.
        level: Of the intervals, in percent.
        draws: The most to optimise on. As many others judge the result.
        seed: For the draws of an asymptotic fit.

    Returns:
        A `Plan`.

    Examples:
        >>> model = jd.Driven(jd.Bass(m=1, p=0.03, q=0.38), pace="price", b_pace_price=-1)
        >>> best = jd.plan(jd.prelaunch(model), {"price": (0, 5)}, jd.Profit(unit_cost=1), 10)
        >>> print(f"{best.value.estimate.item():.5f}")
        0.05392
    """
    if not isinstance(fit, Fit):
        raise JaxdiffError("plan needs a fit, such as jd.fit(jd.Driven(jd.Bass(), pace='price'), data).")
    inference = fit._solved()
    horizon = limits.horizon(horizon, len(fit.data))
    draws = limits.count(draws, "draws", limits.DRAWS)
    size = len(inference.solved) * draws * horizon * inference.problem.rows.covariates.shape[-1]
    limits.at_most(size, limits.CELLS, "gradients", "Take fewer draws or series, or a shorter horizon.")
    level = checked_levels(level)[0]
    discount = discount_rate(discount, fit.data, may_be_zero=True)
    _check_risk(risk)
    check_decisions(inference, decide)
    compiled = Objective.of(objective, fit.model)
    decided_for = partial(Decisions.of, inference, decide, horizon, compiled, budget, covariates or {})
    decisions = decided_for(series)
    drawn = today(inference, horizon, 2 * draws, limits.seed(seed))
    valuer = Valuer(inference.problem.spec, compiled, discount, decisions.is_planned, drawn)
    if (solvable := _solvable(fit, valuer, decisions)) is not None:
        decisions = decided_for(solvable)
        valuer = replace(valuer, is_planned=decisions.is_planned)

    table, substeps, converged = _searched(valuer.half(0), decisions, risk)
    value, if_held = (valuer.half(1).values(each, 2 * substeps) for each in (table, decisions.held))
    warnings = cautions(fit, decisions, table)
    if not converged:
        warnings.append("The search was still improving when it stopped, so a better plan may exist.")
    for warning in warnings:
        warn(warning)
    return _as_plan(fit, decisions, table, value, value - if_held, level, warnings)


def _check_risk(risk: Any) -> None:
    if risk is not None and (not isinstance(risk, numbers.Real) or not 0 < risk <= 1):  # type: ignore[operator]
        raise JaxdiffError(f"risk is a share of the draws, such as 0.2 for the worst fifth, not {risk!r}.")


def _solvable(fit: Fit, valuer: Valuer, decisions: Decisions) -> list[Hashable] | None:
    """The series that can be planned, if some cannot. Those must not stop the others."""
    values = valuer.half(0).values(decisions.start, valuer.substeps)
    is_wild = (~np.isfinite(values)).mean(axis=1) > _MOST_FAILED
    names = fit.data.names.reshape(-1, valuer.spec.members)[fit._inference.solved]
    kept = list(names[decisions.is_planned & ~is_wild])
    left_out = names[decisions.is_planned & is_wild]
    if not kept or not len(left_out):
        return None
    warn(
        f"No plan for {listing(left_out, 4)}: the fit is too uncertain to be solved. Fit with "
        "default_priors=True (--default-priors), or use sample()."
    )
    return kept


def _searched(valuer: Valuer, decisions: Decisions, risk: float | None) -> tuple[np.ndarray, int, bool]:
    """The best table, on the coarsest grid whose error does not matter there."""

    def is_accurate(own: Valuer, table: np.ndarray) -> bool:
        fine = (own.values(table, 2 * own.substeps) * decisions.is_planned[:, None]).sum(axis=-1)
        errors = np.abs(own.with_gradients(table)[0] - fine) / (np.abs(fine) + TINY)
        typical = np.median(np.nan_to_num(errors, nan=np.inf), axis=1)
        return bool((typical[decisions.is_planned.any(axis=1)] < _TOLERANCE).all())

    for substeps in SUBSTEPS:
        own = replace(valuer, substeps=substeps)
        if is_accurate(own, decisions.start):
            found = best_decisions(own, decisions, risk)
            if is_accurate(own, table := decisions.table(found.chosen)):
                return table, substeps, found.converged
    raise JaxdiffError(
        "The model or the objective has no finite, accurate value within these bounds. Narrow them, check "
        "the objective, or fit with default_priors=True."
    )


def _as_plan(
    fit: Fit,
    decisions: Decisions,
    table: np.ndarray,
    value: np.ndarray,
    gain: np.ndarray,
    level: float,
    warnings: list[str],
) -> Plan:
    problem = fit._inference.problem
    rows = fit._inference.solved
    members = problem.spec.members
    names = fit.model.covariates or ()
    horizon = table.shape[1]
    index = fit.data.index[(rows[:, None] * members + np.arange(members)).ravel()]
    is_planned = decisions.is_planned.ravel()

    def scenario(table: np.ndarray) -> dict[str, dict[Hashable, np.ndarray]]:
        by_series = (
            table.reshape(len(rows), horizon, members, -1).swapaxes(1, 2).reshape(len(index), horizon, -1)
        )
        return {name: dict(zip(index, by_series[..., column])) for column, name in enumerate(names)}

    def summary(draws: np.ndarray) -> pd.DataFrame:
        lo, hi = quantiles(draws, tails([level]))
        return pd.DataFrame({"estimate": np.nanmean(draws, axis=1), "lo": lo, "hi": hi}, index[is_planned])

    value, gain = (
        np.where(np.isfinite(each), each, np.nan).swapaxes(1, 2).reshape(len(index), -1)[is_planned]
        for each in (value, gain)
    )
    report_failures(dict(zip(index[is_planned], np.isnan(gain).mean(axis=1))))
    planned = scenario(table)
    times = (future_times(problem, rows, horizon) + problem.seen.origin[rows, None]).repeat(members, axis=0)
    schedules = {
        name: pd.DataFrame(
            {each: planned[each][name] for each in decisions.names}, fit.data.clock.labels(own)
        )
        for name, own in zip(index[is_planned], times[is_planned])
    }
    schedule = pd.concat(schedules, names=["series", "time"])
    return Plan(
        schedule.droplevel("series") if len(schedules) == 1 else schedule,
        summary(value),
        summary(gain).assign(chance=(gain > 0).sum(axis=1) / np.isfinite(gain).sum(axis=1)),
        (*warnings, *assumptions(fit, decisions)),
        tuple(warnings),
        fit,
        horizon,
        level,
        planned,
        scenario(decisions.held),
    )
