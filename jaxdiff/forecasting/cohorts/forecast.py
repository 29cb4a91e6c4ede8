"""`forecast` for cohorts."""

from contextlib import suppress
from dataclasses import fields
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.batch import progress
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.errors import JaxdiffError, held_warnings, listing, warn
from jaxdiff.estimation.fitting import fit
from jaxdiff.forecasting.automatic.answers.track import AUTOMATIC, NAIVE
from jaxdiff.forecasting.automatic.forecast import usual_horizon
from jaxdiff.forecasting.baselines import DampedTrend
from jaxdiff.forecasting.cohorts.result import CustomersForecast
from jaxdiff.forecasting.cohorts.segment import Future, Segment
from jaxdiff.forecasting.cohorts.signups import Signups, history_of, joining
from jaxdiff.models.retention import Retention
from jaxdiff.results.forecast import assembled
from jaxdiff.results.paths.paths import Paths

_FUTURES_KEPT = 64
# The method is tested from so many earlier periods, over so many steps, once it has so many to learn from.
_TESTED_ORIGINS = 3
_TESTED_STEPS = 5
_LEAST_PERIODS = 4


def customers_forecast(
    cohorts: Cohorts, horizon: int | None, levels: tuple[float, ...], signups: Signups, seasons: bool
) -> CustomersForecast:
    triangle = cohorts.triangle
    if not triangle.is_aligned:
        raise JaxdiffError(
            f"These cohorts are not one {cohorts.unit} apart, as their ages are, so their customers cannot "
            "be added up by date. Fit their curve with Retention (--model retention)."
        )
    if horizon is None:
        is_schedule = np.ndim(signups) == 1  # type: ignore[arg-type]
        horizon = len(signups) if is_schedule else usual_horizon(cohorts)  # type: ignore[arg-type]
    horizon = limits.horizon(horizon, len(cohorts))
    joiners = joining(cohorts, signups, horizon, seasons)
    curves = fit(Retention(), cohorts, default_priors=True)
    segments = {int(place): Segment(cohorts, curves._solved(), place) for place in curves._solved().solved}

    @lru_cache(_FUTURES_KEPT)
    def future(place: int, steps: int, draws: int, seed: int) -> Future:
        return segments[place].future(joiners.paths(place, steps, draws, seed), seed)

    def simulate(series: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
        return np.stack([future(int(place), steps, draws, seed).active for place in series])

    totals = triangle.joined.copy()  # right for any segment that is too young to forecast
    times = np.full((len(cohorts), horizon), np.nan)
    with progress.bar("Following the cohorts", len(segments)) as advance:
        for place, segment in segments.items():
            totals[place, : segment.now + 1] = segment.history.sum(axis=0)
            times[place] = triangle.times(segment.now + 1 + np.arange(horizon))
            advance(1)
    data = history_of(cohorts, totals, "active customers" if cohorts.sizes_are_known else "active")
    paths = Paths(data, times, simulate, data.steps if joiners.is_endless else None)
    unusable = np.isnan(times[:, 0])
    status = {
        "status": np.where(unusable, "unusable", "ok"),
        "message": np.where(unusable, curves.stats.message, ""),
    }
    plain = assembled(
        data,
        "cohorts",
        pd.DataFrame(status, data.index),
        paths.bands(levels),
        levels,
        [*joiners.notes, *_notes(cohorts, segments)],
        paths,
        track_record=partial(_track_record, cohorts, totals, seasons),
    )
    ordinary = {each.name: getattr(plain, each.name) for each in fields(plain)}
    return CustomersForecast(**ordinary, fit=curves, _cohorts=cohorts, _segments=segments, _future=future)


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
                f"Each cohort counts as {opening[0]:g}, since its size is not known. Give size= (--size)."
            )
            warn(notes[-1])
    return notes


def _track_record(cohorts: Cohorts, totals: np.ndarray, seasons: bool) -> pd.DataFrame:
    """The median percentage error from a few earlier periods, beside that of a naive trend in the totals."""
    now = int(cohorts.triangle.now.min())
    origins = np.unique(np.linspace(max(now // 2, _LEAST_PERIODS), now - 1, _TESTED_ORIGINS).astype(int))
    errors = {AUTOMATIC: [np.zeros((len(cohorts), 0))], NAIVE: [np.zeros((len(cohorts), 0))]}
    for origin in origins if now > _LEAST_PERIODS else ():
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
