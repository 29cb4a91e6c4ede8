"""Run the manual's examples. `make examples` stores what each prints and warns of in the blocks below it."""

import io
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import matplotlib
import pandas as pd

from jaxdiff.cli.main import main
from jaxdiff.errors import JaxdiffWarning
from tests.helpers import ROOT
from training.corpus import DATA

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
_EXAMPLE = re.compile(
    r"```(?P<language>python|sh)\n(?P<code>.*?)```\n"
    r"(?:\n```output\n(?P<printed>.*?)```\n)?(?:\n```warning\n(?P<warned>.*?)```\n)?",
    re.DOTALL,
)
DOWNLOAD = "mobile.csv"  # which the reader fetches, since it is not ours to ship
_WARNING = "Warning: "
_WIDTH = 110
_TERMINAL_WIDTH = 80  # so that a table that is too wide for a reader shows as such here


class Outcome(NamedTuple):
    example: re.Match
    printed: str
    warned: str


def has_examples(page: Path) -> bool:
    return bool(_EXAMPLE.search(page.read_text()))


def outcomes_of(page: Path) -> Iterator[Outcome]:
    """Each example in turn, in the current folder. That starts empty, as a new reader's does."""
    text = page.read_text()
    if DOWNLOAD in text:
        shutil.copy(DATA / "reference" / DOWNLOAD, DOWNLOAD)
    names = {"__name__": "example"}
    for example in _EXAMPLE.finditer(text):
        with (
            redirect_stdout(io.StringIO()) as printed,
            redirect_stderr(io.StringIO()) as remarks,
            warnings.catch_warnings(record=True) as raised,
            pd.option_context("display.width", _TERMINAL_WIDTH, "display.max_columns", 12),
        ):
            warnings.simplefilter("always", JaxdiffWarning)
            if example["language"] == "python":
                exec(example["code"], names)
            else:
                for line in example["code"].splitlines():
                    assert main(shlex.split(line)[1:]) == 0, (line, remarks.getvalue())
        lines = [line for line in remarks.getvalue().splitlines() if line.startswith(_WARNING)]
        lines += [f"{_WARNING}{each.message}" for each in raised if each.category is JaxdiffWarning]
        warned = "".join(f"{textwrap.fill(line, _WIDTH)}\n" for line in dict.fromkeys(lines))
        yield Outcome(example, re.sub(r" +\n", "\n", printed.getvalue()), warned)


def refresh(page: Path) -> None:
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for example, printed, warned in reversed(list(outcomes_of(page))):
            blocks = "" if example["printed"] is None else f"\n```output\n{printed}```\n"
            blocks += f"\n```warning\n{warned}```\n" if warned else ""
            text = f"{text[: example.end('code')]}```\n{blocks}{text[example.end() :]}"
    page.write_text(text)


if __name__ == "__main__":
    matplotlib.use("agg")
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(each)
