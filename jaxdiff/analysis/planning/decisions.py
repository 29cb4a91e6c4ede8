"""What a plan may choose, within what bounds and budget; and what it takes on trust."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxdiff.analysis.planning.objectives import Objective, Profit
from jaxdiff.data.columns import as_list
from jaxdiff.dynamics.observations import fault_in, spending_of
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.models.driven import Driven, effect_name
from jaxdiff.models.generalized import GeneralizedBass
from jaxdiff.models.parameters import is_sign
from jaxdiff.notes import Note
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Inference
from jaxdiff.results.scenario import RECORDED, Scenario, future_covariates, future_times, stated_futures
from jaxdiff.wording import number

Bounds = Mapping[str, tuple[Any, Any]]
Budget = float | Mapping[str, float] | None
_SCALES_SPENT = 4  # by then, more spending does little
_ROUNDING = 1e-12  # of a budget, which must hold however the amounts are added up

_EFFECT_LEVEL = 90
_RECENT = 8  # periods, against which today's value may be unusual
_FAR_FROM_THE_MEAN = 0.5  # of it, as when spending comes in bursts
_LEAST_JUMP = 0.1  # of the median, as in a week's special offer
_JUMP = 6.0  # median absolute deviations. A steady trend is about two of them from its median
_UNSPENT = 0.005  # of a budget


class Purse(NamedTuple):
    covers: np.ndarray  # which of the chosen values it pays for
    amount: float
    names: list[str]  # of those decisions


@dataclass(frozen=True, eq=False)
class Decisions:
    """Tables are rows x steps x columns of covariates. A flat vector holds the values that are chosen."""

    names: list[str]
    held: np.ndarray  # the baseline: the future without a plan
    is_chosen: np.ndarray
    lowest: np.ndarray  # of each chosen value
    highest: np.ndarray
    purses: list[Purse]
    is_planned: np.ndarray  # rows x members: the series that the plan is for
    notes: list[str]
    as_today: list[str]  # the decisions whose baseline is today's value, for want of another
    usual: np.ndarray  # for each chosen value, the largest size that it has had; infinite if it has had none

    @classmethod
    def of(
        cls,
        inference: Inference,
        decide: Bounds,
        horizon: int,
        objective: Objective,
        budget: Budget,
        scenario: Scenario,
        series: Hashable | Sequence[Hashable] | None,
    ) -> Decisions:
        problem = inference.problem
        rows = inference.solved
        members = problem.spec.members
        names = problem.model.covariates or ()
        bounds = {name: _bounds(inference, name, decide[name], horizon) for name in decide}
        unset = [name for name in decide if name not in scenario and _has_no_value_today(inference, name)]
        assumed: dict[str, Any] = {name: "hold" if name in decide else RECORDED for name in names}
        assumed |= {name: bounds[name].mean(axis=0) for name in unset}
        assumed |= scenario
        held = future_covariates(problem, rows, future_times(problem, rows, horizon), assumed)

        wanted = [problem.data.position(name) for name in as_list(series)] or range(len(problem.data))
        is_planned = np.isin(rows[:, None] * members + np.arange(members), wanted)
        if not is_planned.any():
            raise JaxdiffError("None of those series has a usable fit. Their status says why.")
        column_names = np.tile(np.array(names, object), members)
        is_chosen = np.isin(column_names, list(decide)) & is_planned.repeat(len(names), axis=1)[:, None]
        is_chosen = np.broadcast_to(is_chosen, held.shape)
        places, steps, columns = np.nonzero(is_chosen)
        lowest, highest = np.array(
            [bounds[name][:, step] for name, step in zip(column_names[columns], steps)]
        ).T
        purses = _purses(budget, column_names[columns], lowest, _spending(inference, objective, decide))
        for covers, amount, _ in purses:
            # No one value can take more than the budget, however loose its bound.
            spare = amount - lowest[covers].sum()
            highest = np.where(covers, np.minimum(highest, lowest + spare), highest)
        notes = [f"With no {name} today, its baseline is the middle of its bounds." for name in unset]
        for name, words in stated_futures(problem, rows[is_planned.any(axis=1)], horizon, assumed).items():
            notes.append(f"{'The baseline of' if name in decide else 'Assumed'} {name}: {words}.")
        as_today = [name for name in decide if name not in (*scenario, *unset)]
        usual = _usual_sizes(inference)[places, columns]
        return cls(list(decide), held, is_chosen, lowest, highest, purses, is_planned, notes, as_today, usual)

    def within(self, reach: np.ndarray) -> Decisions:
        """With bounds no further than `reach` from zero, or from the bound that is nearer to zero."""
        nearest = np.clip(0, self.lowest, self.highest)
        lowest = np.maximum(self.lowest, nearest - reach)
        return replace(self, lowest=lowest, highest=np.minimum(self.highest, nearest + reach))

    def table(self, chosen: np.ndarray) -> np.ndarray:
        table = self.held.copy()
        table[self.is_chosen] = chosen
        return table

    def affordable(self, chosen: np.ndarray) -> np.ndarray:
        """Within the bounds, and with what lies above the lowest scaled down to meet each budget."""
        chosen = np.clip(chosen, self.lowest, self.highest)
        for covers, amount, _ in self.purses:
            excess = chosen[covers].sum() - amount
            if excess > 0:
                spare = (chosen - self.lowest) * covers
                between_bounds = spare * (chosen < self.highest)
                spare = between_bounds if between_bounds.sum() > excess else spare
                cut = min(excess + _ROUNDING * abs(amount), spare.sum())
                chosen = np.maximum(chosen - spare * cut / spare.sum(), self.lowest)
        return chosen

    @property
    def start(self) -> np.ndarray:
        """The table nearest to the baseline that is allowed."""
        return self.table(self.affordable(self.held[self.is_chosen]))

    @property
    def allow_holding(self) -> bool:
        held = self.held[self.is_chosen]
        return np.allclose(self.affordable(held), held)


def check_decisions(inference: Inference, decide: Bounds) -> None:
    model = inference.problem.model
    if not isinstance(decide, Mapping) or not decide:
        raise JaxdiffError("decide must give each decision its bounds, as in {'price': (5, 20)}.")
    if not model.covariates:
        raise JaxdiffError(
            Note(
                f"{model.name} has no covariates, so no decision changes it. Fit a model whose pace the "
                "price drives, for example.",
                {"drive": "pace=price"},
            )
        )
    inner = model.model if isinstance(model, Driven) else model
    for name in decide:
        if name not in model.covariates:
            raise unknown("covariate to decide", name, model.covariates)
        if isinstance(inner, GeneralizedBass) and name in (inner.covariates or ()):
            raise JaxdiffError(
                f"GeneralizedBass cannot choose {name}. It sees only the ratios of one period's {name} to "
                f"the next, so a thousand times every {name} would sell the same. "
                f"Fit Driven(Bass(), pace={name!r})."
            )
    if inference.problem.spec.members > 1 and not model.reads_own_covariates:
        raise JaxdiffError("A joint model must read each series' own covariates to be planned. Use Driven.")


def with_baseline(covariates: Scenario | None, baseline: Scenario | None, decide: Bounds) -> Scenario:
    """The future of every covariate without a plan, as far as the user gives it."""
    for keyword, given in (("covariates", covariates), ("baseline", baseline)):
        if not isinstance(given or {}, Mapping):
            raise JaxdiffError(f"{keyword} must map names to futures, as in {{'price': 9.5}}, not {given!r}.")
    for name in baseline or {}:
        if name not in decide:
            raise JaxdiffError(
                Note(
                    f"baseline is for the decisions, and {name!r} is not one. Those are {listing(decide)}. "
                    "Give the future of any other covariate as a scenario.",
                    "future",
                )
            )
        if name in (covariates or {}):
            raise JaxdiffError(f"{name!r} has both a baseline and a future. Give only the baseline.")
    return {**(covariates or {}), **(baseline or {})}


def _usual_sizes(inference: Inference) -> np.ndarray:
    """Rows x columns. Before launch there is no past, but spending has its scale."""
    problem = inference.problem
    rows = inference.solved
    sizes = np.abs(problem.rows.covariates[rows]).max(axis=1) * (inference.method != "prior")
    for name in spending_of(problem.model) if inference.method == "prior" else ():
        scale = inference.estimate.values[rows, problem.spec.positions(f"scale_{name}")[0]]
        sizes[:, (problem.model.covariates or ()).index(name)] = _SCALES_SPENT * scale
    return np.where(sizes > 0, sizes, np.inf)


def _bounds(inference: Inference, name: str, given: Any, horizon: int) -> np.ndarray:
    """Lowest and highest x steps."""
    try:
        bounds = np.array([np.broadcast_to(np.asarray(end, float), horizon) for end in given])
    except TypeError, ValueError:
        bounds = np.zeros(0)
    if bounds.shape != (2, horizon) or not np.isfinite(bounds).all() or (bounds[0] > bounds[1]).any():
        raise JaxdiffError(
            f"The bounds of {name} must be (lowest, highest), each a finite number or one a step, "
            f"not {given!r}."
        )
    if fault := fault_in(inference.problem.model, name, bounds):
        raise JaxdiffError(f"{fault} Raise its lower bound.")
    return bounds


def _has_no_value_today(inference: Inference, name: str) -> bool:
    """Before launch, the data hold only what `prelaunch` was told."""
    return inference.method == "prior" and name not in inference.problem.data.attributes


def _spending(inference: Inference, objective: Objective, decide: Bounds) -> list[str]:
    """The decisions that a budget covers, unless it names them."""
    paid = objective.spending
    spending = [name for name in decide if name in (*paid, *spending_of(inference.problem.model))]
    others = [name for name in decide if name != "price"]
    return spending or (others if len(others) == 1 else [])


def _purses(budget: Budget, names: np.ndarray, lowest: np.ndarray, spending: list[str]) -> list[Purse]:
    if budget is None:
        return []
    if not isinstance(budget, Mapping) and not spending:
        raise JaxdiffError("It is not clear which decision the budget is for. Give it as {'name': amount}.")
    purses = []
    given: list[tuple[list[str], Any]] = (
        [([name], amount) for name, amount in budget.items()]
        if isinstance(budget, Mapping)
        else [(spending, budget)]
    )
    for covered, amount in given:
        covers = np.isin(names, covered)
        if not covers.any():
            raise unknown("decision in the budget", covered[0], dict.fromkeys(names))
        if not isinstance(amount, int | float | np.number) or not lowest[covers].sum() <= amount < np.inf:
            raise JaxdiffError(
                f"The budget for {listing(covered)} must be a number that pays for the lower bounds, "
                f"{lowest[covers].sum():,.6g} in all, not {amount!r}."
            )
        purses.append(Purse(covers, float(amount), covered))
    return purses


# What a plan takes on trust.


def cautions(fit: Fit, decisions: Decisions, table: np.ndarray, objective: Objective) -> list[str]:
    found = [*_beyond_the_data(fit, decisions, table), *_maybe_no_effect(fit, decisions)]
    found += [*_unusual_today(fit, decisions), *_averaged_spending(fit, objective.spending)]
    found += _free_spending(fit, decisions, objective)
    loose = fit.status.index[fit.status.isin(["weakly_identified", "not_converged"])]
    if fit.method == "wald" and len(loose):
        found.append(
            Note(
                f"The data do not pin down the fit of {listing(loose, 4)}, so its asymptotic errors may "
                "mislead the plan. Estimate its uncertainty by sampling.",
                {"uncertainty": "bayes"},
            )
        )
    return found


def assumptions(fit: Fit, decisions: Decisions, table: np.ndarray) -> list[str]:
    notes = [*decisions.notes, *_unspent(decisions, table[decisions.is_chosen])]
    if not decisions.allow_holding:
        notes.append("The baseline lies outside the bounds or over the budget, so the gain may be negative.")
    if fit.drifting:
        notes.append("The parameters go on drifting, as they do in the forecast.")
    return [*notes, "The effects were learnt from the past, and an association need not be a cause."]


def _unspent(decisions: Decisions, chosen: np.ndarray) -> list[str]:
    notes = []
    for covers, amount, names in decisions.purses:
        spent = chosen[covers].sum()
        if amount - spent > _UNSPENT * abs(amount):
            is_bounded = (chosen >= decisions.highest)[covers].any()
            cause = (
                "Spending more would pass an upper bound, or cost more than it earns"
                if is_bounded
                else "More would cost more than it earns"
            )
            notes.append(
                f"The plan leaves {number(amount - spent, 3)} of the budget of {number(amount, 3)} for "
                f"{listing(names)} unspent. {cause}."
            )
    return notes


def _unusual_today(fit: Fit, decisions: Decisions) -> list[str]:
    """A gain over a week that happened to have no spending is not a gain over business as usual."""
    problem = fit._inference.problem
    names = fit.model.covariates or ()
    found: list[str] = []
    for name in decisions.as_today:
        unusual = {}
        for place, member in np.argwhere(decisions.is_planned):
            row = fit._inference.solved[place]
            past = problem.rows.covariates[row, 1 : problem.seen.lengths[row] + 1]
            recent = past[-_RECENT:, member * len(names) + names.index(name)]
            if _ends_unusually(recent):
                unusual[fit.data.names[row * problem.spec.members + member]] = recent
        if unusual:
            first, recent = next(iter(unusual.items()))
            whose = f" for {listing(unusual, 4)}. For {first} it is" if len(fit.data) > 1 else ":"
            found.append(
                Note(
                    f"The baseline holds {name} at today's value, which is unusual{whose} "
                    f"{number(recent[-1], 3)}, against a mean of {number(recent.mean(), 3)} over the last "
                    f"{len(recent)} periods. Compare the plan with what you would really do.",
                    {"baseline": {name: float(f"{recent.mean():.3g}")}},
                )
            )
    return found


def _ends_unusually(recent: np.ndarray) -> bool:
    if len(recent) < _RECENT / 2 or np.ptp(recent[-_RECENT // 2 :]) == 0:
        return False
    today = recent[-1]
    median = np.median(recent[:-1])
    scatter = np.median(np.abs(recent[:-1] - median))
    has_jumped = abs(today - median) > max(_LEAST_JUMP * abs(median), _JUMP * scatter)
    has_jumped &= abs(today - recent.mean()) > _LEAST_JUMP * abs(recent.mean())
    is_trend = (np.diff(recent) >= 0).all() or (np.diff(recent) <= 0).all()
    is_far = abs(today - recent.mean()) > _FAR_FROM_THE_MEAN * np.abs(recent).mean()
    return bool(has_jumped or (is_far and not is_trend))


def _free_spending(fit: Fit, decisions: Decisions, objective: Objective) -> list[str]:
    profit = objective.function
    if not isinstance(profit, Profit):
        return []
    counted = [*objective.spending, profit.price, profit.unit_cost, profit.margin]
    return [
        Note(
            f"{name} costs nothing in this plan. If it is money, count it as spending in the profit.",
            {"spending": name},
        )
        for name in decisions.names
        if name in fit.data.flows and name not in counted
    ]


def _averaged_spending(fit: Fit, spending: Sequence[str]) -> list[str]:
    every = fit.data.recipe.get("every")
    return [
        Note(
            f"{name} was averaged over each {every}, so the plan understates its cost. If it adds up over a "
            "period, as spending does, read it as a flow.",
            {"flows": name},
        )
        for name in spending
        if every and name not in fit.data.flows
    ]


def _beyond_the_data(fit: Fit, decisions: Decisions, table: np.ndarray) -> list[str]:
    inference = fit._inference
    names = fit.model.covariates or ()
    found = []
    for name in decisions.names if fit.method != "prior" else ():
        own = np.s_[..., names.index(name) :: len(names)]
        past = inference.problem.rows.covariates[inference.solved][own]
        lowest = past.min(axis=1, keepdims=True)
        highest = past.max(axis=1, keepdims=True)
        slack = ROUNDING_ERROR * np.maximum(np.abs(lowest), np.abs(highest))
        leaves = (
            ((table[own] < lowest - slack) | (table[own] > highest + slack)) & decisions.is_chosen[own]
        ).any(axis=1)
        if leaves.any():
            row, member = np.argwhere(leaves)[0]
            planned = table[own][row, :, member]
            whose = f" of {fit.data.names[inference.solved[row] * len(leaves[0]) + member]}" * (
                len(fit.data) > 1
            )
            ends = " to ".join(dict.fromkeys(number(end, 3) for end in (planned.min(), planned.max())))
            found.append(
                f"The plan sets {name}{whose} at {ends}, "
                f"outside the range seen in the data, {number(lowest[row, 0, member], 3)} to "
                f"{number(highest[row, 0, member], 3)}. Its effect there is a guess."
            )
    return found


def _maybe_no_effect(fit: Fit, decisions: Decisions) -> list[str]:
    terms = fit.model.terms if isinstance(fit.model, Driven) else []
    summary = fit.summary(_EFFECT_LEVEL)
    found = []
    for effect in (effect_name(keyword, term) for keyword, term in terms if term.name in decisions.names):
        own = summary.xs(effect, level=1)
        may_be_zero = (own.lo <= 0) & (own.hi >= 0)
        if is_sign(fit.model.settings.get(effect)):  # its interval cannot reach zero
            may_be_zero = own.estimate.abs() < ndtri(0.5 + _EFFECT_LEVEL / 200) * own.se
        if len(doubtful := own.index[may_be_zero]):
            whose = f" for {listing(doubtful, 4)}" * (len(fit.data) > 1)
            found.append(
                f"The effect {effect} may be zero{whose}, at the {_EFFECT_LEVEL}% level. "
                "The plan rests on it."
            )
    return found
