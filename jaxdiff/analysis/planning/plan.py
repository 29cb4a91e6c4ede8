"""`plan`: from a fit to the best path of each decision."""

import html
import numbers
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.analysis.equity import discount_rate
from jaxdiff.analysis.planning.ascent import Valuer, best_decisions
from jaxdiff.analysis.planning.decisions import (
    Bounds,
    Budget,
    Decisions,
    assumptions,
    cautions,
    check_decisions,
    with_baseline,
)
from jaxdiff.analysis.planning.objectives import Objective, Profit
from jaxdiff.analysis.rollout import SUBSTEPS, initial_states, spec_of
from jaxdiff.dynamics.observations import recorded
from jaxdiff.errors import JaxdiffError, listing, warn
from jaxdiff.notes import Note
from jaxdiff.numerics import TINY
from jaxdiff.plots import forecasts
from jaxdiff.plots.canvas import chosen_series, rows_of
from jaxdiff.results.diagnostics import MISFIT, misfits
from jaxdiff.results.fit import Fit
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.intervals import checked_levels, quantiles, report_failures, tails
from jaxdiff.results.scenario import Scenario, future_times
from jaxdiff.wording import measure

_TOLERANCE = 1e-5  # of a typical draw's value, when the solver's steps are halved
_MOST_FAILED = 0.25  # of a series' draws
_TOO_UNCERTAIN = Note(
    "The fit is too uncertain: the model or the objective has no finite value for over "
    f"{_MOST_FAILED:.0%} of its draws. Check the objective and the bounds, sample the "
    "posterior, or fit with the default priors.",
    {"default_priors": True},
)


# `Plan`: the best decisions, and what they are worth.


