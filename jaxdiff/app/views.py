"""What the server sends for each step of the page."""

import base64
import re
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

import jinja2
import pandas as pd

from jaxdiff.app.choices import KINDS, in_words, menu
from jaxdiff.app.grid import USUAL_ROWS, Grid
from jaxdiff.app.jobs import Reply
from jaxdiff.app.question import FORMS, MOVED, Question, command_line
from jaxdiff.app.sources import Reading
from jaxdiff.data.clock import DAYS
from jaxdiff.data.layout import split_tables
from jaxdiff.data.recipe import as_json
from jaxdiff.data.sheets import Sheet
from jaxdiff.errors import JaxdiffError, held_warnings
from jaxdiff.forecasting.automatic.forecast import usual_horizon
from jaxdiff.forecasting.backtest import backtest, entry_named
from jaxdiff.forecasting.baselines import BASELINES
from jaxdiff.models.base import Model
from jaxdiff.models.catalogue import CATALOGUE
from jaxdiff.notes import as_note, for_app
from jaxdiff.report import chart, page, sentences
from jaxdiff.report.findings import MOST_SERIES, Findings
from jaxdiff.report.page import templates
from jaxdiff.report.sections import lead_of, sparks_of
from jaxdiff.report.tables import for_page
from jaxdiff.report.workbook import workbook as as_workbook
from jaxdiff.wording import measure

_MOST_CAUTIONS = 5

_SCORES = {"mdape": "typical error, %", "bias": "bias, %", "cover_80": "in the 80% interval, %"}

_TEMPLATES = templates(jinja2.PackageLoader("jaxdiff.app"))
_TEMPLATES.filters |= {"in_words": in_words, "for_app": for_app}


def check(reading: Reading, request: Mapping[str, Any]) -> Reply:
    data = reading.data
    recipe = reading.trail.recipe.keywords() if data is None else data.recipe
    page = rendered(
        "check",
        reading=reading,
        recipe=recipe | reading.choices,
        grid=Grid(reading, int(request.get("rows") or USUAL_ROWS)) if reading.sheets else None,
        sheets=_sheet_names(reading),
        chart=data and chart.lines(data),
        label=data and measure(data.label),
        kinds=KINDS,
        periods=[(period, f"{period}s") for period in DAYS],
    )
    facts = data and {
        "horizon": usual_horizon(data),
        "kind": data.kind,
        "series": len(data),
        "cohorts": reading.are_cohorts,
    }
    names = data.covariates.names if data and data.covariates else ()
    controls = {
        part: rendered(part, names=names, moved=MOVED, forms=FORMS) for part in ("drivers", "futures")
    }
    controls["weights"] = rendered("weights", names=data.latest if data else ())
    return {"parts": {"check": page}, "controls": controls, "choices": reading.choices, "facts": facts}


def corrections(reading: Reading, request: Mapping[str, Any]) -> Reply:
    line = None if request.get("row") is None else int(request["row"])
    column = None if request.get("column") is None else int(request["column"])
    return {"parts": {"corrections": rendered("corrections", groups=menu(Grid(reading), line, column))}}


def _sheet_names(reading: Reading) -> list[str]:
    """Every sheet, or in place of the one that was read, each of its tables."""
    chosen, mark, _ = str(reading.trail.recipe.sheet or "").rpartition("#")
    names = []
    for name, cells in reading.sheets.items():
        if mark and chosen in (name, "") and isinstance(cells, Sheet):
            count = len(split_tables(cells, reading.trail.recipe.notation))
            names += [f"{chosen}#{place}" for place in range(1, count + 1)]
        else:
            names.append(name)
    return names


# Step 3: the report's sentences and chart, for one series or the total.


def answer(reading: Reading, request: Mapping[str, Any]) -> Reply:
    question = Question.from_form(request["question"], reading.required())
    with held_warnings() as warnings:
        findings = question.findings(reading)
        section = lead_of(findings.asked, _series_in(findings.asked, request))
    cautions = [
        *_worth_showing(warnings),
        *_worth_showing(sentences.cautions(findings.forecast.status, _MOST_CAUTIONS)),
    ]
    notes = dict.fromkeys([*findings.forecast.notes, *findings.asked.forecast.notes, *findings.money_notes])
    page = rendered(
        "answer",
        section=section,
        data=findings.forecast.data,
        question=question,
        method=findings.forecast.method,
        warnings=dict.fromkeys(cautions),
        notes=[note for note in _worth_showing(notes) if note not in cautions],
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
            track=for_app(sentences.track(findings.track)),
        )
    return {"parts": {"panel": page}}


def _worth_showing(messages: Iterable[str]) -> list[str]:
    """The page gives each series' status itself, and has controls in place of flags."""
    return [for_app(message) for message in messages if as_note(message).kind != "no_forecast"]


def _series_in(findings: Findings, request: Mapping[str, Any]) -> Any:
    """The series that the page asks for, or else the first that has a forecast."""
    names = findings.ends[1].index
    return next((name for name in names if str(name) == request.get("series")), names[0])


# Step 4: a model's parameters, and methods compared on the past.


def methods() -> dict[str, dict[str, str]]:
    """The name and purpose of all that can be fitted or compared, by its name in a command."""
    entries = {name: entry_named(name) for name in ["auto", *BASELINES, *CATALOGUE]}
    return {
        name: {"title": entry.name, "purpose": sentences.purpose(entry)} for name, entry in entries.items()
    }


def fit(reading: Reading, request: Mapping[str, Any]) -> Reply:
    data = reading.required()
    question = Question.from_form({"horizon": request["question"].get("horizon"), **request["fit"]}, data)
    with held_warnings() as warnings:
        findings = question.findings(reading)
        section = lead_of(findings, _series_in(findings, request))
    population = sentences.population_of(findings.source_fit)
    page = rendered(
        "fit",
        population=None if population is None else for_page(population, data.clock),
        section=section,
        data=data,
        method=findings.forecast.method,
        warnings=dict.fromkeys(filter(None, [section["caution"], *_worth_showing(warnings)])),
        form=request["fit"],
        command=question.command(reading),
    )
    return {"parts": {"fit": page}}


def compare(reading: Reading, request: Mapping[str, Any]) -> Reply:
    data = reading.required()
    question = Question.from_form(request["question"] | {"model": None}, data)
    names = [str(name) for name in request["methods"]]
    if not names:
        raise JaxdiffError("Tick at least one method to compare.")
    knowledge = question.knowledge if "auto" in names and not reading.are_cohorts else {}
    knowledge.pop("signups", None)
    entries = {name: entry_named(name, **(knowledge if name == "auto" else {})) for name in names}
    with held_warnings() as warnings:
        scores = backtest(entries, data, horizon=question.horizon).leaderboard()
    shown = scores[list(_SCORES)].round(1).rename(columns=_SCORES)
    titles = pd.Index([entry_named(name).name for name in scores.index], name="method")
    for name, coverage in scores.cover_80.items():
        if isinstance(entries[name], Model):
            warnings += _worth_showing([sentences.too_narrow(f"{entries[name].name}'s", coverage, 80)])
    flags = {"models": ",".join(names), "horizon": question.horizon, **knowledge}
    page = rendered(
        "backtest",
        scores=for_page(shown.set_axis(titles), data.clock),
        best=titles[0],
        count=int(scores.n.iloc[0]),
        horizon=question.horizon,
        warnings=list(filter(None, warnings)),
        command=command_line("backtest", reading, flags),
    )
    return {"parts": {"compare": page}}


# Step 5: files to take away.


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


# Parts of the page, from templates that escape every value.


def rendered(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(f"{template}.html.jinja").render(values)
