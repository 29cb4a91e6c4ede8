"""`compare`: several fits to the same data, side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdiff.errors import JaxdiffError
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Inference
from jaxdiff.results.posterior_tables import point_scores, scored_on

_COLUMNS = ["parameters", "n", "sse", "rmse", "r2", "mape", "loglik", "aic", "bic", "delta_bic", "status"]


def compare(fits: Sequence[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """Several models' fits to the same data, side by side, the best first within each series.

    Posteriors are ranked by their predictive score, and other fits by BIC.

    Args:
        fits: A list, or a dict that names them.

    Returns:
        A row for each series and model, with its errors, likelihood, AIC and BIC. Posteriors also get
        a `score`, the summed log density of each point when it is not fitted; its `score_se`; `delta_score`
        from the best, with `delta_se`; and what it was `scored_on`.

    Examples:
        >>> data = jd.datasets.load("televisions")
        >>> table = jd.compare([jd.fit(jd.Bass(), data), jd.fit(jd.Bass(m=1e8), data)])
    """
    named = dict(fits) if isinstance(fits, Mapping) else {fit._title: fit for fit in fits}
    if len(named) < max(len(fits), 1):
        raise JaxdiffError("Pass fits of different models, or a dict that gives each fit its own name.")
    if len({bool(fit.drifting) for fit in named.values()}) > 1:
        raise JaxdiffError(
            "A drifting fit's likelihood is out of sample and a constant fit's is in sample, so they "
            "cannot be compared. Use backtest()."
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
    table = table[_COLUMNS]
    badness = table.bic
    if all(fit.method == "bayes" and not fit.drifting for fit in named.values()):
        table = table.assign(**_scores([fit._inference for fit in named.values()]))
        badness = -table.score
    return table.iloc[np.lexsort((badness, np.tile(np.arange(len(first.data)), len(named))))]


def _scores(posteriors: list[Inference]) -> dict[str, np.ndarray]:
    """Columns that run over the models, and within each over the series. Joint series share their score."""
    members = max(each.problem.spec.members for each in posteriors)
    count = len(posteriors[0].problem.data)
    figures = np.full((len(posteriors), count, 4), np.nan)
    for start in range(0, count, members):
        points = [_points_of(each, range(start, start + members)) for each in posteriors]
        best = max(points, key=lambda own: own.sum() if len(own) else -np.inf)
        for model, own in enumerate(points):
            if len(own):
                sums = [(each.sum(), np.sqrt(len(each)) * each.std()) for each in (own, own - best)]
                figures[model, start : start + members] = np.ravel(sums)
    columns = dict(zip(["score", "score_se", "delta_score", "delta_se"], figures.reshape(-1, 4).T))
    return columns | {"scored_on": np.repeat([scored_on(each) for each in posteriors], count)}


def _points_of(posterior: Inference, series: range) -> np.ndarray:
    """Empty unless all these series were fitted."""
    rows = np.unique(np.array(series) // posterior.problem.spec.members)
    if not np.isin(rows, np.intersect1d(posterior.solved, posterior.problem.teachers)).all():
        return np.zeros(0)
    return np.concatenate([point_scores(posterior, row) for row in rows])
