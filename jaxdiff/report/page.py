"""The report: one HTML file that needs nothing else. The template escapes every value."""

from collections import defaultdict
from typing import Any

import jinja2
import pandas as pd

from jaxdiff import __version__
from jaxdiff.data.clock import Clock
from jaxdiff.report import chart, sentences
from jaxdiff.report.findings import Findings
from jaxdiff.report.tables import as_text
from jaxdiff.wording import measure

_MOST_SERIES = 1000


def render(findings: Findings, title: str) -> str:
    forecast, data, fit = findings.forecast, findings.forecast.data, findings.fit
    names = list(findings.ends[1].index[:_MOST_SERIES])
    tables = {
        "past": findings.history,
        "future": findings.table,
        "parameters": sentences.with_meanings(fit.summary().reset_index(), fit.model),
        "models": None if forecast.models is None else forecast.models.reset_index(),
    }
    own: dict[Any, dict[str, pd.DataFrame]] = defaultdict(dict)
    for part, table in tables.items():
        for name, rows in (
            () if table is None else table[table.series.isin(names)].groupby("series", sort=False)
        ):
            own[name][part] = rows
    overview = findings.overview.iloc[:_MOST_SERIES]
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
        model=fit.model.name,
        descriptive=findings.source_fit is None,
        answer=findings.answer,
        track=sentences.track(findings.track),
        overview=_table(overview, data.clock) if len(data) > 1 else None,
        typical=_typical(findings) if len(data) > 1 else None,
        unlisted=len(findings.ends[1]) - len(names),
        sections=[_section(findings, name, own[name]) for name in names],
        warnings=sentences.cautions(forecast.status, 30),
        notes=[*data.notes, *forecast.notes],
        version=__version__,
    )


def _section(findings: Findings, name: Any, own: dict[str, pd.DataFrame]) -> dict[str, Any]:
    past, future, outlook = own.get("past", findings.history[:0]), own["future"], findings.outlook.loc[[name]]
    landmarks, clock = [], findings.forecast.data.clock
    if "ceiling" in outlook:
        shown = as_text(outlook, clock).iloc[0]
        for key, label in (("ceiling", "Ceiling"), ("peak", f"Peak of {shown.peak_of}")):
            absent = (
                "none: it is declining" if shown.get("stage") == "declining" else "the data cannot tell yet"
            )
            span = (
                f"{shown[f'{key}_lo']} to {shown[f'{key}_hi']}"
                if shown[f"{key}_lo"] and shown[f"{key}_hi"]
                else ""
            )
            landmarks.append((label, shown[key] or absent, span))
    models = own.get("models")
    if models is not None:
        models = pd.DataFrame(
            {
                "method": models.model,
                "weight, %": (100 * models.weight).round(),
                "typical error, %": models.mdape.round(1),
            }
        )
    return {
        "name": str(name),
        "answer": findings.about(name),
        "chart": chart.fan(clock, past, future),
        "landmarks": landmarks,
        "future": _table(future.drop(columns="series"), clock),
        "track": sentences.track(findings.track.reindex([name])),
        "models": None if models is None else _table(models, clock),
        "parameters": _table(own["parameters"].drop(columns="series"), clock),
        "caution": findings.fit.stats.message[name],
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
    return {
        "columns": list(zip(map(heading, text), numeric)),
        "rows": [list(zip(row, numeric)) for row in text.to_numpy()],
    }
