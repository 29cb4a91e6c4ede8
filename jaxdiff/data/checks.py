"""Stage 5, checks: what looks wrong in data that could be read. Each doubt comes with its remedies."""

from collections import defaultdict

import numpy as np
import pandas as pd

from jaxdiff.data import aggregates
from jaxdiff.data.clock import DAYS, ROUNDING, steps_between
from jaxdiff.data.container import Data, last_of
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.errors import listing
from jaxdiff.notes import Choice
from jaxdiff.wording import number

_PLACEHOLDERS = [-99.0, -99.9, -99.99, -999.0, -999.9, -9999.0, -99999.0, -999999.0]

_SERIES_LOOKED_AT = 2000
_LEAST_POINTS = 8  # among fewer, any shape may be chance
_ROUGH_LEVEL = 0.35  # the usual change over the usual value: users come and go far more slowly
_OFTEN_FALLS, _AS_OFTEN_AS_NOISE = 0.2, 0.35  # shares of the steps
_LEVELLED_OFF = 3  # the largest rise over the last two
_LARGE_FALL = 0.1  # of a running total's top

_LEAST_GAPS = 6
_ON_A_CALENDAR = 0.5  # the share of gaps, at least, that are as long as the usual one
_SAME_GAP = 0.15
_PERIODS_WANTED = 4
_MOSTLY_ABSENT, _OFTEN_ABSENT, _SOMETIMES_ABSENT = 0.7, 0.2, 0.05  # of a series' periods
_SMALL_COUNT = 3  # a series that sells no more than this in some periods could well sell none in others
_SILENT_STEPS = 3
_TWO_WEEKS = 11  # working days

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

_MOST_NAMES = 20_000
_LEAST_LETTERS = 5  # in shorter names, such as Mali and Bali, one letter is no slip
_SMALL_PART = 0.25  # of its namesake's rows: a slip of one letter is made on few


def check(data: Data, given: Recipe, journal: Journal) -> None:
    """`given` has the user's own choices, which are not questioned."""
    if not data.lengths.any():
        return
    _doubt_placeholders(data, given.notation.missing, journal)
    if given.kind is None and not given.count and not data.kind_is_guessed:
        _doubt_kind(data, journal)
    if data.kind == "new" and not given.gathers and given.absent is None:
        _doubt_periods(data, journal)
    if given.end is None:
        # Zeros that stand for absent rows were put there on purpose, and have their own note.
        if not given.gathers and given.absent is None:
            _doubt_closing_zeros(data, given.notation.missing, journal)
        _doubt_last_value(data, journal)
    if given.series is None:
        aggregates.doubt_wholes(data, journal)
    _doubt_stray_characters(data, journal)


# Numbers such as -999, which stand for no value.


def _doubt_placeholders(data: Data, missing: tuple[str, ...], journal: Journal) -> None:
    negative = np.unique(data.values[data.values < 0])
    # Among other negative values, one of these may be chance.
    if len(negative) == 1 and negative[0] in _PLACEHOLDERS:
        mark = f"{negative[0]:g}"
        journal.doubt(
            f"The only value below zero is {mark}, which may be a code for a missing value.",
            {"missing": [*missing, mark]},
        )


# Values that contradict the kind that their header suggests.


def _doubt_kind(data: Data, journal: Journal) -> None:
    if data.kind == "new" and data.percentages is not None:
        names = data.names[data.percentages]
        journal.doubt(
            f"{listing(map(repr, names), 3)} is a percentage, which does not add up as the other series do. "
            "You may want it alone, as a level.",
            {"series": names[0], "kind": "active"},
            series=names,
        )
    some = data.take(np.flatnonzero(data.lengths >= _LEAST_POINTS)[:_SERIES_LOOKED_AT])
    if not len(some):
        return
    values = np.where(np.isinf(some.values[:, -1]), 0, some.values[:, -1])
    changes = np.diff(values)
    falls = (changes < 0).sum(axis=1) / (some.lengths - 1)
    if data.kind == "active" and not data.percent:
        usual = np.nanmedian(values, axis=1)
        rough = (usual > 0) & (np.nanmedian(np.abs(changes), axis=1) > _ROUGH_LEVEL * usual)
        if ((rough & (falls > _AS_OFTEN_AS_NOISE)) | (values < 0).any(axis=1)).mean() > 0.5:
            journal.doubt(
                "The values were taken as current users, but they jump about or go below zero. They may be "
                "of another kind: each period's gains.",
                {"kind": "new"},
            )
    elif data.kind == "new":
        latest = np.maximum(*(last_of(changes, some.lengths - 1, back) for back in (0, 1)))
        levels_off = latest < np.nanmax(changes, axis=1) / _LEVELLED_OFF
        if not falls.any() and levels_off.mean() > 0.5:
            journal.doubt(
                "The values were taken as each period's, but they rise and level off like a running total. "
                "They may be cumulative.",
                {"kind": "cumulative"},
            )
    elif data.kind == "cumulative":
        tops = np.fmax.accumulate(values, axis=1)
        if ((tops - values > _LARGE_FALL * tops[:, -1:]).any(axis=1) | (falls > _OFTEN_FALLS)).mean() > 0.5:
            journal.doubt(
                "The values were taken as a running total, but they fall. They may be of another kind.",
                {"kind": "new"},
                {"kind": "active"},
            )


# Sales whose rows are not one for each period: single events, or periods left out because nothing sold.


def _doubt_periods(data: Data, journal: Journal) -> None:
    if not (data.clock.dated and _doubt_events(data, journal)):
        _doubt_absent_rows(data, journal)


