"""Draw the manual's pictures: `make pictures`, or name the ones to draw."""

import sys
from collections.abc import Callable
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

import jaxdiff as jd

FOLDER = Path(__file__).parent / "pictures"


def drift() -> Figure:
    return jd.fit(jd.Bass(), jd.datasets.load("facebook"), drift=True).plot(kind="drift")


PICTURES: dict[str, Callable[[], Figure]] = {each.__name__: each for each in (drift,)}

if __name__ == "__main__":
    matplotlib.use("agg")
    for name in sys.argv[1:] or PICTURES:
        PICTURES[name]().savefig(FOLDER / f"{name}.png", dpi=90)
