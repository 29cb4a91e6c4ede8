"""`forecast` for cohorts."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.batch import progress
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.errors import JaxdiffError, held_warnings, listing, warn
from jaxdiff.estimation.fitting import fit
from jaxdiff.forecasting.automatic.forecast import usual_horizon
from jaxdiff.forecasting.automatic.track_record import AUTOMATIC, NAIVE
from jaxdiff.forecasting.baselines import DampedTrend
from jaxdiff.forecasting.cohorts.business import Business
from jaxdiff.forecasting.cohorts.result import CustomersForecast, PartsForecast, ordinary_fields
from jaxdiff.forecasting.cohorts.segment import Future, Segment
from jaxdiff.forecasting.cohorts.signups import Signups, history_of, joining, length_of
from jaxdiff.results.forecast import assembled
from jaxdiff.results.paths import USUAL_DRAWS, Paths

_FUTURES_KEPT = 64
SIZES_UNKNOWN = "Each cohort counts as"  # how a note begins that is also a warning
_CUSTOMERS, _REVENUE = 0, 1  # their places in a segment's future
# The method is tested from so many earlier periods, over so many steps, once it has so many to learn from.
_TESTED_ORIGINS = 3
_TESTED_STEPS = 5
_LEAST_PERIODS = 4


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

        def simulate(series: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
            return np.stack([future(int(place), steps, draws, seed).active for place in series])

        paths = Paths(data, times, simulate, data.steps if joiners.is_endless else None)
        plain = assembled(
            data, "cohorts", pd.DataFrame(status, data.index), paths.bands(levels), levels, notes, paths
        )
        return PartsForecast(**ordinary_fields(plain), _future=future)

    label = "active customers" if cohorts.sizes_are_known else "active base"
    customers = forecast_of(history_of(cohorts, totals, label), _CUSTOMERS)
    revenue = None
    if revenues is not None:
        # Each period's revenue is earned anew, so it adds up over time as sales do.
        with held_warnings():
            revenue = forecast_of(
                replace(history_of(cohorts, revenues, "recurring revenue"), kind="new"), _REVENUE
            )
    tested = replace(customers, _track_record=partial(_track_record, cohorts, totals, seasons))
    return CustomersForecast(
        **ordinary_fields(tested),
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
            notes.append(f"{SIZES_UNKNOWN} {opening[0]:g}, since its size is not known. Give size= (--size).")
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
