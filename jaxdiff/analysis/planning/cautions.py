"""What a plan takes on trust."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from jaxdiff.analysis.planning.decisions import Decisions
from jaxdiff.analysis.planning.objectives import Objective, Profit
from jaxdiff.errors import listing
from jaxdiff.models.driven import Driven, effect_name
from jaxdiff.models.parameters import is_sign
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.results.fit import Fit
from jaxdiff.wording import number

_EFFECT_LEVEL = 90
_RECENT = 8  # periods, against which today's value may be unusual
_FAR_FROM_THE_MEAN = 0.5  # of it, as when spending comes in bursts
_LEAST_JUMP = 0.1  # of the median, as in a week's special offer
_JUMP = 6.0  # median absolute deviations. A steady trend is about two of them from its median
_UNSPENT = 0.005  # of a budget


def cautions(fit: Fit, decisions: Decisions, table: np.ndarray, objective: Objective) -> list[str]:
    found = [*_beyond_the_data(fit, decisions, table), *_maybe_no_effect(fit, decisions)]
    found += [*_unusual_today(fit, decisions), *_averaged_spending(fit, objective.spending)]
    found += _free_spending(fit, decisions, objective)
    loose = fit.status.index[fit.status.isin(["weakly_identified", "not_converged"])]
    if fit.method == "wald" and len(loose):
        found.append(
            f"The data do not pin down the fit of {listing(loose, 4)}, so its asymptotic errors may "
            "mislead the plan. Use sample() (--uncertainty bayes)."
        )
    return found


def assumptions(fit: Fit, decisions: Decisions, table: np.ndarray) -> list[str]:
    notes = [*decisions.notes, *_unspent(decisions, table[decisions.is_chosen])]
    if not decisions.allow_holding:
        notes.append("The baseline breaks the bounds or the budget, so the gain may be negative.")
    if fit.drifting:
        notes.append("The parameters go on drifting, as they do in the forecast.")
    return [*notes, "The effects were learnt from the past, and an association need not be a cause."]


def _unspent(decisions: Decisions, chosen: np.ndarray) -> list[str]:
    notes = []
    for covers, amount, names in decisions.purses:
        spent = chosen[covers].sum()
        if amount - spent > _UNSPENT * abs(amount):
            is_bounded = (chosen >= decisions.highest)[covers].any()
            cause = "More would pass an upper bound, or not pay" if is_bounded else "More would not pay"
            notes.append(
                f"The plan leaves {number(amount - spent, 3)} of the budget of {number(amount, 3)} for "
                f"{listing(names)} unspent. {cause}."
            )
    return notes


def _unusual_today(fit: Fit, decisions: Decisions) -> list[str]:
    """A gain over a week that happened to have no spending is not a gain over business as usual."""
    problem = fit._inference.problem
    names = fit.model.covariates or ()
    found = []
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
                f"The baseline holds {name} at today's value, which is unusual{whose} "
                f"{number(recent[-1], 3)}, against a mean of {number(recent.mean(), 3)} over the last "
                f"{len(recent)} periods. Compare the plan with what you would really do, as in "
                f"baseline={{{name!r}: {recent.mean():.3g}}} (--baseline)."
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
        f"{name} costs nothing in this plan. If it is money, write Profit(spending={name!r}) (--spending)."
        for name in decisions.names
        if name in fit.data.flows and name not in counted
    ]


def _averaged_spending(fit: Fit, spending: Sequence[str]) -> list[str]:
    every = fit.data.recipe.get("every")
    return [
        f"{name} was averaged over each {every}, so the plan pays for only one row of each. If it adds up, "
        f"read the data with flows={name!r} (--flows)."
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
