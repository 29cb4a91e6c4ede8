"""How big, and when is the peak: each series' ceiling, peak and stage, in figures and in words."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.batch.runner import where
from jaxdiff.data.clock import DAYS
from jaxdiff.data.container import Data, last_of
from jaxdiff.forecasting.automatic.distribution import Futures, LifeCycle
from jaxdiff.forecasting.automatic.features import MOST_STEPS, Histories, Origins, on_even_grid
from jaxdiff.forecasting.automatic.peaks import (
    Peak,
    PeakFeatures,
    chance_passed,
    dates,
    past_growth_peak,
    past_peak,
    peak_features,
)
from jaxdiff.numerics import TINY
from jaxdiff.wording import chance, measure, number

_TAILS = [0.5, 0.025, 0.975]

# A forecast's heading is taken over half of the series' age, within these bounds.
_FEWEST_STEPS = 4
_MOST_YEARS = 1
# Experience expects any plateau to sag a little, and that is no decline yet.
_LEAST_RISE = 0.005
_LEAST_FALL = 0.02
# A series is also in decline if it is well below its peak, and no recovery beyond a wobble is forecast.
_WELL_BELOW = 0.8
_WOBBLE = 0.05
# A steady series has had about the same mean in each quarter of twice that span, and is forecast to keep it.
_PARTS = 4
_STEADY_WITHIN = {"active": 0.03, "new": 0.12, "cumulative": 0.12}  # a running total is judged by its gains
_NOISE_ALLOWED = 3  # standard errors of such a mean
_NEVER_STEADY_BEYOND = 0.25

_VERY_WIDE = 5  # the ratio of a ceiling's bounds beyond which it is little more than a guess
_FAR_ABOVE = 2  # a bound beyond this multiple of a steady series' top tells its owner nothing
_NO_HIGHER = 1.002
_PROBABLY = 0.55  # the chance itself is always given beside the word
_NAMES_NOTHING = ("value", "values", "y", "count")
_HELD_BACK = "For a lifetime total, confirm that the kind is new: that the values add up over time."
_STEADY = {
    "new": "The rate is steady, with no end in sight.",
    "cumulative": "It is growing at a steady pace, with no end in sight.",
    "active": "It is forecast to hold level, with no end in sight.",
}


class Outlook(NamedTuple):
    stage: np.ndarray
    peak_of: np.ndarray
    ceiling: np.ndarray  # series x (estimate, lo, hi)
    peak: np.ndarray  # the same, on the data's clock
    passed: np.ndarray  # the chance that the peak is past
    left_behind: np.ndarray  # the time of the highest point so far, or NaN if that is the latest
    signs: np.ndarray  # from which that was judged
    reached: np.ndarray  # the highest level so far, or for sales the total
    heading: np.ndarray  # 1 if the forecast rises, -1 if it falls, and 0 if it is flat


def outlook(futures: Futures) -> Outlook:
    life = futures.life
    sales = life.data.kind == "new"
    lasting, middle = futures.life_scores()
    trends = life.trends(lasting)
    ceiling = _tails(life.tops(lasting, trends))
    # So few draws must not leave the ceiling's interval narrower than the forecast's own allows.
    if sales:
        least, most = futures.extreme_totals().T
        ceiling[:, 1:] = np.column_stack([np.fmin(ceiling[:, 1], least), np.fmax(ceiling[:, 2], most)])
    else:
        highest = life.restored(futures.quantiles(life.leads, _TAILS)).max(axis=-1)
        ceiling = np.maximum(np.maximum(ceiling, highest), life.reached[:, None])

    median = life.trends(middle)
    behind = past_peak(life.data.times, life.data.values[:, -1], life.forecast.past.pattern.period)
    heading = np.where(_has_fallen_for_good(behind, median[:, 0]), -1, _heading(life, median[:, 0]))
    is_steady = _is_steady(life, median[:, 0])
    of_level = sales | (heading < 0)
    peak_signs = _peak_features(life, behind, np.hstack([trends, median]), of_level)

    # The chance is learnt apart from the forecast, and must not contradict it.
    passed = chance_passed(peak_signs)
    goes_higher = peak_signs.is_surpassed if sales else highest[:, 0] > life.reached
    is_declining = (heading < 0) & ~goes_higher
    passed = np.where(of_level & goes_higher & (heading != 0), np.minimum(passed, 1 - _PROBABLY), passed)
    passed = np.where(is_declining, np.maximum(passed, _PROBABLY), passed)
    if not sales:
        ceiling[is_declining, :2] = life.reached[is_declining, None]
    is_growing = (heading > 0) & (passed < 0.5)
    return Outlook(
        stage=np.select([is_steady, is_declining, is_growing], ["steady", "declining", "growing"], "slowing"),
        peak_of=np.where(sales, "sales", np.where(of_level, "level", "growth")),
        ceiling=ceiling,
        peak=dates(peak_signs, passed, life.forecast.past),
        passed=passed,
        left_behind=np.where(peak_signs.past.time < life.forecast.past.time, peak_signs.past.time, np.nan),
        signs=peak_signs.signs,
        reached=life.reached,
        heading=heading,
    )


def as_table(data: Data, found: Outlook, is_believed: bool) -> pd.DataFrame:
    peak = data.clock.labels(found.peak)
    if data.may_not_add_up:
        found = found._replace(ceiling=np.full_like(found.ceiling, np.nan))
    columns = {
        "stage": found.stage,
        **dict(zip(["ceiling", "ceiling_lo", "ceiling_hi"], found.ceiling.T)),
        "peak_of": found.peak_of,
        **dict(zip(["peak", "peak_lo", "peak_hi"], peak.T)),
        "verdict": _verdicts(
            data,
            found.stage,
            found.peak_of,
            found.ceiling,
            found.peak,
            found.passed,
            found.left_behind,
            found.reached,
            found.heading,
            is_believed,
        ),
        "peak_passed": found.passed,
    }
    return pd.DataFrame(columns, data.index)


def _tails(draws: np.ndarray) -> np.ndarray:
    """The median and 95% interval. They are draws themselves, so a time stays one of the calendar's."""
    return np.sort(draws, axis=1)[:, [int(each * draws.shape[1]) for each in _TAILS]]


