"""The geometry of a small SVG chart. Hundreds of Matplotlib figures would make a report slow and heavy."""

from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.plots.canvas import TALLEST
from jaxdiff.wording import number

_LEFT = 84
_RIGHT = 664
_TOP = 14
_BOTTOM = 270
_MOST_STOPS = 600
_SPARK_WIDTH = 90
_SPARK_HEIGHT = 22
_SPARK_POINTS = 40


def fan(
    clock: Clock,
    past: pd.DataFrame,
    future: pd.DataFrame,
    ceiling: float = np.nan,
    target: float = np.nan,
    predecessors: pd.DataFrame | None = None,
) -> dict[str, Any]:
    """The ceiling and the target are drawn as lines, where they fit."""
    from matplotlib import dates, ticker

    before, after = (clock.numbers(table.time.to_numpy()) for table in (past, future))
    values = past.value.to_numpy()
    times = np.concatenate([before, after])
    subject = np.concatenate([values, future.forecast, [ceiling] if ceiling > 0 else []])
    # A wild bound must not flatten the data.
    top = min(max(subject.max(), np.nanmax(future.iloc[:, 2:].to_numpy(float))), TALLEST * subject.max())
    heights = ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(
        min(subject.min(), 0), top if top > 0 else 1
    )

    def x(when: Any) -> np.ndarray:
        return _LEFT + (_RIGHT - _LEFT) * (when - times[0]) / max(times[-1] - times[0], 1e-12)

    def y(value: Any) -> np.ndarray:
        return np.clip(_BOTTOM - (_BOTTOM - _TOP) * (value - heights[0]) / np.ptp(heights), _TOP, _BOTTOM)

    def points(when: np.ndarray, value: np.ndarray) -> str:
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x(when), y(value)) if np.isfinite(b))

    def onward(column: str) -> tuple[np.ndarray, np.ndarray]:
        return np.append(before[-1:], after), np.append(values[-1:], future[column])

    def band(level: str) -> str:
        when, upper = onward(f"hi_{level}")
        return f"{points(*onward(f'lo_{level}'))} {points(when[::-1], upper[::-1])}"

    if clock.dated:
        first, last = (pd.Timestamp(each).to_pydatetime() for each in clock.labels(times[[0, -1]]))
        ticks = dates.AutoDateLocator(minticks=3, maxticks=7).tick_values(first, last)
        stamps = pd.DatetimeIndex([each.replace(tzinfo=None) for each in dates.num2date(ticks)])
        form = "%Y" if stamps.is_year_start.all() else "%b %Y" if (stamps.day == 1).all() else "%d %b"
        marks = dict(zip(stamps.strftime(form), (clock.locate(stamp, "tick") for stamp in stamps)))
    else:
        ticks = ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]).tick_values(times[0], times[-1])
        marks = {f"{tick:g}": tick for tick in ticks}
    levels = [name[3:] for name in future if name.startswith("lo_")]
    earlier = (
        [] if predecessors is None else [own for _, own in predecessors.groupby("predecessor", sort=False)]
    )
    lines = {"ceiling": ceiling, "target": target}
    readings = [f"{clock.text(time)}: {number(value)}" for time, value in zip(past.time, values)]
    readings += [_reading(clock, row, levels) for row in future.to_dict("records")]
    stops = zip(x(times).round(1).tolist(), y(np.append(values, future.forecast)).round(1).tolist(), readings)
    return {
        "stops": list(stops)[-_MOST_STOPS:],
        "lines": [
            (round(float(y(at)), 1), f"{name} {number(at, 3)}")
            for name, at in lines.items()
            if heights[0] < at <= heights[-1]
        ],
        "predecessors": [points(clock.numbers(own.time.to_numpy()), own.value.to_numpy()) for own in earlier],
        "observed": points(before, values),
        "dotted": len(values) <= 80,
        "forecast": points(*onward("forecast")),
        "bands": {level: band(level) for level in levels},
        "across": [
            (round(float(x(when)), 1), text) for text, when in marks.items() if times[0] <= when <= times[-1]
        ],
        "up": [(round(float(y(height)), 1), number(height, 6)) for height in heights],
        "left": _LEFT,
        "right": _RIGHT,
        "bottom": _BOTTOM,
    }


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
