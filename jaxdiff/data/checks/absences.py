"""Sales whose rows are not one for each period: single events, or periods left out because nothing sold."""

import numpy as np

from jaxdiff.data.clock import DAYS, ROUNDING, steps_between
from jaxdiff.data.container import Data, last_of
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import NO_COLUMN
from jaxdiff.errors import listing

_SERIES_LOOKED_AT = 2000
_LEAST_GAPS = 6
_ON_A_CALENDAR = 0.5  # the share of gaps, at least, that are as long as the usual one
_SAME_GAP = 0.15
_PERIODS_WANTED = 4
_MOSTLY_ABSENT, _OFTEN_ABSENT, _SOMETIMES_ABSENT = 0.7, 0.2, 0.05  # of a series' periods
_SMALL_COUNT = 3  # a series that sells no more than this in some periods could well sell none in others
_SILENT_STEPS = 3
_TWO_WEEKS = 11  # working days


def doubt_periods(data: Data, journal: Journal) -> None:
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
