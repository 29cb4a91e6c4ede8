"""The report: one HTML file that needs nothing else. The template escapes every value."""

from typing import Any

import jinja2
import pandas as pd

from jaxdiff import __version__
from jaxdiff.analysis.planning.plan import Plan
from jaxdiff.notes import for_command
from jaxdiff.report import chart, sentences, updates
from jaxdiff.report.findings import MOST_SERIES, Findings
from jaxdiff.report.sections import Highlight, sections_of
from jaxdiff.report.tables import for_page
from jaxdiff.wording import chance, measure, number

_MOST_DRAWN = 24  # series. The tables hold them all


def templates(*others: jinja2.BaseLoader) -> jinja2.Environment:
    loader = jinja2.ChoiceLoader([*others, jinja2.PackageLoader("jaxdiff.report", ".")])
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["for_command"] = for_command
    return environment


def render(findings: Findings, source: str, first: Any = None) -> str:
    """A panel's report opens on the series `first`, if one is given."""
    forecast = findings.forecast
    data = findings.forecast.data
    fit = findings.fit
    sections = sections_of(findings, fit)
    total = findings.total
    population = sentences.population_of(fit)
    return (
        templates()
        .get_template("report.html.jinja")
        .render(
            title=findings.title or f"Forecast: {source}",
            first=next((each for each in sections if each["name"] == str(first)), None)
            if first is not None and findings.asked_total is None
            else None,
            data=data,
            described=(findings.customers._cohorts if findings.customers else data).describe(),
            label=measure(data.label),
            method=forecast.method,
            model=fit and fit._title,
            descriptive=findings.own_fit is None,
            answer=[*findings.answer, *findings.target_lines, *findings.money_lines],
            update=updates.section(forecast),
            track=sentences.track(findings.track),
            overview=for_page(findings.overview.iloc[:MOST_SERIES], data.clock) if len(data) > 1 else None,
            typical=_typical(findings) if len(data) > 1 and total is None else None,
            population=None if population is None else for_page(population, data.clock),
            total_asked=findings.asked_total is not None,
            total_name=total and total.forecast.method.partition(" of ")[0].capitalize(),
            totals=sections_of(total, None) if total else [],
            unlisted=len(findings.ends[1]) - len(sections),
            sections=sections,
            warnings=sentences.cautions(forecast.status, 30),
            notes=findings.notes,
            version=__version__,
        )
    )


def _typical(findings: Findings) -> dict[str, Any] | None:
    """The median series, at the times that most series share."""
    past, future = (
        table.drop(columns="series")
        .groupby("time")
        .filter(lambda rows: 2 * len(rows) > len(findings.ends[1]))
        .groupby("time")
        .median()
        .reset_index()
        for table in (findings.history, findings.table)
    )
    past = past[past.time < future.time.min()] if len(future) else future
    return chart.fan(findings.forecast.data.clock, past, future) if len(past) > 1 else None


# What is said and shown about a plan.


def schedule_table(plan: Plan) -> pd.DataFrame:
    return plan.schedule.reset_index()


def assumptions(plan: Plan) -> list[str]:
    return [note for note in plan.notes if note not in plan._warnings]


def answer(plan: Plan) -> list[str]:
    return [_about(plan, name) for name in plan.gain.index[:_MOST_DRAWN]]


def render_plan(plan: Plan, title: str) -> str:
    fit = plan._fit
    clock = fit.data.clock
    parameters = sentences.with_meanings(fit.summary().reset_index(), fit.model)
    template = templates().get_template("plan.html.jinja")
    return template.render(
        title=title,
        data=fit.data,
        method=fit._title,
        sections=[plan_section(plan, name) for name in plan.gain.index[:_MOST_DRAWN]],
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


def plan_section(plan: Plan, name: Any) -> dict[str, Any]:
    value = plan.value.loc[name]
    gain = plan.gain.loc[name]
    clock = plan._fit.data.clock
    return {
        "name": str(name),
        "answer": _about(plan, name),
        "highlights": [
            Highlight("Profit with the plan", number(value.estimate, 3), _interval(plan, value)),
            Highlight("Gain over the baseline", number(gain.estimate, 3), _interval(plan, gain)),
            Highlight("Chance of a gain", chance(gain.chance), "that it beats the baseline"),
        ],
        "charts": [
            (measure(subject), chart.curves(clock, {"plan": planned, "baseline": held, "so far": past}))
            for subject, (past, planned, held) in plan._curves(name).items()
        ],
    }
