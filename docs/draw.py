"""Draw the manual's pictures: `make pictures`, or name the ones to draw."""

import sys
from collections.abc import Callable
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

import jaxdiff as jd

FOLDER = Path(__file__).parent / "pictures"


def drift() -> Figure:
    return jd.fit(jd.Bass(), jd.datasets.load("facebook"), drift=True).plot(kind="drift")


def facebook() -> Figure:
    """The forecast from March 2013, and Facebook's reported monthly users at each later year's end."""
    later = {
        "2013-12": 1228,
        "2014-12": 1393,
        "2015-12": 1591,
        "2016-12": 1860,
        "2017-12": 2129,
        "2018-12": 2320,
        "2019-12": 2498,
    }
    figure = jd.forecast(jd.datasets.load("facebook"), 81).plot()
    figure.axes[0].plot(
        pd.to_datetime(list(later)), list(later.values()), "x", color="crimson", label="what happened"
    )
    figure.legends.clear()
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    return figure


def launch() -> Figure:
    first_years = jd.read(pd.DataFrame({"year": [2031, 2032, 2033], "sales": [90, 190, 380]}))
    return jd.forecast(first_years, 10, like=jd.datasets.load("seven_innovations")).plot()


def paths() -> Figure:
    result = jd.forecast(jd.datasets.load("facebook"), 48)
    figure = result.plot()
    for _, path in result.paths().query("draw < 20").groupby("draw"):
        figure.axes[0].plot(path.time, path.value, color="#1f62b0", linewidth=0.5)
    figure.axes[0].axhline(1500, color="#d9711a", linestyle=":")
    return figure


PICTURES: dict[str, Callable[[], Figure]] = {each.__name__: each for each in (drift, facebook, launch, paths)}

if __name__ == "__main__":
    matplotlib.use("agg")
    for name in sys.argv[1:] or PICTURES:
        PICTURES[name]().savefig(FOLDER / f"{name}.png", dpi=90)
