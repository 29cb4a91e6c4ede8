"""Each series' outlook in a few sentences."""

from collections.abc import Callable
from functools import cache

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.wording import chance, measure, number

_VERY_WIDE = 5  # the ratio of a ceiling's bounds beyond which it is little more than a guess
_NO_HIGHER = 1.002
PROBABLY = 0.55  # the chance itself is always given beside the word
_NAMES_NOTHING = ("value", "values", "y", "count")
_HELD_BACK = "For a lifetime total, confirm that the kind is new: that the values add up over time."
_STEADY = {
    "new": "The rate is steady, with no end in sight.",
    "cumulative": "It is growing at a steady pace, with no end in sight.",
    "active": "It is forecast to hold level, with no end in sight.",
}


def verdicts(
    data: Data,
    stage: np.ndarray,
    peak_of: np.ndarray,
    ceiling: np.ndarray,
    peak: np.ndarray,
    passed: np.ndarray,
    left_behind: np.ndarray,
    reached: np.ndarray,
    heading: np.ndarray,
    is_believed: bool,
) -> list[str]:
    """The arrays are those of `Outlook`."""
    date = cache(data.clock.text_at)
    subjects = {name: peak_name(data, name) for name in np.unique(peak_of)}
    noun = noun_of(data)
    found = []
    columns = (stage, peak_of, ceiling, peak[:, 0], passed, left_behind, reached, heading)
    for own_stage, what, size, when, past, earlier, so_far, way in zip(*(each.tolist() for each in columns)):
        if own_stage == "steady":
            how_big = _HELD_BACK if data.may_not_add_up else _steady_size(data.kind, size, so_far)
            found.append(f"{_STEADY[data.kind]} {how_big}")
        else:
            level = "It is forecast to hold level. " * (way == 0)
            timing = _timing(past, when, earlier, date)
            how_big = _HELD_BACK if data.may_not_add_up else _size(data.kind, noun, size, so_far, is_believed)
            found.append(f"{level}{subjects[what]} is {timing}. {how_big}")
    return found


def noun_of(data: Data) -> str:
    """What the data count, in their own words. Empty if they do not say."""
    return "" if data.label.lower() in _NAMES_NOTHING else measure(data.label)


def ceiling_name(kind: str) -> str:
    return "lifetime total" if kind == "new" else "highest level"


def peak_name(data: Data, peak_of: str) -> str:
    subject = {"sales": noun_of(data), "level": ""}.get(peak_of, peak_of)
    return f"The peak of {subject}" if subject else "The peak"


def peak_stage(passed: float) -> str:
    if passed >= PROBABLY:
        return "probably past"
    return "probably still to come" if 1 - passed >= PROBABLY else "too close to call"


def _timing(passed: float, time: float, left_behind: float, text_at: Callable[[float], str]) -> str:
    date = text_at(time)
    if passed >= PROBABLY:
        return f"{peak_stage(passed)} ({chance(passed)}), in {date}"
    if 1 - passed >= PROBABLY:
        otherwise = "" if np.isnan(left_behind) else f"; if not, it was in {text_at(left_behind)}"
        return f"{peak_stage(passed)} ({chance(1 - passed)}), around {date}{otherwise}"
    if_past = f"; if past, it was in {text_at(left_behind)}" if left_behind < time else ""
    return f"about as likely to be past as still to come; the best guess is {date}{if_past}"


def cannot_be_told(lo: float, hi: float) -> bool:
    return not hi <= _VERY_WIDE * lo


def ceiling_in_brief(kind: str, stage: str | None, ceiling: float, lo: float, hi: float) -> str:
    """For a table or a card, where a bare figure would look surer than it is."""
    if stage == "steady" and kind != "active":
        return "no end in sight"
    if cannot_be_told(lo, hi):
        return "not yet known"
    return f"{number(ceiling, 3)} ({number(lo, 3)} to {number(hi, 3)})"


def _steady_size(kind: str, size: list[float], reached: float) -> str:
    if kind == "active":
        return (
            f"Its highest value so far is {number(reached)}, and it is unlikely to pass {number(size[2], 3)}."
        )
    return f"The total so far is {number(reached, 3)}, and where it will end cannot be told."


def _size(kind: str, noun: str, size: list[float], reached: float, is_believed: bool) -> str:
    ceiling, lo, hi = size
    span = f"95% interval {number(lo, 3)} to {number(hi, 3)}"
    what = ceiling_name(kind) + (f" of {noun}" if noun and kind == "new" else "")
    if kind != "new" and ceiling <= _NO_HIGHER * reached:
        doubt = ", though a revival cannot be ruled out" if cannot_be_told(lo, hi) else f" ({span})"
        return f"Its highest value so far, {number(reached)}, is likely to stay about the highest{doubt}."
    if cannot_be_told(lo, hi):
        remedy = (
            "" if is_believed else " A belief about the ceiling, a cap or similar series would narrow it."
        )
        return f"The data cannot tell the {what} yet: its range is very wide ({span}).{remedy}"
    if kind == "new":
        return f"The {what} should be about {number(ceiling, 3)} ({span})."
    return f"It should top out at a level near {number(ceiling, 3)} ({span})."
