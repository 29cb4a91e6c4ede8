"""What a page says about one series, ready for the templates."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.report import chart, cohorts, fits, sentences
from jaxdiff.report.findings import MOST_SERIES, Findings
from jaxdiff.report.highlights import highlights, long_views, told_ceiling
from jaxdiff.report.tables import for_page
from jaxdiff.results.fit import Fit
from jaxdiff.wording import measure

Section = dict[str, Any]
OwnRows = dict[str, pd.DataFrame]  # one series' rows of each table


def sections_of(findings: Findings, fit: Fit | None) -> list[Section]:
    """All that the report says of each series."""
    names = listed_series(findings)
    models = findings.forecast.models
    more = {"models": None if models is None else models.reset_index()}
    if source := findings.source_fit:
        more["influences"] = fits.influences(source, findings.table.time.max(), findings.scenario)
        more["contributions"] = fits.contributions(source)
    if findings.forecast.data.kind == "new":
        findings.sums(names)  # much quicker for all at once
    own = _rows_by_series(findings, names, fit, **more)
    for name, rows in long_views(findings, names).items():
        own[name]["long"] = rows
    return [
        _lead(findings, name, own[name]) | _record(findings, name, own[name]) | _causes(findings, own[name])
        for name in names
    ]


def lead_of(findings: Findings, name: Any) -> Section:
    """Only the answer and its chart, which need no further computing."""
    return _lead(findings, name, _rows_by_series(findings, [name], findings.own_fit)[name])


def sparks_of(findings: Findings) -> list[tuple[str, str]]:
    names = listed_series(findings)
    own = _rows_by_series(findings, names)
    return [_spark(findings, own[name]) for name in names]


def listed_series(findings: Findings) -> list[Any]:
    return list(findings.ends[1].index[:MOST_SERIES])


def _rows_by_series(
    findings: Findings, names: list[Any], fit: Fit | None = None, **more: pd.DataFrame | None
) -> dict[Any, OwnRows]:
    precedents = findings.forecast._precedents
    tables = {
        "past": findings.history,
        "future": findings.table,
        "parameters": fit and sentences.with_meanings(fit.summary().reset_index(), fit.model),
        "stats": fit and fit.stats.reset_index(),
        **more,
        "predecessors": precedents and precedents.curves,
    }
    own: dict[Any, OwnRows] = defaultdict(dict)
    for part, table in tables.items():
        if table is not None:
            for name, rows in table[table.series.isin(names)].groupby("series", sort=False):
                own[name][part] = rows
    return own


def _lead(findings: Findings, name: Any, own: OwnRows) -> Section:
    data = findings.forecast.data
    past = own.get("past", findings.history[:0])
    targeted = findings.arrivals is not None
    # A total of sales is not on the scale of the chart.
    target = findings.target if targeted and not (findings.cumulative and data.kind == "new") else None
    ceiling = told_ceiling(findings, name) if "long" in own and data.kind != "new" else np.nan
    draw = partial(chart.fan, data.clock, past, target=target or np.nan, predecessors=own.get("predecessors"))
    tables = {
        part: for_page(own[part].drop(columns="series"), data.clock) if part in own else None
        for part in ("future", "parameters")
    }
    return tables | {
        "name": str(name),
        "label": measure(data.label),
        "highlights": highlights(findings, name),
        "answer": [*findings.about(name), *([findings.on_target(name)] if targeted else [])],
        "chart": draw(own["future"]),
        "long_chart": draw(own["long"], ceiling=ceiling) if "long" in own else None,
        "cohorts": findings.customers and cohorts.pictures(findings.customers, name),
        "money": findings.money and findings.money.about(name),
        "revenue_chart": findings.revenue and _chart_of(findings.revenue, name),
        "spark": _spark(findings, own),
        "caution": own["stats"].message.iloc[0] if "stats" in own else "",
    }


def _chart_of(findings: Findings, name: Any) -> dict[str, Any]:
    own = _rows_by_series(findings, [name])[name]
    return chart.fan(findings.forecast.data.clock, own["past"], own["future"])


def _record(findings: Findings, name: Any, own: OwnRows) -> Section:
    """How the method did on the series' own past."""
    record: Section = {"track": sentences.track(findings.track.reindex([name])), "models": None}
    if "models" in own and own["models"].n.any() and own["models"].weight.notna().any():
        models = own["models"]
        columns = {
            "method": models.model,
            "weight, %": (100 * models.weight).round(),
            "typical error, %": models.mdape.round(1),
        }
        record["models"] = for_page(pd.DataFrame(columns), findings.forecast.data.clock)
    return record


def _causes(findings: Findings, own: OwnRows) -> Section:
    """What the drivers added to the past, and what the forecast depends on."""
    clock = findings.forecast.data.clock
    causes: Section = {"influences": None, "contributions": None}
    if "influences" in own:
        causes["influences"] = for_page(own["influences"].drop(columns="series"), clock)
    if "contributions" in own:
        curves = own["contributions"].drop(columns="series").set_index("time")
        named = {name if name == "fitted" else f"added by {name}": curves[name] for name in curves}
        causes["contributions"] = chart.curves(clock, named)
    return causes


def _spark(findings: Findings, own: OwnRows) -> tuple[str, str]:
    past = own.get("past", findings.history[:0])
    return chart.spark(past.value.to_numpy(), own["future"].forecast.to_numpy())
