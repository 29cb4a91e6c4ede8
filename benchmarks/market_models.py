"""Replacement, Substitution and LotkaVolterra against Bass and the automatic forecast.

`python -m benchmarks.market_models`
"""

import warnings

import pandas as pd

import jaxdiff as jd
from benchmarks.measuring import markdown
from training.corpus import DATA


def errors(model: jd.Model, data: jd.Data, **origins: int) -> dict[str, float]:
    """The median absolute percentage error of each method, over the same forecasts."""
    entries = {"this model": model, "Bass": jd.Bass(), "automatic": jd.Automatic()}
    scores = jd.backtest(entries, data, level=(), default_priors=True, **origins).scores().set_index("model")
    return {"forecasts": scores.n.iloc[0], **scores.mdape[list(entries)].round(1)}


def study() -> pd.DataFrame:
    quarters = pd.read_csv(DATA / "reference" / "iphone.csv")
    iphone = quarters.groupby(quarters.fiscal_quarter.str[:4].astype(int)).units_millions.sum()
    rows = {"iPhone, 3 years": errors(jd.Replacement(), jd.read(iphone, kind="new"), horizon=3, min_train=6)}
    versions = pd.read_csv(DATA / "corpus" / "judge" / "windows_safari_versions.csv")
    # Four versions, up to the launch of Windows 8. Each new line-up compiles a program of its own.
    on_sale = versions[
        versions.series.isin(["Win2000", "WinXP", "Vista", "Win7"]) & (versions.time < "2012-10")
    ]
    windows = jd.read(on_sale, by="series", kind="active")
    rows["Windows, 12 months"] = errors(jd.Substitution(), windows, horizon=12, min_train=12, step=3)
    for country, fuels in pd.read_csv(DATA / "reference" / "energy_competition.csv").groupby("country"):
        data = jd.read(fuels.drop(columns="country"), by="source", kind="active")
        rows[f"{country}'s fuels, 5 years"] = errors(
            jd.LotkaVolterra(), data, horizon=5, min_train=15, step=2
        )
    return pd.DataFrame(rows).T.rename_axis("data and horizon")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        print(markdown(study()))
