"""`jaxdiff update` and `jaxdiff adjust`, which change a saved forecast."""

import json
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from jaxdiff import datasets
from jaxdiff.cli.options import by_series, check_targets, limits_from, scenario_from
from jaxdiff.cli.output import write_files
from jaxdiff.cli.terminal import as_json, remark, remark_on, show
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, held_warnings, warn
from jaxdiff.forecasting.loading import opened
from jaxdiff.options import answerable, findings_of
from jaxdiff.report import updates
from jaxdiff.report.findings import Findings
from jaxdiff.results.forecast import NOTHING_NEW, Forecast

SURPRISE_STATUS = 3


def run_update(options: Namespace) -> int:
    """The saved file is written last, so that it stays as it was if anything fails."""
    saved = _saved_forecast(options.saved)
    for path in filter(None, (options.saved, options.source)):
        check_targets(options, Path(path).expanduser())
    with held_warnings() as warnings:
        updated = saved.update(_source(options.source), horizon=options.horizon, **_settings(options))
    news = updated._history.news
    for message in warnings:
        if message not in news or options.format == "csv":
            warn(message)
    updated = answerable(updated)
    findings = findings_of(updated)
    changes = updated.changes
    assert changes is not None
    is_new = NOTHING_NEW not in news
    remark_on(findings)
    if options.format == "json":
        printed = json.dumps(_account(findings, is_new), indent=1)
    else:
        summary = _summary(findings)
    write_files(options, findings, partial(updated.plot, kind="track_record" if is_new else "forecast"))
    if is_new or options.save:
        updated.save(options.save or options.saved)
        remark(f"Wrote {options.save or options.saved}")
    if options.format == "json":
        print(printed)
    else:
        show(options.format, changes, summary, updated.data.clock)
    return SURPRISE_STATUS if options.fail_on_surprise and changes.surprise.any() else 0


def run_adjust(options: Namespace) -> None:
    forecast = _saved_forecast(options.saved)
    if options.clear:
        forecast = forecast.unadjusted
    if options.change is not None:
        keywords = {name: getattr(options, name) for name in ("start", "end", "series", "reason")}
        forecast = forecast.adjust(options.change, **keywords)
    if options.clear or options.change is not None:
        forecast.save(options.saved)
        remark(f"Wrote {options.saved}")
    table = forecast.adjustments
    lines = [f"Adjusted by {each.in_words(forecast.data)}." for each in forecast._adjustments]
    show(options.format, table, lines or ["There are no adjustments."], forecast.data.clock)


def _saved_forecast(path: str) -> Forecast:
    if not isinstance(found := opened(path), Forecast):
        raise JaxdiffError(
            f"{path!r} holds a fit, and no forecast. Save one with `jaxdiff forecast FILE --save "
            f"NAME.jaxdiff`."
        )
    return found


def _source(name: str | None) -> Data | str | None:
    return datasets.load(name) if name and name in datasets.names() and not Path(name).is_file() else name


def _settings(options: Namespace) -> dict[str, Any]:
    reading = {name: getattr(options, name) for name in ("end", "absent", "sheet") if getattr(options, name)}
    settings = limits_from(options) | reading
    if options.future == ["none"]:
        settings["covariates"] = None
    elif options.future:
        settings["covariates"] = scenario_from(options.future)
    if options.signups:
        settings["signups"] = None if options.signups == ["none"] else by_series(options.signups, "--signups")
    return settings


def _summary(findings: Findings) -> list[Any]:
    forecast = findings.forecast
    table = updates.largest_changes(forecast)
    shown = findings.asked
    return [
        *forecast._history.news,
        *([] if table is None else [table]),
        *updates.record_sentences(forecast),
        *shown.answer,
        *shown.target_lines,
        *shown.order_lines,
        *findings.money_lines,
    ]


def _account(findings: Findings, is_new: bool) -> dict[str, Any]:
    """For a program."""
    forecast = findings.forecast
    assert forecast.changes is not None
    tables = {
        "changes": forecast.changes,
        "track_scores": forecast.track_scores(),
        "forecast": findings.asked.table,
        "target": findings.asked.arrivals,
        "order": findings.asked.orders,
    }
    return {
        "updated": is_new,
        "surprise": bool(forecast.changes.surprise.any()),
        "news": [note.text for note in forecast._history.news],
        **{name: json.loads(as_json(table)) for name, table in tables.items() if table is not None},
    }
