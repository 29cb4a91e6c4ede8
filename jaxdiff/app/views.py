"""What the server sends for each step of the page."""

import base64
import io
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.app import code
from jaxdiff.app.choices import KINDS, menu
from jaxdiff.app.decisions import what_ifs
from jaxdiff.app.grid import USUAL_ROWS, Grid
from jaxdiff.app.jobs import Reply
from jaxdiff.app.models import FORMS, MOVED, suitable_methods, usual_drives
from jaxdiff.app.question import Question, Settings, form_of
from jaxdiff.app.rendering import rendered
from jaxdiff.app.sources import Reading
from jaxdiff.data.clock import DAYS
from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data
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
from jaxdiff.options import asking
from jaxdiff.report import chart, page, sentences, updates
from jaxdiff.report.findings import MOST_SERIES, Findings
from jaxdiff.report.sections import lead_of, sparks_of
from jaxdiff.report.tables import for_page
from jaxdiff.report.workbook import workbook as as_workbook
from jaxdiff.results.archive import SUFFIX
from jaxdiff.results.updates.new_data import clock_of
from jaxdiff.results.updates.request import LIMITS
from jaxdiff.results.updates.saved import write
from jaxdiff.wording import measure

_MOST_CAUTIONS = 5

_SCORES = {"mdape": "typical error, %", "bias": "bias, %", "cover_80": "in the 80% interval, %"}


def check(reading: Reading, request: Mapping[str, Any]) -> Reply:
    data = reading.data
    recipe = reading.trail.recipe.keywords() if data is None else data.recipe
    page = rendered(
        "check",
        reading=reading,
        recipe=recipe | reading.choices,
        grid=Grid(reading, int(request.get("rows") or USUAL_ROWS)) if reading.sheets else None,
        sheets=_sheet_names(reading),
        chart=data and reading.sheets and chart.lines(data),
        label=data and measure(data.label),
        kinds=KINDS,
        periods=[(period, f"{period}s") for period in DAYS],
    )
    controls = {
        part: rendered(part, drives=usual_drives(data) if data else {}, moved=MOVED, forms=FORMS)
        for part in ("drivers", "futures", "decisions")
    }
    others = [] if data is None or reading.saved else list(data.latest)
    controls["candidates"] = rendered("candidates", names=others, drivers=as_list(recipe.get("covariates")))
    controls["weights"] = rendered("weights", names=data.latest if data else ())
    return {
        "parts": {"check": page},
        "controls": controls,
        "choices": reading.choices,
        "facts": data and _facts(reading),
    }


def _facts(reading: Reading) -> dict[str, Any]:
    """What the page needs in order to show only the controls that suit the data."""
    data = reading.required()
    facts = {
        "horizon": usual_horizon(data),
        "period": clock_of(data).period(float(np.median(data.steps))),
        "nextPeriod": _next_period(data),
        "kind": data.kind,
        "series": len(data),
        "cohorts": reading.are_cohorts,
        "drivers": data.covariates is not None,
        "methods": suitable_methods(data),
    }
    if reading.saved is None:
        return facts
    request = reading.saved._own_request("opened")
    questions = reading.saved._history.questions
    saved = {
        "form": form_of(reading.saved),
        "series": questions.get("series"),
        "kept": questions.get("what_ifs", []),
        "isAutomatic": request.inference is None and request.rule is None,
    }
    return facts | {"saved": saved}


def _next_period(data: Data) -> str:
    """As it can be typed: a first guess at a launch, and an example of a date."""
    if not data.clock.dated:
        return f"{np.nan_to_num(np.fmax.reduce(data.times, axis=None)) + np.median(data.steps):g}"
    time = np.fmax.reduce(data.times, axis=None, initial=0) + np.median(data.steps)
    return str(
        data.clock.labels(np.array([time]))[0].astype(
            "datetime64[M]" if data.clock.ticks == "month" else "datetime64[D]"
        )
    )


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


