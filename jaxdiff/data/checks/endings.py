"""Series that end in placeholder zeros, or in a period that is not over."""

import numpy as np
import pandas as pd

from jaxdiff.data.clock import DAYS
from jaxdiff.data.container import Data, last_of
from jaxdiff.data.journal import Journal
from jaxdiff.errors import Choice, listing
from jaxdiff.wording import number

_LEAST_HISTORY = 4  # positive values in a row, before a fall can be called sudden
_RECENT = 6  # values, against which the end is judged
_STILL_HIGH = 0.5  # of the recent top: a series that had sunk below this may really have ended
_LEAST_COUNT = 10  # smaller counts fall to zero, or by half, by chance
# A last value is doubted if it is under this share of every recent one, and fell this many times as far, on
# the log scale, as the series had ever fallen. While its period is still running, much less is enough.
_SHORTFALL = 0.7
_FALL_MULTIPLE = 2.5
_RUNNING_SHORTFALL = 0.95
_RUNNING_FALL_MULTIPLE = 1.2
_HISTORY = 60  # values, among which earlier falls are sought


def doubt_closing_zeros(data: Data, missing: tuple[str, ...], journal: Journal) -> None:
    values = data.values[:, -1]
    rows = np.flatnonzero((last_of(values, data.lengths) == 0) & (values > 0).any(axis=1))
    ends = values.shape[1] - (values[rows, ::-1] > 0).argmax(axis=1)
    recent = _before(values[rows], ends, _RECENT)
    unbroken = (recent[:, -_LEAST_HISTORY:] > 0).all(axis=1) & ~(recent == 0).any(axis=1)
    sudden = unbroken & (recent[:, -1] >= _STILL_HIGH * np.fmax.reduce(recent, axis=1)) & _are_large(recent)
    if not sudden.any():
        return
    last_values = data.times[rows, ends - 1][sudden]
    remedies: list[Choice] = [{"missing": [*missing, "0"]}]
    if sudden.sum() > len(data) / 2:
        remedies.insert(0, {"end": time_as_keyword(data, last_values.max())})
    journal.doubt(
        f"{_subject(data, rows[sudden])} straight to zero after {data.clock.text_at(last_values[0])}. "
        "Those zeros may only hold the place of values that are not in yet.",
        *remedies,
    )


def doubt_last_value(data: Data, journal: Journal) -> None:
    if data.kind == "cumulative":
        return
    history = _before(data.values[:, -1], data.lengths, _HISTORY)
    recent = history[:, -_RECENT - 1 : -1]
    last = history[:, -1]
    times = last_of(data.times, data.lengths)
    # A series that ended before the others has no period in progress.
    is_current = times > np.nanmax(times) - data.steps / 2
    rows = np.flatnonzero(is_current & (last > 0) & (recent > 0).all(axis=1) & _are_large(recent))
    logs = np.log(np.where(history[rows] > 0, history[rows], np.nan))
    changes = np.diff(logs)
    earlier_falls = np.fmax.reduce(-changes[:, :-1], axis=1)
    usual_moves = np.nanmean(np.abs(changes[:, -_RECENT:-1]), axis=1)
    running = _is_running(data, times[rows], data.steps[rows])
    far_below = last[rows] < np.where(running, _RUNNING_SHORTFALL, _SHORTFALL) * recent[rows].min(axis=1)
    multiple = np.where(running, _RUNNING_FALL_MULTIPLE, _FALL_MULTIPLE)
    rows = rows[far_below & (-changes[:, -1] > multiple * np.fmax(earlier_falls, usual_moves))]
    if not len(rows):
        return
    first = rows[0]
    journal.doubt(
        f"{_subject(data, rows)} sharply in the last period, {data.clock.text_at(times[first])}: from "
        f"{number(recent[first, -1])} to {number(last[first])}. That period may be unfinished.",
        {"end": time_as_keyword(data, last_of(data.times, data.lengths, back=1)[first])},
    )


def time_as_keyword(data: Data, time: float) -> str | float:
    """As `start` and `end` take it."""
    label = data.clock.labels(np.array([time]))[0]
    if not data.clock.dated:
        return label.item()
    stamp = pd.Timestamp(label)
    return f"{stamp:%Y-%m}" if data.clock.ticks == "month" else str(stamp).removesuffix(" 00:00:00")


def _subject(data: Data, rows: np.ndarray) -> str:
    if len(data) == 1:
        return "The series falls"
    return f"{listing(data.names[rows], 4)} {'falls' if len(rows) == 1 else 'fall'}"


def _before(values: np.ndarray, ends: np.ndarray, count: int) -> np.ndarray:
    """Each row's `count` values before its end, with NaN where it has fewer."""
    places = ends[:, None] - np.arange(min(count, max(values.shape[1], _RECENT + 1)), 0, -1)
    return np.where(places >= 0, np.take_along_axis(values, np.maximum(places, 0), axis=1), np.nan)


def _are_large(recent: np.ndarray) -> np.ndarray:
    """Measurements, or counts that are too large to halve by chance."""
    return (np.fmin.reduce(recent, axis=1) >= _LEAST_COUNT) | (np.nan_to_num(recent) % 1 > 0).any(axis=1)


def _is_running(data: Data, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Whether today falls within a step of each time."""
    today = pd.Timestamp.now()
    if data.clock.dated:
        now = data.clock.locate(today, "today")
    elif data.unit == "year":
        now = today.year + today.day_of_year / DAYS["year"]
    else:
        return np.zeros(len(times), bool)
    return np.abs(now - times) < steps
