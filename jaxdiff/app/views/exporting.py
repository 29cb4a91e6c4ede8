"""Step 5: files to take away."""

import base64
import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from jaxdiff.app.jobs import Reply
from jaxdiff.app.question import Question
from jaxdiff.app.sources import Reading
from jaxdiff.data.recipe import as_json
from jaxdiff.errors import held_warnings
from jaxdiff.report import page
from jaxdiff.report.workbook import workbook as as_workbook


def report(reading: Reading, request: Mapping[str, Any]) -> Reply:
    with held_warnings():  # the report states its own
        findings = Question.from_form(request["question"], reading.required()).findings(reading)
        return _file(reading, "report.html", page.render(findings, reading.source.title).encode())


def workbook(reading: Reading, request: Mapping[str, Any]) -> Reply:
    with held_warnings():
        findings = Question.from_form(request["question"], reading.required()).findings(reading)
        return _file(reading, "forecast.xlsx", as_workbook(findings, reading.source.title))


def recipe(reading: Reading, request: Mapping[str, Any]) -> Reply:
    return _file(reading, "recipe.json", as_json(reading.required().recipe))


def _file(reading: Reading, ending: str, content: bytes) -> Reply:
    stem = re.sub(r"[^\w-]+", "_", PurePath(reading.source.title).stem)
    return {"file": {"name": f"{stem}-{ending}", "content": base64.b64encode(content).decode()}}
