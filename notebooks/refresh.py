"""Run the notebooks and store their figures: `make notebooks`, or name the ones to run."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def executed(path):
    notebook = nbformat.read(path, 4)
    os.environ.pop("MPLBACKEND", None)  # the kernel would inherit it, and draw nothing inline
    NotebookClient(
        notebook, timeout=900, record_timing=False, resources={"metadata": {"path": FOLDER}}
    ).execute()
    # Progress bars and warnings go to standard error, and hold local paths.
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(FOLDER.glob("*.ipynb")):
        nbformat.write(executed(path), path)
