"""Does the period matter? Real daily series are forecast a year ahead by day, week, month and quarter.

`python -m benchmarks.periods FOLDER`. It reads `reference/wikipedia_daily.csv` in JAXDIFF_DATA, and the CSV
files in the folder, by default `daily` there. Each has a date and a value a day. docs/evidence/accuracy.md
lists the sources.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks.measuring import markdown
from training.corpus import DATA

STEPS_A_YEAR = {"day": 365, "week": 52, "month": 12, "quarter": 4}
_LEAST_YEARS = 2
_MOST_ORIGINS = 4  # of a series, spread evenly over its quarter ends
_CLOSE = 0.2
_DRAWS = 200


def daily_series(folder: Path) -> dict[str, pd.Series]:
    paths = [DATA / "reference" / "wikipedia_daily.csv", *sorted(folder.glob("*.csv"))]
    tables = {path.stem: pd.read_csv(path, index_col=0, parse_dates=True) for path in paths}
    return {name: table.iloc[:, 0].asfreq("D").interpolate() for name, table in tables.items()}


def cases_of(series: dict[str, pd.Series]) -> dict[str, tuple[pd.Series, float]]:
    """Each past, and the total of the year that followed it."""
    found = {}
    year = pd.DateOffset(years=1)
    for name, values in series.items():
        ends = pd.date_range(values.index[0] + _LEAST_YEARS * year, values.index[-1] - year, freq="QE")
        for end in ends[np.unique(np.linspace(0, len(ends) - 1, _MOST_ORIGINS).astype(int))]:
            found[f"{name} {end.date()}"] = (
                values[:end],
                values[end + pd.Timedelta(days=1) : end + year].sum(),
            )
    return found


def gathered(past: pd.Series, period: str) -> pd.Series:
    """Whole periods only, the last of which ends with the past."""
    rule = {"day": "D", "week": f"W-{past.index[-1].day_name()[:3].upper()}", "month": "ME", "quarter": "QE"}[
        period
    ]
    return past.resample(rule).sum().iloc[1:]


def next_years(pasts: dict[str, pd.Series], period: str) -> pd.DataFrame:
    """The median and 80% interval of each total, the sum of the forecasts, and the ceiling."""
    table = pd.concat(
        {name: gathered(past, period) for name, past in pasts.items()}, names=["series", "time"]
    )
    with warnings.catch_warnings(action="ignore", category=jd.JaxdiffWarning):
        data = jd.read(table.rename("value").reset_index(), by="series", kind="new")
        result = jd.forecast(data, STEPS_A_YEAR[period], pool=False)
    totals = result.paths(_DRAWS).groupby(["series", "draw"]).value.sum().groupby("series")
    columns = {name: totals.quantile(share) for name, share in {"total": 0.5, "lo": 0.1, "hi": 0.9}.items()}
    columns["summed"] = result.to_frame().groupby("series").forecast.sum()
    return pd.DataFrame(columns | {"ceiling": result.outlook.ceiling}).loc[list(pasts)]


def study(folder: Path) -> pd.DataFrame:
    cases = cases_of(daily_series(folder))
    pasts = {name: past for name, (past, _) in cases.items()}
    actual = pd.Series({name: total for name, (_, total) in cases.items()})
    found = {period: next_years(pasts, period) for period in STEPS_A_YEAR}
    rows = {}
    for period, own in found.items():
        is_close = (own / found["month"] - 1).abs() <= _CLOSE
        rows[f"By {period}"] = {
            "cases": len(own),
            "error": np.log(own.total / actual).abs().mean(),
            "80% covers": 100 * actual.between(own.lo, own.hi).mean(),
            "total as by month": 100 * is_close.total.mean(),
            "sum of forecasts as by month": 100 * is_close.summed.mean(),
            "ceiling as by month": 100 * is_close.ceiling.mean(),
        }
    for rule, days in {"Last year's total": 365, "Last quarter's rate": 91}.items():
        totals = pd.Series({name: 365 * past.iloc[-days:].mean() for name, past in pasts.items()})
        rows[rule] = {"cases": len(totals), "error": np.log(totals / actual).abs().mean()}
    table = pd.DataFrame(rows).T.rename_axis("forecast")
    return table.round({name: 3 if name == "error" else 0 for name in table})


if __name__ == "__main__":
    print(markdown(study(Path(sys.argv[1]) if sys.argv[1:] else DATA / "daily").astype(object).fillna("")))
