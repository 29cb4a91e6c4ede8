"""What `make docs` adds to these pages: the README as the front page, the notebooks, and the docstrings."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    front = (ROOT / "README.md").read_text().replace("](docs/", "](")
    front = front.replace("[Notebooks](notebooks/)", "Notebooks, in the repository")
    files.append(File.generated(config, "index.md", content=front))
    files.append(File.generated(config, "api.md", content=_docstrings()))
    for path in notebooks:
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """On the site, the notebooks lie inside the manual and not beside it."""
    return markdown.replace("../notebooks/", "notebooks/")


def _docstrings() -> str:
    paths = []
    for package in ("jaxdiff", "jaxdiff.interop"):
        stub = (ROOT / package.replace(".", "/") / "__init__.pyi").read_text()
        paths += [
            (name, f"{package}{module}.{name}")
            for module, name in re.findall(r"from (\.\w\S*) import (\w+)", stub)
        ]
    functions_first = sorted(paths, key=lambda each: (each[0][0].isupper(), each[0]))
    return "# Functions and classes\n\n" + "\n\n".join(f"::: {path}" for _, path in functions_first)