def _peak_features(life: LifeCycle, highest: Peak, trends: np.ndarray, of_level: np.ndarray) -> PeakFeatures:
    """For the peak of the level, or else of growth."""
    data = life.data
    past = life.forecast.past
    values = data.values[:, -1]
    times = life.times
    level = peak_features(highest, past, times, trends, of_growth=False)
    if of_level.all():
        return level
    gaps = np.diff(times)[:, None]
    rates = np.diff(trends) / np.where(gaps > 0, gaps, np.inf)
    if data.kind == "cumulative":
        first = (trends[..., 0] - last_of(values, data.lengths)[:, None]) / (
            times[:, :1] - past.time[:, None]
        )
        rates = np.dstack([first, rates])
    behind = past_growth_peak(data, past.pattern.period)
    growth = peak_features(behind, past, times[:, -rates.shape[-1] :], rates, of_growth=True)
    return where(of_level, level, growth)


# Where each series stands: growing, slowing, steady or declining. Spans are in calendar time.


def _heading(life: LifeCycle, median: np.ndarray) -> np.ndarray:
    """1 if the forecast rises, -1 if it falls, and 0 if it is flat. `median` is at the life cycle's leads."""
    first, later = _over_the_span(life, median)
    return 1 * (later > (1 + _LEAST_RISE) * first) - (later < (1 - _LEAST_FALL) * first)


def _has_fallen_for_good(highest: Peak, median: np.ndarray) -> np.ndarray:
    best_ahead = median.max(axis=1)
    recovers = best_ahead > (1 + _WOBBLE) * median[:, 0]
    ends_lower = median[:, -1] < (1 - _LEAST_FALL) * median[:, 0]
    return (best_ahead < _WELL_BELOW * highest.height) & ends_lower & ~recovers


def _is_steady(life: LifeCycle, median: np.ndarray) -> np.ndarray:
    past = life.forecast.past
    ends = Origins(np.arange(len(life.data)), life.data.lengths - 1)
    values = on_even_grid(life.data, ends, None, MOST_STEPS).values
    if life.forecast.cumulative:
        median = np.diff(median, prepend=values[:, -1:]) / np.diff(life.leads, prepend=0)
        values = np.diff(values)
    phases = np.arange(-values.shape[1], 0) % past.pattern.period[:, None]
    values = np.nan_to_num(values / np.exp(np.take_along_axis(past.pattern.factors, phases, axis=1)))

    length = np.floor(2 * _span(past) / _PARTS)[:, None]
    part = np.arange(values.shape[1])[::-1] // length
    means = np.stack([(values * (part == each)).sum(axis=1) for each in range(_PARTS)]) / length[:, 0]
    level = means.mean(axis=0) + TINY
    jumps = np.abs(np.diff(values)) * (part[:, :-1] < _PARTS)
    noise = jumps.sum(axis=1) / (_PARTS * length[:, 0]) / level
    within = _STEADY_WITHIN[life.data.kind]
    allowed = np.minimum(within + _NOISE_ALLOWED * noise / np.sqrt(length[:, 0]), _NEVER_STEADY_BEYOND)
    has_been_steady = np.ptp(means, axis=0) < allowed * level
    first, later = _over_the_span(life, median)
    last_span = means[: _PARTS // 2].mean(axis=0)
    return has_been_steady & (np.ptp([last_span, first, later], axis=0) < within * level)


def _over_the_span(life: LifeCycle, median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The forecast early in the span, once the last values' noise has faded, and at its end."""
    rows = np.arange(len(median))
    span = _span(life.forecast.past)[:, None]
    first = np.abs(np.log(life.leads / (span / _FEWEST_STEPS))).argmin(axis=1)
    later = np.abs(np.log(life.leads / span)).argmin(axis=1)
    return median[rows, first], median[rows, later]


def _span(past: Histories) -> np.ndarray:
    return np.maximum(np.minimum(past.age / 2, _MOST_YEARS * DAYS["year"] / past.days), _FEWEST_STEPS)


# Each series' outlook in a few sentences.


def _verdicts(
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
    if passed >= _PROBABLY:
        return "probably past"
    return "probably still to come" if 1 - passed >= _PROBABLY else "too close to call"


def _timing(passed: float, time: float, left_behind: float, text_at: Callable[[float], str]) -> str:
    date = text_at(time)
    if passed >= _PROBABLY:
        return f"{peak_stage(passed)} ({chance(passed)}), in {date}"
    if 1 - passed >= _PROBABLY:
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
        highest = f"Its highest value so far is {number(reached)}"
        if size[2] > _FAR_ABOVE * reached:
            return f"{highest}, and the data cannot tell its long-run ceiling."
        return f"{highest}, and it is unlikely ever to pass {number(size[2], 3)}."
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
