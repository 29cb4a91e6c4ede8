"""A panel's covariates with their effects. Each multiplies a period's sales, users, or gain in a total."""

from dataclasses import dataclass, replace

import numpy as np

from jaxdiff.data.clock import DAYS, ROUNDING
from jaxdiff.data.container import Data
from jaxdiff.data.lookup import interpolate
from jaxdiff.errors import unknown
from jaxdiff.forecasting.automatic.forecaster import in_slabs
from jaxdiff.forecasting.automatic.knowledge.drivers.covariates import Covariate, covariate_of
from jaxdiff.forecasting.automatic.knowledge.drivers.regression import Evidence, evidence_of
from jaxdiff.forecasting.automatic.knowledge.drivers.shrinkage import LARGE_EFFECT, shrunk
from jaxdiff.forecasting.automatic.past import seasons
from jaxdiff.forecasting.automatic.past.history import Origins, histories
from jaxdiff.forecasting.automatic.unaided.running_totals import gains_of
from jaxdiff.results.futures.scenario import Scenario

_SEASONAL_ROUNDS = 3  # of finding the effects without the seasons, and the seasons without the effects
_LARGEST_LOG_FACTOR = 7.0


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
    ) -> "Drivers | None":
        """For these series of the data."""
        names = data.covariates.names if data.covariates else ()
        for name in scenario:
            if name not in names:
                raise unknown("covariate", name, names or ["none: read it with covariates= (--covariates)"])
        if not names:
            return None
        covariates = [
            [covariate_of(data, name, row, scenario.get(name), horizon) for name in names] for row in series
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
        seasonal and data.unit is not None and (seasons.periods(data.steps * DAYS[data.unit]) > 1).any()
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
        logs = logs + np.log(seasons.removed(at_rest, seasons.periods(past.days), kind)[0] / at_rest)
    return evidence_of(logs, on_grid)
