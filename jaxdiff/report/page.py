"""The report: one HTML file that needs nothing else. The template escapes every value."""

from typing import Any

import jinja2

from jaxdiff import __version__
from jaxdiff.report import chart, fits, sentences
from jaxdiff.report.findings import MOST_SERIES, Findings
from jaxdiff.report.sections import sections_of
from jaxdiff.report.tables import for_page
from jaxdiff.wording import measure


def templates(*others: jinja2.BaseLoader) -> jinja2.Environment:
    loader = jinja2.ChoiceLoader([*others, jinja2.PackageLoader("jaxdiff.report", ".")])
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)


def render(findings: Findings, title: str) -> str:
    forecast = findings.forecast
    data = findings.forecast.data
    fit = findings.fit
    sections = sections_of(findings, fit)
    total = findings.total
    population = fits.population_of(fit)
    return (
        templates()
        .get_template("report.html.jinja")
        .render(
            title=title,
            data=data,
            described=(findings.customers._cohorts if findings.customers else data).describe(),
            label=measure(data.label),
            method=forecast.method,
            model=fit and fit._title,
            descriptive=findings.own_fit is None,
            answer=[*findings.answer, *findings.target_lines, *findings.money_lines],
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
