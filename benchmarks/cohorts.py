"""Forecasts of cohorts, in simulation and on real retention curves: `python -m benchmarks.cohorts`."""

import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks.businesses import CHURNS, SIGNUPS, business
from benchmarks.measuring import DATA, markdown

DRUGS = DATA / "reference" / "retention_drugs.csv"
_ORIGINS = (6, 12)  # months of each curve that are known
_HORIZON = 12


class ConstantChurn(jd.Model):
    parameters = {"churn": jd.Rate(typical=1.0)}

    def closed_form(self, t: float, par: Any) -> float:
        return np.e ** (-par.churn * t)

    def outputs(self, t: float, state: float, par: Any) -> dict:
        return {"adopters": 1.0, "active": state}


def _scores(table: pd.DataFrame, actual: np.ndarray) -> tuple[float, float]:
    error = np.abs(np.log(table.forecast.clip(lower=1) / np.maximum(actual, 1))).mean()
    return error, 100 * ((table.lo_80 <= actual) & (actual <= table.hi_80)).mean()


def simulated(replicates: int = 20, seed: int = 0) -> pd.DataFrame:
    """A row for each business: the error and coverage over the next twelve months."""
    rng = np.random.default_rng(seed)
    rows = []
    for signups, churn, _ in product(SIGNUPS, CHURNS, range(replicates)):
        truth = business(signups, churn, rng, _HORIZON)
        with warnings.catch_warnings(action="ignore"):
            cohorts = jd.read_cohorts(truth.table())
            ours = _scores(jd.forecast(cohorts, _HORIZON).to_frame(), truth.future)
            told = _scores(jd.forecast(cohorts, signups=truth.future_signups).to_frame(), truth.future)
            totals = jd.read(truth.totals(), kind="active")
            alone = _scores(jd.forecast(totals, _HORIZON).to_frame(), truth.future)
        rows.append((signups, churn, *ours, told[1], alone[0]))
    columns = ["sign-ups", "churn", "error", "80% covers", "with sign-ups given", "totals alone"]
    return pd.DataFrame(rows, columns=columns)


def summarised(table: pd.DataFrame, by: str) -> pd.DataFrame:
    means = table.groupby(by, sort=False).mean(numeric_only=True)
    means.loc["all"] = table.mean(numeric_only=True)
    means.insert(1, "against the totals alone", means.error / means.pop("totals alone"))
    return means.round({"error": 3, "against the totals alone": 2, "80% covers": 0, "with sign-ups given": 0})


def real_curves() -> pd.DataFrame:
    """The mean error in percentage points, over all that follows each origin."""
    curves = pd.read_csv(DRUGS)
    models = {
        "constant churn": ConstantChurn(),
        "Retention": jd.Retention(),
        "with ageing": jd.Retention(ageing=True),
    }
    parts = []
    for origin in _ORIGINS:
        known = jd.read_cohorts(curves, until=origin)
        steps = curves.time_period.max() - origin
        tables = {name: jd.fit(model, known).forecast(steps).to_frame() for name, model in models.items()}
        for table in tables.values():
            table.iloc[:, 2:] *= 100
        tables["forecast"] = jd.forecast(known, steps).to_frame()
        parts += [table.assign(method=name) for name, table in tables.items()]
    found = pd.concat(parts).merge(curves, left_on=["series", "time"], right_on=["therapy", "time_period"])
    found["error"] = (found.forecast - found.value).abs()
    table = found.pivot_table("error", "therapy", "method", sort=False)
    table.loc["mean"] = table.mean()
    table = table.round(1)
    table.loc["80% covers"] = (
        100 * found.value.between(found.lo_80, found.hi_80).groupby(found.method).mean()
    ).round()
    return table


if __name__ == "__main__":
    print(markdown(real_curves()), end="\n\n")
    businesses = simulated()
    print(*(markdown(summarised(businesses, by)) for by in ("sign-ups", "churn")), sep="\n\n")
