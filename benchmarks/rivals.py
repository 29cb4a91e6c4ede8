"""General forecasting libraries on the same lone series: `make rivals`.

statsforecast needs an older pandas, so this runs in an environment of its own.
"""

import logging
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from prophet import Prophet
from statsforecast.models import AutoARIMA, AutoETS, AutoTheta

from benchmarks import skill
from benchmarks.measuring import markdown, once
from training import corpus
from training.corpus import FAR_MULTIPLE, Case, Family

CASES_A_FAMILY = 40
_SEASONS = {"yearly": 1, "quarterly": 4, "monthly": 12, "weekly": 1}  # a period of 52 takes ARIMA minutes
_DAYS = {"yearly": 365.25, "quarterly": 91.31, "monthly": 30.44, "weekly": 7}
_PROPHETS_CAP = 3  # times the highest value so far, where no cap is known: Prophet needs one


def statsforecast(model: type, family: Family, case: Case) -> np.ndarray:
    values = case.past.interpolate().to_numpy()
    period = _SEASONS[family.frequency]
    steps = FAR_MULTIPLE * family.near
    fitted = model(season_length=period if len(values) >= 2 * period else 1)
    try:
        found = fitted.forecast(values, steps, level=[80, 95])
    except Exception:  # the library refuses very short series, and StatsForecast would then use its fallback
        return np.full((steps, 5), values[-1])
    return np.column_stack([found[name] for name in ("lo-95", "lo-80", "mean", "hi-80", "hi-95")])


def prophet(family: Family, case: Case) -> np.ndarray:
    count = len(case.past)
    cap = family.cap or _PROPHETS_CAP * case.past.max()
    days = np.arange(count + FAR_MULTIPLE * family.near) * _DAYS[family.frequency]
    frame = pd.DataFrame({"ds": pd.Timestamp("1900") + pd.to_timedelta(days.round(), "D"), "cap": cap})
    yearly = "auto" if family.frequency in ("monthly", "weekly") else False
    model = Prophet(
        growth="logistic", yearly_seasonality=yearly, weekly_seasonality=False, uncertainty_samples=300
    )
    draws = model.fit(frame[:count].assign(y=case.past.to_numpy())).predictive_samples(frame[count:])["yhat"]
    return np.quantile(draws, list(skill.QUANTILES.values()), axis=1).T


def one_by_one(rival: Callable[[Family, Case], np.ndarray], family: Family) -> np.ndarray:
    return np.array([rival(family, case) for case in corpus.lone_cases(family, CASES_A_FAMILY)])


METHODS: dict[str, Callable[[Family], np.ndarray]] = {
    "jaxdiff": lambda family: skill.alone(family, CASES_A_FAMILY).quantiles,
    **{
        f"statsforecast {model.__name__}": partial(one_by_one, partial(statsforecast, model))
        for model in (AutoETS, AutoTheta, AutoARIMA)
    },
    "Prophet, logistic trend": partial(one_by_one, prophet),
}


def study() -> pd.DataFrame:
    families = corpus.families("judge")
    rows = {}
    cases = [corpus.lone_cases(family, CASES_A_FAMILY) for family in families]
    for name, method in METHODS.items():
        method(families[-1])  # so that no one is timed compiling
        found, seconds = once(lambda method=method: [method(family) for family in families])
        scores = pd.DataFrame(map(skill.path_scores, families, cases, found)).mean()
        rows[name] = {**scores, "ms a series": 1000 * seconds / sum(map(len, cases))}
    return pd.DataFrame(rows).T.rename_axis("method")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print(markdown(skill.rounded(study()).round({"ms a series": 1})))
