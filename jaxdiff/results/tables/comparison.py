"""`compare`: several fits to the same data, side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdiff.errors import JaxdiffError
from jaxdiff.results.fit import Fit

_COLUMNS = ["parameters", "n", "sse", "rmse", "r2", "mape", "loglik", "aic", "bic", "delta_bic", "status"]


def compare(fits: Sequence[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """Several models' fits to the same data, side by side, best BIC first within each series.

    Args:
        fits: A list, or a dict that names them.

    Returns:
        A row for each series and model, with its errors, likelihood, AIC and BIC.

    Examples:
        >>> data = jd.datasets.load("televisions")
        >>> table = jd.compare([jd.fit(jd.Bass(), data), jd.fit(jd.Bass(m=1e8), data)])
    """
    named = dict(fits) if isinstance(fits, Mapping) else {fit._title: fit for fit in fits}
    if len(named) < max(len(fits), 1):
        raise JaxdiffError("Pass fits of different models, or a dict that gives each fit its own name.")
    if len({bool(fit.drifting) for fit in named.values()}) > 1:
        raise JaxdiffError(
            "A drifting fit is scored on its predictions and a constant one on its fit, so they do not "
            "compare. Use backtest()."
        )
    first, *others = (fit._inference.problem for fit in named.values())
    if any(
        not np.array_equal(first.seen.target[first.rows.weight > 0], other.seen.target[other.rows.weight > 0])
        for other in others
    ):
        raise JaxdiffError(
            "Likelihoods compare only on the same data and scale. Refit with one `data` and one `on`."
        )
    table = pd.concat(
        {
            name: fit.stats.drop(columns="message").assign(parameters=len(fit._inference.problem.spec.free))
            for name, fit in named.items()
        },
        names=["model"],
    ).swaplevel()
    table["delta_bic"] = table.bic - table.bic.groupby(level="series").transform("min")
    order = np.lexsort((table.bic, np.tile(np.arange(len(first.data)), len(named))))
    return table.iloc[order][_COLUMNS]
