"""One job of every kind, to compare between devices and clusters."""

import warnings

import numpy as np

import jaxdiff as jd
from tests.helpers import noisy_totals, panel


def everything(**options):
    data = panel(noisy_totals(40))
    fit = jd.fit(jd.Bass(), data, **options)
    with warnings.catch_warnings(action="ignore"):
        tables = [
            fit.params,
            jd.bootstrap(fit, 40, **options).draws,
            jd.sample(jd.Bass(), panel(noisy_totals(2)), draws=50, chains=2, **options).draws,
            jd.backtest(jd.Bass(), data, horizon=2, min_train=17, **options).forecasts.iloc[:, -5:],
            jd.forecast(data, 2, **options).to_frame().iloc[:, -5:],
            jd.forecast(data, 2, **options).paths(5)[["value"]],
            jd.fit(jd.Bass(), panel(noisy_totals(4)), drift=True, **options).forecast(2).paths(5)[["value"]],
        ]
    return np.concatenate([table.to_numpy().ravel() for table in tables])
