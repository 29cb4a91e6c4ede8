"""Writing results to files, each one atomically and never over the input."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdiff.analysis.planning.plan import Plan
from jaxdiff.atomic import replacing
from jaxdiff.datasets.catalogue import SETS, SIMULATED, file_of
from jaxdiff.errors import JaxdiffError
from jaxdiff.notes import Note
from jaxdiff.report import page, sentences, updates
from jaxdiff.report.findings import Findings
from jaxdiff.report.tables import as_csv
from jaxdiff.report.workbook import workbook
from jaxdiff.results.archive import SUFFIX
from jaxdiff.results.fit import Fit

_REPORT = "report.html"
_FIT = f"fit{SUFFIX}"
_TABLES = (
    "forecast",
    "outlook",
    "backtest",
    "parameters",
    "stats",
    "models",
    "scores",
    "scores_by_step",
    "drift",
    "total",
    "target",
    "predecessors",
    "parts",
    "revenue",
    "value",
    "effects",
    "population",
    "schedule",
    "gain",
    "changes",
    "track_record",
    "adjustments",
    "order",
)
_CHARTS = (".png", ".svg", ".pdf")


def check_targets(out: str | None, chart: str | None, workbook: str | None, source: Path | None) -> None:
    """Refuse before any work is done."""
    targets = [] if chart is None else [Path(chart).expanduser()]
    if targets and targets[0].suffix.lower() not in _CHARTS:
        raise JaxdiffError(
            Note(f"A chart needs a file name that ends in .png, .svg or .pdf, not {chart!r}.", "plot")
        )
    if workbook is not None:
        targets.append(Path(workbook).expanduser())
        if targets[-1].suffix.lower() != ".xlsx":
            raise JaxdiffError(
                Note(f"A workbook needs a file name that ends in .xlsx, not {workbook!r}.", "workbook")
            )
    if out is not None:
        folder = Path(out).expanduser()
        if folder.exists() and not folder.is_dir():
            raise JaxdiffError(
                Note(f"The report needs a folder, and {out!r} is a file. Choose another name.", "out")
            )
        targets += [folder / name for name in (_REPORT, _FIT, *(f"{table}.csv" for table in _TABLES))]
    for target in targets:
        if source is not None and source.exists() and target.exists() and target.samefile(source):
            raise JaxdiffError(f"Writing {str(target)!r} would overwrite the input. Choose another place.")


def write_report(out: str, findings: Findings, title: str) -> Path:
    fit = findings.fit
    html = page.render(findings, title)
    tables = {
        "forecast": findings.table,
        "outlook": findings.outlook,
        "backtest": findings.track.rename(
            columns={"ours": "mdape", "naive": "naive_mdape", "covered": "cover_80"}
        ),
        "parameters": fit
        and sentences.with_meanings(fit.summary().reset_index(), fit.model).assign(model=fit._title),
        "stats": fit and fit.stats,
        "total": findings.total.table if findings.total else None,
        "target": findings.asked.arrivals,
        "parts": findings.customers and findings.customers.parts,
        "revenue": findings.revenue and findings.revenue.table,
        "value": findings.money and findings.money.value,
        "population": sentences.population_of(fit),
        "effects": findings.effects,
        "predecessors": findings.forecast.predecessors,
        "drift": fit.history() if fit and fit.drifting else None,
        "models": findings.forecast.models,
        "order": findings.asked.orders,
        **updates.tables(findings.forecast),
    }
    return _write_all(out, tables, fit, html)


def write_plan(out: str, plan: Plan, title: str) -> Path:
    fit = plan._fit
    html = page.render_plan(plan, title)
    tables = {
        "schedule": page.schedule_table(plan),
        "gain": plan.gain.assign(value=plan.value.estimate),
        "forecast": plan.forecast.to_frame(),
        "parameters": sentences.with_meanings(fit.summary().reset_index(), fit.model),
    }
    return _write_all(out, tables, fit, html)


def _write_all(out: str, tables: Mapping[str, pd.DataFrame | None], fit: Fit | None, html: str) -> Path:
    folder = write_tables(out, {name: table for name, table in tables.items() if table is not None})
    if fit is not None:
        fit.save(folder / _FIT)
    with replacing(folder / _REPORT) as file:
        file.write(html.encode())
    return folder / _REPORT


def write_tables(out: str, tables: Mapping[str, pd.DataFrame]) -> Path:
    folder = _made(Path(out))
    for name, table in tables.items():
        with replacing(folder / f"{name}.csv") as file:
            text = as_csv(table)
            # Excel reads a file without a byte-order mark in the local code page.
            file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    return folder


def write_examples(out: str) -> list[Path]:
    """The simulated sets, by the names that the manual gives them. No file of the user's is replaced."""
    contents = {
        _made(Path(out)) / f"{name.removeprefix(SIMULATED)}.csv": file_of(name).read_bytes()
        for name in SETS
        if name.startswith(SIMULATED)
    }
    for path, content in contents.items():
        if path.exists() and (not path.is_file() or path.read_bytes() != content):
            raise JaxdiffError(f"{str(path)!r} exists already. Choose an empty folder.")
    for path, content in contents.items():
        with replacing(path) as file:
            file.write(content)
    return list(contents)


def write_workbook(path: str, findings: Findings, title: str) -> None:
    content = workbook(findings, title)
    with replacing(_made(Path(path).parent) / Path(path).name) as file:
        file.write(content)


def write_chart(path: str, draw: Callable[[], Any]) -> None:
    import matplotlib

    matplotlib.use("agg")
    figure = draw()
    with replacing(_made(Path(path).parent) / Path(path).name) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)


def _made(folder: Path) -> Path:
    try:
        folder.expanduser().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise JaxdiffError(
            f"Cannot make the folder {str(folder)!r}: {error.strerror}. Choose another place."
        ) from None
    return folder.expanduser()
