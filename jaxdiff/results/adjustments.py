"""Judgements laid over a forecast, such as "+10% from March, new distributor".

Once adjusted periods have been observed, the data hold whatever effect there was. So the adjustment is taken
out of them, the rest is forecast, and it is put back. It is then neither counted twice nor forgotten.
"""

import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data, last_of
from jaxdiff.errors import JaxdiffError, listing, warn
from jaxdiff.notes import Note
from jaxdiff.results.paths import SAME_TIME, Bands, Bounds, FloorAndCap, Paths
from jaxdiff.wording import number

_CHANGE = re.compile(r"([-+]?(?:\d{1,3}(?:,\d{3})+|\d*)\.?\d*)(%?)")
_LARGEST = 1e100  # beyond it, sums of paths overflow
_MOST_NAMED = 4


@dataclass(frozen=True)
class Adjustment:
    size: float
    is_percent: bool
    start: float  # its first period, on the data's clock
    end: float | None
    series: tuple[str, ...] | None  # their names as text. None is all of them
    reason: str
    # The last time of each series that was already observed beyond `start` when the adjustment was made.
    known_until: tuple[tuple[str, float], ...] = ()
    # If it has an end: each series, time and value that was expected without it, for the periods now
    # observed.
    expected: tuple[tuple[str, float, float], ...] = ()

    @classmethod
    def of(cls, paths: Paths, change: Any, start: Any, end: Any, series: Any, reason: Any) -> Adjustment:
        """From the arguments of `Forecast.adjust`."""
        data = paths.data
        clock = data.clock
        chosen = [data.position(name) for name in as_list(series)]
        if without := [data.names[row] for row in chosen if np.isnan(paths.times[row, 0])]:
            raise JaxdiffError(f"{listing(without)} has no forecast to adjust. Its status says why.")
        rows = np.array(chosen) if chosen else paths.forecast_series
        times = paths.times[rows]
        first = float(np.nanmin(times))
        step = float(np.median(data.forecast_steps[rows]))
        begins = first if start is None else _period_of(data, start, False, first, step)
        ends = None if end is None else _period_of(data, end, True, first, step)
        if ends is not None and ends < max(begins, first) - SAME_TIME:
            raise JaxdiffError(
                f"The adjustment ends at {end!r}, before it can begin in "
                f"{clock.text_at(max(begins, first))}. Give a later end. To change the past, correct "
                f"the data."
            )
        names = tuple(str(data.names[row]) for row in chosen) or None
        latest = last_of(data.times, data.lengths)
        known = tuple(
            (str(data.names[row]), float(latest[row])) for row in np.flatnonzero(latest > begins - SAME_TIME)
        )
        made = cls(*_parsed(change), begins, ends, names, str(reason), known if start is None else ())
        if not made.applies(data.names[rows], times).any():
            last = clock.text_at(np.nanmax(times))
            warn(f"The adjustment changes nothing in this forecast, which ends in {last}.")
        elif made.has_begun(data):
            warn(
                f"The adjustment starts in {clock.text_at(begins)}, which has been observed. The data since "
                "then are taken to include its effect already. To raise or lower only the future, leave "
                "the start out."
            )
        return made

    @property
    def change(self) -> str:
        return f"{'+' * (self.size >= 0)}{number(self.size, 7)}{'%' * self.is_percent}"

    def applies(self, names: np.ndarray, times: np.ndarray) -> np.ndarray:
        """`times` has a row for each of these series."""
        texts = pd.Index(map(str, names), dtype=object)
        is_concerned = np.full(len(names), True) if self.series is None else texts.isin(self.series)
        known = pd.Series(dict(self.known_until), dtype=float).reindex(texts).to_numpy()
        end = np.inf if self.end is None else self.end
        is_within = (times >= self.start - SAME_TIME) & (times <= end + SAME_TIME)
        return is_concerned[:, None] & is_within & ~(times <= known[:, None] + SAME_TIME)

    def has_begun(self, data: Data) -> bool:
        return bool(self.applies(data.names, data.times).any())

    def in_words(self, data: Data) -> str:
        start, end = self.span(data)
        what = " in each period's gain" if data.kind == "cumulative" else ""
        each = "" if self.is_percent or self.series or len(data) == 1 else " for each series"
        whose = f" for {listing(self.series, _MOST_NAMED)}" if self.series and len(data) > 1 else each
        until = "" if self.end is None else f" to {data.clock.phrase(end)}"
        why = f" ({self.reason})" if self.reason else ""
        return f"{self.change}{what}{whose} from {data.clock.phrase(start)}{until}{why}"

    def span(self, data: Data) -> np.ndarray:
        return data.clock.labels(np.array([self.start, np.nan if self.end is None else self.end]))


