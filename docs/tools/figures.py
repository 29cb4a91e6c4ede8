"""Remake the manual's tables of figures: `make figures`, or name the studies to run.

The table below a comment such as `<!-- skill 2 -->` is the second that `benchmarks.skill` prints.
"""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
_TABLE = r"(?:\|.*\n)+"
MARKED_TABLE = re.compile(rf"<!-- (\w+) (\d+) -->\n\n{_TABLE}")
# The other forecasting libraries need an older pandas.
_PYTHONS = {"rivals": ROOT / ".venv-interop" / "bin" / "python"}


def store(study: str, printed: str) -> None:
    tables = re.findall(rf"(?m)^{_TABLE}", printed)

    def replaced(mark: re.Match) -> str:
        return f"<!-- {study} {mark[2]} -->\n\n{tables[int(mark[2]) - 1]}" if mark[1] == study else mark[0]

    for page in ROOT.glob("docs/evidence/*.md"):
        if f"<!-- {study} " in (text := page.read_text()):
            page.write_text(MARKED_TABLE.sub(replaced, text))


if __name__ == "__main__":
    marks = (MARKED_TABLE.findall(page.read_text()) for page in ROOT.glob("docs/evidence/*.md"))
    for name in sys.argv[1:] or sorted({study for own in marks for study, _ in own}):
        command = [_PYTHONS.get(name, sys.executable), "-m", f"benchmarks.{name}"]
        store(name, subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout)
