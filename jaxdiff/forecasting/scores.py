"""`Backtest`: every forecast beside what happened, and scores by any grouping."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.clock import EXACT_STEP, ROUNDING
from jaxdiff.data.columns import as_list
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.forecasting.windows import Projection, Windows
from jaxdiff.plots.diagnostics import error_by_horizon
from jaxdiff.results.paths import band_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHORTEST_GAP = 1e-12


class _Cases(NamedTuple):
    """Every observation that was forecast, once for each window that forecast it."""

    window: np.ndarray
    point: np.ndarray
    lead: np.ndarray  # in steps


class Backtest:
    """What `backtest` returns.

    It holds every forecast beside what then happened, and scores them.

    Examples:
        >>> result = jd.backtest([jd.LastValue(), jd.LinearTrend()], jd.datasets.load("televisions"))
        >>> len(result.leaderboard())
        2
    """

    def __init__(self, windows: Windows, found: dict[str, Projection], levels: tuple[float, ...]) -> None:
        self._windows = windows
        self._found = found
        self._levels = levels
        if not len(self._cases.window):
            raise JaxdiffError("No observation falls within the horizon of any origin. Lengthen the horizon.")

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """Forecasts that met an observation: model, series, cutoff, time, step, actual, forecast, bounds."""
        windows = self._windows
        source = self._windows.source
        window, point, lead = self._cases
        rows = windows.rows[window]
        shared = pd.DataFrame(
            {
                "series": source.index[rows],
                "cutoff": source.clock.labels(windows.cutoffs)[window],
                "time": source.clock.labels(source.times[rows, point]),
                "step": np.maximum(np.round(lead), 1).astype(int),
                "actual": source.values[rows, -1, point],
            }
        )
        paths = np.hstack([self._at_observations(projection) for projection in self._found.values()])
        table = pd.concat([shared] * len(self._found), ignore_index=True)
        table.insert(0, "model", pd.Index(list(self._found)).repeat(len(shared)))
        return table.assign(**dict(zip(["forecast", *band_names(self._levels)], paths)))

    def scores(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each model, and for each "step", "series" or "cutoff" named in `by`.

        Only cases that every model could forecast are scored. Percentage errors leave out zero actuals,
        and their geometric mean leaves out exact hits.

        Args:
            by: Any of "step", "series" and "cutoff".

        Returns:
            Errors, and each interval's coverage and score.
        """
        keys = ["model", *(key for key in as_list(by) if key != "model")]
        for key in set(keys) - {"model", "step", "series", "cutoff"}:
            raise unknown("grouping", key, ["step", "series", "cutoff"])
        groups = self._errors.groupby([self.forecasts[key] for key in keys], sort=False)
        means = groups.mean()
        table = pd.DataFrame(
            {"n": groups.mase.size(), "mdape": groups.mape.median(), "gmape": np.exp(means.pop("log_ape"))}
        )
        table = table.join(means.assign(rmse=np.sqrt(means.rmse))).reset_index()
        rank = {name: place for place, name in enumerate(self._found)}
        ordered = [key for key in keys if key != "series"]
        return table.sort_values(
            ordered,
            key=lambda column: column.map(rank) if column.name == "model" else column,
            kind="stable",
            ignore_index=True,
        )

    def leaderboard(self, score: str = "mdape") -> pd.DataFrame:
        """The pooled scores, best first.

        Args:
            score: A column of `scores`. The default is the median absolute percentage error.

        Returns:
            A row for each model.
        """
        table = self.scores().set_index("model")
        if score not in table or score.startswith(("n", "cover")):
            raise unknown(
                "score to rank by", score, [name for name in table if not name.startswith(("n", "cover"))]
            )
        return table.sort_values(score, key=abs)

    def plot(self, score: str = "mdape") -> "Figure":
        """A score against the steps ahead, for each model.

        Args:
            score: A column of `scores`. The default is the median absolute percentage error.

        Returns:
            A Matplotlib figure.
        """
        table = self.scores("step")
        if score not in table.columns[2:]:
            raise unknown("score", score, table.columns[2:])
        return error_by_horizon(table, score)

    @cached_property
    def _cases(self) -> _Cases:
        windows = self._windows
        source = self._windows.source
        horizon = next(iter(self._found.values())).bands.point.shape[1]
        width = source.times.shape[1]
        gaps = np.diff(source.times, prepend=np.nan)
        shortest_gaps = np.fmin.reduce(gaps, axis=1).clip(_SHORTEST_GAP)
        points_a_step = np.fmax.reduce(windows.steps / shortest_gaps[windows.rows], initial=1)
        later = windows.points[:, None] + np.arange(1, min(int(horizon * points_a_step + 0.5), width) + 1)
        times = source.times[windows.rows[:, None], np.minimum(later, width - 1)]
        leads = (times - windows.cutoffs[:, None]) / windows.steps[:, None]
        # Only in a series that has been regular so far is a time just off a step taken to be that step.
        multiples = gaps[windows.rows] / windows.steps[:, None]
        is_past = np.arange(width) <= windows.points[:, None]
        off_step = is_past & (np.abs(multiples - np.round(multiples)) > ROUNDING)
        slack = np.where(off_step.any(axis=1), EXACT_STEP, ROUNDING)[:, None]
        leads = np.where(np.abs(leads - np.round(leads)) < slack, np.round(leads), leads)
        window, place = np.nonzero((later < width) & (leads <= horizon))
        point = later[window, place]
        lead = leads[window, place]
        seen = ~np.isnan(source.values[windows.rows[window], -1, point])
        return _Cases(window[seen], point[seen], lead[seen])

    def _at_observations(self, projection: Projection) -> np.ndarray:
        """The forecast and its bounds. An observation between two steps gets a value between theirs."""
        (window, _, lead) = self._cases
        windows = self._windows
        bands = projection.bands
        last = windows.source.values[windows.rows, -1, windows.points]
        paths = np.concatenate([bands.point[None], bands.bounds])
        upto = np.ceil(lead).astype(int).clip(1)
        found = paths[:, window, upto - 1]
        between = np.flatnonzero(lead < upto)
        before = np.where(
            upto[between] > 1, paths[:, window[between], upto[between] - 2], last[window[between]]
        )
        found[:, between] -= (upto - lead)[between] * (found[:, between] - before)
        return found

    @cached_property
    def _errors(self) -> pd.DataFrame:
        table = self.forecasts
        windows = self._windows
        count = len(self._found)
        error = table.forecast - table.actual
        percent = 100 * error / table.actual.abs().replace(0, np.nan)
        # MASE divides by the mean absolute change between the observations before the cut-off.
        changes = np.nancumsum(np.abs(np.diff(windows.source.values[:, -1], prepend=np.nan)), axis=1)
        start = np.maximum(
            windows.points + 1 - (windows.size or np.inf), windows.source.first_positive[windows.rows]
        ).astype(int)
        travelled = changes[windows.rows, windows.points] - changes[windows.rows, start]
        usual = travelled / np.maximum(windows.points - start, 1)
        scale = np.tile(np.where(usual > 0, usual, np.nan)[self._cases.window], count)
        errors = {
            "log_ape": np.log(percent.abs().replace(0, np.nan)),
            "mape": percent.abs(),
            "mase": error.abs() / scale,
            "rmse": error**2,
            "bias": percent,
        }
        for level in self._levels:
            lo, hi = (table[name] for name in band_names((level,)))
            miss = np.maximum(lo - table.actual, 0) + np.maximum(table.actual - hi, 0)
            errors[f"cover_{level:g}"] = (100.0 * (miss == 0)).where(miss.notna())
            errors[f"interval_score_{level:g}"] = (hi - lo + 200 / (100 - level) * miss) / scale
        common = table.forecast.notna().to_numpy().reshape(count, -1).all(axis=0)
        return pd.DataFrame(errors)[np.tile(common, count)]

    def _headline(self) -> str:
        return f"Backtest from {len(self._windows.rows):,} origins of {self._windows.source.describe()}"

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.leaderboard().to_string(float_format='{:,.4g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._headline()}</p>{self.leaderboard().to_html(float_format='{:,.4g}'.format)}"
