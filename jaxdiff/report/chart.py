"""The geometry of a small SVG chart. Hundreds of Matplotlib figures would make a report slow and heavy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.data.container import Data
from jaxdiff.plots.canvas import TALLEST
from jaxdiff.wording import number

_MOST_STOPS = 600
_MOST_DOTS = 80
_MOST_LINES = 8  # as many as the style sheet has colours
_MOST_POINTS_A_LINE = 1200  # two to a pixel
_SPARK_WIDTH = 90
_SPARK_HEIGHT = 22
_SPARK_POINTS = 40

_LEFT = 84
_RIGHT = 664
_TOP = 14
_BOTTOM = 270
_ROUND_STEPS = [1, 2, 5, 10]
_SHORTEST_SPAN = 1e-12


def fan(
    clock: Clock,
    past: pd.DataFrame,
    future: pd.DataFrame,
    ceiling: float = np.nan,
    target: float = np.nan,
    predecessors: pd.DataFrame | None = None,
) -> dict[str, Any]:
    """The ceiling and the target are drawn as lines, where they fit."""
    before = clock.numbers(past.time.to_numpy())
    after = clock.numbers(future.time.to_numpy())
    values = past.value.to_numpy()
    times = np.concatenate([before, after])
    subject = np.concatenate([values, future.forecast, [ceiling] if ceiling > 0 else []])
    tallest = TALLEST * subject.max()  # a wild bound or target must not flatten the data
    highest = max(
        subject.max(), np.nanmax(future.iloc[:, 2:].to_numpy(float)), target if target < tallest else 0
    )
    axes = Axes.around(clock, times, subject.min(), min(highest, tallest))
    from_now = np.append(before[-1:], after)

    def onward(column: str) -> np.ndarray:
        return np.append(values[-1:], future[column])

    levels = [name[3:] for name in future if name.startswith("lo_")]
    earlier = (
        [] if predecessors is None else [own for _, own in predecessors.groupby("predecessor", sort=False)]
    )
    readings = [f"{clock.text(time)}: {number(value)}" for time, value in zip(past.time, values)]
    readings += [_reading(clock, row, levels) for row in future.to_dict("records")]
    heights = axes.y(np.append(values, future.forecast))
    stops = zip(axes.x(times).round(1).tolist(), heights.round(1).tolist(), readings)
    return axes.frame() | {
        "stops": list(stops)[-_MOST_STOPS:],
        "lines": [
            (round(float(axes.y(at)), 1), f"{name} {number(at, 3)}")
            for name, at in {"ceiling": ceiling, "target": target}.items()
            if axes.heights[0] < at <= axes.heights[-1]
        ],
        "predecessors": [
            axes.points(clock.numbers(own.time.to_numpy()), own.value.to_numpy()) for own in earlier
        ],
        "observed": axes.points(before, values),
        "dotted": len(values) <= _MOST_DOTS,
        "forecast": axes.points(from_now, onward("forecast")),
        "unadjusted": axes.points(from_now, onward("unadjusted")) if "unadjusted" in future else None,
        "bands": {
            level: axes.area(from_now, onward(f"lo_{level}"), onward(f"hi_{level}")) for level in levels
        },
    }


def lines(data: Data) -> dict[str, Any] | None:
    """The first few series as they were observed."""
    rows = np.flatnonzero(np.isfinite(data.values[:, -1]).any(axis=1))[:_MOST_LINES]
    if not len(rows):
        return None
    values = data.values[rows, -1]
    axes = Axes.around(data.clock, data.times[rows], np.nanmin(values), np.nanmax(values))
    series = []
    for row in rows:
        shown = np.unique(np.linspace(0, data.lengths[row] - 1, _MOST_POINTS_A_LINE).astype(int))
        series.append(
            (str(data.names[row]), axes.points(data.times[row, shown], data.values[row, -1, shown]))
        )
    return axes.frame() | {"series": series, "others": len(data) - len(rows)}


def curves(clock: Clock, named: dict[str, pd.Series]) -> dict[str, Any]:
    """A line for each of these, which are indexed by time."""
    shown = {
        name: (clock.numbers(own.index.to_numpy()), own.to_numpy()) for name, own in named.items() if len(own)
    }
    times, values = map(np.concatenate, zip(*shown.values()))
    axes = Axes.around(clock, times, np.nanmin(values), np.nanmax(values))
    return axes.frame() | {"series": [(name, axes.points(*line)) for name, line in shown.items()]}


def spark(past: np.ndarray, future: np.ndarray) -> tuple[str, str]:
    """A row's small chart: the points of its past, and of its forecast."""
    values = np.append(past, future)
    low = min(values.min(), 0)
    across = 1 + (_SPARK_WIDTH - 2) * np.linspace(0, 1, len(values))
    down = _SPARK_HEIGHT - 1 - (_SPARK_HEIGHT - 2) * (values - low) / (values.max() - low or 1)

    def points(first: int, last: int) -> str:
        places = np.unique(np.linspace(first, last, _SPARK_POINTS * (last >= first)).round().astype(int))
        return " ".join(f"{across[i]:.1f},{down[i]:.1f}" for i in places)

    return points(0, len(past) - 1), points(max(len(past) - 1, 0), len(values) - 1)


