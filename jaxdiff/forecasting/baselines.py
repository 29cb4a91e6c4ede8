"""Naive forecasts: the rivals that any model has to beat."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.container import Data, interpolate, last_of, refuse_if_all_faulty
from jaxdiff.dynamics.observations import first_fault
from jaxdiff.errors import JaxdiffError, warn
from jaxdiff.forecasting.windows import Projection, Windows
from jaxdiff.models.base import Rule
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.results.forecast import Forecast, assembled
from jaxdiff.results.intervals import Levels, checked_levels, t_quantiles, tails
from jaxdiff.results.paths import Bands, Bounds, Paths, common_share, coupled
from jaxdiff.results.updates.request import Request

_ERRORS_USED = 24
# Keeping a running total from falling lifts its paths above the quantiles, so those are dealt out again.
_DEALS = 4


class Baseline(Rule["BaselineFit"]):
    """A rule that continues a series. Intervals treat its recent one-step errors as a random walk's."""

    def _paths(self, data: Data, rows: np.ndarray, points: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """Forecasts `leads` steps beyond these observations, using nothing after them."""
        raise NotImplementedError

    def _least_points(self, data: Data) -> np.ndarray | int:
        return 2

    def _spread(self, data: Data, leads: np.ndarray) -> np.ndarray:
        """The error at each lead, against that of one step."""
        return np.sqrt(leads)

    def _fit(self, data: Data) -> BaselineFit:
        return BaselineFit(self, data)

    def _project(self, windows: Windows, horizon: int, levels: tuple[float, ...]) -> Projection:
        data = windows.data.only_active() if windows.data.kind == "both" else windows.data
        least = self._least_points(data)
        short = f"The series is too short: {self.name} needs {np.max(least)} points. Add data."
        faults = first_fault(data.faults, np.where(data.lengths < least, short, "").astype(object))
        usable = np.flatnonzero(faults == "")
        blank = Bands.blank(len(data), horizon, levels)
        return Projection(
            blank.filled(usable, self._bands(data.take(usable), horizon, levels) if len(usable) else None),
            faults,
        )

    def _bands(self, data: Data, horizon: int, levels: tuple[float, ...]) -> Bands:
        found = self._quantiles(data, horizon, np.array([0.5, *tails(levels)])[None, :, None]).swapaxes(0, 1)
        times = last_of(data.times, data.lengths)[:, None] + data.steps[:, None] * np.arange(1, horizon + 1)
        return Bands(times, found[0], found[1:])

    def _simulate(self, data: Data, series: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
        """Paths that wander like a random walk, and have the intervals as their quantiles."""
        own = data.take(series)
        values = self._quantiles(own, steps, (np.arange(draws)[None, :, None] + 0.5) / draws)
        paths = np.random.default_rng(seed).standard_normal((1, draws, steps)).cumsum(axis=-1)
        for _ in range(_DEALS):
            ranks = paths.argsort(axis=1, kind="stable").argsort(axis=1)
            paths = Bounds.of(own).on_paths(slice(None), np.take_along_axis(values, ranks, axis=1))
        return paths

    def _quantiles(self, data: Data, horizon: int, probabilities: np.ndarray) -> np.ndarray:
        """Series x probabilities x steps."""
        rows = np.arange(len(data))
        last = data.lengths - 1
        leads = np.arange(1.0, horizon + 1)[None]
        squares = np.zeros(len(data))
        count = np.zeros(len(data), int)
        for back in range(1, _ERRORS_USED + 1 if (probabilities != 0.5).any() else 0):
            own = rows[data.lengths - back >= self._least_points(data)]
            origin = last[own] - back
            gap = (data.times[own, origin + 1] - data.times[own, origin]) / data.steps[own]
            error = self._paths(data, own, origin, gap[:, None])[:, 0] - data.values[own, -1, origin + 1]
            squares[own] += error**2 / gap
            count[own] += 1
        deviation = np.sqrt(squares / np.where(count, count, np.nan))[:, None] * self._spread(data, leads)
        reach = np.where(
            probabilities == 0.5, 0, t_quantiles(np.maximum(count, 1), probabilities) * deviation[:, None]
        )
        return Bounds.of(data).on_paths(rows, self._paths(data, rows, last, leads)[:, None] + reach)


@dataclass(frozen=True)
class LastValue(Baseline):
    """The last value, held.

    Examples:
        >>> forecast = jd.fit(jd.LastValue(), jd.datasets.load("televisions")).forecast(3)
    """

    def _paths(self, data: Data, rows: np.ndarray, points: np.ndarray, leads: np.ndarray) -> np.ndarray:
        return data.values[rows, -1, points, None] + 0 * leads

    def _least_points(self, data: Data) -> int:
        return 1


@dataclass(frozen=True)
class LinearTrend(Baseline):
    """The line through the first and the last value.

    Examples:
        >>> forecast = jd.fit(jd.LinearTrend(), jd.datasets.load("televisions")).forecast(3)
    """

    def _paths(self, data: Data, rows: np.ndarray, points: np.ndarray, leads: np.ndarray) -> np.ndarray:
        return data.values[rows, -1, points, None] + _slope(data, rows, 0 * points, points) * leads

    def _spread(self, data: Data, leads: np.ndarray) -> np.ndarray:
        return np.sqrt(leads * (1 + (leads - 1) / data.lengths[:, None]))


@dataclass(frozen=True)
class DampedTrend(Baseline):
    """The slope over the last two steps, shrinking by the factor `damping` each step.

    Args:
        damping: Between 0 and 1.

    Examples:
        >>> forecast = jd.fit(jd.DampedTrend(), jd.datasets.load("televisions")).forecast(3)
    """

    damping: float = 0.9

    def __post_init__(self) -> None:
        if not isinstance(self.damping, float) or not 0 < self.damping < 1:
            raise JaxdiffError(f"damping must lie between 0 and 1, not {self.damping!r}.")

    def _paths(self, data: Data, rows: np.ndarray, points: np.ndarray, leads: np.ndarray) -> np.ndarray:
        slope = _slope(data, rows, np.maximum(points - 2, 0), points)
        return data.values[rows, -1, points, None] + slope * self._travelled(leads)

    def _spread(self, data: Data, leads: np.ndarray) -> np.ndarray:
        # Half of each error passes into the slope, and is carried on from there.
        return np.sqrt(np.cumsum((1 + self._travelled(leads - 1) / 2) ** 2, axis=1))

    def _travelled(self, leads: np.ndarray) -> np.ndarray:
        return self.damping * (1 - self.damping**leads) / (1 - self.damping)


@dataclass(frozen=True)
class SeasonalDrift(Baseline):
    """The same season's last value, plus the mean yearly change once a year. A year is `period` steps.

    Args:
        period: The steps in a year. By default the data's calendar gives it.

    Examples:
        >>> forecast = jd.fit(jd.SeasonalDrift(4), jd.datasets.load("televisions")).forecast(3)
    """

    period: int | None = None

    def __post_init__(self) -> None:
        if self.period is not None:
            limits.count(self.period, "period", limits.POINTS)

    def _paths(self, data: Data, rows: np.ndarray, points: np.ndarray, leads: np.ndarray) -> np.ndarray:
        period = self._periods(data)[rows, None]
        step = data.steps[rows, None]
        first = data.times[rows, :1]
        now = data.times[rows, points, None]
        # The yearly changes telescope to the last year's total less the first year's.
        offsets = np.arange(period.max(initial=1))
        last_year = interpolate(data, rows, points, now - step * offsets)
        first_year = interpolate(data, rows, points, first + step * offsets)
        changes = np.maximum((now - first) / step + 1 - period, 1)
        drift = ((last_year - first_year) * (offsets < period)).sum(axis=1, keepdims=True) / changes
        years = np.ceil(leads / period - ROUNDING_ERROR)
        return interpolate(data, rows, points, now + step * (leads - years * period)) + years * drift

    def _least_points(self, data: Data) -> np.ndarray:
        if self.period is None and data.unit is None:
            warn("The data's time unit is not known, so SeasonalDrift takes 12 steps a year. Set its period.")
        return self._periods(data) + 1

    def _spread(self, data: Data, leads: np.ndarray) -> np.ndarray:
        return np.sqrt(np.ceil(leads / self._periods(data)[:, None]))

    def _periods(self, data: Data) -> np.ndarray:
        if self.period is not None or data.unit is None:
            return np.full(len(data), self.period or 12)
        return data.seasons


class BaselineFit:
    """What `fit` returns for a baseline. There are no parameters, so it only forecasts."""

    def __init__(self, model: Baseline, data: Data) -> None:
        self.model = model
        self.data = data
        self._windows = Windows(data, np.arange(len(data)), np.maximum(data.lengths - 1, 0), whole=True)
        faults = model._project(self._windows, 1, ()).faults
        refuse_if_all_faulty(data.names, faults)
        self.stats = pd.DataFrame(
            {"status": np.where(faults == "", "ok", "unusable"), "message": faults}, data.index
        )
        self.status = self.stats.status

    def forecast(self, horizon: int, level: Levels = (80, 95)) -> Forecast:
        levels = checked_levels(level)
        bands = self.model._project(self._windows, limits.horizon(horizon, len(self.data)), levels).bands
        observed = self.data.only_active() if self.data.kind == "both" else self.data
        simulate = partial(self.model._simulate, replace(observed, steps=observed.forecast_steps))
        errors = np.diff(observed.values[:, -1], 2), observed.times[:, 2:]
        forecast_series = np.flatnonzero(self.status == "ok")
        simulator = coupled(simulate, partial(common_share, *errors), observed, forecast_series)
        paths = Paths(observed, bands.times, simulator, observed.forecast_steps)
        result = assembled(self.data, self.model.name, self.stats, bands, levels, [], paths)

        def again(data: Data, horizon: int, level: Levels) -> Forecast:
            return BaselineFit(self.model, data.as_series()).forecast(horizon, level)

        return replace(result, _request=Request(self.data, {}, result._bands, again, rule=self.model))

    def __repr__(self) -> str:
        return f"{self.model.name} on {self.data.describe()}"


BASELINES: dict[str, type[Baseline]] = {
    "last-value": LastValue,
    "linear-trend": LinearTrend,
    "damped-trend": DampedTrend,
    "seasonal-drift": SeasonalDrift,
}


def _slope(data: Data, rows: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    rise = data.values[rows, -1, later] - data.values[rows, -1, earlier]
    return (rise * data.steps[rows] / (data.times[rows, later] - data.times[rows, earlier]))[:, None]
