"""What a report leads with: how big, when the peak is, how sure, and any target."""

from contextlib import suppress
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
from jaxdiff.report import sentences
from jaxdiff.report.findings import Findings
from jaxdiff.wording import chance, number

# The long view runs for twice the history, within these many steps, and stops once the forecast has settled.
_LONG_VIEW = (40, 200)
_SETTLED = 0.02
_VALUES_FOR_LONG_VIEWS = 8_000_000
_LONG_VIEW_DRAWS = (100, 1000)
_MOST_LONG_POINTS = 60
_MARGIN = 1.2  # shows a little of the plateau


class Highlight(NamedTuple):
    question: str
    answer: str
    detail: str


def highlights(findings: Findings, name: Any) -> list[Highlight]:
    data = findings.forecast.data
    outlook = findings.outlook.loc[[name]].astype(object).iloc[0]
    clock = data.clock
    end = findings.ends[1].loc[[name]].astype(object).iloc[0]
    found = []

    if "ceiling" in outlook:
        found += [_size(findings, name, outlook, end), _peak(outlook, data)]
    if "existing" in outlook:
        found.append(Highlight("How many", number(end.forecast), f"active in {clock.phrase(end.time)}"))
        found.append(Highlight("From today's customers", number(outlook.existing), "who will still be there"))
    for level in [column[3:] for column in end.index if column.startswith("lo_")][:1]:
        span = " to ".join(number(end[f"{side}_{level}"], 3) for side in ("lo", "hi"))
        found.append(Highlight("How sure", span, f"{level}% interval for {clock.phrase(end.time)}"))
    if findings.arrivals is not None:
        likely = chance(findings.arrivals.chance[name])
        found.append(Highlight("Target", likely, f"chance of {findings.goal} by {clock.phrase(end.time)}"))
    return found


def told_ceiling(findings: Findings, name: Any) -> float:
    """NaN where the data cannot tell it."""
    ceiling, lo, hi = findings.outlook.loc[[name], ["ceiling", "ceiling_lo", "ceiling_hi"]].iloc[0]
    return np.nan if cannot_be_told(lo, hi) else ceiling


def _size(findings: Findings, name: Any, outlook: pd.Series, end: pd.Series) -> Highlight:
    """The forecast itself, or for sales its total, with what can be told of the ceiling."""
    data = findings.forecast.data
    figures = outlook.get("stage"), outlook.ceiling, outlook.ceiling_lo, outlook.ceiling_hi
    ceiling = f"{ceiling_name(data.kind)}: {ceiling_in_brief(data.kind, *figures)}"
    if data.may_not_add_up:
        return Highlight("How big", number(end.forecast, 3), f"in {data.clock.phrase(end.time)}")
    if data.kind != "new":
        return Highlight("How big", number(end.forecast, 3), f"in {data.clock.phrase(end.time)}; {ceiling}")
    span = sentences.periods(findings.periods_ahead(name), data, data.index.get_loc(name))
    total = findings.sums([name]).estimate.item()
    return Highlight("How big", number(total, 3), f"in all over the next {span}; {ceiling}")


def _peak(outlook: pd.Series, data: Data) -> Highlight:
    clock = data.clock
    date = clock.text(outlook.peak)
    if outlook.get("stage") == "steady":
        return Highlight(peak_name(data, outlook.peak_of), "None in sight", "it is steady")
    if "peak_passed" not in outlook:
        span = _within(clock.text(outlook.peak_lo), clock.text(outlook.peak_hi))
        return Highlight("When the peak is", date or "unknown", f"of {outlook.peak_of}{span}")
    detail = f"{chance(outlook.peak_passed)} chance that it is past; best guess {date}"
    return Highlight(peak_name(data, outlook.peak_of), peak_stage(outlook.peak_passed).capitalize(), detail)


def _within(lo: str, hi: str) -> str:
    return f"; 95% interval {lo} to {hi}" if lo and hi else ""


def long_views(findings: Findings, names: list[Any]) -> dict[Any, pd.DataFrame]:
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