def _period_of(data: Data, when: Any, is_end: bool, first: float, step: float) -> float:
    """The time of the period that holds a date. A number between two periods counts inwards."""
    clock = data.clock
    steps = (clock.locate(when, "end" if is_end else "start", end=is_end) - first) / step
    rounds_up = clock.marks_ends if clock.dated else not is_end
    return first + step * float(np.ceil(steps - SAME_TIME) if rounds_up else np.floor(steps + SAME_TIME))


def _parsed(change: Any) -> tuple[float, bool]:
    size = np.nan
    is_percent = False
    if isinstance(change, numbers.Real) and not isinstance(change, bool):
        size = float(change)
    elif isinstance(change, str) and (found := _CHANGE.fullmatch(change.replace(" ", "").replace("−", "-"))):
        size = float(found[1].replace(",", "")) if re.search(r"\d", found[1]) else np.nan
        is_percent = bool(found[2])
    if not abs(size) < _LARGEST or (is_percent and size < -100):
        raise JaxdiffError(
            "An adjustment is a percentage of at least -100%, such as '+10%', or an amount for each period, "
            f"such as -500. It cannot be {change!r}."
        )
    return size, is_percent


def can_be_taken_out_of(data: Data) -> bool:
    return data.at_risk is None and data.kind != "both"


def taken_out(adjustments: Sequence[Adjustment], data: Data) -> Data:
    """The data as they would have been without the adjustments. If none has begun, `data` itself."""
    if not (begun := [each for each in adjustments if each.has_begun(data)]):
        return data
    observed = _by_period(data)
    lasting = [each for each in begun if each.end is None]
    in_full, lasting_only = (_undone(some, data, observed) for some in (begun, lasting))
    # Of a passing adjustment only the part that came true is taken out, or one that failed would leave a dip.
    expected = _expected(begun, data)
    bounded = np.clip(expected, np.fmin(in_full, lasting_only), np.fmax(in_full, lasting_only))
    plain = np.where(np.isnan(expected), in_full, np.where(np.isnan(in_full), expected, bounded))
    plain = np.maximum(pd.DataFrame(plain).ffill(axis=1).fillna(0).to_numpy(), np.minimum(observed, 0))
    if data.kind == "cumulative":
        plain = data.values[:, -1] + np.cumsum(plain - observed, axis=1)
    return replace(data, values=plain[:, None])


def _by_period(data: Data) -> np.ndarray:
    """The values, or a running total's gains."""
    return np.diff(data.values[:, -1], prepend=0) if data.kind == "cumulative" else data.values[:, -1]


def _undone(adjustments: Sequence[Adjustment], data: Data, values: np.ndarray) -> np.ndarray:
    for each in reversed(adjustments):
        # A period that was adjusted to nothing says nothing of what would have been.
        factor = 1 + each.size / 100 or np.nan
        plain = values / factor if each.is_percent else values - each.size
        values = np.where(each.applies(data.names, data.times), plain, values)
    return values


def _expected(adjustments: Sequence[Adjustment], data: Data) -> np.ndarray:
    found = np.full(data.times.shape, np.nan)
    rows = {str(name): row for row, name in enumerate(data.names)}
    for name, time, value in (entry for each in adjustments for entry in each.expected):
        if name in rows:
            found[rows[name], np.abs(data.times[rows[name]] - time) < SAME_TIME] = value
    return found


