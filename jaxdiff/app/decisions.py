"""What-ifs beside the baseline, and the plan that is best within their range."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.analysis.planning.objectives import Profit
from jaxdiff.analysis.planning.plan import plan as best_plan
from jaxdiff.app.code import command_line
from jaxdiff.app.jobs import Reply
from jaxdiff.app.models import Estimation, usual_drives
from jaxdiff.app.question import Form, Question, Settings
from jaxdiff.app.rendering import rendered
from jaxdiff.app.sources import Reading
from jaxdiff.app.typed import number_in
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, held_warnings, listing
from jaxdiff.notes import for_app
from jaxdiff.options import value_from
from jaxdiff.plots.canvas import rows_of
from jaxdiff.report import chart, page, sentences
from jaxdiff.report.tables import for_page
from jaxdiff.results.scenario import RECORDED

_MOST_WHAT_IFS = 6
_BASELINE = "baseline"
_AMOUNTS = ("unit_cost", "margin")


def what_ifs(question: Question, form: Form, reading: Reading, name: Any) -> dict[str, Any] | None:
    """For one series or total: the forecast under each assumption, against that with none."""
    data = reading.required()
    if not (scenarios := _scenarios(question.settings, form, data)):
        return None
    lines = {}
    for label, settings in {_BASELINE: question.settings.with_futures({}, data), **scenarios}.items():
        table = replace(question, settings=settings).findings(reading).asked.table
        lines[label] = rows_of(table, name).set_index("time").forecast
    by_period = pd.DataFrame(lines)
    differences = by_period.drop(columns=_BASELINE).sub(by_period[_BASELINE], axis=0)
    is_sales = data.kind == "new"
    outcomes = by_period.sum() if is_sales else by_period.iloc[-1]
    gains = (outcomes - outcomes[_BASELINE]).drop(_BASELINE)
    summary = {
        "total of the forecasts" if is_sales else f"in {data.clock.phrase(by_period.index[-1])}": outcomes,
        "difference": gains,
        "difference, %": (100 * gains / outcomes[_BASELINE]).round(1),
    }
    return {
        "summary": for_page(pd.DataFrame(summary, outcomes.index).rename_axis("what if"), data.clock),
        "chart": chart.curves(data.clock, lines),
        "by_period": for_page(by_period.join(differences.add_prefix("difference: ")), data.clock),
    }


def _scenarios(settings: Settings, form: Form, data: Data) -> dict[str, Settings]:
    """Those that were kept and the one that is being typed, by their assumptions in words."""
    if settings.first_sales is not None:
        return {}
    scenarios = {}
    for controls in [*form.get("kept", ())[-_MOST_WHAT_IFS:], form]:
        own = settings.with_futures(controls, data)
        if label := listing(f"{driver} {text}" for driver, text in own.futures if text != RECORDED):
            scenarios[label] = own
    return scenarios


def plan(reading: Reading, request: Mapping[str, Any]) -> Reply:
    data = reading.required()
    form = request["plan"]
    settings = Settings.from_form(request["question"], reading)
    drives = tuple(
        f"{moved}={how}({name})" if how else f"{moved}={name}"
        for name, (moved, how) in usual_drives(data).items()
    )
    estimation = (
        settings.estimation
        if settings.estimation and settings.estimation.drives
        else Estimation("bass", drives=drives)
    )
    settings = replace(settings, estimation=estimation).with_futures(request["question"], data)
    tried = _scenarios(settings, request["question"], data).values()
    decide = {
        name: _bounds(form, name, data, [dict(each.futures)[name] for each in tried])
        for name in estimation.covariates(data)
        if form.get(f"decide:{name}")
    }
    if not decide:
        raise JaxdiffError("Tick at least one driver to decide.")
    amounts = {name: number_in(form.get(name), name.replace("_", " ")) for name in _AMOUNTS}
    amounts["price"] = _price(form, estimation.covariates(data))
    amounts = {name: amount for name, amount in amounts.items() if amount is not None}
    budget = number_in(form.get("budget"), "budget")
    others = {name: text for name, text in settings.futures if name not in decide}
    series = next((name for name in data.names if str(name) == request.get("series")), data.names[0])
    with held_warnings() as warnings:
        fitted = reading.results.recall(estimation, lambda: estimation.fit(data))
        best = best_plan(
            fitted,
            decide,
            Profit(**amounts),
            settings.horizon,
            budget=budget,
            covariates={name: value_from(text) for name, text in others.items()},
            series=[series],
        )
        section = page.plan_section(best, series)
    flags = {
        **estimation.flags(),
        "decide": {name: f"{lo}..{hi}" for name, (lo, hi) in decide.items()},
        **amounts,
        "budget": budget,
        "horizon": settings.horizon,
        "future": others,
        "for_series": series if len(data) > 1 else None,
    }
    shown = rendered(
        "best_plan",
        section=section,
        method=fitted._title,
        bounds=listing(f"{name} from {lo:,g} to {hi:,g}" for name, (lo, hi) in decide.items()),
        schedule=for_page(page.schedule_table(best), data.clock),
        warnings=dict.fromkeys(map(for_app, [*warnings, *sentences.cautions(fitted.stats.loc[[series]], 1)])),
        notes=map(for_app, page.assumptions(best)),
        command=command_line("plan", reading, flags),
    )
    return {"parts": {"plan": shown}}


def _price(form: Form, drivers: tuple[str, ...]) -> Any:
    """A number or a driver's name. An empty control takes the one driver that is named as a price."""
    typed = str(form.get("price") or "").strip()
    if typed in drivers:
        return typed
    named = [name for name in drivers if "price" in name.lower()]
    if not typed and len(named) == 1:
        return named[0]
    if not typed and not form.get("margin"):
        raise JaxdiffError("Give the price of a unit: a number, or the name of the driver that holds it.")
    return number_in(typed, "price")


def _bounds(form: Form, name: str, data: Data, futures: list[str]) -> tuple[float, float]:
    """An empty control takes the range of the driver's past and of the what-ifs' values."""
    assert data.covariates is not None
    past = data.covariates.values[..., data.covariates.names.index(name)]
    tried = [
        value
        for text in futures
        for value in np.ravel(value_from(text)).tolist()
        if not isinstance(value, str)
    ]
    seen = np.append(past, tried)
    lowest = number_in(form.get(f"lowest:{name}"), f"lowest {name}")
    highest = number_in(form.get(f"highest:{name}"), f"highest {name}")
    return (
        float(np.nanmin(seen)) if lowest is None else lowest,
        float(np.nanmax(seen)) if highest is None else highest,
    )
