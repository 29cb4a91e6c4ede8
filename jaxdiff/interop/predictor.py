"""What the adapters share: data and a method, ready to forecast at any horizon and levels."""

import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from jaxdiff.data.clock import DAYS
from jaxdiff.data.container import Data, Kind, last_of
from jaxdiff.data.reading import read
from jaxdiff.errors import JaxdiffError, Refusal, held_warnings, listing, unused, warn
from jaxdiff.estimation.fitting import fit
from jaxdiff.forecasting.automatic.forecast import LEAST_POINTS, Automatic
from jaxdiff.forecasting.forecast import forecast
from jaxdiff.models.base import Model
from jaxdiff.models.catalogue import model_named

Method = Model | Automatic | str | None
_PLACE = re.compile(r"<series (\d+)>")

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


def read_panel(
    table: pd.DataFrame, names: Sequence[Hashable], kind: Kind | None, unit: str | None = None
) -> Data:
    """`table` has `time`, `y`, and as `series` each row's place among the names.

    The reader sees only those places, so it cannot merge two names, or leave out one called "Total".
    """

    def with_names(text: str) -> str:
        return _PLACE.sub(lambda found: str(names[int(found[1])]), text)

    labels = np.array([f"<series {place}>" for place in range(len(names))], object)
    with held_warnings() as doubts:
        try:
            data = _read(table.assign(series=labels[table.series]), kind, unit)
        except Refusal as refusal:
            raise JaxdiffError(with_names(refusal.problem)) from None
    for note in dict.fromkeys([*doubts, *data.notes]):
        warn(with_names(note))
    own_names = np.fromiter(names, object, len(names))
    return replace(data.take(data.index.get_indexer(labels)), names=own_names)


def _read(table: pd.DataFrame, kind: Kind | None, unit: Any) -> Data:
    """A column called y says nothing of its kind. Where the shape does not either, assume the least."""
    reader = partial(read, table, time="time", value="y", by="series", unit=unit)
    try:
        return reader(kind=kind)
    except Refusal as refusal:
        if kind is not None or not any("kind" in choice for choice in refusal.choices):
            raise
    warn(
        "Took the values as levels that may rise and fall. Pass kind='cumulative', 'new' or 'active' to say."
    )
    return reader(kind="active")


class FittedMethod:
    """A model is fitted here, once. The automatic forecast has nothing to fit."""

    def __init__(self, method: Method, data: Data, drift: bool) -> None:
        method = Automatic() if method is None or method == "auto" else method
        method = model_named(method, ["auto"]) if isinstance(method, str) else method
        if isinstance(method, Automatic):
            unused("by the automatic forecast", drift=drift or None)
        self.data = data
        self.is_short = (
            (data.lengths - data.first_positive < LEAST_POINTS) & (data.lengths > 0) & (data.faults == "")
        )
        self.long_enough = data.take(np.flatnonzero(~self.is_short))
        self.source: Any = method
        if not isinstance(method, Automatic) and len(self.long_enough):
            self.source = fit(method, self.long_enough, drift=drift)

    def table(self, horizon: int, levels: Sequence[float]) -> pd.DataFrame:
        """As `Forecast.to_frame`, with every series in its place."""
        if not self.is_short.any():
            return self._forecast(horizon, tuple(levels))
        parts = [self._last_values(horizon, levels)]
        if len(self.long_enough):
            parts.append(self._forecast(horizon, tuple(levels)))
        places = np.concatenate([np.flatnonzero(self.is_short), np.flatnonzero(~self.is_short)])
        return pd.concat(parts, ignore_index=True).iloc[np.argsort(places.repeat(horizon), kind="stable")]

    def _last_values(self, horizon: int, levels: Sequence[float]) -> pd.DataFrame:
        """For series that are all zero or have only just begun. They must not stop the others."""
        data = self.data.take(np.flatnonzero(self.is_short))
        warn(
            f"{listing(data.names, 4)}: with under {LEAST_POINTS} points since the first positive value, the "
            "last value is carried on, with no interval."
        )
        times = last_of(data.times, data.lengths)[:, None] + data.forecast_steps[:, None] * np.arange(
            1, horizon + 1
        )
        columns = {
            "series": data.names.repeat(horizon),
            "time": data.clock.labels(times.ravel()),
            "forecast": last_of(data.values[:, -1], data.lengths).repeat(horizon),
        }
        return pd.DataFrame(
            columns | {f"{side}_{level:g}": np.nan for level in levels for side in ("lo", "hi")}
        )

    def _forecast(self, horizon: int, levels: tuple[float, ...]) -> pd.DataFrame:
        """Other libraries have no place for a status, so a failure is an error."""
        source = self.source
        if isinstance(source, Automatic):
            found = forecast(self.long_enough, horizon, levels, **vars(source))
        else:
            found = source.forecast(horizon, levels)
        table = found.to_frame()
        if len(missing := found.status[~found.status.index.isin(table.series)]):
            raise JaxdiffError(f"No forecast for {listing(missing.index, 4)}. {missing.message.iloc[0]}")
        for note in found.notes:
            warn(note)
        for message, names in found.status[found.status.message != ""].groupby("message").groups.items():
            warn(f"{listing(names, 4)}: {message}")
        return table

    def at(self, leads: np.ndarray, levels: Sequence[float]) -> pd.DataFrame:
        """The rows of `table` for these steps after each series' last value, given as series x times."""
        horizon = int(leads.max())
        places = horizon * np.arange(len(leads))[:, None] + leads - 1
        return self.table(horizon, levels).iloc[places.ravel()].reset_index(drop=True)

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # it never changes


# The dates that pandas would give next, for any of its frequencies and time zones.


@dataclass(frozen=True, eq=False)
class PandasCalendar:
    """A table's times, past and future, both as its owner has them and as they are to be read."""

    given: pd.Series
    past: np.ndarray  # each row's, to be read
    horizon: int
    future: pd.Index | None = None  # series by series, where the frequency is known
    readable_future: np.ndarray | None = None
    unit: str | None = None  # of the times to be read, where they are numbers

    @classmethod
    def of(cls, given: pd.Series, series: np.ndarray, horizon: int) -> PandasCalendar:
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
    # pandas warns that it will return an offset in place of its name, and either will do here.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        inferred = pd.infer_freq(dates)
    if inferred:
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
