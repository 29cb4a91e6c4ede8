"""Step 3: the report's sentences and chart, for one series or the total."""

from collections.abc import Iterable, Mapping
from typing import Any

from jaxdiff.app.choices import without_flags
from jaxdiff.app.jobs import Reply
from jaxdiff.app.question import Question
from jaxdiff.app.rendering import rendered
from jaxdiff.app.sources import Reading
from jaxdiff.errors import held_warnings
from jaxdiff.report import sentences
from jaxdiff.report.findings import MOST_SERIES, Findings
from jaxdiff.report.sections import lead_of, sparks_of
from jaxdiff.report.tables import for_page

_MOST_CAUTIONS = 5


def answer(reading: Reading, request: Mapping[str, Any]) -> Reply:
    question = Question.from_form(request["question"], reading.required())
    with held_warnings() as warnings:
        findings = question.findings(reading)
        section = lead_of(findings.asked, series_in(findings.asked, request))
    cautions = [*worth_showing(warnings), *sentences.cautions(findings.forecast.status, _MOST_CAUTIONS)]
    notes = dict.fromkeys([*findings.forecast.notes, *findings.asked.forecast.notes, *findings.money_notes])
    page = rendered(
        "answer",
        section=section,
        data=findings.forecast.data,
        question=question,
        method=findings.forecast.method,
        warnings=dict.fromkeys(cautions),
        notes=[note for note in worth_showing(notes) if note not in cautions],
    )
    code = rendered(
        "code", reading=reading, command=question.command(reading), python=question.python(reading)
    )
    return {"parts": {"answer": page, "code": code}}


def panel(reading: Reading, request: Mapping[str, Any]) -> Reply:
    """What takes longer than the chart: the table of every series, and the method's record."""
    data = reading.required()
    question = Question.from_form(request["question"], data)
    with held_warnings():  # the answer has shown them
        findings = question.findings(reading)
        page = rendered(
            "panel",
            answer=[*findings.answer, *findings.target_lines, *findings.money_lines],
            overview=for_page(findings.overview[:MOST_SERIES], data.clock) if len(data) > 1 else None,
            sparks=sparks_of(findings),
            unlisted=max(len(findings.overview) - MOST_SERIES, 0),
            track=without_flags(sentences.track(findings.track)),
        )
    return {"parts": {"panel": page}}


def worth_showing(messages: Iterable[str]) -> list[str]:
    """The page gives each series' status itself, and has controls in place of flags."""
    return [without_flags(message) for message in messages if not message.startswith("No forecast for")]


def series_in(findings: Findings, request: Mapping[str, Any]) -> Any:
    """The series that the page asks for, or else the first that has a forecast."""
    names = findings.ends[1].index
    return next((name for name in names if str(name) == request.get("series")), names[0])
