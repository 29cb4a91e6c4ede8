"""Those who will join: as the user gives them, or else forecast from the cohorts' sizes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxdiff.batch.runner import take
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.forecasting.automatic.past.history import Origins, histories
from jaxdiff.forecasting.cohorts import local_level
from jaxdiff.numerics import Stream

Signups: TypeAlias = float | Sequence[float] | np.ndarray | Mapping[Any, Any] | None
_MANY_CUSTOMERS = 1e6  # stands for a cohort that is not counted in customers, so that chance plays no part
_NOBODY_JOINS = "Assumed that nobody else joins (--signups overrides)."


class Joining(NamedTuple):
    paths: Callable[[int, int, int, int], np.ndarray]  # (segment, steps, draws, seed) -> draws x steps
    notes: list[str]
    is_endless: bool = True  # or else known only for the horizon


def joining(cohorts: Cohorts, signups: Signups, horizon: int, seasons: bool = True) -> Joining:
    return _forecast(cohorts, seasons) if signups is None else _given(cohorts, signups, horizon)


def history_of(cohorts: Cohorts, values: np.ndarray, label: str) -> Data:
    """Segments x periods as ordinary series, each from its first cohort until now."""
    triangle = cohorts.triangle
    first = (triangle.joined > 0).argmax(axis=1)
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
    if ((joined > 0).sum(axis=1) == 1).all():
        return Joining(lambda _, steps, draws, __: np.zeros((draws, steps)), [_NOBODY_JOINS])
    per_unit = 1 if cohorts.sizes_are_known else _MANY_CUSTOMERS / joined.max()
    past = replace(history_of(cohorts, joined * per_unit, "sign-ups"), kind="new")
    pattern = histories(past, Origins(np.arange(len(past)), past.lengths - 1), seasons).pattern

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


def _given(cohorts: Cohorts, signups: Any, horizon: int) -> Joining:
    if isinstance(signups, Mapping):
        by_place = {cohorts.position(name): each for name, each in signups.items()}
        if lacking := [name for place, name in enumerate(cohorts.names) if place not in by_place]:
            raise JaxdiffError(f"signups is given by segment, so it needs a value for {listing(lacking, 4)}.")
        schedules = [_schedule(by_place[place], horizon) for place in range(len(cohorts))]
    else:
        schedules = [_schedule(signups, horizon)] * len(cohorts)
    each = " for each segment" if len(cohorts) > 1 and not isinstance(signups, Mapping) else ""
    return Joining(
        lambda segment, steps, draws, _: np.broadcast_to(schedules[segment], (draws, steps)),
        [f"Took the sign-ups as given{each}, and as certain."],
        is_endless=not any(schedule.ndim for schedule in schedules),
    )


def _schedule(signups: Any, horizon: int) -> np.ndarray:
    try:
        schedule = np.asarray(signups, float)
    except (TypeError, ValueError):
        schedule = np.array(np.nan)
    if schedule.shape not in ((), (horizon,)) or not (np.isfinite(schedule) & (schedule >= 0)).all():
        raise JaxdiffError(
            f"signups must be a number that is not negative, or one for each of the {horizon} steps, not "
            f"{signups!r}."
        )
    return schedule
