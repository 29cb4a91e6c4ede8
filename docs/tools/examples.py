"""Run the manual's examples. `make examples` stores what each prints in the `output` block below it."""

import io
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib
import pandas as pd

from jaxdiff.cli.main import main
from jaxdiff.report.folder import write_examples
from tests.helpers import ROOT
from training.corpus import DATA

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
_EXAMPLE = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n```output\n(.*?)```\n)?", re.DOTALL)
DOWNLOAD = "mobile.csv"  # which the reader fetches, since it is not ours to ship


def write_readers_files() -> None:
    """Into the current folder. The examples take them to be the reader's own."""
    if (download := DATA / "reference" / DOWNLOAD).exists():
        shutil.copy(download, DOWNLOAD)
    write_examples(".")


def has_examples(page: Path) -> bool:
    return bool(_EXAMPLE.search(page.read_text()))


def outputs_of(page: Path) -> Iterator[tuple[re.Match, str]]:
    """Each example, and what it prints. Its third group is what the page shows, if it shows anything."""
    names = {"__name__": "example"}
    for example in _EXAMPLE.finditer(page.read_text()):
        with (
            redirect_stdout(io.StringIO()) as printed,
            pd.option_context("display.width", 120, "display.max_columns", 12),
        ):
            if example[1] == "python":
                exec(example[2], names)
            else:
                for line in example[2].splitlines():
                    assert main(shlex.split(line)[1:]) == 0, line
        yield example, re.sub(r" +\n", "\n", printed.getvalue())


def refresh(page: Path) -> None:
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_readers_files()
        for example, printed in reversed(list(outputs_of(page))):
            if example[3] is not None:
                text = text[: example.start(3)] + printed + text[example.end(3) :]
    page.write_text(text)


if __name__ == "__main__":
    matplotlib.use("agg")
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if "```output" in each.read_text():
            refresh(each)