# The answer: the report's sentences and chart, for one series or the total.


def answer(reading: Reading, request: Mapping[str, Any]) -> Reply:
    question = Question.from_form(request["question"], reading)
    with held_warnings() as warnings:
        findings = question.findings(reading)
        name = _series_in(findings.asked, request)
        section = lead_of(findings.asked, name)
    with held_warnings():  # those of the other scenarios are not about the answer
        scenarios = what_ifs(question, request["question"], reading, name)
        lines = {"command": code.commands(question, reading), "python": code.python(question, reading)}
    forecast = findings.forecast
    is_total = findings.asked_total is not None
    status = forecast.status if is_total else forecast.status.loc[[name]]
    only = None if is_total else name
    warnings = [each for each in warnings if each not in forecast._history.news]
    cautions = _worth_showing([*warnings, *sentences.cautions(status, _MOST_CAUTIONS)], only)
    notes = _worth_showing([*forecast.notes, *findings.asked.forecast.notes, *findings.money_notes], only)
    page = rendered(
        "answer",
        section=section,
        data=forecast.data,
        is_total=is_total,
        update=updates.section(forecast) if reading.saved else None,
        is_update=reading.export is not None,
        scenarios=scenarios,
        method=forecast.method,
        warnings=cautions,
        notes=[note for note in notes if note not in cautions],
    )
    in_force = [each.in_words(forecast.data) for each in forecast._adjustments]
    saved_count = len(in_force) - len(question.judgements)
    parts = {
        "answer": page,
        "code": rendered("code", reading=reading, **lines),
        "saved-adjustments": rendered("saved_adjustments", adjustments=in_force[:saved_count]),
    }
    is_as_saved = (
        reading.saved is not None
        and not reading.export
        and question == Question.from_form(form_of(reading.saved), reading)
    )
    return {"parts": parts, "isAsSaved": is_as_saved, "series": str(_series_in(findings, request))}


def panel(reading: Reading, request: Mapping[str, Any]) -> Reply:
    """What takes longer than the chart: the table of every series, and the method's record."""
    question = Question.from_form(request["question"], reading)
    with held_warnings():  # the answer has shown them
        findings = question.findings(reading)
        data = findings.forecast.data
        status = findings.forecast.status
        page = rendered(
            "panel",
            answer=[*findings.answer, *findings.target_lines, *findings.money_lines],
            overview=for_page(findings.overview[:MOST_SERIES], data.clock) if len(data) > 1 else None,
            sparks=sparks_of(findings),
            unlisted=max(len(findings.overview) - MOST_SERIES, 0),
            warnings=_left_out(status[~status.index.isin(findings.ends[1].index)]),
            track=for_app(sentences.track(findings.track)),
        )
    return {"parts": {"panel": page}}


def _left_out(status: pd.DataFrame) -> list[str]:
    """Why each of these series has no forecast."""
    opening = f"No forecast for {status.index[0]}: " if len(status) == 1 else "No forecast for "
    return [opening + for_app(line) for line in sentences.cautions(status, _MOST_CAUTIONS)]


def _worth_showing(messages: Iterable[str], series: Any = None) -> list[str]:
    """Without flags, since the page has controls, and without what concerns only other series."""
    notes = [note for note in map(as_note, messages) if note and note.kind != "no_forecast"]
    own = [
        note for note in notes if series is None or not note.series or str(series) in map(str, note.series)
    ]
    return list(dict.fromkeys(map(for_app, own)))


def _series_in(findings: Findings, request: Mapping[str, Any]) -> Any:
    """The series that the page asks for, or else the first that has a forecast."""
    names = findings.ends[1].index
    return next((name for name in names if str(name) == request.get("series")), names[0])


# A model's parameters, and methods compared on the past.


def methods() -> dict[str, dict[str, str]]:
    """The name and purpose of all that can be fitted or compared, by its name in a command."""
    entries = {name: entry_named(name) for name in ["auto", *BASELINES, *CATALOGUE]}
    return {
        name: {"title": entry.name, "purpose": sentences.purpose(entry)} for name, entry in entries.items()
    }


