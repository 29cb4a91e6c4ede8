"""Judgements laid over a forecast, such as "+10% from March, new distributor"."""

import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data, last_of
from jaxdiff.errors import JaxdiffError, listing, warn
from jaxdiff.notes import Note
from jaxdiff.results.paths import SAME_TIME, Bands, Bounds, Paths
from jaxdiff.wording import number

_CHANGE = re.compile(r"([-+]?(?:\d{1,3}(?:,\d{3})+|\d*)\.?\d*)(%?)")
_LARGEST = 1e100  # beyond it, sums of paths overflow
_MOST_NAMED = 4


@dataclass(frozen=True)
class Adjustment:
    size: float
    is_percent: bool
    start: float  # on the data's clock
    end: float | None
    series: tuple[str, ...] | None  # their names as text. None is all of them
    reason: str

    @classmethod
    def of(cls, paths: Paths, change: Any, start: Any, end: Any, series: Any, reason: Any) -> "Adjustment":
        """From the arguments of `Forecast.adjust`."""
        data = paths.data
        clock = data.clock
        chosen = [data.position(name) for name in as_list(series)]
        if without := [data.names[row] for row in chosen if np.isnan(paths.times[row, 0])]:
            raise JaxdiffError(f"{listing(without)} has no forecast to adjust. Its status says why.")
        times = paths.times[chosen or paths.forecast_series]
        first = float(np.nanmin(times))
        begins = first if start is None else max(clock.locate(start, "start"), first)
        ends = None if end is None else clock.locate(end, "end", end=True)
        if ends is not None and ends < begins - SAME_TIME:
            raise JaxdiffError(
                f"The adjustment ends at {end!r}, before it can begin in {clock.text_at(begins)}. "
                "Give a later end. To change the past, correct the data."
            )
        names = tuple(str(data.names[row]) for row in chosen) or None
        made = cls(*_parsed(change), begins, ends, names, str(reason))
        if not made.covers(times).any():
            warn(
                f"The adjustment changes nothing in this forecast, which ends in "
                f"{clock.text_at(np.nanmax(times))}."
            )
        return made

    @property
    def change(self) -> str:
        return f"{'+' * (self.size >= 0)}{number(self.size, 7)}{'%' * self.is_percent}"

    def covers(self, times: np.ndarray) -> np.ndarray:
        end = np.inf if self.end is None else self.end
        return (times >= self.start - SAME_TIME) & (times <= end + SAME_TIME)

    def concerns(self, names: np.ndarray) -> np.ndarray:
        if self.series is None:
            return np.ones(len(names), bool)
        return np.asarray(pd.Index(map(str, names)).isin(self.series))

    def in_words(self, data: Data) -> str:
        start, end = self.span(data)
        what = " in each period's gain" if data.kind == "cumulative" else ""
        each = "" if self.is_percent or self.series or len(data) == 1 else " for each series"
        whose = f" for {listing(self.series, _MOST_NAMED)}" if self.series and len(data) > 1 else each
        span = f"from {data.clock.phrase(start)}" + (
            "" if self.end is None else f" to {data.clock.phrase(end)}"
        )
        return f"{self.change}{what}{whose} {span}" + (f" ({self.reason})" if self.reason else "")

    def span(self, data: Data) -> np.ndarray:
        """The first and the last period that it covers, as dates."""
        step = float(np.median(data.forecast_steps))
        known = np.append(data.times[np.isfinite(data.times)], data.launches[np.isfinite(data.launches)])
        anchor = known.max() if len(known) else self.start
        first = np.ceil((self.start - anchor) / step - SAME_TIME)
        last = np.nan if self.end is None else np.floor((self.end - anchor) / step + SAME_TIME)
        return data.clock.labels(anchor + step * np.array([first, last]))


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


def adjusted(
    adjustments: Sequence[Adjustment], paths: Paths, series: np.ndarray, times: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """`values` are these series x draws x steps, at `times`. The result keeps the bounds of `paths`.

    A running total changes by its gains, so that it agrees with the same history given as sales.
    """
    data = paths.data
    is_total = data.kind == "cumulative"
    plain = values
    if is_total:
        latest = np.nan_to_num(last_of(data.values[series, -1], data.lengths[series]))
        plain = np.diff(values, prepend=np.broadcast_to(latest[:, None, None], (*values.shape[:2], 1)))
    moved = plain
    is_moved = np.zeros(len(series), bool)
    for each in adjustments:
        applies = each.concerns(data.names[series])[:, None] & each.covers(times)
        changed = moved * (1 + each.size / 100) if each.is_percent else moved + each.size
        moved = np.where(applies[:, None], changed, moved)
        is_moved |= applies.any(axis=1)
    if is_total:
        moved = values + np.cumsum(np.maximum(moved, np.minimum(plain, 0)) - plain, axis=-1)
    if paths.floor_and_cap is not None:
        floor, cap = paths.floor_and_cap(series, times)
        moved = np.clip(moved, floor[:, None], cap[:, None])
    moved = Bounds.of(data.take(series)).on_paths(slice(None), moved)
    return np.where(is_moved[:, None, None], moved, values)


def adjusted_bands(adjustments: Sequence[Adjustment], paths: Paths, bands: Bands) -> Bands:
    """No adjustment changes the order of two values, so the quantiles move as paths do."""
    series = np.flatnonzero(~np.isnan(bands.times[:, 0]))
    lines = np.stack([bands.point, *bands.bounds], axis=1)
    lines[series] = adjusted(adjustments, paths, series, bands.times[series], lines[series])
    return Bands(bands.times, lines[:, 0], lines[:, 1:].swapaxes(0, 1))


def as_table(adjustments: Sequence[Adjustment], data: Data) -> pd.DataFrame:
    rows = [
        (each.change, *each.span(data), listing(each.series) if each.series else "all", each.reason)
        for each in adjustments
    ]
    return pd.DataFrame(rows, columns=["change", "start", "end", "series", "reason"])


def still_ahead(
    adjustments: Sequence[Adjustment], data: Data, has_grown: np.ndarray
) -> tuple[tuple[Adjustment, ...], list[Note]]:
    """The adjustments that outlast an update to `data`, and a note on each that does not.

    One with no end is a lasting shift. Once its first period is observed, the forecast starts from the
    shifted level, and to keep the adjustment would count it twice.
    """
    ends = last_of(data.times, data.lengths)
    kept = []
    notes = []
    for each in adjustments:
        concerned = each.concerns(data.names)
        last_needed = each.start if each.end is None else each.end - data.forecast_steps + 2 * SAME_TIME
        is_spent = concerned & has_grown & (ends >= last_needed - SAME_TIME)
        remaining = tuple(map(str, data.names[concerned & ~is_spent]))
        if remaining:
            kept.append(replace(each, series=remaining) if is_spent.any() else each)
        if is_spent.any():
            whose = f" for {listing(data.names[is_spent], _MOST_NAMED)}" if remaining else ""
            text = f"The adjustment of {each.in_words(data)} has ended{whose}."
            if each.end is None:
                text += " Its first period is now in the data, so the forecast already holds any effect."
            notes.append(Note(text, kind="warning" if each.end is None else "remark"))
    return tuple(kept), notes
