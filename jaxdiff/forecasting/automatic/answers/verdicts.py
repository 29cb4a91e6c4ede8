"""Each series' outlook in a few sentences."""

from collections.abc import Callable
from functools import cache

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.wording import chance, number

_VERY_WIDE = 5  # the ratio of a ceiling's bounds beyond which it is little more than a guess
_NO_HIGHER = 1.002
_PROBABLY = 0.65
_SUBJECTS = {"sales": "The peak of sales", "growth": "The peak of growth", "level": "The peak"}


def verdicts(
    data: Data,
    peak_of: np.ndarray,
    ceiling: np.ndarray,
    peak: np.ndarray,
    passed: np.ndarray,
    left_behind: np.ndarray,
    reached: np.ndarray,
    heading: np.ndarray,
) -> list[str]:
    """The arrays are those of `Outlook`."""
    date = cache(data.clock.text_at)
    columns = (peak_of, ceiling, peak[:, 0], passed, left_behind, reached, heading)
    return [
        f"{'It is forecast to hold level. ' * (way == 0)}"
        f"{_SUBJECTS[what]} is {_timing(past, when, earlier, date)}. {_size(what, size, so_far)}"
        for what, size, when, past, earlier, so_far, way in zip(*(column.tolist() for column in columns))
    ]


def peak_stage(passed: float) -> str:
    if passed >= _PROBABLY:
        return "probably past"
    return "probably still to come" if passed <= 1 - _PROBABLY else "too close to call"


def _timing(passed: float, time: float, left_behind: float, text_at: Callable[[float], str]) -> str:
    date = text_at(time)
    if passed >= _PROBABLY:
        return f"{peak_stage(passed)} ({chance(passed)}), in {date}"
    if passed <= 1 - _PROBABLY:
        otherwise = "" if np.isnan(left_behind) else f"; if not, it was in {text_at(left_behind)}"
        return f"{peak_stage(passed)} ({chance(1 - passed)}), around {date}{otherwise}"
    return f"about as likely to be past as still to come; the best guess is {date}"


def cannot_be_told(lo: float, hi: float) -> bool:
    return hi > _VERY_WIDE * lo


def _size(peak_of: str, size: list[float], reached: float) -> str:
    ceiling, lo, hi = size
    span = f"(95% interval {number(lo, 3)} to {number(hi, 3)})"
    if peak_of != "sales" and ceiling <= _NO_HIGHER * reached:
        return f"Its highest value so far, {number(reached)}, is likely to stay about the highest {span}."
    if cannot_be_told(lo, hi):
        what = "lifetime sales" if peak_of == "sales" else "the ceiling"
        return (
            f"The data cannot tell {what} yet: the estimate is {number(ceiling, 3)}, but its range is "
            f"very wide {span}. A belief about the ceiling, a cap or similar series would narrow it."
        )
    if peak_of == "sales":
        return f"Lifetime sales should total about {number(ceiling, 3)} {span}."
    return f"It should top out near {number(ceiling, 3)} {span}."