def fit(reading: Reading, request: Mapping[str, Any]) -> Reply:
    data = reading.required()
    only_data = replace(reading, saved=None, export=None)
    question = Question.from_form(
        {"horizon": request["question"].get("horizon"), **request["fit"]}, only_data
    )
    with held_warnings() as warnings:
        findings = question.findings(only_data)
        name = _series_in(findings, request)
        section = lead_of(findings, name)
    population = sentences.population_of(findings.source_fit)
    page = rendered(
        "fit",
        population=None if population is None else for_page(population, data.clock),
        section=section,
        data=data,
        method=findings.forecast.method,
        warnings=_worth_showing([section["caution"], *warnings], name),
        form=request["fit"],
        command="" if reading.saved else code.commands(question, reading),
    )
    return {"parts": {"fit": page}}


def compare(reading: Reading, request: Mapping[str, Any]) -> Reply:
    data = reading.required()
    settings = Settings.from_form(request["question"] | {"model": None}, reading)
    names = [str(name) for name in request["methods"]]
    if not names:
        raise JaxdiffError("Tick at least one method to compare.")
    knowledge = {name: settings.keywords[name] for name in LIMITS if "auto" in names}
    uncertainty = request.get("uncertainty") or None
    entries = {name: entry_named(name, **(knowledge if name == "auto" else {})) for name in names}
    with held_warnings() as warnings:
        scores = backtest(entries, data, horizon=settings.horizon, uncertainty=uncertainty).leaderboard()
    shown = scores[list(_SCORES)].round(1).rename(columns=_SCORES)
    titles = pd.Index([entry_named(name).name for name in scores.index], name="method")
    for name, coverage in scores.cover_80.items():
        if isinstance(entries[name], Model):
            warnings += _worth_showing([sentences.too_narrow(f"{entries[name].name}'s", coverage, 80)])
    flags = {"models": ",".join(names), "horizon": settings.horizon, "uncertainty": uncertainty, **knowledge}
    page = rendered(
        "backtest",
        scores=for_page(shown.set_axis(titles), data.clock),
        best=titles[0],
        count=int(scores.n.iloc[0]),
        horizon=settings.horizon,
        warnings=list(filter(None, warnings)),
        command=code.command_line("backtest", reading, flags),
    )
    return {"parts": {"compare": page}}


# Files to take away.


def report(reading: Reading, request: Mapping[str, Any]) -> Reply:
    with held_warnings():  # the report states its own
        findings = Question.from_form(request["question"], reading).findings(reading)
        html = page.render(findings, reading.source.title, _series_in(findings, request))
        return _file(reading, "-report.html", html.encode())


def workbook(reading: Reading, request: Mapping[str, Any]) -> Reply:
    with held_warnings():
        findings = Question.from_form(request["question"], reading).findings(reading)
        return _file(reading, "-forecast.xlsx", as_workbook(findings, reading.source.title))


def work(reading: Reading, request: Mapping[str, Any]) -> Reply:
    """The saved forecast, with the series in view and the what-ifs that were kept."""
    content = io.BytesIO()
    with held_warnings():
        findings = Question.from_form(request["question"], reading).findings(reading)
        view = {"series": request.get("series"), "what_ifs": request["question"].get("kept") or False}
        write(asking(findings.forecast, view)._to_save(), content)
    return _file(reading, SUFFIX, content.getvalue())


def recipe(reading: Reading, request: Mapping[str, Any]) -> Reply:
    return _file(reading, "-recipe.json", as_json(reading.required().recipe))


def _file(reading: Reading, ending: str, content: bytes) -> Reply:
    stem = re.sub(r"[^\w-]+", "_", PurePath(reading.source.title).stem)
    return {"file": {"name": stem + ending, "content": base64.b64encode(content).decode()}}
