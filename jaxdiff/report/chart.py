"""The geometry of a small SVG chart. Hundreds of Matplotlib figures would make a report slow and heavy."""

from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.wording import number

_LEFT, _RIGHT, _TOP, _BOTTOM = 74, 664, 14, 270


def fan(clock: Clock, past: pd.DataFrame, future: pd.DataFrame) -> dict[str, Any]:
    from matplotlib import dates, ticker

    before, after = (clock.numbers(table.time.to_numpy()) for table in (past, future))
    values, times = past.value.to_numpy(), np.concatenate([before, after])
    subject = np.concatenate([values, future.forecast])
    # A wild bound must not flatten the data.
    top = min(max(subject.max(), np.nanmax(future.iloc[:, 2:].to_numpy(float))), 2.5 * subject.max())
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
    return {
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
