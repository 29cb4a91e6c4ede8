"""What the commands print: tables for people or programs on standard output, remarks on standard error."""

import sys
import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.notes import as_note, for_command
from jaxdiff.report.tables import as_csv, as_text, flat
from jaxdiff.wording import printable

_MOST_ROWS = 30
_FEW_MORE_ROWS = 5  # which are shown too, since a line about them would save nothing
_NUMBERS = Clock()
_ALREADY_SHOWN = ("warning", "no_forecast")  # the kinds of note that were raised as warnings


def remark(*lines: str) -> None:
    for line in filter(None, lines):
        print(printable(for_command(line)), file=sys.stderr)


def remark_on(findings: Any) -> None:
    """What a forecast's `Findings` assumed. Their warnings have been shown already."""
    notes = dict.fromkeys([*findings.forecast.notes, *findings.asked.forecast.notes, *findings.money_notes])
    remark(*(note for note in notes if as_note(note).kind not in _ALREADY_SHOWN))


def as_json(table: pd.DataFrame) -> str:
    return flat(table).to_json(orient="records", date_format="iso", double_precision=15, indent=1)


def show(
    form: str, table: pd.DataFrame, summary: Iterable[str | pd.DataFrame], clock: Clock = _NUMBERS
) -> None:
    """The whole `table` for programs, or the short `summary` for people."""
    if form == "csv":
        sys.stdout.write(as_csv(table))
    elif form == "json":
        print(as_json(table))
    else:
        print(
            "\n\n".join(
                _paragraph(part) if isinstance(part, str) else _aligned(part, clock)
                for part in summary
                if len(part)
            )
        )


def _paragraph(text: str) -> str:
    return textwrap.fill(printable(for_command(text)), 100, break_on_hyphens=False)


def _aligned(table: pd.DataFrame, clock: Clock) -> str:
    is_cut = len(table) > _MOST_ROWS + _FEW_MORE_ROWS
    shown = flat(table).head(_MOST_ROWS if is_cut else len(table))
    columns = []
    for name, cells in as_text(shown, clock).items():
        texts = [printable(str(text)) for text in (name, *cells)]
        pad = str.rjust if pd.api.types.is_numeric_dtype(shown[name]) else str.ljust
        columns.append([pad(text, max(map(len, texts))) for text in texts])
    lines = ["  ".join(row).rstrip() for row in zip(*columns)]
    if is_cut:
        lines.append(f"... and {len(table) - _MOST_ROWS:,} more rows; --format csv gives them all.")
    return "\n".join(lines)
