"""Gather the site's sources in build/manual: these pages, the README, the notebooks and the docstrings."""

import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]
SOURCES = ROOT / "build" / "manual"
_CORE = ("fit", "bootstrap", "backtest", "log_density")


def docstrings() -> str:
    paths = []
    for package in ("jaxdiff", "jaxdiff.interop"):
        stub = (ROOT / package.replace(".", "/") / "__init__.pyi").read_text()
        paths += [
            (name, f"{package}{module}.{name}")
            for module, name in re.findall(r"from (\.\w\S*) import (\w+)", stub)
        ]
    functions_first = sorted(paths, key=lambda each: (each[0][0].isupper(), each[0]))
    functions_first += [(name, f"jaxdiff.core.functions.{name}") for name in _CORE]
    return "# Functions and classes\n\n" + "\n\n".join(f"::: {path}" for _, path in functions_first)


def gather() -> None:
    shutil.rmtree(SOURCES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", SOURCES, ignore=shutil.ignore_patterns("tools", "__pycache__"))
    shutil.copytree(
        ROOT / "notebooks", SOURCES / "notebooks", ignore=shutil.ignore_patterns("*.py", "__pycache__")
    )
    shutil.copy(ROOT / "CITATION.cff", SOURCES)
    # On the site, the notebooks lie inside the manual and not beside it.
    for page in SOURCES.rglob("*.md"):
        page.write_text(page.read_text().replace("../notebooks/", "notebooks/"))
    for source, name in (("README.md", "index.md"), ("CONTRIBUTING.md", "CONTRIBUTING.md")):
        text = (
            (ROOT / source)
            .read_text()
            .replace("](docs/", "](")
            .replace("[notebooks](notebooks/)", "notebooks")
        )
        (SOURCES / name).write_text(text)
    (SOURCES / "api.md").write_text(docstrings())


if __name__ == "__main__":
    gather()
