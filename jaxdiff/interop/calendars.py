"""The dates that pandas would give next, for any of its frequencies and time zones."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from jaxdiff.data.clock import DAYS
from jaxdiff.data.container import Data, last_of

_FEWEST_DATES = 3  # from which pandas infers a frequency
_NOT_INFERRED = ("B", "SMS", "SME")  # or not where there are gaps
_WITH_GAPS = ("YS", "YE", "QS", "QE", "MS", "ME", "BYS", "BYE", "BQS", "BQE", "BMS", "BME")
# Their steps are too uneven to be read as dates, so they are taken to be of one length.
_UNEVEN = (
    offsets.SemiMonthBegin,
    offsets.SemiMonthEnd,
    offsets.BusinessHour,
    offsets.BusinessDay,
    offsets.WeekOfMonth,
)
_SHORTEST_DATED_STEP = pd.Timedelta(minutes=1)
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True, eq=False)
class Calendar:
    """A table's times, past and future, both as its owner has them and as they are to be read."""

    given: pd.Series
    past: np.ndarray  # each row's, to be read
    horizon: int
    future: pd.Index | None = None  # series by series, where the frequency is known
    readable_future: np.ndarray | None = None
    unit: str | None = None  # of the times to be read, where they are numbers

    @classmethod
    def of(cls, given: pd.Series, series: np.ndarray, horizon: int) -> "Calendar":
        if isinstance(given.dtype, pd.PeriodDtype):
            dated = cls.of(given.dt.start_time, series, horizon)
            lasts = given.groupby(series).max()
            future = pd.PeriodIndex([last + step for last in lasts for step in range(1, horizon + 1)])
            return cls(given, dated.past, horizon, future, future.start_time.to_numpy())
        if given.dtype.kind != "M":
            return cls(given, given.to_numpy(), horizon)
        dates = pd.DatetimeIndex(given)
        frequencies = _frequencies(dates, series)
        if frequencies is None:
            return cls(given, _readable(dates, dates), horizon)

        @cache
        def following(last: pd.Timestamp, frequency: pd.DateOffset) -> pd.DatetimeIndex:
            # As statsforecast adds them. Before pandas 3, a day is then 24 hours when the clocks change.
            return pd.DatetimeIndex([last + step * frequency for step in range(1, horizon + 1)])

        first, *others = map(following, given.groupby(series).max(), frequencies)
        future = first.append(others).as_unit(dates.unit)
        if len(set(frequencies)) == 1 and _is_numbered(frequencies[0]):
            steps = pd.date_range(dates.min(), future.max(), freq=frequencies[0])
            days = (steps[-1] - steps[0]) / _DAY / (len(steps) - 1)
            past = days * (1 + steps.searchsorted(dates))
            return cls(given, past, horizon, future, days * (1 + steps.searchsorted(future)), "day")
        return cls(given, _readable(dates, dates), horizon, future, _readable(future, dates))

    def leads(self, data: Data) -> np.ndarray:
        """Series x horizon: how many of its steps each date lies beyond the series' last value."""
        if self.readable_future is None:
            return np.tile(np.arange(1, self.horizon + 1), (len(data), 1))
        future = self.readable_future.reshape(len(data), self.horizon)
        ahead = data.clock.numbers(future) - last_of(data.times, np.maximum(data.lengths, 1))[:, None]
        steps = np.nan_to_num(ahead / data.forecast_steps[:, None])
        return np.maximum(steps.round().astype(int), 1)

    def dates(self, ours: pd.Series) -> pd.Index:
        """Of the forecast's rows. With no frequency they are our own, in the table's time zone."""
        if self.future is not None:
            return self.future
        if not isinstance(self.given.dtype, pd.DatetimeTZDtype):
            return pd.Index(ours)
        dates = pd.DatetimeIndex(self.given)
        if _is_within_days(dates):
            return pd.DatetimeIndex(ours).tz_localize("UTC").tz_convert(dates.tz)
        return pd.DatetimeIndex(ours).tz_localize(dates.tz, ambiguous=False, nonexistent="shift_forward")


def _frequencies(dates: pd.DatetimeIndex, series: np.ndarray) -> list[pd.DateOffset] | None:
    """Each series', which is usually the whole table's. Weeks may end on a different day in each."""
    distinct = dates.unique().sort_values()
    of_table = frequency_of(distinct)
    lengths = np.bincount(series)
    longest = frequency_of(dates[series == lengths.argmax()].unique().sort_values())
    if of_table is not None and longest in (None, of_table):
        return [of_table] * len(lengths)
    own = [
        frequency_of(pd.DatetimeIndex(each).unique().sort_values())
        for _, each in dates.to_series().groupby(series)
    ]
    found = [each or of_table for each in own]
    return None if None in found else found


def frequency_of(dates: pd.DatetimeIndex) -> pd.DateOffset | None:
    if len(dates) < _FEWEST_DATES:
        return None
    if inferred := pd.infer_freq(dates):
        return to_offset(inferred)
    shortest = (dates[1:] - dates[:-1]).min()
    candidates = _NOT_INFERRED if shortest < pd.Timedelta(days=DAYS["month"] - 4) else _WITH_GAPS
    for name in candidates if shortest > _DAY / 2 else ():
        calendar = pd.date_range(dates[0], dates[-1], freq=name)
        follows_it = dates.isin(calendar).all() and np.median(np.diff(calendar.get_indexer(dates))) == 1
        # Days of one working week may just as well be those of a whole week.
        if follows_it and (dates[-1] - dates[0]).days > DAYS["week"]:
            return to_offset(name)
    return None


def _is_numbered(frequency: pd.DateOffset) -> bool:
    is_brief = isinstance(frequency, offsets.Tick) and frequency.nanos < _SHORTEST_DATED_STEP.value
    return is_brief or isinstance(frequency, _UNEVEN)


def _is_within_days(dates: pd.DatetimeIndex) -> bool:
    return len(set(dates.unique().time)) > 1


def _readable(dates: pd.DatetimeIndex, past: pd.DatetimeIndex) -> np.ndarray:
    """Days keep their date when the clocks change, and hours keep their spacing."""
    if dates.tz is not None and _is_within_days(past):
        dates = dates.tz_convert("UTC")
    return dates.tz_localize(None).to_numpy()
