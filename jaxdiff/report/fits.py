"""What is said about a forecast that a model made."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.analysis.sensitivity import sensitivity
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, held_warnings
from jaxdiff.forecasting.backtest import backtest
from jaxdiff.forecasting.baselines import Baseline, DampedTrend
from jaxdiff.report import sentences
from jaxdiff.results.fit import Fit
from jaxdiff.results.scenario import Scenario
from jaxdiff.wording import number

NO_TRACK = pd.DataFrame({"ours": [], "naive": []})
_LONGEST_BACKTEST = 24  # steps ahead
_ORIGINS = 16  # about so many in a series


def outlook_of(fit: Fit) -> pd.DataFrame:
    """Each series' ceiling and peak, with a verdict."""
    found = fit.milestones()
    ceiling, growth, active_peak = (
        found.xs(name, level=1) for name in ("ceiling", "peak_time", "active_peak_time")
    )
    falls = active_peak.estimate.notna() & (fit.data.kind in ("active", "both"))
    peak = active_peak.where(falls, growth, axis=0)
    table = pd.DataFrame(
        {
            **{
                f"ceiling{end}": ceiling[name]
                for end, name in (("", "estimate"), ("_lo", "lo"), ("_hi", "hi"))
            },
            "peak_of": np.where(falls, "active users", "growth"),
            **{f"peak{end}": peak[f"date{end}"] for end in ("", "_lo", "_hi")},
        }
    )
    if fit.data.kind in ("new", "cumulative"):
        # The interval of a loosely known market can reach below what has already been sold.
        values = fit.data.values[:, -1]
        so_far = np.nansum(values, axis=1) if fit.data.kind == "new" else np.nanmax(values, axis=1, initial=0)
        table["ceiling_lo"] = np.maximum(table.ceiling_lo, np.minimum(so_far, table.ceiling))
    rows = zip(table.iterrows(), fit.status)
    return table.assign(verdict=[sentences.model_verdict(row, status, fit.data) for (_, row), status in rows])


def track_of(source: Fit | Baseline, data: Data, horizon: int) -> pd.DataFrame:
    """Each series' median percentage error on its past: `ours` and the `naive` trend's.

    A model with constant parameters also has the percentage of values that its 80% intervals `covered`.
    """
    settings: dict[str, Any] = {}
    if isinstance(source, Fit):
        posed = source._inference.problem.settings
        settings = {name: posed[name] for name in ("on", "noise", "default_priors")}
        if source.drifting:
            settings = {"drift": source.drifting}
        if source.model.covariates:  # the forecast takes their future as given, so its test must too
            settings["covariates"] = "actual"
    entries = {"ours": source.model if isinstance(source, Fit) else source, "naive": DampedTrend()}
    step = max(int(np.median(data.lengths)) // _ORIGINS, 1)
    with suppress(JaxdiffError), held_warnings():
        is_constant = isinstance(source, Fit) and not source.drifting
        horizon = min(horizon, _LONGEST_BACKTEST)
        tested = backtest(entries, data, horizon=horizon, step=step, level=(80,) * is_constant, **settings)
        scores = tested.scores("series").set_index(["model", "series"])
        errors = scores.mdape.unstack(0).reindex(columns=list(entries))
        return errors.assign(covered=scores.cover_80["ours"]) if is_constant else errors
    return NO_TRACK


def influences(fit: Fit, at: Any, scenario: Scenario | None) -> pd.DataFrame | None:
    """How each parameter bears on the forecast, where that can be told."""
    with suppress(JaxdiffError), held_warnings():
        table = sensitivity(fit, at, covariates=scenario).reset_index()
        return table[["series", "parameter"]].assign(
            **{
                "effect of 1% more, %": table.elasticity.round(2),
                "share of the uncertainty, %": (100 * table.share).round(),
            }
        )
    return None


def population_of(fit: Fit | None) -> pd.DataFrame | None:
    return None if fit is None or fit._inference.population is None else fit.population


def contributions(fit: Fit) -> pd.DataFrame | None:
    return fit.contributions() if fit.model.covariates and not fit.drifting else None


def effects(fit: Fit) -> pd.DataFrame | None:
    return fit.effects() if fit.model.covariates and not fit.drifting and fit.method != "prior" else None


def goal_sentence(needed: pd.Series, change: str) -> str:
    """`needed` is one row of `goal_seek`."""
    if pd.isna(needed.estimate):
        return needed.message
    lo, hi = (number(end, 3) or "no limit" for end in (needed.lo, needed.hi))
    return (
        f"To just reach it, {change} must be {number(needed.estimate, 3)} from now on (80% interval {lo} to "
        f"{hi}). Today it is {number(needed.today, 3)}."
    )