def with_expectations(
    adjustments: Sequence[Adjustment], saved: Data, data: Data, base: Callable[[], Bands]
) -> tuple[Adjustment, ...]:
    """For the periods that `data` add to `saved`. `base` is the forecast of `saved` with them taken out."""
    if not any(each.end is not None and each.has_begun(data) for each in adjustments):
        return tuple(adjustments)
    times, values, _ = base()
    if saved.kind == "cumulative":
        latest = last_of(taken_out(adjustments, saved).values[:, -1], saved.lengths)
        values = np.diff(values, prepend=np.nan_to_num(latest)[:, None])
    is_observed = times < np.nanmax(data.times) + SAME_TIME

    def noted(adjustment: Adjustment) -> Adjustment:
        rows, steps = np.nonzero(adjustment.applies(saved.names, times) & is_observed)
        new = zip(map(str, saved.names[rows]), times[rows, steps].tolist(), values[rows, steps].tolist())
        return replace(adjustment, expected=(*adjustment.expected, *new))

    return tuple(each if each.end is None else noted(each) for each in adjustments)


def adjusted(
    adjustments: Sequence[Adjustment],
    data: Data,
    floor_and_cap: FloorAndCap | None,
    series: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """`values` are these series x draws x steps, at `times`, forecast from the data that `taken_out` gives.

    A running total changes by its gains, so that it agrees with the same history given as sales.
    """
    own = data.take(series)
    is_total = data.kind == "cumulative"
    plain = values
    if is_total:
        start, latest = (
            np.nan_to_num(last_of(each.values[:, -1], own.lengths))[:, None, None]
            for each in (taken_out(adjustments, own), own)
        )
        plain = np.diff(values - start, prepend=0)
    moved = plain
    is_moved = np.zeros(len(series), bool)
    for each in adjustments:
        applies = each.applies(own.names, times)
        changed = moved * (1 + each.size / 100) if each.is_percent else moved + each.size
        moved = np.where(applies[:, None], changed, moved)
        is_moved |= applies.any(axis=1) | each.applies(own.names, own.times).any(axis=1)
    if is_total:
        moved = (
            values + (latest - start) + np.cumsum(np.maximum(moved, np.minimum(plain, 0)) - plain, axis=-1)
        )
    if floor_and_cap is not None:
        floor, cap = floor_and_cap(series, times)
        moved = np.clip(moved, floor[:, None], cap[:, None])
    return np.where(is_moved[:, None, None], Bounds.of(own).on_paths(slice(None), moved), values)


def adjusted_bands(
    adjustments: Sequence[Adjustment], data: Data, floor_and_cap: FloorAndCap | None, bands: Bands
) -> Bands:
    """No adjustment changes the order of two values, so the quantiles move as paths do."""
    if not adjustments:
        return bands
    series = np.flatnonzero(~np.isnan(bands.times[:, 0]))
    lines = np.stack([bands.point, *bands.bounds], axis=1)
    lines[series] = adjusted(adjustments, data, floor_and_cap, series, bands.times[series], lines[series])
    return Bands(bands.times, lines[:, 0], lines[:, 1:].swapaxes(0, 1))


def as_table(adjustments: Sequence[Adjustment], data: Data) -> pd.DataFrame:
    rows = [
        (each.change, *each.span(data), listing(each.series) if each.series else "all", each.reason)
        for each in adjustments
    ]
    return pd.DataFrame(rows, columns=["change", "start", "end", "series", "reason"])


def outlasting(
    adjustments: Sequence[Adjustment], given: Data, shown: Data
) -> tuple[tuple[Adjustment, ...], list[Note]]:
    """The adjustments that outlast an update, and a warning of each that does not.

    None can be taken out of cohorts, or of two kinds of value. Those forecasts start from the users who are
    there now, so an adjustment ends once it has begun.
    """
    if can_be_taken_out_of(given):
        return tuple(adjustments), []
    text = "The adjustment of {} has ended, because its first period is now in the data."
    ended = [
        Note(text.format(each.in_words(shown)), kind="warning")
        for each in adjustments
        if each.has_begun(shown)
    ]
    return tuple(each for each in adjustments if not each.has_begun(shown)), ended
