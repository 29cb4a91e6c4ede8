"""What a plan takes on trust."""

import numpy as np

from jaxdiff.analysis.planning.decisions import Decisions
from jaxdiff.errors import listing
from jaxdiff.models.driven import Driven
from jaxdiff.models.driving import effect_name
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.results.fit import Fit
from jaxdiff.wording import number

_EFFECT_LEVEL = 90


def cautions(fit: Fit, decisions: Decisions, table: np.ndarray) -> list[str]:
    found = [*_beyond_the_data(fit, decisions, table), *_maybe_no_effect(fit, decisions)]
    loose = fit.status.index[fit.status.isin(["weakly_identified", "not_converged"])]
    if fit.method == "wald" and len(loose):
        found.append(
            f"The data do not pin down the fit of {listing(loose, 4)}, so its asymptotic errors may "
            "mislead the plan. Use sample() (--uncertainty bayes)."
        )
    return found


def assumptions(fit: Fit, decisions: Decisions) -> list[str]:
    notes = list(decisions.notes)
    if not decisions.allow_holding:
        notes.append(
            "Holding today's values would break the bounds or the budget, so the gain may be negative."
        )
    if fit.drifting:
        notes.append("The parameters that drift are held at their latest values.")
    return [*notes, "The effects were learnt from the past, and an association need not be a cause."]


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
        if len(doubtful := own.index[(own.lo <= 0) & (own.hi >= 0)]):
            whose = f" for {listing(doubtful, 4)}" * (len(fit.data) > 1)
            found.append(
                f"The effect {effect} may be zero{whose}: its {_EFFECT_LEVEL}% interval includes that. "
                "The plan rests on it."
            )
    return found
