"""The automatic forecast against simple rivals on real series, from every origin.

Most of the series cannot be redistributed. They are read from JAXDIFF_DATA, and skipped if absent.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks.measuring import markdown
from training.corpus import DATA

FILES = {
    "Mobile phones": ("reference/mobile.csv", 5),
    "Broadband": ("reference/broadband.csv", 5),
    "US technologies": ("reference/us_technologies.csv", 5),
    "Online services": ("reference/services.csv", 8),
    "Household internet": ("exports/eurostat.tsv", 5),
    "Nigerian operators": ("reference/nigeria_operators.csv", 12),
    "German pay TV": ("reference/germany_pay_tv.csv", 5),
    "IBM generations": ("reference/ibm_generations.csv", 5),
}
ENTRIES = {
    "pooled": jd.Automatic(),
    "alone": jd.Automatic(pool=False),
    "trend": jd.DampedTrend(),
    "bass": jd.Bass(),
}


def panels() -> Iterator[tuple[str, jd.Data, int]]:
    for name, (path, horizon) in FILES.items():
        if (DATA / path).exists():
            yield name, jd.read(DATA / path, kind="active"), horizon
    yield "Facebook", jd.datasets.load("facebook"), 12
    yield "World of Warcraft", jd.datasets.load("warcraft"), 8
    yield "Seven innovations (sales)", jd.datasets.load("seven_innovations"), 3


def score(data: jd.Data, horizon: int) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):
        table = jd.backtest(ENTRIES, data, horizon=horizon, min_train=6).forecasts.query("actual > 0")
    # A forecast of zero would be an infinite error, so each is at least 1% of what happened.
    errors = (
        np.log((table.forecast / table.actual).clip(lower=0.01)).abs().to_numpy().reshape(len(ENTRIES), -1)
    )
    scored = ~np.isnan(errors).any(axis=0)
    error = dict(zip(ENTRIES, errors[:, scored].mean(axis=1)))
    ours = table[table.model == "pooled"][scored]
    return {
        "series": ours.series.nunique(),
        "steps": horizon,
        "forecasts": len(ours),
        "error": round(error["pooled"], 3),
        "against trend": round(error["pooled"] / error["trend"], 2),
        "alone against trend": round(error["alone"] / error["trend"], 2),
        "against Bass": round(error["pooled"] / error["bass"], 2),
        **{
            f"{level}% covers": round(
                100 * ours.actual.between(ours[f"lo_{level}"], ours[f"hi_{level}"]).mean()
            )
            for level in (80, 95)
        },
    }


def study() -> pd.DataFrame:
    return pd.DataFrame.from_dict(
        {name: score(data, horizon) for name, data, horizon in panels()}, "index"
    ).rename_axis("data")


if __name__ == "__main__":
    print(markdown(study()))
