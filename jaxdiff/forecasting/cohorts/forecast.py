"""`forecast` for cohorts."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.batch import progress
from jaxdiff.data.clock import Unit
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.errors import JaxdiffError, held_warnings, listing, unknown, warn
from jaxdiff.estimation.fitting import fit
from jaxdiff.forecasting.automatic.forecast import usual_horizon
from jaxdiff.forecasting.automatic.track_record import AUTOMATIC, NAIVE
from jaxdiff.forecasting.baselines import DampedTrend
from jaxdiff.forecasting.cohorts.business import Business
from jaxdiff.forecasting.cohorts.segment import Future, Segment
from jaxdiff.forecasting.cohorts.signups import Signups, history_of, joining, length_of
from jaxdiff.notes import Note
from jaxdiff.numerics import TINY
from jaxdiff.plots import cohorts as cohort_plots
from jaxdiff.plots.canvas import chosen_series
from jaxdiff.results.fit import Fit
from jaxdiff.results.forecast import Forecast, assembled
from jaxdiff.results.intervals import checked_levels, tails
from jaxdiff.results.paths import SAME_TIME, USUAL_DRAWS, Bands, Move, Paths, check_target
from jaxdiff.results.totals import Groups, SeriesWeights
from jaxdiff.results.updates.request import Request

_FUTURES_KEPT = 64

_CUSTOMERS, _REVENUE = 0, 1  # their places in a segment's future
# The method is tested from so many earlier periods, over so many steps, once it has so many to learn from.
_TESTED_ORIGINS = 3
_TESTED_STEPS = 5
_LEAST_PERIODS = 4


# The forecast of cohorts: an ordinary `Forecast`, which also says where its customers come from.


if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BANDS = 6  # of existing cohorts, in a picture


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartsForecast(Forecast):
    """A forecast of customers or their revenue, which knows today's customers from those still to join."""

    _future: Callable[[int, int, int, int], Future]  # of a series, for so many steps and draws and a seed

    @cached_property
    def parts(self) -> pd.DataFrame:
        """The parts from today's `existing` customers and from `new` ones, and each period's `signups`."""
        table = self.to_frame()[["series", "time", "forecast"]]
        futures = [self._usual_future(place) for place in self._paths.forecast_series]
        existing = np.concatenate([np.median(future.existing, axis=0) for future in futures])
        signups = np.concatenate([np.median(future.signups, axis=0) for future in futures])
        return table.assign(existing=existing, new=table.forecast - existing, signups=signups)

    def signups_needed(self, target: float, by: Any = None, level: float = 80) -> pd.DataFrame:
        """How many must join each period, from now on, for a series to be at `target` at a time.

        The default time is the forecast's end. With `hi` sign-ups, the target is met nine times in ten. For
        a total, they are shared among its segments as their forecast sign-ups are.
        """
        check_target(target)
        deadline = np.nanmax(self._paths.times) if by is None else self.data.clock.locate(by, "by", end=True)
        times = self._paths.until(deadline).times
        needed = np.full((len(self.data), 3), np.nan)
        for place in self._paths.forecast_series:
            step = (times[place] <= deadline + SAME_TIME).sum() - 1
            if step < 0:
                raise JaxdiffError(f"The date must be after the last observation, and not {by!r}.")
            future = self._future(int(place), times.shape[1], USUAL_DRAWS, 0)
            each = np.maximum(target - future.existing[:, step], 0) / future.per_signup[:, step]
            needed[place] = np.quantile(each, [0.5, *tails(checked_levels(level)[:1])])
        return pd.DataFrame(needed, self.data.index, ["estimate", "lo", "hi"])

    def total(
        self, groups: Groups = None, every: Unit | None = None, *, weights: SeriesWeights = None
    ) -> Forecast:
        """As `Forecast.total`. A plain sum of segments has `parts` and `signups_needed` too."""
        total = super().total(groups, every, weights=weights)
        members = total._paths.members
        if (
            every
            or weights is not None
            or members is None
            or np.ptp(self._paths.times[np.concatenate(members), 0])
        ):
            return total

        def future(group: int, steps: int, draws: int, seed: int) -> Future:
            return _added([self._future(int(place), steps, draws, seed) for place in members[group]])

        step = None if self._paths.step is None else total.data.steps
        paths = replace(total._paths, simulate=partial(_active, future), step=step)
        return PartsForecast(**_ordinary_fields(replace(total, _paths=paths)), _future=future)

    def _moved(self, move: Move) -> Self:
        def future(place: int, steps: int, draws: int, seed: int) -> Future:
            own = self._future(place, steps, draws, seed)
            series = np.array([place])
            moved = move(series, self._paths.times_of(series, steps), own.active[None])[0]
            scaled = _scaled(own, _ratios(moved, own.active))
            return scaled._replace(new=moved - scaled.existing)

        return self._with_future(future)

    def _with_future(self, future: Callable[[int, int, int, int], Future]) -> Self:
        return replace(self, _future=future, _paths=replace(self._paths, simulate=partial(_active, future)))

    def _usual_future(self, place: int) -> Future:
        return self._future(int(place), self._paths.times.shape[1], USUAL_DRAWS, 0)


