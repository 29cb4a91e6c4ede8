"""How often a model's forecast intervals hold on real series, with and without drift.

`python -m benchmarks.real_coverage`. The series are read from JAXDIFF_DATA.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks.measuring import markdown
from training import corpus
from training.corpus import DATA, LEAST_POINTS, Case, Family

# Each panel's file, its frequency, and its cut-offs in years, or in quarters since 2000.
PANELS = {
    "Mobile phones": ("mobile", "yearly", range(1998, 2019, 4)),
    "Broadband": ("broadband", "yearly", range(2007, 2020, 3)),
    "US technologies": ("us_technologies", "yearly", range(1915, 2015, 7)),
    "Online services": ("services", "quarterly", range(28, 89, 4)),
}
# A curve that saturates, and one that rises and falls, each on the families that do so.
SUITED = {
    "Gompertz": (jd.Gompertz(), ("us_household_tech", "eurostat_household_internet", "online_services")),
    "Rejection 3": (
        jd.Rejection(3),
        ("cigarettes", "icct_powertrain_share", "social_networks_search", "windows_safari_versions"),
    ),
}
Estimator = Callable[[jd.Model, jd.Data], jd.Fit]
ESTIMATORS: dict[str, Estimator] = {
    "constant": lambda model, data: jd.fit(model, data, default_priors=True),
    "drift": lambda model, data: jd.fit(model, data, drift=True),
    "sampled drift": lambda model, data: jd.sample(model, data, drift=True, draws=250),
}
_SAMPLED_SERIES = 100


def reference_cases(name: str) -> tuple[Family, list[Case]]:
    """Each series' unbroken history up to each cut-off, where its whole near future is known."""
    file, frequency, cutoffs = PANELS[name]
    rows = pd.read_csv(DATA / "reference" / f"{file}.csv").iloc[:, :3]
    rows = rows.set_axis(["series", "time", "value"], axis=1).query("value > 0")
    if frequency == "quarterly":
        dates = pd.to_datetime(rows.time).dt
        rows = rows.assign(time=4 * (dates.year - 2000) + dates.quarter)
    family = Family(name, "active", frequency, None, False, {})
    cases = []
    for series, own in rows.groupby("series"):
        values = own.set_index("time").value.sort_index()
        for cutoff in cutoffs:
            past = values.loc[:cutoff]
            future = values.loc[cutoff + 1 : cutoff + family.near]
            past = past[past.index == cutoff - np.arange(len(past))[::-1]]
            if len(past) >= LEAST_POINTS and len(future) == family.near:
                cases.append(Case(series, past, future))
    return family, cases


def score(model: jd.Model, estimator: str, family: Family, cases: list[Case]) -> dict[str, float]:
    data = family.read({i: case.past for i, case in enumerate(cases)})
    with warnings.catch_warnings(action="ignore"):
        table = ESTIMATORS[estimator](model, data).forecast(family.near).to_frame()
    answered = [cases[i] for i in table.series.unique()]
    actual = np.concatenate([case.actual(family.near) for case in answered])
    floor = np.repeat([case.past.iloc[-1] / 100 for case in answered], family.near)
    table = table.assign(actual=actual, floor=floor).query("actual > 0")
    return {
        "cases": len(answered),
        "error": np.abs(np.log(np.maximum(table.forecast, table.floor) / table.actual)).mean(),
        **{
            f"{level}% covers": 100 * table.actual.between(table[f"lo_{level}"], table[f"hi_{level}"]).mean()
            for level in (80, 95)
        },
    }


def bass_on(name: str, estimator: str) -> dict[str, float]:
    family, cases = reference_cases(name)
    every = max(len(cases) // _SAMPLED_SERIES, 1) if estimator == "sampled drift" else 1
    return score(jd.Bass(), estimator, family, cases[::every])


def on_suited_families(name: str, estimator: str) -> dict[str, float]:
    """The mean over the families."""
    model, wanted = SUITED[name]
    families = [family for family in corpus.families("judge") if family.name in wanted]
    scores = pd.DataFrame([score(model, estimator, each, corpus.lone_cases(each, 50)) for each in families])
    return scores.mean().to_dict() | {"cases": scores.cases.sum()}


def study() -> Iterator[dict]:
    for name in PANELS:
        for estimator in ESTIMATORS:
            yield {"data": f"Bass: {name}", "fit": estimator, **bass_on(name, estimator)}
    for name in SUITED:
        for estimator in ("constant", "drift"):
            yield {"data": name, "fit": estimator, **on_suited_families(name, estimator)}


if __name__ == "__main__":
    table = pd.DataFrame(study()).set_index(["data", "fit"])
    print(markdown(table.round({"error": 3, "80% covers": 0, "95% covers": 0})))
