"""Covariates in the automatic forecast. Each multiplies a period's sales, users, or gain in a total."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxdiff.data.clock import DAYS, ROUNDING
from jaxdiff.data.container import Data, interpolate
from jaxdiff.data.vocabulary import TEMPERATURE, words
from jaxdiff.dynamics.observations import interpolated, planned, recorded
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.forecasting.automatic.driver_regression import LARGE_EFFECT, Evidence, evidence_of, shrunk
from jaxdiff.forecasting.automatic.features import Origins, histories, removed, seasonal_periods
from jaxdiff.forecasting.automatic.forecaster import in_slabs
from jaxdiff.forecasting.automatic.univariate import gains_of
from jaxdiff.notes import Choice, Note
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.results.effects import returns_table
from jaxdiff.results.scenario import RECORDED, Scenario, assumed, in_words, own_assumption, span
from jaxdiff.wording import number

_FAR_BELOW = 0.25  # of the lowest price so far, down to which its elasticity is trusted
_LEAST_LOG_RANGE = 0.5  # so that the prior of an elasticity is no wider than about 1.4

_SEASONAL_ROUNDS = 3  # of finding the effects without the seasons, and the seasons without the effects
_LARGEST_LOG_FACTOR = 7.0

_BOUNDS = ndtri([0.5, 0.025, 0.975])
_INSEPARABLE = 0.9  # the correlation of two estimated effects
_ONE_PERCENT = np.log(1.01)


# One covariate of one series: how it enters, its past, and its assumed future.


class Covariate(NamedTuple):
    """Values are on the scale on which it enters, less the value at which it rests when nothing is given."""

    past: np.ndarray  # at the series' observations
    future: np.ndarray  # at each step of the horizon
    afterwards: float
    unit: float  # about its range; zero if it never changed
    by_ratio: bool
    is_switch: bool  # it is either off or on
    ends: bool  # whether it is a passing event
    is_given: bool  # whether the data or the user say anything of its future
    own_past: np.ndarray  # in its own units
    own_last: float  # at the last step of the horizon


def _covariate_of(data: Data, name: str, series: int, assumption: Any, horizon: int) -> Covariate:
    times = data.times[series, : data.lengths[series]]
    when, values = recorded(data, name, series)
    if not len(when) or not len(times):
        return Covariate(0 * times, np.zeros(horizon), 0, 0, False, False, False, False, 0 * times, np.nan)
    if not np.isfinite(values).all():
        raise JaxdiffError(f"The covariate {name!r} needs finite values.")
    past = interpolated(times, when, values)
    is_on = past != 0
    ends = bool(is_on.mean() <= 0.5 and (not is_on[-1] or (is_on[:-1] & ~is_on[1:]).any()))
    resting = 0.0 if ends else past[-1]
    ahead = data.forecast_steps[series] * np.arange(1, horizon + 1)
    assumption = own_assumption(data, name, assumption, series)
    is_recorded = times[-1] + ahead <= when[-1] + ROUNDING_ERROR
    if assumption is None or (isinstance(assumption, str) and assumption == RECORDED):
        assumption = None
        future = np.where(is_recorded | (not ends), planned(times[-1] + ahead, when, values), 0)
    else:
        future = np.broadcast_to(assumed(data, name, assumption, past[-1], ahead), horizon)

    own_past = past
    own_last = float(future[-1])
    is_switch = set(past) <= {0, 1}
    # The zero of a temperature is arbitrary, so its ratios mean nothing.
    by_ratio = bool((past > 0).all() and np.ptp(past) > 0 and not words(name) & TEMPERATURE)
    if by_ratio:
        # A log falls without end towards zero. Below the past, a line with its mean slope there takes over.
        slope = np.ptp(np.log(past)) / np.ptp(past)
        joint = np.maximum(future, past.min() * (1 if name in data.flows else _FAR_BELOW))
        future = np.log(joint / resting) + slope * (future - joint)
        past = np.log(past / resting)
    else:
        future = future - resting
        past = past - resting
    unit = max(np.ptp(past), _LEAST_LOG_RANGE * by_ratio)
    is_given = assumption is not None or bool(is_recorded.any())
    afterwards = 0 if ends else future[-1]
    return Covariate(past, future, afterwards, unit, by_ratio, is_switch, ends, is_given, own_past, own_last)


# A panel's covariates with their effects. Each multiplies a period's sales, users, or gain in a total.


@dataclass(frozen=True, eq=False)
class Drivers:
    data: Data  # as observed
    names: tuple[str, ...]
    covariates: list[list[Covariate]]  # by series and name
    past: np.ndarray  # series x points x names
    future: np.ndarray  # series x steps x names, and then one step that stands for all later ones
    effects: np.ndarray  # series x names, on the log
    covariance: np.ndarray  # series x names x names

    @classmethod
    def of(
        cls, data: Data, series: np.ndarray, scenario: Scenario, horizon: int, pool: bool, seasonal: bool
    ) -> Drivers | None:
        """For these series of the data."""
        names = data.covariates.names if data.covariates else ()
        for name in scenario:
            if name not in names:
                raise unknown(
                    "covariate", name, names or ["none, since the data were read without covariates"]
                )
        if not names:
            return None
        covariates = [
            [_covariate_of(data, name, row, scenario.get(name), horizon) for name in names] for row in series
        ]
        data = data.take(series)
        past = np.zeros((*data.times.shape, len(names)))
        for row, own in enumerate(covariates):
            past[row, : data.lengths[row]] = np.column_stack([each.past for each in own])
        future = np.array([[[*each.future, each.afterwards] for each in own] for own in covariates])
        units = np.array([[each.unit or np.inf for each in own] for own in covariates])
        effects, covariance = _with_copies_merged(data, past / units[:, None], pool, seasonal)
        covariance = covariance / (units[:, None] * units[..., None])
        return cls(data, names, covariates, past, future.swapaxes(1, 2), effects / units, covariance)

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))

    def taken_out(self, data: Data) -> Data:
        """The same series, as they would have been with every covariate at rest."""
        factors = _factors(self.past, self.effects)[:, None, : data.times.shape[1]]
        if data.kind != "cumulative":
            return replace(data, values=data.values / factors)
        gains = np.diff(data.values) / factors[..., 1:]
        return replace(data, values=np.cumsum(np.dstack([data.values[..., :1], gains]), axis=-1))

    def put_back(self, origins: Origins, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`values` are origins x draws x times."""
        factors = _factors(self._ahead(origins, times), self.effects[origins.series])[:, None]
        if self.data.kind != "cumulative":
            return values * factors
        at_rest = self._total_at_rest(origins)
        later_gains = np.diff(values, prepend=np.broadcast_to(at_rest[:, None, None], (*values.shape[:2], 1)))
        return self.data.values[:, -1][origins][:, None, None] + np.cumsum(later_gains * factors, axis=-1)

    def at_rest(self, origins: Origins, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Origins x times: what `put_back` would turn into these values, if a total gained evenly."""
        factors = _factors(self._ahead(origins, times), self.effects[origins.series])
        if self.data.kind != "cumulative":
            return values / factors
        mean_factors = np.cumsum(factors, axis=1) / np.arange(1, factors.shape[1] + 1)
        gains = (values - self.data.values[:, -1][origins][:, None]) / mean_factors
        return np.maximum(self._total_at_rest(origins)[:, None] + gains, 0)

    def _total_at_rest(self, origins: Origins) -> np.ndarray:
        own = self.data.values[origins.series, -1]
        gains = np.diff(own) / _factors(self.past[origins.series, 1:], self.effects[origins.series])
        return own[:, 0] + np.nansum(gains, axis=1)

    def doubt(self, origins: Origins, times: np.ndarray) -> np.ndarray:
        """Origins x times: the variance that the effects' uncertainty adds to the log of a period's value."""
        ahead = self._ahead(origins, times)
        if self.data.kind == "cumulative":
            ahead = np.cumsum(ahead, axis=1) / np.arange(1, ahead.shape[1] + 1)[:, None]
        return np.maximum((ahead @ self.covariance[origins.series] * ahead).sum(axis=-1), 0)

    def _ahead(self, origins: Origins, times: np.ndarray) -> np.ndarray:
        steps = (times - self.data.times[origins][:, None]) / self.data.forecast_steps[origins.series, None]
        places = np.clip(np.ceil(steps - ROUNDING) - 1, 0, self.future.shape[1] - 1).astype(int)
        return self.future[origins.series[:, None], places]


def _factors(covariates: np.ndarray, effects: np.ndarray) -> np.ndarray:
    logs = (covariates * effects[:, None]).sum(axis=-1)
    return np.exp(np.clip(logs, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))


def _with_copies_merged(
    data: Data, covariates: np.ndarray, pool: bool, seasonal: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Covariates that always moved as one share one effect equally, though any other split is as likely."""
    count = covariates.shape[-1]
    originals = [
        next(first for first in range(count) if np.allclose(covariates[..., first], covariates[..., column]))
        for column in range(count)
    ]
    distinct, group = np.unique(originals, return_inverse=True)
    effects, covariance = _estimated(data, covariates[..., distinct], pool, seasonal)
    is_member = np.eye(len(distinct))[group]
    shares = is_member / is_member.sum(axis=0)
    of_the_split = LARGE_EFFECT**2 * (np.eye(count) - shares @ is_member.T)
    return effects @ shares.T, shares @ covariance @ shares.T + of_the_split


def _estimated(
    data: Data, covariates: np.ndarray, pool: bool, seasonal: bool
) -> tuple[np.ndarray, np.ndarray]:
    count = covariates.shape[-1]
    started = np.flatnonzero(data.first_positive < data.lengths - 1)
    evidence = Evidence(np.zeros((len(data), count, count)), np.zeros((len(data), count)))
    effects = np.zeros((len(data), count))
    has_seasons = (
        seasonal and data.unit is not None and (seasonal_periods(data.steps * DAYS[data.unit]) > 1).any()
    )
    for round_ in range(_SEASONAL_ROUNDS if has_seasons else 1):
        for _, origins in in_slabs(Origins(started, data.lengths[started] - 1)):
            own = origins.series
            found = _evidence(data, origins, covariates, effects[own] if round_ else None)
            evidence.precision[own], evidence.score[own] = found
        effects, covariance = shrunk(evidence, pool)
    return effects, covariance


def _evidence(data: Data, origins: Origins, covariates: np.ndarray, effects: np.ndarray | None) -> Evidence:
    """With `effects`, the seasons that remain without those are taken out first."""
    past = histories(data, origins, seasonal=False)
    logs = gains_of(past).logs if data.kind == "cumulative" else past.logs
    # Gaps in the history are filled by straight lines, and so must the covariates' be.
    times = past.time[:, None] - past.interval[:, None] * np.arange(logs.shape[1])[::-1]
    times = np.maximum(times, data.times[origins.series, :1])
    columns = (replace(data, values=column[:, None]) for column in np.moveaxis(covariates, -1, 0))
    on_grid = np.dstack([interpolate(column, *origins, times) for column in columns])
    if effects is not None:
        at_rest = np.exp(logs) / _factors(on_grid, effects)
        kind = "active" if data.kind == "active" else "new"
        logs = logs + np.log(removed(at_rest, seasonal_periods(past.days), kind)[0] / at_rest)
    return evidence_of(logs, on_grid)


# The effects as a table, and what was assumed in words.


def effects_table(drivers: Drivers) -> pd.DataFrame:
    """The percentage by which a period's value moves, and what that added to the past, with 95% intervals."""
    changes, words = zip(*(_change(each) for own in drivers.covariates for each in own))
    logs = drivers.effects[..., None] + drivers.deviations[..., None] * _BOUNDS
    index = pd.MultiIndex.from_product([drivers.data.index, drivers.names], names=["series", "covariate"])
    percentages = 100 * np.expm1(logs.reshape(len(index), -1) * np.array(changes)[:, None])
    table = pd.DataFrame(percentages, index, ["estimate", "lo", "hi"]).assign(when=words)
    found = [
        _added(drivers, series, column, logs[series, column]) for series, column in np.ndindex(logs.shape[:2])
    ]
    added, against, spent = map(np.array, zip(*found))
    return table.join(returns_table(index, added, against, spent))


def _added(drivers: Drivers, series: int, column: int, logs: np.ndarray) -> tuple[np.ndarray, float, float]:
    """What a covariate added, with its bounds; the value that it is compared with; and what was spent.

    Spending that never stopped is compared with its lowest, since the data say nothing about none.
    """
    data = drivers.data
    covariate = drivers.covariates[series][column]
    if not covariate.unit:
        return np.full(len(logs), np.nan), np.nan, np.nan
    own = covariate.own_past
    is_flow = drivers.names[column] in data.flows
    point = np.abs(own).argmin() if is_flow or (own == 0).any() else 0
    values = data.values[series, -1, : len(own)]
    if data.kind == "cumulative":
        values = np.diff(values, prepend=np.nan)
    shares = -np.expm1(-logs[:, None] * (covariate.past - covariate.past[point]))
    estimate, *bounds = np.nansum(values * shares, axis=1)
    spent = (own - own[point])[~np.isnan(values)].sum() if is_flow else np.nan
    return np.array([estimate, min(estimate, *bounds), max(estimate, *bounds)]), own[point], spent


def notes_of(drivers: Drivers, scenario: Scenario) -> list[str]:
    notes = [note for column in range(len(drivers.names)) for note in _notes(drivers, column, scenario)]
    return notes + _inseparable(drivers)


def _inseparable(drivers: Drivers) -> list[str]:
    deviations = np.where(drivers.deviations > 0, drivers.deviations, np.inf)
    correlation = np.abs(drivers.covariance / (deviations[:, None] * deviations[..., None]))
    pairs = np.argwhere(np.triu(np.median(correlation, axis=0) > _INSEPARABLE, 1))
    return [
        f"{drivers.names[first]} and {drivers.names[second]} moved together, so the data tell their joint "
        "effect much better than each one's own."
        for first, second in pairs
    ]


def _notes(drivers: Drivers, column: int, scenario: Scenario) -> list[str]:
    name = drivers.names[column]
    own = [each[column] for each in drivers.covariates]

    def said(text: str, holds: Callable[[Covariate], object], *remedies: Choice) -> list[str]:
        chosen = drivers.data.names[[bool(holds(each)) for each in own]]
        whose = "" if len(chosen) == len(own) else f" in {listing(chosen, 4)}"
        note = Note(text.replace("{whose}", whose), *remedies, kind="assumption", series=chosen)
        return [note] if len(chosen) else []

    given = [each for each in own if each.unit and each.is_given]
    today = np.array([each.own_past[-1] for each in given])
    last = np.array([each.own_last for each in given])
    future = in_words(scenario.get(name), drivers.data, today, last) if given else ""
    held = [each.own_last for each in own if each.unit and not each.is_given and not each.ends]
    last_value = span(np.array(held)) if held else ""
    remedy: Choice = {"future": ...}
    return [
        *said(f"{name} never changed{{whose}}, so its effect cannot be told.", lambda each: not each.unit),
        *said(f"Assumed {name}{{whose}}: {future}.", lambda each: each.unit and each.is_given),
        *said(
            f"With no future for {name}{{whose}}, it is taken to be zero from now on, as an event would be.",
            lambda each: each.unit and not each.is_given and each.ends,
            remedy,
        ),
        *said(
            f"With no future for {name}{{whose}}, it is held at its last value, {last_value}.",
            lambda each: each.unit and not each.is_given and not each.ends,
            remedy,
        ),
        *said(
            f"The future of {name}{{whose}} lies far outside its past, so its effect there is a guess.",
            lambda each: each.unit and np.ptp([*each.past, *each.future]) > 2 * np.ptp(each.past),
        ),
    ]


def _change(covariate: Covariate) -> tuple[float, str]:
    if not covariate.unit:
        return np.nan, "it never changed"
    if covariate.by_ratio:
        return _ONE_PERCENT, "it is 1% higher"
    if covariate.is_switch:
        return 1, "it is on"
    step = 10 ** np.floor(np.log10(covariate.unit))
    return step, f"it is {number(step)} higher"
