"""Those who will join: as the user gives them, or else forecast from the cohorts' sizes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxdiff.batch.runner import take
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.data.date_labels import looks_like_date
from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.forecasting.automatic.features import Origins, histories
from jaxdiff.forecasting.cohorts import local_level
from jaxdiff.numerics import ROUNDING_ERROR, Stream

Signups: TypeAlias = float | Sequence[float] | np.ndarray | Mapping[Any, Any] | pd.Series | None
_MANY_CUSTOMERS = 1e6  # stands for a cohort that is not counted in customers, so that chance plays no part
_HALF = 0.5  # of a customer, so that a segment without recent sign-ups has a history too
_NOBODY_JOINS = "Assumed that nobody else joins (--signups overrides)."


class Joining(NamedTuple):
    paths: Callable[[int, int, int, int], np.ndarray]  # (segment, steps, draws, seed) -> draws x steps
    notes: list[str]
    is_endless: bool = True  # or else known only for the horizon


def joining(
    cohorts: Cohorts, signups: Signups, horizon: int, seasons: bool = True, last_holds: bool = False
) -> Joining:
    """With `last_holds`, a schedule may end before the horizon."""
    return _forecast(cohorts, seasons) if signups is None else _given(cohorts, signups, horizon, last_holds)


def length_of(cohorts: Cohorts, signups: Signups) -> int:
    """Of the longest schedule, or 0 if there is none."""
    given = _by_segment(cohorts, signups) or [signups]
    return max(
        len(each) if isinstance(each, Sequence | np.ndarray | pd.Series) and np.ndim(each) else 0
        for each in given
    )


def history_of(cohorts: Cohorts, values: np.ndarray, label: str, earliest: int = 0) -> Data:
    """Segments x periods as ordinary series, each from when it is known until now."""
    triangle = cohorts.triangle
    first = np.minimum(np.maximum(triangle.history_begins, earliest), triangle.now)
    periods = first[:, None] + np.arange((triangle.now - first).max() + 1)
    exists = periods <= triangle.now[:, None]
    own = np.take_along_axis(values, np.where(exists, periods, 0), axis=1)
    return Data(
        names=cohorts.names,
        times=np.where(exists, triangle.times(periods), np.nan),
        values=np.where(exists, own, np.nan)[:, None],
        steps=np.full(len(cohorts), triangle.step),
        launches=np.full(len(cohorts), np.nan),
        faults=np.full(len(cohorts), "", object),
        kind="active",
        clock=triangle.calendar,
        label=label,
        **{name: getattr(cohorts, name) for name in ("source", "notes", "path", "doubts", "recipe")},
    )


def _forecast(cohorts: Cohorts, seasons: bool) -> Joining:
    joined = cohorts.triangle.joined
    if cohorts.triangle.is_snapshot or ((joined > 0).sum(axis=1) == 1).all():
        return Joining(lambda _, steps, draws, __: np.zeros((draws, steps)), [_NOBODY_JOINS])
    per_unit = 1 if cohorts.sizes_are_known else _MANY_CUSTOMERS / joined.max()
    # Before leavers were recorded, a cohort's size is only that of its survivors.
    past = replace(history_of(cohorts, joined * per_unit, "sign-ups", cohorts.triangle.entry), kind="new")
    ends = Origins(np.arange(len(past)), past.lengths - 1)
    pattern = histories(replace(past, values=past.values + _HALF), ends, seasons).pattern

    def seasons_of(segment: int, first: int, last: int) -> np.ndarray:
        return take(pattern, [segment]).effect(np.arange(first, last + 1)[None])[0]

    @cache
    def filtered(segment: int) -> local_level.Filtered:
        length = past.lengths[segment]
        return local_level.filtered(past.values[segment, 0, :length], seasons_of(segment, 1 - length, 0))

    def paths(segment: int, steps: int, draws: int, seed: int) -> np.ndarray:
        rng = Stream.SIGNUPS.generator(seed, cohorts.seeds[segment])
        return local_level.paths(filtered(segment), seasons_of(segment, 1, steps), draws, rng) / per_unit

    seasonal = ", with their seasons" * bool((pattern.period > 1).any())
    return Joining(paths, [f"Forecast sign-ups from the cohorts' sizes{seasonal} (--signups overrides)."])


def _by_segment(cohorts: Cohorts, signups: Signups) -> list[Any] | None:
    """Each segment's own, if they are given so. A Series may also be one schedule, indexed by time."""
    if isinstance(signups, pd.Series):
        names = set(map(str, cohorts.names))
        is_by_time = (
            not all(isinstance(label, str) for label in signups.index)
            and set(map(str, signups.index)) != names
        )
        is_by_time |= all(map(looks_like_date, signups.index)) and not names & set(map(str, signups.index))
        if is_by_time:
            return None
    elif not isinstance(signups, Mapping):
        return None
    by_place = {cohorts.position(name): each for name, each in signups.items()}
    if lacking := [name for place, name in enumerate(cohorts.names) if place not in by_place]:
        raise JaxdiffError(f"signups is given by segment, so it needs a value for {listing(lacking, 4)}.")
    return [by_place[place] for place in range(len(cohorts))]


def _given(cohorts: Cohorts, signups: Signups, horizon: int, last_holds: bool) -> Joining:
    own = _by_segment(cohorts, signups)
    schedules = [
        _schedule(_in_order(each, cohorts, place), horizon, last_holds)
        for place, each in enumerate(own or [signups] * len(cohorts))
    ]
    each = " for each segment" if len(cohorts) > 1 and own is None else ""
    return Joining(
        lambda segment, steps, draws, _: np.broadcast_to(schedules[segment], (draws, steps)),
        [f"Took the sign-ups as given{each}, and as certain."],
        is_endless=not any(schedule.ndim for schedule in schedules),
    )


def _in_order(signups: Any, cohorts: Cohorts, place: int) -> Any:
    """A Series with dates must have one for each coming period."""
    triangle = cohorts.triangle
    if not isinstance(signups, pd.Series) or not triangle.calendar.dated or signups.index.dtype.kind in "iuf":
        return signups
    dates = signups.index.start_time if isinstance(signups.index, pd.PeriodIndex) else signups.index
    times = np.array([triangle.calendar.locate(date, "A date of signups") for date in dates])
    periods = np.floor((times - triangle.first) / triangle.step + ROUNDING_ERROR)
    first = triangle.now[place] + 1
    if not np.array_equal(np.sort(periods), first + np.arange(len(periods))):
        when = triangle.calendar.text_at(triangle.times(first))
        raise JaxdiffError(f"signups has dates, so it needs one for each period from {when}, and no others.")
    return signups.iloc[np.argsort(periods)]


def _schedule(signups: Any, horizon: int, last_holds: bool) -> np.ndarray:
    try:
        schedule = np.asarray(signups, float)
    except (TypeError, ValueError):
        schedule = np.array(np.nan)
    if last_holds and schedule.ndim == 1 and 0 < len(schedule) < horizon:
        schedule = np.pad(schedule, (0, horizon - len(schedule)), "edge")
    if schedule.shape not in ((), (horizon,)) or not (np.isfinite(schedule) & (schedule >= 0)).all():
        raise JaxdiffError(
            f"signups must be a number that is not negative, or one for each of the {horizon} steps, not "
            f"{signups!r}."
        )
    return schedule
