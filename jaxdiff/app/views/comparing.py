"""Step 4: a model's parameters, and methods compared on the past."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxdiff.app.jobs import Reply
from jaxdiff.app.question import Question, command_line
from jaxdiff.app.rendering import rendered
from jaxdiff.app.sources import Reading
from jaxdiff.app.views.answering import series_in, worth_showing
from jaxdiff.errors import JaxdiffError, held_warnings
from jaxdiff.forecasting.backtest import backtest, entry_named
from jaxdiff.forecasting.baselines import BASELINES
from jaxdiff.models.base import Model
from jaxdiff.models.catalogue import CATALOGUE
from jaxdiff.report import fits, sentences
from jaxdiff.report.sections import lead_of
from jaxdiff.report.tables import for_page

_SCORES = {"mdape": "typical error, %", "bias": "bias, %", "cover_80": "in the 80% interval, %"}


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
        section = lead_of(findings, series_in(findings, request))
    population = fits.population_of(findings.source_fit)
    page = rendered(
        "fit",
        population=None if population is None else for_page(population, data.clock),
        section=section,
        data=data,
        method=findings.forecast.method,
        warnings=dict.fromkeys(filter(None, [section["caution"], *worth_showing(warnings)])),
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
            warnings += worth_showing([sentences.too_narrow(f"{entries[name].name}'s", coverage, 80)])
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