if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `plan` returns.

    Attributes:
        schedule: A row a period and a column a decision. With several series, it is indexed by series too.
        value: For each series, the objective's discounted total under the plan: `estimate`, `lo` and `hi`.
        gain: The same for what the plan adds to the baseline, and the `chance` that it adds.
        notes: What was assumed, and every warning.

    Examples:
        >>> data = jd.datasets.load("simulated_sales")
        >>> fit = jd.fit(jd.Driven(jd.Bass(), pace=jd.Log("price")), data)
        >>> len(jd.plan(fit, {"price": (8, 12)}, jd.Profit(unit_cost=4), 3).schedule)
        3
    """

    schedule: pd.DataFrame
    value: pd.DataFrame
    gain: pd.DataFrame
    notes: tuple[str, ...]
    _warnings: tuple[str, ...]  # the notes that are
    _fit: Fit
    _horizon: int
    _level: float
    _planned: dict[str, Any]  # scenarios
    _held: dict[str, Any]

    @cached_property
    def forecast(self) -> Forecast:
        """What the fit expects under the plan."""
        return self._fit.forecast(self._horizon, covariates=self._planned)

    def plot(self, series: Hashable | None = None) -> "Figure":
        """Each decision and the outcome, for the named series or else the first.

        Args:
            series: Its name.

        Returns:
            A Matplotlib figure.
        """
        name = chosen_series(self._fit.data, series, self.value.index)[0]
        return forecasts.plan(self._fit.data, name, self._curves(name))

    def _curves(self, name: Hashable) -> dict[str, tuple[pd.Series, pd.Series, pd.Series]]:
        """For each decision and the outcome: its past, its plan, and its future without the plan."""
        data = self._fit.data
        planned = rows_of(self.forecast.to_frame(), name).set_index("time").forecast
        held = rows_of(self._if_held.to_frame(), name).set_index("time").forecast
        history = rows_of(data.to_frame(), name).set_index("time").value
        curves = {}
        for decision in self.schedule:
            when, values = recorded(data, decision, data.position(name))
            past = pd.Series(values, data.clock.labels(when))
            futures = (pd.Series(each[decision][name], planned.index) for each in (self._planned, self._held))
            curves[decision] = (past[past.index.isin(history.index)], *futures)
        return curves | {measure(data.label): (history, planned, held)}

    @cached_property
    def _if_held(self) -> Forecast:
        return self._fit.forecast(self._horizon, (), covariates=self._held)

    def __repr__(self) -> str:
        tables = (
            each.to_string(max_rows=24, float_format="{:,.5g}".format) for each in (self.gain, self.schedule)
        )
        return "\n".join(["Plan, with its gain over the baseline", *tables, *self.notes])

    def _repr_html_(self) -> str:
        tables = (
            each.to_html(max_rows=16, float_format="{:,.5g}".format) for each in (self.gain, self.schedule)
        )
        notes = (f"<p>{html.escape(note)}</p>" for note in self.notes)
        return "".join(["<p>Plan, with its gain over the baseline</p>", *tables, *notes])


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
    baseline: Scenario | None = None,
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
        covariates: The future of the others, as for `Fit.forecast`.
        baseline: The decisions that the gain is measured against, given as `covariates` are. By default
            each is held at today's value.
        series: Plan only for these, such as your own firm among its rivals.
        level: Of the intervals, in percent.
        draws: The most to optimise on. As many others judge the result.
        seed: For the draws of an asymptotic fit, and for the shocks of a drifting one.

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
    scenario = with_baseline(covariates, baseline, decide)
    decided_for = partial(Decisions.of, inference, decide, horizon, compiled, budget, scenario)
    decisions = decided_for(series)
    warnings: list[str] = []

    def without(is_unfit: np.ndarray, reason: str) -> Decisions:
        """One series that cannot be planned must not stop the others."""
        names = fit.data.names.reshape(-1, inference.problem.spec.members)[inference.solved]
        if not len(left_out := names[decisions.is_planned & is_unfit]):
            return decisions
        text = f"No plan{f' for {listing(left_out, 4)}' * (len(fit.data) > 1)}. {reason}"
        if not len(kept := names[decisions.is_planned & ~is_unfit]):
            raise JaxdiffError(text)
        warnings.append(text)
        return decided_for(list(kept))

    decisions = without(np.isin(inference.solved, misfits(inference))[:, None], MISFIT)
    drawn = initial_states(inference, horizon, 2 * draws, limits.seed(seed))
    valuer = Valuer(spec_of(inference), compiled, discount, decisions.is_planned, drawn)
    decisions = without(_fails(valuer.half(0), decisions.start), _TOO_UNCERTAIN)
    valuer = replace(valuer, is_planned=decisions.is_planned)

    table, substeps, converged = _searched(valuer.half(0), decisions, risk)
    judge = replace(valuer.half(1), substeps=2 * substeps)
    value, gain = _judged(judge, table, decisions.held)
    decisions_made = decisions
    decisions = without((~np.isfinite(gain.draws)).mean(axis=1) > _MOST_FAILED, _TOO_UNCERTAIN)
    warnings += cautions(fit, decisions, table, compiled)
    if not converged:
        warnings.append("The search was still improving when it stopped, so a better plan may exist.")
    for warning in warnings:
        warn(warning)
    notes = assumptions(fit, decisions_made, table)
    return _as_plan(fit, decisions, table, value, gain, level, warnings, notes)


class _Worth(NamedTuple):
    estimate: np.ndarray  # rows x series
    draws: np.ndarray  # rows x draws x series


def _check_risk(risk: Any) -> None:
    if risk is not None and (not isinstance(risk, numbers.Real) or not 0 < risk <= 1):  # type: ignore[operator]
        raise JaxdiffError(f"risk is a share of the draws, such as 0.2 for the worst fifth, not {risk!r}.")


def _fails(valuer: Valuer, table: np.ndarray) -> np.ndarray:
    """Rows x series: whether too many draws have no value, on the finest grid that helps."""
    for substeps in SUBSTEPS:
        fails = (~np.isfinite(valuer.values(table, substeps))).mean(axis=1) > _MOST_FAILED
        if not (fails & valuer.is_planned).any():
            break
    return fails


def _judged(valuer: Valuer, table: np.ndarray, baseline: np.ndarray) -> tuple[_Worth, _Worth]:
    """The plan's value, and its gain.

    As in a forecast, a linearised draw stops at zero, and the estimate remains that of the fitted curve. With
    drift, the estimate is the median.
    """

    def both(own: Valuer) -> np.ndarray:
        value = own.values(table, own.substeps)
        with np.errstate(invalid="ignore"):
            found = np.stack([value, value - own.values(baseline, own.substeps)])
        return np.where(np.isfinite(found), found, np.nan)

    draws = both(valuer)
    estimates = np.nansum(draws, axis=2) / np.isfinite(draws).sum(axis=2).clip(1)
    if valuer.drifts:
        estimates = np.stack([quantiles(each, [0.5])[0] for each in draws])
    if valuer.draws.tangents is not None:
        draws = both(replace(valuer, floor=0.0))
    return _Worth(estimates[0], draws[0]), _Worth(estimates[1], draws[1])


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
    text = (
        "The model or the objective has no finite, accurate value within these bounds. Narrow them, check "
        "the objective, or fit with the default priors."
    )
    raise JaxdiffError(Note(text, {"default_priors": True}))


def _as_plan(
    fit: Fit,
    decisions: Decisions,
    table: np.ndarray,
    value: _Worth,
    gain: _Worth,
    level: float,
    warnings: list[str],
    notes: list[str],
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

    def planned_draws(worth: _Worth) -> np.ndarray:
        return worth.draws.swapaxes(1, 2).reshape(len(index), -1)[is_planned]

    def summary(worth: _Worth) -> pd.DataFrame:
        lo, hi = quantiles(planned_draws(worth), tails([level]))
        return pd.DataFrame(
            {"estimate": worth.estimate.ravel()[is_planned], "lo": lo, "hi": hi}, index[is_planned]
        )

    gains = planned_draws(gain)
    report_failures(dict(zip(index[is_planned], np.isnan(gains).mean(axis=1))))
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
        summary(gain).assign(chance=(gains > 0).sum(axis=1) / np.isfinite(gains).sum(axis=1)),
        (*warnings, *notes),
        tuple(warnings),
        fit,
        horizon,
        level,
        planned,
        scenario(decisions.held),
    )
