"""The frame of a small SVG chart: where times and values fall, and the ticks beside them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.wording import number

_LEFT = 84
_RIGHT = 664
_TOP = 14
_BOTTOM = 270
_ROUND_STEPS = [1, 2, 5, 10]
_SHORTEST_SPAN = 1e-12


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
