"""The picture of the app, taken in Chromium: `make pictures`."""

from pathlib import Path

from benchmarks.app import opened

if __name__ == "__main__":
    with opened() as page:
        page.set_viewport_size({"width": 1180, "height": 1600})
        page.fill("[name=horizon]", "36")
        page.fill("[name=target]", "1500")
        page.locator("#code", has_text="--target 1500").wait_for()
        page.evaluate("document.activeElement.blur()")
        top = page.locator("#step-check").bounding_box()["y"] - 12
        chart = page.locator("#answer svg").bounding_box()
        clip = {"x": 0, "y": top, "width": 1180, "height": chart["y"] + chart["height"] + 8 - top}
        page.screenshot(path=Path(__file__).parent / "pictures" / "app.png", clip=clip)
