"""The pictures of the app and of the report, taken in Chromium: `make pictures`."""

import tempfile
from pathlib import Path

from benchmarks.app import opened
from jaxdiff.cli.main import main

FOLDER = Path(__file__).parents[1] / "pictures"

if __name__ == "__main__":
    with opened() as page:
        page.set_viewport_size({"width": 1180, "height": 740})
        page.fill("[name=horizon]", "36")
        page.fill("[name=target]", "1500")
        page.locator("#code", has_text="--target 1500").wait_for()
        page.evaluate("document.activeElement.blur()")
        page.screenshot(path=FOLDER / "app.png")

        with tempfile.TemporaryDirectory() as folder:
            main(["forecast", "facebook", "--horizon", "36", "--target", "1500", "--out", folder])
            page.set_viewport_size({"width": 900, "height": 960})
            page.goto((Path(folder) / "report.html").as_uri())
            page.screenshot(path=FOLDER / "report.png")
