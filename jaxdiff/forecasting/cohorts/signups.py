"""Those who will join: as the user gives them, or else forecast from the cohorts' sizes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from jaxdiff.batch.runner import take
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.data.date_labels import looks_like_date
from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.forecasting.automatic.features import Origins, histories
from jaxdiff.notes import Note
from jaxdiff.numerics import ROUNDING_ERROR, Stream

type Signups = float | Sequence[float] | np.ndarray | Mapping[Any, Any] | pd.Series | None
_MANY_CUSTOMERS = 1e6  # stands for a cohort that is not counted in customers, so that chance plays no part
_HALF = 0.5  # of a customer, so that a segment without recent sign-ups has a history too
_NOBODY_JOINS = Note("Assumed that nobody else joins.", "signups", kind="assumption")

# Deviations on the log scale, for one period. Together they span calm and wild businesses evenly.
_NOISES = (0.01, 0.03, 0.06, 0.1, 0.15, 0.25, 0.4)
_WANDERINGS = (0.003, 0.015, 0.03, 0.05, 0.08, 0.13, 0.22)
_TRENDS = ((0.0, 0.0), (0.03, 0.0), (0.03, 0.004), (0.08, 0.015))  # of the first slope, and of its changes
_DAMPING = 0.95  # no trend goes on for ever. It was chosen on monthly car sales and prescriptions
_SETTINGS = np.array(
    [(noise, wandering, *trend) for noise, wandering, trend in product(_NOISES, _WANDERINGS, _TRENDS)]
)
# What a period may bring: its chance, and the deviations that it adds to the level and to that period alone.
_MIXTURE_COMPONENTS = np.array([(0.972, 0, 0), (0.016, 0.7, 0), (0.004, 4, 0), (0.008, 0, 0.7)])
# The filter must be ready to see a jump. As many in the future made those series' intervals too wide.
_FUTURE_JUMP_CHANCE = 0.004
_JUMP = _MIXTURE_COMPONENTS[1, 1]
_HIGHEST_LOG = 30
_UNKNOWN_LEVEL = 100.0  # a variance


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
    def filtered(segment: int) -> Filtered:
        length = past.lengths[segment]
        return _filtered(past.values[segment, 0, :length], seasons_of(segment, 1 - length, 0))

    def paths(segment: int, steps: int, draws: int, seed: int) -> np.ndarray:
        rng = Stream.SIGNUPS.generator(seed, cohorts.seeds[segment])
        return _paths(filtered(segment), seasons_of(segment, 1, steps), draws, rng) / per_unit

    seasonal = ", with their seasons" * bool((pattern.period > 1).any())
    return Joining(
        paths, [Note(f"Forecast sign-ups from the cohorts' sizes{seasonal}.", "signups", kind="assumption")]
    )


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
    except TypeError, ValueError:
        schedule = np.array(np.nan)
    if last_holds and schedule.ndim == 1 and 0 < len(schedule) < horizon:
        schedule = np.pad(schedule, (0, horizon - len(schedule)), "edge")
    if schedule.shape not in ((), (horizon,)) or not (np.isfinite(schedule) & (schedule >= 0)).all():
        raise JaxdiffError(
            f"signups must be a number that is not negative, or one for each of the {horizon} steps, not "
            f"{signups!r}."
        )
    return schedule


# Sign-ups as a level that wanders, trends and now and then jumps, seen through noise.
#
# A Kalman filter runs on the log scale for each setting of how much of each there is, and the settings are
# weighed by how well they predicted. A surprise may be a jump or a freak period, and the filter keeps the
# mean and the variance of those stories together. The learnt forecaster is slower to follow a jump.


class Filtered(NamedTuple):
    """A row for each setting."""

    means: np.ndarray  # of the level and the slope
    covariances: np.ndarray
    weights: np.ndarray


def _filtered(counts: np.ndarray, seasons: np.ndarray) -> Filtered:
    """`seasons` are the logs of each period's seasonal factor."""
    noise, wandering, first_slope, bending = _SETTINGS.T
    transition = np.array([[1, _DAMPING], [0, _DAMPING]])
    logs = np.log(counts + _HALF) - seasons
    means = np.tile([logs[0], 0], (len(_SETTINGS), 1))
    covariances = _diagonal(_UNKNOWN_LEVEL + 0 * noise, first_slope**2)
    evidence = np.zeros(len(_SETTINGS))
    chance, jump, freak = _MIXTURE_COMPONENTS.T[..., None]
    for count, log in zip(counts, logs):
        means = means @ transition.T
        stories = transition @ covariances @ transition.T + _diagonal(
            wandering**2 + jump**2, bending**2 + 0 * jump
        )
        variance = stories[..., 0, 0] + noise**2 + freak**2 + 1 / (count + 1)
        surprise = log - means[:, 0]
        scores = np.log(chance) - (np.log(variance) + surprise**2 / variance) / 2
        evidence += logsumexp(scores, axis=0)
        likely = softmax(scores, axis=0)[..., None]
        gains = stories[..., 0] / variance[..., None]
        moves = gains * surprise[:, None]
        move = (likely * moves).sum(axis=0)
        within = stories - _outer(gains) * variance[..., None, None]
        covariances = (likely[..., None] * (within + _outer(moves - move))).sum(axis=0)
        means = means + move
    return Filtered(means, covariances, softmax(evidence))


def _paths(found: Filtered, seasons: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws x steps of sign-ups, for as many steps as there are `seasons`."""
    chosen = rng.choice(len(_SETTINGS), draws, p=found.weights)
    noise, wandering, _, bending = _SETTINGS[chosen].T
    roots = np.linalg.cholesky(found.covariances + ROUNDING_ERROR * np.eye(2))[chosen]
    level, slope = (found.means[chosen] + (roots @ rng.standard_normal((draws, 2, 1)))[..., 0]).T
    rates = np.empty((draws, len(seasons)))
    for step, season in enumerate(seasons):
        shocks = rng.standard_normal((4, draws))
        slope = _DAMPING * slope + bending * shocks[0]
        level = (
            level
            + slope
            + wandering * shocks[1]
            + _JUMP * shocks[2] * (rng.random(draws) < _FUTURE_JUMP_CHANCE)
        )
        rates[:, step] = np.exp(np.minimum(level + season + noise * shocks[3], _HIGHEST_LOG))
    return rng.poisson(np.maximum(rates - _HALF, 0)).astype(float)


def _diagonal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack([first, second], axis=-1)[..., None] * np.eye(2)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., None] * vectors[..., None, :]