def _doubt_events(data: Data, journal: Journal) -> bool:
    times = np.unique(data.times[:_SERIES_LOOKED_AT])
    days = np.diff(times[np.isfinite(times)]) * DAYS[data.unit or "day"]
    if len(days) < _LEAST_GAPS or data.clock.ticks != "day":
        return False
    if are_even(days):
        return False
    periods = [name for name in ("month", "week", "day") if days.sum() >= _PERIODS_WANTED * DAYS[name]]
    journal.doubt(
        "The times are uneven, so each row may be a single sale and not a period's total.",
        {"every": (periods or ["hour"])[0]},
    )
    return True


def _doubt_absent_rows(data: Data, journal: Journal) -> None:
    values = data.values[:, -1]
    # A source that writes its zeros does not leave them out.
    if (values == 0).any():
        return
    calendar = np.unique(data.times[:_SERIES_LOOKED_AT])
    calendar = calendar[np.isfinite(calendar)]
    step = steps_between(calendar[None])[0]
    if _skips_weekends(data, calendar):
        journal.doubt(
            "There are no rows for weekends, which the forecast would fill with sales like a weekday's. It "
            "may be that nothing sells then.",
            {"absent": "zero"},
        )
        return
    last = last_of(data.times, data.lengths)
    absent = 1 - data.lengths / ((last - data.times[:, 0]) / step + 1)
    is_silent = np.nanmax(last) - last > (_SILENT_STEPS - ROUNDING) * step
    sells_few = (np.fmin.reduce(values, axis=1) <= _SMALL_COUNT) & ~(np.nan_to_num(values) % 1 > 0).any(
        axis=1
    )
    sparse = sells_few & ((absent > _OFTEN_ABSENT) | (is_silent & (absent > _SOMETIMES_ABSENT)))
    if sparse.any():
        subject = (
            "The series has" if len(data) == 1 else f"{listing(data.names[sparse], 4)} sold few, and has"
        )
        journal.doubt(
            f"{subject} no row for some periods. Those absent periods were not taken as zero, but they may "
            "mean that nothing sold.",
            {"absent": "zero"},
            series=data.names[sparse],
        )
    elif _is_scattered(data, absent):
        journal.doubt(
            "Most series have rows on only a few scattered days, so each row may be one customer or sale "
            "and not a day's total.",
            {"count": True, "every": "month"},
            {"every": "month", "by": NO_COLUMN},
            {"absent": "zero"},
        )


def _is_scattered(data: Data, absent: np.ndarray) -> bool:
    """As when a list of customers is split by their traits, until no two in a series share a day."""
    gaps = np.diff(data.times[:_SERIES_LOOKED_AT])
    gaps = gaps[np.isfinite(gaps)]
    if not data.clock.dated or data.unit != "day" or len(gaps) < _LEAST_GAPS:
        return False
    return bool(np.median(absent[data.lengths > 1]) > _MOSTLY_ABSENT) and not are_even(gaps)


def are_even(gaps: np.ndarray) -> bool:
    return bool((np.abs(gaps / np.median(gaps) - 1) < _SAME_GAP).mean() >= _ON_A_CALENDAR)


def _skips_weekends(data: Data, calendar: np.ndarray) -> bool:
    if data.unit != "day" or not data.clock.dated or len(calendar) < _TWO_WEEKS:
        return False
    days = data.clock.labels(calendar).astype("datetime64[D]")
    return bool(np.is_busday(days).all() and np.median(np.diff(calendar)) == 1)


# Series that end in placeholder zeros, or in a period that is not over.


def _doubt_closing_zeros(data: Data, missing: tuple[str, ...], journal: Journal) -> None:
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
        f"{_subject(data, rows[sudden])} straight to zero after {data.clock.text_at(last_values[0])}. Those "
        "zeros may be placeholders for values that have not been reported yet.",
        *remedies,
        series=data.names[rows[sudden]],
    )


def _doubt_last_value(data: Data, journal: Journal) -> None:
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
        series=data.names[rows],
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


# Names that differ by one stray character, and so split a series in two.


def _doubt_stray_characters(data: Data, journal: Journal) -> None:
    shortened: dict[str, set[int]] = defaultdict(set)
    for row in np.flatnonzero(data.lengths > 0)[:_MOST_NAMES].tolist():
        name = data.names[row]
        if isinstance(name, str):
            # Versions differ in a digit on purpose.
            shorter = (name[:i] + name[i + 1 :] for i, char in enumerate(name) if not char.isdigit())
            for key in (name, *shorter):
                shortened[key].add(row)
    pairs = {tuple(sorted(rows)) for rows in shortened.values() if len(rows) == 2}
    slips = [pair for pair in sorted(pairs) if _look_like_one(data, *pair)]
    if slips:
        named = (" and ".join(repr(data.names[row]) for row in pair) for pair in slips)
        journal.doubt(
            f"The names {listing(named, 3)} differ by one character and never share a time, so they may "
            "be one series. If so, spell them alike in the file.",
            series=data.names[np.ravel(slips)],
        )


def _look_like_one(data: Data, one: int, other: int) -> bool:
    if np.isin(data.times[one], data.times[other]).any():
        return False
    letters = ["".join(filter(str.isalnum, data.names[row])) for row in (one, other)]
    if letters[0] == letters[1]:
        return True
    fewer, more = sorted(data.lengths[[one, other]])
    return bool(max(map(len, letters)) >= _LEAST_LETTERS and fewer <= _SMALL_PART * more)
