"""Forecasts of cohorts, in simulation and on real retention curves: `python -m benchmarks.cohorts`."""

import warnings
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks import subscriptions
from benchmarks.businesses import CHURNS, SIGNUPS, business
from benchmarks.measuring import markdown
from training.corpus import DATA

DRUGS = DATA / "reference" / "retention_drugs.csv"
_ORIGINS = (6, 12)  # months of each curve that are known
_HORIZON = 12
GYM_CUTS = pd.date_range("2015-09-30", "2016-09-30", freq="2ME")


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


def money(story: str, replicates: int = 50, seed: int = 0) -> dict[str, float]:
    """Today's customers' value and next year's revenue: the median error and the coverage, in percent."""
    rng = np.random.default_rng(seed)
    rows = []
    for _ in range(replicates):
        truth = subscriptions.business(story, rng)
        with warnings.catch_warnings(action="ignore"):
            cohorts = jd.read_cohorts(truth.listed(), amount="amount", until=truth.today, since=truth.since)
        equity = jd.customer_equity(cohorts, discount="10%/year", signups=0, level=80).iloc[0]
        years = jd.forecast(cohorts, _HORIZON).revenue.paths().groupby("draw").value.sum()
        found = [equity[["estimate", "lo", "hi"]].tolist(), years.quantile([0.5, 0.1, 0.9]).tolist()]
        rows.append(np.array(found) / [[truth.equity()], [truth.revenue(_HORIZON).sum()]])
    estimate, lo, hi = np.moveaxis(rows, -1, 0)
    errors = 100 * np.median(np.abs(estimate - 1), axis=0)
    covered = 100 * ((lo <= 1) & (hi >= 1)).mean(axis=0)
    return {
        "equity: error": errors[0].round(1),
        "equity: 80% covers": covered[0].round(),
        "revenue: error": errors[1].round(1),
        "revenue: 80% covers": covered[1].round(),
    }


def from_a_list(name: str, cuts: pd.DatetimeIndex) -> pd.DataFrame:
    """At each cut, today's customers in each of the next twelve months, and the forecasts of them."""
    table = pd.read_csv(DATA / "reference" / name, parse_dates=["start", "end"])[["start", "end"]]
    parts = []
    for cut in cuts:
        known = table[table.start <= cut]
        month_ends = pd.date_range(cut - pd.offsets.MonthEnd(_HORIZON), periods=2 * _HORIZON + 1, freq="ME")
        active = np.array([((known.start <= day) & ~(known.end <= day)).sum() for day in month_ends])
        left = [
            ((known.start <= a) & (known.end > a) & (known.end <= b)).sum() for a, b in pairwise(month_ends)
        ]
        churn = sum(left[:_HORIZON]) / active[:_HORIZON].sum()
        with warnings.catch_warnings(action="ignore"):
            cohorts = jd.read_cohorts(
                known.assign(end=known.end.where(known.end <= cut)), every="month", until=cut
            )
        found = jd.forecast(cohorts, _HORIZON, signups=0).to_frame()
        constant = active[_HORIZON] * (1 - churn) ** np.arange(1, _HORIZON + 1)
        parts.append(found.assign(actual=active[_HORIZON + 1 :], constant=constant))
    return pd.concat(parts)


def from_orders() -> pd.DataFrame:
    """The same for those who buy in a month. Constant churn goes on as in the three months before."""
    table = pd.read_csv(DATA / "reference" / "cdnow.csv", parse_dates=["date"])
    buyers = table.groupby(table.date.dt.to_period("M")).customer.nunique().to_numpy()
    parts = []
    for month in (6, 9, 12):
        cut = pd.Timestamp(1997, month, 1) + pd.offsets.MonthEnd()
        cohorts = jd.read_cohorts(table, customer="customer", time="date", every="month", until=cut)
        actual = buyers[month:][:_HORIZON]
        kept = (buyers[month - 1] / buyers[month - 3]) ** (1 / 2)
        constant = buyers[month - 1] * kept ** np.arange(1, len(actual) + 1)
        parts.append(
            jd.forecast(cohorts, len(actual), signups=0).to_frame().assign(actual=actual, constant=constant)
        )
    return pd.concat(parts)


def real_lists() -> pd.DataFrame:
    """The mean of |log(forecast / actual)| over the twelve months, and at the last of them."""
    found = {
        "Gym members": from_a_list("gym_members.csv", GYM_CUTS),
        "Life policies": from_a_list(
            "life_policies.csv", pd.date_range("1998-12-31", "2007-12-31", freq="YE")
        ),
        "CDNOW's buyers": from_orders(),
    }
    rows = {}
    for name, table in found.items():
        errors = np.log(table[["forecast", "constant"]].div(table.actual, axis=0)).abs()
        last = errors.loc[[_HORIZON - 1]]
        covered = 100 * table.actual.between(table.lo_80, table.hi_80).mean()
        rows[name] = [*errors.mean().round(3), *last.mean().round(3), round(covered)]
    columns = ["error", "constant churn's", "in month 12", "constant churn's then", "80% covers"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("data")


if __name__ == "__main__":
    print(markdown(real_curves()), end="\n\n")
    businesses = simulated()
    print(*(markdown(summarised(businesses, by)) for by in ("sign-ups", "churn")), sep="\n\n")
    stories = pd.DataFrame({story: money(story) for story in subscriptions.STORIES}).T.rename_axis("business")
    print("", markdown(stories), markdown(real_lists()), sep="\n\n")