def _active(
    future: Callable[..., Future], series: np.ndarray, steps: int, draws: int, seed: int
) -> np.ndarray:
    return np.stack([future(int(place), steps, draws, seed).active for place in series])


def _ratios(moved: np.ndarray, plain: np.ndarray) -> np.ndarray:
    return np.divide(moved, plain, out=np.ones(plain.shape), where=plain > 0)


def _scaled(future: Future, ratios: np.ndarray) -> Future:
    return future._replace(
        existing=future.existing * ratios,
        new=future.new * ratios,
        per_signup=future.per_signup * ratios,
        by_cohort=None if future.by_cohort is None else future.by_cohort * ratios.mean(axis=0),
    )


def _ordinary_fields(forecast: Forecast) -> dict[str, Any]:
    return {each.name: getattr(forecast, each.name) for each in fields(Forecast)}


def _added(futures: list[Future]) -> Future:
    joining = np.array([each.signups.mean() for each in futures]) + TINY
    return Future(
        np.sum([each.existing for each in futures], axis=0),
        np.sum([each.new for each in futures], axis=0),
        np.sum([each.signups for each in futures], axis=0),
        np.average([each.per_signup for each in futures], axis=0, weights=joining),
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CustomersForecast(PartsForecast):
    """What `forecast` returns for cohorts.

    Attributes:
        revenue: Where amounts were read, the `Forecast` of each period's recurring revenue, with `parts`.
    """

    revenue: PartsForecast | None
    _business: Business
    _signups: Signups

    @property
    def fit(self) -> Fit:
        """A `Retention` curve for each segment. The forecast also allows for trials, renewals and seasons."""
        return self._business.fit

    @property
    def _cohorts(self) -> Cohorts:
        return self._business.cohorts

    def _moved(self, move: Move) -> Self:
        """Revenue changes in proportion to the customers."""
        moved = super()._moved(move)
        if (plain := self.revenue) is None:
            return moved

        def future(*which: int) -> Future:
            ratios = _ratios(moved._future(*which).active, self._future(*which).active)
            return _scaled(plain._future(*which), ratios)

        revenue = plain._with_future(future)
        return replace(moved, revenue=replace(revenue, _bands=revenue._paths.bands(self._levels)))

    def _every_band(self) -> dict[str, Bands]:
        return super()._every_band() | ({"revenue": self.revenue._bands} if self.revenue else {})

    def _with_bands(self, every_band: dict[str, Bands]) -> Self:
        revenue = self.revenue and self.revenue._with_bands({"forecast": every_band["revenue"]})
        return replace(super()._with_bands(every_band), revenue=revenue)

    def plot(
        self,
        series: Hashable | Sequence[Hashable] | None = None,
        *,
        kind: Literal["forecast", "track_record", "cohorts", "retention", "triangle"] = "forecast",
    ) -> "Figure":
        """Draw the named segments, or the first twelve.

        Args:
            kind: "forecast", "track_record", "cohorts" (the customers stacked by cohort), "retention" (each
                cohort's curve, with the fit) or "triangle" (a heat map).
        """
        names = chosen_series(self.data, series, self.data.names[self._paths.forecast_series])
        if kind == "cohorts":
            return cohort_plots.stacks(self.data, names, [self._stack(name) for name in names])
        if kind == "retention":
            return cohort_plots.curves(self._cohorts, names, self._retention())
        if kind == "triangle":
            return cohort_plots.heat_maps(self._cohorts, names)
        if kind not in ("forecast", "track_record"):
            raise unknown(
                "kind of plot", kind, ["forecast", "track_record", "cohorts", "retention", "triangle"]
            )
        return super().plot(series, kind=kind)

    def _stack(self, name: Hashable) -> cohort_plots.Stack:
        """Neighbouring cohorts share a band, and those still to join have the last."""
        place = self.data.position(name)
        segment = self._business.segments[place]
        triangle = self._cohorts.triangle
        ahead = self._usual_future(place).by_cohort
        assert ahead is not None
        counts = np.hstack([np.pad(segment.history, ((0, ahead.shape[1]), (0, 0))), ahead])
        joined = np.flatnonzero(triangle.joined[place])
        shown = slice(triangle.history_begins[place], None)
        bands = {}
        for own in np.array_split(joined, min(len(joined), _MOST_BANDS)):
            ends = dict.fromkeys(map(triangle.calendar.text_at, triangle.times(own[[0, -1]])))
            bands[" to ".join(ends) if len(joined) > 1 else "today's"] = counts[own, shown].sum(axis=0)
        new = counts[segment.now + 1 :, shown].sum(axis=0)
        times = triangle.times(np.arange(counts.shape[1])[shown])
        return cohort_plots.Stack(times, bands, new, float(triangle.times(segment.now)))

    def _retention(self) -> pd.DataFrame:
        """The share of the next cohort that is `active` at each age, as the forecast has it."""
        tables = {}
        for place, segment in self._business.segments.items():
            ages = np.arange(1, int(np.nanmax(self._cohorts.times[place])) + 1)
            tables[self.data.names[place]] = pd.DataFrame(
                {"time": ages, "active": segment.retention(len(ages))}
            )
        return pd.concat(tables, names=["series"]).reset_index(level=0)


def customers_forecast(
    cohorts: Cohorts, horizon: int | None, levels: tuple[float, ...], signups: Signups, seasons: bool
) -> CustomersForecast:
    business = Business(cohorts, seasons)
    refuse_if_all_faulty(cohorts.names, business.faults)
    triangle = cohorts.triangle
    if horizon is None:
        horizon = length_of(cohorts, signups) or usual_horizon(cohorts)
    horizon = limits.horizon(horizon, len(cohorts))
    joiners = joining(cohorts, signups, horizon, seasons)
    segments = business.segments

    @lru_cache(_FUTURES_KEPT)
    def futures(place: int, steps: int, draws: int, seed: int) -> tuple[Future, Future]:
        return segments[place].future(joiners.paths(place, steps, draws, seed), seed)

    totals = triangle.joined.copy()  # right for any segment that is too young to forecast
    revenues = None if triangle.tiers is None else triangle.tiers.joined_revenue.sum(axis=1)
    times = np.full((len(cohorts), horizon), np.nan)
    with progress.bar("Following the cohorts", len(segments)) as advance:
        for place, segment in segments.items():
            totals[place, : segment.now + 1] = segment.history.sum(axis=0)
            if revenues is not None:
                revenues[place] = segment.revenue_history
            times[place] = triangle.times(segment.now + 1 + np.arange(horizon))
            futures(place, horizon, USUAL_DRAWS, 0)
            advance(1)
    status = {"status": np.where(business.faults == "", "ok", "unusable"), "message": business.faults}
    notes = [*joiners.notes, *_notes(cohorts, segments)]

    def forecast_of(data: Data, which: int) -> PartsForecast:
        def future(place: int, steps: int, draws: int, seed: int) -> Future:
            return futures(place, steps, draws, seed)[which]

        paths = Paths(data, times, partial(_active, future), data.steps if joiners.is_endless else None)
        plain = assembled(
            data, "cohorts", pd.DataFrame(status, data.index), paths.bands(levels), levels, notes, paths
        )
        return PartsForecast(**_ordinary_fields(plain), _future=future)

    label = "active customers" if cohorts.sizes_are_known else "active base"
    customers = forecast_of(history_of(cohorts, totals, label), _CUSTOMERS)
    revenue = None
    if revenues is not None:
        # Each period's revenue is earned anew, so it adds up over time as sales do.
        with held_warnings():
            revenue = forecast_of(
                replace(history_of(cohorts, revenues, "recurring revenue"), kind="new"), _REVENUE
            )
    request = Request(cohorts, {"signups": signups, "seasons": seasons}, customers._bands, customers_forecast)
    tested = replace(customers, _models=partial(_track_record, cohorts, totals, seasons), _request=request)
    return CustomersForecast(
        **_ordinary_fields(tested),
        _future=customers._future,
        revenue=revenue,
        _business=business,
        _signups=signups,
    )


def _notes(cohorts: Cohorts, segments: dict[int, Segment]) -> list[str]:
    notes = []
    if stopped := [
        cohorts.names[place] for place, each in segments.items() if not each.is_followed_until_now
    ]:
        whose = f" of {listing(stopped, 4)}" if len(cohorts) > 1 else ""
        notes.append(
            f"Some cohorts{whose} are not followed until now. Their later counts come from the curve."
        )
    if not cohorts.sizes_are_known and ((cohorts.triangle.joined > 0).sum(axis=1) > 1).any():
        opening = np.unique(cohorts.triangle.joined[cohorts.triangle.joined > 0])
        if len(opening) == 1:
            notes.append(
                Note(
                    f"Each cohort counts as {opening[0]:g}, since its size is not known. Give the size.",
                    "size",
                    kind="warning",
                )
            )
            warn(notes[-1])
    return notes


def _track_record(cohorts: Cohorts, totals: np.ndarray, seasons: bool) -> pd.DataFrame:
    """The median percentage error from a few earlier periods, beside that of a naive trend in the totals."""
    now = int(cohorts.triangle.now.min())
    earliest = cohorts.triangle.history_begins.min() + _LEAST_PERIODS
    origins = np.unique(np.linspace(max(now // 2, earliest), now - 1, _TESTED_ORIGINS).astype(int))
    errors = {AUTOMATIC: [np.zeros((len(cohorts), 0))], NAIVE: [np.zeros((len(cohorts), 0))]}
    for origin in origins if now > earliest else ():
        actual = totals[:, origin + 1 : now + 1][:, :_TESTED_STEPS]
        with held_warnings(), suppress(JaxdiffError):
            known = cohorts.with_triangle(cohorts.triangle.until(origin))
            ours = customers_forecast(known, actual.shape[1], (), None, seasons)
            naive = fit(DampedTrend(), ours.data).forecast(actual.shape[1], ())
            for name, found in ((AUTOMATIC, ours), (NAIVE, naive)):
                errors[name].append(
                    100 * np.abs(found._bands.point / np.where(actual > 0, actual, np.nan) - 1)
                )
    tables = {name: pd.DataFrame(np.hstack(own), cohorts.index) for name, own in errors.items()}
    scores = {
        name: pd.DataFrame({"weight": np.nan, "mdape": own.median(axis=1), "n": own.count(axis=1)})
        for name, own in tables.items()
    }
    return pd.concat(scores, names=["model"]).swaplevel().loc[list(cohorts.index)]
