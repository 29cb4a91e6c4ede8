"""What is said and shown about a plan."""

from typing import Any

import pandas as pd

from jaxdiff import __version__
from jaxdiff.analysis.planning.result import Plan
from jaxdiff.report import chart, sentences
from jaxdiff.report.highlights import Highlight
from jaxdiff.report.page import templates
from jaxdiff.report.tables import for_page
from jaxdiff.wording import chance, measure, number

_MOST_DRAWN = 24  # series. The tables hold them all


def schedule_table(plan: Plan) -> pd.DataFrame:
    return plan.schedule.reset_index()


def assumptions(plan: Plan) -> list[str]:
    return [note for note in plan.notes if note not in plan._warnings]


def answer(plan: Plan) -> list[str]:
    return [_about(plan, name) for name in plan.gain.index[:_MOST_DRAWN]]


def render(plan: Plan, title: str) -> str:
    fit = plan._fit
    clock = fit.data.clock
    parameters = sentences.with_meanings(fit.summary().reset_index(), fit.model)
    template = templates().get_template("plan.html.jinja")
    return template.render(
        title=title,
        data=fit.data,
        method=fit._title,
        sections=[_section(plan, name) for name in plan.gain.index[:_MOST_DRAWN]],
        schedule=for_page(schedule_table(plan), clock),
        parameters=for_page(parameters if len(fit.data) > 1 else parameters.drop(columns="series"), clock),
        warnings=[*plan._warnings, *sentences.cautions(fit.stats, _MOST_DRAWN)],
        notes=[*fit.data.assumptions, *assumptions(plan)],
        version=__version__,
    )


def _about(plan: Plan, name: Any) -> str:
    gain = plan.gain.loc[name]
    subject = f"For {name}, the plan" if len(plan._fit.data) > 1 else "The plan"
    return (
        f"{subject} should earn {number(plan.value.estimate[name], 3)} over {plan._horizon:,} periods. "
        f"That is {number(abs(gain.estimate), 3)} {'less' if gain.estimate < 0 else 'more'} than the "
        f"baseline ({_interval(plan, gain)}), and the chance that it does better is "
        f"{chance(gain.chance)}."
    )


def _interval(plan: Plan, row: pd.Series) -> str:
    return f"{plan._level:g}% interval {number(row.lo, 3)} to {number(row.hi, 3)}"


def _section(plan: Plan, name: Any) -> dict[str, Any]:
    value = plan.value.loc[name]
    gain = plan.gain.loc[name]
    clock = plan._fit.data.clock
    return {
        "name": str(name),
        "answer": _about(plan, name),
        "highlights": [
            Highlight("It earns", number(value.estimate, 3), _interval(plan, value)),
            Highlight("It gains", number(gain.estimate, 3), _interval(plan, gain)),
            Highlight("How sure", chance(gain.chance), "that it beats the baseline"),
        ],
        "charts": [
            (measure(subject), chart.curves(clock, {"plan": planned, "baseline": held, "so far": past}))
            for subject, (past, planned, held) in plan._curves(name).items()
        ],
    }
