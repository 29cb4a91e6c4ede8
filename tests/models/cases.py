"""Every model, with parameters at which thirty points identify it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxdiff as jd
from tests.helpers import Fatigue, Groups

TIMES = np.arange(1.0, 31)
BASS = {"m": 100.0, "p": 0.01, "q": 0.3}
CURVE = {"m": 100.0, "rate": 0.3, "midpoint": 12.0}
PRICE = {"price": 10 * np.exp(-0.03 * TIMES + 0.1 * np.sin(TIMES))}


class Case(NamedTuple):
    model: jd.Model
    truth: dict
    kind: str = "cumulative"
    entry: tuple = ()
    covariates: dict | None = None

    @property
    def params(self):
        return self.truth | ({"entry": list(self.entry)} if self.entry else {})

    def frame(self, **changes):
        curves = jd.simulate(self.model, self.params | changes, TIMES, covariates=self.covariates)
        suffixes = [f"_{i + 1}" for i in range(len(self.entry))] or [""]
        return pd.concat(
            pd.DataFrame({"series": f"s{suffix}", "time": TIMES, **(self.covariates or {})}).assign(
                adopters=curves[f"adopters{suffix}"].to_numpy(), active=curves[f"active{suffix}"].to_numpy()
            )
            for suffix in suffixes
        )

    def read(self, frame, origin=0):
        both = {"value": {"adopters": "adopters", "active": "active"}}
        values = (
            both
            if self.kind == "both"
            else {"value": "active" if self.kind == "active" else "adopters", "kind": self.kind}
        )
        launch = {f"s_{i}": origin + when for i, when in enumerate(self.entry, 1)} or origin
        return jd.read(
            frame, time="time", by="series", launch=launch, covariates=list(self.covariates or ()), **values
        )


CASES = {
    "bass": Case(jd.Bass(), BASS),
    "gsg": Case(jd.GammaShiftedGompertz(), BASS | {"alpha": 0.6}),
    "shifted-gompertz": Case(jd.ShiftedGompertz(), BASS),
    "logistic": Case(jd.Logistic(), CURVE),
    "gompertz": Case(jd.Gompertz(), CURVE),
    "richards": Case(jd.Richards(), CURVE | {"shape": 0.5}),
    "weibull": Case(jd.Weibull(), {"m": 100.0, "scale": 14.0, "shape": 2.5}),
    "rejection-1": Case(jd.Rejection(1, w=0.2), BASS | {"v": 0.3}, "both"),
    "rejection-2": Case(jd.Rejection(2), BASS | {"w": 0.4, "v": 0.5}, "both"),
    "rejection-3": Case(jd.Rejection(3), BASS | {"q": 0.4, "w": 0.3, "v": 0.05}, "active"),
    "rejection-4": Case(jd.Rejection(4), BASS | {"q": 0.4, "w": 0.3, "v": 0.05}, "both"),
    "services": Case(jd.Services(), BASS | {"delta": 0.1}, "both"),
    "competition": Case(
        jd.Competition(shared=("q", "delta", "c"), m=100),
        {"p": [0.01, 0.02], "q": 0.4, "delta": 0.05, "c": 0.08},
        "active",
        (0, 4),
    ),
    "network-1": Case(jd.NetworkGrowth(1), {"N": 100.0, "a": 0.3, "c2": 0.01}),
    "network-2": Case(jd.NetworkGrowth(2), {"N1": 80.0, "N2": 20.0, "a1": 0.15, "a2": 0.9, "c2": 0.003}),
    "si": Case(jd.SI(), {"m": 100.0, "beta": 0.3, "i0": 0.02}, "active"),
    "sis": Case(jd.SIS(), {"m": 100.0, "beta": 0.5, "i0": 0.02, "gamma": 0.15}, "both"),
    "sir": Case(jd.SIR(), {"m": 100.0, "beta": 0.5, "i0": 0.02, "gamma": 0.15}, "active"),
    "contagion": Case(jd.Contagion(), {"m": 100.0, "b0": -4.0, "b1": 3.0}),
    "generalized-bass": Case(jd.GeneralizedBass(["price"]), BASS | {"b_price": -3.0}, covariates=PRICE),
    "guseo-guidolin": Case(jd.GuseoGuidolin(), {"m": 100.0, "pc": 0.002, "qc": 0.3, "ps": 0.03, "qs": 0.5}),
    "norton-bass": Case(jd.NortonBass(), {"m": [100.0, 60.0], "p": 0.02, "q": 0.4}, "active", (0, 10)),
    "rivalry": Case(
        jd.Rivalry(),
        {"m": 100.0, "p1": 0.01, "q1": 0.05, "d": 0.15, "p2": 0.005, "q2": 0.4, "g": 0.35},
        "cumulative",
        (0, 5),
    ),
    "replacement": Case(jd.Replacement(), BASS | {"q": 0.5, "lifetime": 6.0, "r": 0.9}, "both"),
    "substitution": Case(
        jd.Substitution(),
        {"lead": [0.0, 0.3, 0.25], "entry_share": [1.0, 0.05, 0.02], "total": 100.0, "growth": 0.02},
        "active",
        (0, 2.5, 10.5),
    ),
    "lotka-volterra": Case(
        jd.LotkaVolterra(),
        {"K": [100.0, 80.0], "r": [0.7, 0.4], "alpha": [0.5, 0.4], "initial": [3.0, 2.0]},
        "active",
        (0, 4),
    ),
    "own arrays": Case(
        Groups(np.array([[0.8, 0.2], [0.3, 0.7]])),
        {"m": 100.0, "p": 0.01, "q[young]": 0.5, "q[old]": 0.2},
        "both",
    ),
    "own": Case(Fatigue(), BASS | {"q": 0.5, "leave": 0.08}, "active"),
}