def _reading(clock: Clock, row: dict[str, Any], levels: list[str]) -> str:
    text = f"{clock.text(row['time'])}: forecast {number(row['forecast'])}"
    spans = [
        f"{level}%: {number(row[f'lo_{level}'], 3)} to {number(row[f'hi_{level}'], 3)}"
        for level in levels[:1]
    ]
    return "; ".join([text, *spans])


# The frame of a small SVG chart: where times and values fall, and the ticks beside them.


@dataclass(frozen=True, eq=False)
class Axes:
    clock: Clock
    first: float  # time
    last: float
    heights: np.ndarray  # of the grid's lines

    @classmethod
    def around(cls, clock: Clock, times: np.ndarray, lowest: float, highest: float) -> "Axes":
        from matplotlib import ticker

        locator = ticker.MaxNLocator(5, steps=_ROUND_STEPS)
        heights = locator.tick_values(min(lowest, 0), highest if highest > 0 else 1)
        return cls(clock, np.nanmin(times), np.nanmax(times), np.asarray(heights))

    def x(self, times: Any) -> np.ndarray:
        return _LEFT + (_RIGHT - _LEFT) * (times - self.first) / max(self.last - self.first, _SHORTEST_SPAN)

    def y(self, values: Any) -> np.ndarray:
        share = (values - self.heights[0]) / np.ptp(self.heights)
        return np.clip(_BOTTOM - (_BOTTOM - _TOP) * share, _TOP, _BOTTOM)

    def points(self, times: np.ndarray, values: np.ndarray) -> str:
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(self.x(times), self.y(values)) if np.isfinite(y))

    def area(self, times: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str:
        return f"{self.points(times, lower)} {self.points(times[::-1], upper[::-1])}"

    def frame(self) -> dict[str, Any]:
        """What the template's `frame` draws."""
        marks = {text: time for text, time in self._time_marks().items() if self.first <= time <= self.last}
        return {
            "across": [(round(float(self.x(time)), 1), text) for text, time in marks.items()],
            "up": [(round(float(self.y(height)), 1), number(height, 6)) for height in self.heights],
            "left": _LEFT,
            "right": _RIGHT,
            "bottom": _BOTTOM,
        }

    def _time_marks(self) -> dict[str, float]:
        from matplotlib import dates, ticker

        if self.first == self.last:
            return {self.clock.text_at(self.first): self.first}
        if not self.clock.dated:
            ticks = ticker.MaxNLocator(6, integer=True, steps=_ROUND_STEPS).tick_values(self.first, self.last)
            return {f"{tick:g}": tick for tick in ticks}
        ends = self.clock.labels(np.array([self.first, self.last]))
        first, last = (pd.Timestamp(each).to_pydatetime() for each in ends)
        ticks = dates.AutoDateLocator(minticks=3, maxticks=7).tick_values(first, last)
        stamps = pd.DatetimeIndex([each.replace(tzinfo=None) for each in dates.num2date(ticks)])
        form = "%Y" if stamps.is_year_start.all() else "%b %Y" if (stamps.day == 1).all() else "%d %b"
        return dict(zip(stamps.strftime(form), (self.clock.locate(stamp, "tick") for stamp in stamps)))
