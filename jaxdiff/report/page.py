"""The report: one HTML file that needs nothing else. The template escapes every value."""

from collections import defaultdict
from functools import partial
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from jaxdiff import __version__
from jaxdiff.data.clock import Clock
from jaxdiff.report import chart, sentences
from jaxdiff.report.findings import Findings
from jaxdiff.report.highlights import highlights, long_views
from jaxdiff.report.tables import as_text, flat
from jaxdiff.results.fit import Fit
from jaxdiff.wording import measure

_MOST_SERIES = 1000


def render(findings: Findings, title: str) -> str:
    forecast = findings.forecast
    data = findings.forecast.data
    fit = findings.fit
    sections = _sections(findings, fit)
    total = findings.total
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxdiff.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html.jinja").render(
        title=title,
        data=data,
        label=measure(data.label),
        method=forecast.method,
        model=fit and fit._title,
        descriptive=findings.source_fit is None,
        answer=[*findings.answer, *findings.target_lines],
        track=sentences.track(findings.track),
        overview=_table(findings.overview.iloc[:_MOST_SERIES], data.clock) if len(data) > 1 else None,
        typical=_typical(findings) if len(data) > 1 and total is None else None,
        total_asked=findings.asked_total is not None,
        totals=_sections(total, None) if total else [],
        unlisted=len(findings.ends[1]) - len(sections),
        sections=sections,
        warnings=sentences.cautions(forecast.status, 30),
        notes=[*data.assumptions, *forecast.notes, *(total.forecast.notes if total else ())],
        version=__version__,
    )


def _sections(findings: Findings, fit: Fit | None) -> list[dict[str, Any]]:
    forecast = findings.forecast
    names = list(findings.ends[1].index[:_MOST_SERIES])
    tables = {
        "past": findings.history,
        "future": findings.table,
        "parameters": fit and sentences.with_meanings(fit.summary().reset_index(), fit.model),
        "stats": fit and fit.stats.reset_index(),
        "models": None if forecast.models is None else forecast.models.reset_index(),
        "predecessors": forecast._precedents and forecast._precedents.curves,
    }
    own: dict[Any, dict[str, pd.DataFrame]] = defaultdict(dict)
    for part, table in tables.items():
        for name, rows in (
            () if table is None else table[table.series.isin(names)].groupby("series", sort=False)
        ):
            own[name][part] = rows
    for name, rows in long_views(findings, names).items():
        own[name]["long"] = rows
    return [_section(findings, name, own[name]) for name in names]


def _section(findings: Findings, name: Any, own: dict[str, pd.DataFrame]) -> dict[str, Any]:
    data = findings.forecast.data
    past = own.get("past", findings.history[:0])
    future = own["future"]
    clock = data.clock
    targeted = findings.arrivals is not None
    # A total of sales is not on the scale of the chart.
    target = findings.target if targeted and not (findings.cumulative and data.kind == "new") else None
    ceiling = findings.outlook.ceiling[name] if "long" in own and data.kind != "new" else np.nan
    draw = partial(chart.fan, clock, past, target=target or np.nan, predecessors=own.get("predecessors"))
    models = own.get("models")
    if models is not None and models.n.any():
        models = pd.DataFrame(
            {
                "method": models.model,
                "weight, %": (100 * models.weight).round(),
                "typical error, %": models.mdape.round(1),
            }
        )
    else:
        models = None
    return {
        "name": str(name),
        "highlights": highlights(findings, name),
        "answer": [*findings.about(name), *([findings.on_target(name)] if targeted else [])],
        "chart": draw(future),
        "long_chart": draw(own["long"], ceiling=ceiling) if "long" in own else None,
        "spark": chart.spark(past.value.to_numpy(), future.forecast.to_numpy()),
        "future": _table(future.drop(columns="series"), clock),
        "track": sentences.track(findings.track.reindex([name])),
        "models": None if models is None else _table(models, clock),
        "parameters": _table(own["parameters"].drop(columns="series"), clock)
        if "parameters" in own
        else None,
        "caution": own["stats"].message.iloc[0] if "stats" in own else "",
    }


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


def _table(table: pd.DataFrame, clock: Clock) -> dict[str, Any]:
    text = as_text(table, clock)
    words = {"lo": "low", "hi": "high", "se": "standard error", "r_hat": "R-hat", "ess": "effective draws"}

    def heading(name: str) -> str:
        side, _, level = name.partition("_")
        return f"{level}% {words[side]}" if side in ("lo", "hi") and level else words.get(name, name)

    numeric = [name in table and table[name].dtype.kind == "f" for name in text]
    # Each cell's place in its column, so that the page can sort numbers and dates that it only has as text.
    ranks = flat(table).apply(
        lambda column: column if column.dtype.kind in "fiM" else column.map(str).str.casefold()
    )
    ranks = ranks.rank(method="dense").fillna(0).astype(int)
    return {
        "columns": list(zip(map(heading, text), numeric)),
        "rows": [list(zip(row, numeric, order)) for row, order in zip(text.to_numpy(), ranks.to_numpy())],
    }
