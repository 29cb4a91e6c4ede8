"""Draw the manual's pictures: `make pictures`, or name the ones to draw."""

import sys
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxdiff as jd
from benchmarks.businesses import business

FOLDER = Path(__file__).parents[1] / "pictures"
_TIMES = np.linspace(0, 40, 201)
_BASS = {"m": 100, "p": 0.01, "q": 0.3}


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


def cohorts() -> Figure:
    return jd.forecast(jd.read_cohorts(business("growing", "alike", np.random.default_rng(1)).table())).plot(
        kind="cohorts"
    )


def retention() -> Figure:
    return jd.forecast(jd.datasets.load("retention")).plot(kind="retention")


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


def _lines(curves: dict[str, pd.Series] | pd.DataFrame, label: str) -> Figure:
    figure = Figure((6.4, 3), layout="constrained")
    axes = pd.DataFrame(curves).plot(ax=figure.subplots(), xlabel="time since launch", ylabel=label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def _curves(model: jd.Model, **params: object) -> pd.DataFrame:
    return jd.simulate(model, params, _TIMES)


def _rate(curve: pd.Series) -> pd.Series:
    return curve.diff() / np.diff(_TIMES)[0]


def _numbered(curves: pd.DataFrame, output: str, label: str) -> pd.DataFrame:
    return curves.filter(like=f"{output}_").rename(
        columns=lambda name: name.replace(f"{output}_", f"{label} ")
    )


def bass() -> Figure:
    shapes = {alpha: _curves(jd.GammaShiftedGompertz(), **_BASS, alpha=alpha) for alpha in (0.5, 1, 3)}
    return _lines({f"alpha = {alpha}": _rate(each.adopters) for alpha, each in shapes.items()}, "sales")


def curves() -> Figure:
    models = jd.Logistic(), jd.Gompertz()
    return _lines(
        {each.name: _curves(each, m=100, rate=0.3, midpoint=12).adopters for each in models}, "adopters"
    )


def generalized() -> Figure:
    shock = {"shock1_start": 6, "shock1_size": 1, "shock1_length": 3}
    campaign = _curves(jd.GeneralizedBass(shocks=["rectangular"]), **_BASS, **shock)
    return _lines(
        {"Bass": _rate(_curves(jd.Bass(), **_BASS).adopters), "with a shock": _rate(campaign.adopters)},
        "sales",
    )


def network() -> Figure:
    two_groups = _curves(jd.NetworkGrowth(2), N1=80, N2=20, a1=0.15, a2=0.9, c2=0.003)
    return _lines({"a fast niche and a slow majority": _rate(two_groups.adopters)}, "new adopters")


def epidemics() -> Figure:
    start = {"m": 100, "beta": 0.5, "i0": 0.02}
    leaving = (jd.SIS(gamma=0.15), jd.SIR(gamma=0.15))
    return _lines(
        {type(each).__name__: _curves(each, **start).active for each in (jd.SI(), *leaving)}, "active users"
    )


def rejection() -> Figure:
    return _lines(
        _curves(jd.Rejection(3), m=100, p=0.01, q=0.4, w=0.3, v=0.05)[["adopters", "active"]], "people"
    )


def services() -> Figure:
    users = {
        f"delta = {delta}": _curves(jd.Services(), **_BASS, delta=delta).active for delta in (0, 0.05, 0.1)
    }
    return _lines(users, "active users")


def succession() -> Figure:
    users = _curves(jd.NortonBass(), m=[100, 60, 40], p=0.02, q=0.5, entry=[0, 10, 20])
    return _lines(_numbered(users, "active", "generation"), "active users")


def replacement() -> Figure:
    units = _curves(jd.Replacement(), m=100, p=0.01, q=0.5, lifetime=8, r=0.95)
    parts = {"all sales": "adopters", "first purchases": "first_purchases", "replacements": "replacements"}
    return _lines({label: _rate(units[output]) for label, output in parts.items()}, "sales")


def substitution() -> Figure:
    entrants = {"lead": [0, 0.4, 0.35], "entry_share": [1, 0.02, 0.01], "entry": [0, 0, 12]}
    return _lines(
        _numbered(_curves(jd.Substitution(), **entrants, total=1, growth=0), "share", "technology"), "share"
    )


def lotka_volterra() -> Figure:
    users = _curves(jd.LotkaVolterra(), K=[100, 80], r=[0.6, 0.3], alpha=[0.5, 0.4], initial=[2, 1])
    return _lines(_numbered(users, "active", "rival"), "users")


_FORECASTS = (cohorts, drift, facebook, launch, paths, retention)
_ONE_SERIES = (bass, curves, generalized, network, epidemics, rejection, services, replacement)
_JOINT = (succession, substitution, lotka_volterra)
PICTURES: dict[str, Callable[[], Figure]] = {
    each.__name__: each for each in _FORECASTS + _ONE_SERIES + _JOINT
}

if __name__ == "__main__":
    matplotlib.use("agg")
    for name in sys.argv[1:] or PICTURES:
        PICTURES[name]().savefig(FOLDER / f"{name}.png", dpi=90)
