"""What a page says about one series, ready for the templates."""

from collections import defaultdict
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError
from jaxdiff.forecasting.automatic.outlook import (
    cannot_be_told,
    ceiling_in_brief,
    ceiling_name,
    peak_name,
    peak_stage,
)
from jaxdiff.report import chart, cohorts, sentences, updates
from jaxdiff.report.findings import MOST_SERIES, Findings
from jaxdiff.report.tables import for_page
from jaxdiff.results.fit import Fit
from jaxdiff.wording import chance, measure, number

Section = dict[str, Any]
OwnRows = dict[str, pd.DataFrame]  # one series' rows of each table

# The long view runs for twice the history, within these many steps, and stops once the forecast has settled.
_LONG_VIEW = (40, 200)
_SETTLED = 0.02
_VALUES_FOR_LONG_VIEWS = 8_000_000
_LONG_VIEW_DRAWS = (100, 1000)
_MOST_LONG_POINTS = 60
_MARGIN = 1.2  # shows a little of the plateau


def sections_of(findings: Findings, fit: Fit | None) -> list[Section]:
    """All that the report says of each series."""
    names = listed_series(findings)
    models = findings.forecast.models
    more = {"models": None if models is None else models.reset_index()}
    if source := findings.source_fit:
        more["influences"] = sentences.influences(source, findings.table.time.max(), findings.scenario)
        more["contributions"] = sentences.contributions(source)
    if findings.forecast.data.kind == "new":
        findings.sums(names)  # much quicker for all at once
    own = _rows_by_series(findings, names, fit, **more)
    for name, rows in _long_views(findings, names).items():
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
        "earlier": None
        if findings.forecast._history.issued is None
        else findings.forecast._earlier_forecasts(names),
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
    ceiling = _told_ceiling(findings, name) if "long" in own and data.kind != "new" else np.nan
    draw = partial(chart.fan, data.clock, past, target=target or np.nan, predecessors=own.get("predecessors"))
    tables = {
        part: for_page(own[part].drop(columns="series"), data.clock) if part in own else None
        for part in ("future", "parameters")
    }
    return tables | {
        "name": str(name),
        "label": measure(data.label),
        "highlights": highlights(findings, name),
        "answer": [
            *findings.about(name),
            *([findings.on_target(name)] if targeted else []),
            *findings.on_order(name),
        ],
        "chart": draw(own["future"]),
        "long_chart": draw(own["long"], ceiling=ceiling) if "long" in own else None,
        "record_chart": updates.record_chart(findings.forecast, past, own["future"], own["earlier"])
        if "earlier" in own
        else None,
        "adjustments": [
            each.in_words(data)
            for each in findings.forecast._adjustments
            if each.series is None or str(name) in each.series
        ],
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


# What a report leads with: how big, when the peak is, how sure, and any target.


class Highlight(NamedTuple):
    question: str
    answer: str
    detail: str


def highlights(findings: Findings, name: Any) -> list[Highlight]:
    """Each card has one meaning, which its heading states."""
    data = findings.forecast.data
    outlook = findings.outlook.loc[[name]].astype(object).iloc[0]
    end = findings.ends[1].loc[[name]].astype(object).iloc[0]
    when = f"age {data.clock.text(end.time)}" if data.at_risk is not None else data.clock.phrase(end.time)
    found = [_at_the_end(f"Forecast for {when}", end)]
    if findings.adds_up(name):
        found.append(_total(findings, name))
    if "existing" in outlook:
        found.append(
            Highlight("From today's customers", cohorts.customers(outlook.existing), f"still there in {when}")
        )
    if findings.revenue is not None:
        found.append(
            _at_the_end(f"Revenue in {when}", findings.revenue.ends[1].loc[[name]].astype(object).iloc[0])
        )
    if "ceiling" in outlook:
        found.append(_peak(outlook, data))
    if "ceiling" in outlook and not data.may_not_add_up:
        found.append(_ceiling(outlook, data))
    if findings.orders is not None:
        order = findings.orders.loc[name]
        selling_out = f"{chance(order.chance_of_selling_out)} chance of selling out"
        found.append(Highlight("How much to build", number(order.quantity, 3), selling_out))
    if findings.arrivals is not None:
        likely = chance(findings.arrivals.chance[name])
        found.append(Highlight("Chance of the target", likely, f"{findings.goal} by {when}"))
    return found


def _at_the_end(heading: str, end: pd.Series) -> Highlight:
    levels = [column.removeprefix("lo_") for column in end.index if column.startswith("lo_")]
    detail = _interval(levels[0], end[f"lo_{levels[0]}"], end[f"hi_{levels[0]}"]) if levels else ""
    return Highlight(heading, number(end.forecast), detail)


def _interval(level: Any, lo: float, hi: float) -> str:
    return f"{level}% interval {number(lo, 3)} to {number(hi, 3)}"


def _total(findings: Findings, name: Any) -> Highlight:
    data = findings.forecast.data
    span = sentences.periods(findings.periods_ahead(name), data, data.index.get_loc(name))
    total = findings.sums([name]).iloc[0]
    level = f"{(*findings.forecast._levels, 80)[0]:g}"
    return Highlight(f"Total over {span}", number(total.estimate, 3), _interval(level, total.lo, total.hi))


def _told_ceiling(findings: Findings, name: Any) -> float:
    """NaN where the data cannot tell it."""
    ceiling, lo, hi = findings.outlook.loc[[name], ["ceiling", "ceiling_lo", "ceiling_hi"]].iloc[0]
    return np.nan if cannot_be_told(lo, hi) else ceiling


def _ceiling(outlook: pd.Series, data: Data) -> Highlight:
    figures = outlook.get("stage"), outlook.ceiling, outlook.ceiling_lo, outlook.ceiling_hi
    size, _, span = ceiling_in_brief(data.kind, *figures).partition(" (")
    detail = f"95% interval {span.removesuffix(')')}" if span else ""
    return Highlight(
        ceiling_name(data.kind).capitalize(), size.capitalize() if size[:1].isalpha() else size, detail
    )


def _peak(outlook: pd.Series, data: Data) -> Highlight:
    clock = data.clock
    date = clock.text(outlook.peak)
    if outlook.get("stage") == "steady":
        return Highlight(peak_name(data, outlook.peak_of), "None in sight", "it is steady")
    if "peak_passed" not in outlook:
        span = _within(clock.text(outlook.peak_lo), clock.text(outlook.peak_hi))
        return Highlight(peak_name(data, outlook.peak_of), date or "Unknown", span)
    detail = f"best guess {date}; {chance(outlook.peak_passed)} chance already past"
    return Highlight(peak_name(data, outlook.peak_of), peak_stage(outlook.peak_passed).capitalize(), detail)


def _within(lo: str, hi: str) -> str:
    return f"95% interval {lo} to {hi}" if lo and hi else ""


def _long_views(findings: Findings, names: list[Any]) -> dict[Any, pd.DataFrame]:
    """Each series' forecast, carried on towards its ceiling.

    A scenario that ends with the horizon has none.
    """
    forecast = findings.forecast
    data = findings.forecast.data
    if "ceiling" not in findings.outlook:
        return {}
    series = data.index.get_indexer(names)
    steps = int(np.clip(2 * np.median(data.lengths), *_LONG_VIEW))
    end = np.nanmedian(forecast._paths.times[series, -1]) + steps * np.median(data.steps[series])
    draws = int(np.clip(_VALUES_FOR_LONG_VIEWS // (len(series) * steps), *_LONG_VIEW_DRAWS))
    with suppress(JaxdiffError):
        table = forecast._reaching(end, series, draws).to_frame()
        horizon = forecast._paths.times.shape[1]
        return {
            name: _until_settled(rows[: horizon + steps], horizon)
            for name, rows in table.groupby("series", sort=False)
        }
    return {}


def _until_settled(rows: pd.DataFrame, horizon: int) -> pd.DataFrame:
    moving = np.abs(rows.forecast - rows.forecast.iloc[-1]) > _SETTLED * rows.forecast.abs().max()
    length = max(np.flatnonzero(moving).max(initial=0) * _MARGIN, 2 * horizon)
    return rows.iloc[np.unique(np.linspace(0, min(length, len(rows) - 1), _MOST_LONG_POINTS).astype(int))]
