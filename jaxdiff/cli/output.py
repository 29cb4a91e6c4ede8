"""The files that `--out`, `--workbook` and `--plot` ask for."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxdiff.cli.terminal import remark
from jaxdiff.report import folder, sentences
from jaxdiff.report.findings import Findings


def write_files(options: Namespace, findings: Findings | None, chart: Callable[[], Any]) -> None:
    title = Path(options.source or options.saved).name
    if options.out and findings:
        report = folder.write_report(options.out, findings, title)
        remark(f"Wrote {report}, with the tables beside it.")
        if findings.source_fit is not None:
            remark(sentences.track(findings.track))
        elif findings.own_fit is None and findings.fit is not None:
            remark(
                f"{report.with_name('fit.jaxdiff')} holds a diffusion curve that only describes the history. "
                "It did not make this forecast."
            )
    if findings and getattr(options, "workbook", None):
        folder.write_workbook(options.workbook, findings, title)
        remark(f"Wrote {options.workbook}")
    if options.plot:
        folder.write_chart(options.plot, chart)
        remark(f"Wrote {options.plot}")
