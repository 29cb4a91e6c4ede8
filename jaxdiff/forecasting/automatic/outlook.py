"""How big, and when is the peak: each series' answer with intervals, or that the data cannot tell yet."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.data.container import Data, last_of
from jaxdiff.forecasting.automatic.record import Record
from jaxdiff.results.paths import Bands
from jaxdiff.wording import number

_WIDEST_CEILING = 4.0  # an interval whose ends differ by more than this factor is no answer
_LEAST_FALL = 0.1


class _Crest(NamedTuple):
    """Where a smoothed curve was highest, the times that noise leaves open, and if it has since fallen."""

    when: np.ndarray  # series x (estimate, lo, hi)
    passed: np.ndarray


def outlook(data: Data, record: Record, origins: np.ndarray, bands: Bands) -> pd.DataFrame:
    """A row for each series of `data`, which `origins` and `bands` match. `bands` hold the 95% interval."""
    values, sales = data.values[:, -1], data.kind == "new"
    level = _crest(data, data.times, values)
    growth = level if sales else _crest(data, data.times[:, 1:], np.diff(values) / np.diff(data.times))
    falling = level.passed & (data.kind in ("active", "both"))

    reached = np.nansum(values, axis=1) if sales else last_of(values, data.lengths)
    ahead, upper = (
        reached + path.sum(axis=1) if sales else path.max(axis=1) for path in (bands.point, bands.bounds[-1])
    )
    room = record.room[origins]
    curves = reached[:, None] + np.column_stack(
        [room[..., 0].mean(axis=1), room[..., 1].min(axis=1), room[..., 2].max(axis=1)]
    )
    # The ceiling has to leave room for the forecast itself.
    ceiling = np.column_stack(
        [np.maximum(curves[:, 0], ahead), curves[:, 1], np.maximum(curves[:, 2], upper)]
    )
    tells = (
        growth.passed
        & ~falling
        & (ceiling[:, 2] < _WIDEST_CEILING * ceiling[:, 1])
        & (ahead <= 1.1 * curves[:, 2])
    )
    ceiling[~tells] = np.nan
    peak = np.where(falling[:, None], level.when, np.where(growth.passed[:, None], growth.when, np.nan))

    table = pd.DataFrame(
        {
            "stage": np.where(falling, "declining", np.where(growth.passed, "slowing", "growing")),
            **dict(zip(["ceiling", "ceiling_lo", "ceiling_hi"], ceiling.T)),
            "peak_of": "sales" if sales else np.where(falling, "level", "growth"),
            **dict(zip(["peak", "peak_lo", "peak_hi"], data.clock.labels(peak).T)),
        },
        data.index,
    )
    highest = np.nanmax(values, axis=1)
    return table.assign(
        verdict=[_verdict(row, top, data.clock) for row, top in zip(table.itertuples(), highest)]
    )


def _crest(data: Data, times: np.ndarray, curve: np.ndarray) -> _Crest:
    """Smooth over a year, or a seventh of the series, so that no season or blip passes for the peak."""
    seasons = data.seasons
    lengths = np.isfinite(times).sum(axis=1)
    span = np.maximum(seasons * (lengths >= 3 * seasons), np.maximum(lengths // 7, 1))[:, None]
    index = np.arange(curve.shape[1])
    whole = (index + span <= lengths[:, None]) & np.isfinite(times)

    def running_mean(array: np.ndarray) -> np.ndarray:
        sums = np.pad(np.nancumsum(array, axis=1), ((0, 0), (1, 0)))
        return (np.take_along_axis(sums, np.minimum(index + span, len(index)), axis=1) - sums[:, :-1]) / span

    smooth, middle = np.where(whole, running_mean(curve), -np.inf), running_mean(times)
    bends = np.abs(np.diff(curve, 2))
    noise = (
        np.nansum(bends, axis=1) / np.maximum(np.isfinite(bends).sum(axis=1), 1) / (2 * np.sqrt(span[:, 0]))
    )
    top = smooth.max(axis=1)
    near = smooth >= (top - np.maximum(2 * noise, 0.05 * np.abs(top)))[:, None]
    places = np.column_stack(
        [smooth.argmax(axis=1), near.argmax(axis=1), len(index) - 1 - near[:, ::-1].argmax(axis=1)]
    )
    centres = np.take_along_axis(middle, places, axis=1)
    nearest = np.stack(
        [np.nanargmin(np.abs(times - centre[:, None]), axis=1) for centre in centres.T], axis=1
    )
    fall = top - last_of(smooth, whole.sum(axis=1))
    return _Crest(
        np.take_along_axis(times, nearest, axis=1), fall > np.maximum(_LEAST_FALL * np.abs(top), 2 * noise)
    )


def _verdict(row: tuple, highest: float, clock: Clock) -> str:
    _, stage, ceiling, ceiling_lo, ceiling_hi, peak_of, peak, peak_lo, peak_hi = row
    sales = peak_of == "sales"
    if stage == "growing":
        cause = (
            "Sales have not yet clearly fallen from a peak" if sales else "Growth has not yet clearly slowed"
        )
        return f"{cause}, so the data cannot tell the ceiling or the peak yet."
    when = clock.text(peak) + (
        "" if peak_lo == peak_hi else f" (plausibly {clock.text(peak_lo)} to {clock.text(peak_hi)})"
    )
    if stage == "declining":
        return f"It is past its peak, which was around {when}. The highest value was {number(highest)}."
    slowed = f"{'Sales' if sales else 'Growth'} peaked around {when}."
    if np.isnan(ceiling):
        return f"{slowed} The data cannot tell the ceiling yet."
    what = "Total sales should level off" if sales else "It should level off"
    span = f"{number(ceiling_lo, 3)} to {number(ceiling_hi, 3)}"
    return f"{slowed} {what} near {number(ceiling, 3)} (95% interval {span})."
