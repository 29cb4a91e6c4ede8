"""Each series' outlook in a few sentences."""

from functools import cache

import numpy as np

from jaxdiff.data.container import Data, last_of
from jaxdiff.wording import number

_VERY_WIDE = 5  # the ratio of a ceiling's bounds beyond which it is little more than a guess
_NO_HIGHER = 1.002


def verdicts(
    data: Data,
    peak_of: np.ndarray,
    ceiling: np.ndarray,
    peak: np.ndarray,
    reached: np.ndarray,
    heading: np.ndarray,
) -> list[str]:
    """The arrays are those of `Outlook`."""
    date = cache(data.clock.text_at)
    now = last_of(data.times, data.lengths)
    found = []
    for what, size, (when, earliest, latest), so_far, way, end in zip(
        peak_of.tolist(), ceiling.tolist(), peak.tolist(), reached.tolist(), heading.tolist(), now.tolist()
    ):
        subject = {"sales": "Sales", "growth": "Growth", "level": "It"}[what]
        span = "" if earliest == latest else f" (95% interval {date(earliest)} to {date(latest)})"
        timing = f"{subject} {'should peak' if when > end else 'peaked'} around {date(when)}{span}."
        if when == end:
            timing = f"{subject} should be at {'their' if what == 'sales' else 'its'} peak about now{span}."
        found.append(f"{'It is forecast to hold level. ' * (way == 0)}{timing} {_size(what, size, so_far)}")
    return found


def _size(peak_of: str, size: list[float], reached: float) -> str:
    ceiling, lo, hi = size
    span = f"(95% interval {number(lo, 3)} to {number(hi, 3)})"
    if peak_of == "sales":
        text = f"Lifetime sales should total about {number(ceiling, 3)} {span}."
    elif ceiling > _NO_HIGHER * reached:
        text = f"It should top out near {number(ceiling, 3)} {span}."
    else:
        text = f"Its highest value so far, {number(reached)}, is likely to stay about the highest {span}."
    if hi > _VERY_WIDE * lo:
        text += " That interval is very wide: the data cannot tell the ceiling yet."
    return text
