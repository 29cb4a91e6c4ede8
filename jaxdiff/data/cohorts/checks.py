"""What a user should know about a triangle before trusting it."""

import numpy as np

from jaxdiff.data.cohorts.triangle import Triangle
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import Recipe
from jaxdiff.numerics import TINY

_FAR_MORE = 2  # times the losses that earlier cohorts had at the same ages
_BEYOND_CHANCE = 4  # standard deviations
_LEAST_CELLS = 3
_EXPECTED_LEAVERS = 8  # that none of so many left happens by chance once in 3,000 times


def check_cohorts(triangle: Triangle, recipe: Recipe, journal: Journal) -> None:
    if recipe.count and recipe.since is None:
        _doubt_missing_leavers(triangle, journal)
    if recipe.lists_customers:
        return
    if rising := triangle.has_returns.sum():
        journal.doubt(
            f"The count rises in {rising:,} cohort(s), so some customers return. The fit is to the nearest "
            "curve that never rises, and so counts losses net of returns."
        )
    if not triangle.is_aligned:
        return
    cohorts = np.flatnonzero(triangle.joined.any(axis=0))
    now = triangle.now.max()
    if absent := cohorts[-1] - cohorts[0] + 1 - len(cohorts):
        journal.note(f"Took {absent:,} period(s) without a cohort as having had no sign-ups.")
    if recipe.end is not None or len(cohorts) == 1:
        return
    if np.isnan(triangle.active[:, cohorts[-1] + 1 :, 0]).any():
        journal.doubt(
            f"No cohort joins after {triangle.calendar.text_at(triangle.times(cohorts[-1]))}, so sign-ups "
            "are taken to have stopped. Later cohorts may only have been left out of the table.",
            {"end": _as_keyword(triangle, cohorts[-1])},
        )
    last_seen = np.where(triangle.active > 0, triangle.periods, 0).max(axis=(1, 2))
    is_unknown = np.isnan(triangle.active) | (triangle.periods <= last_seen[:, None, None])
    if (stops_early := (last_seen < now) & is_unknown[..., 1:].all(axis=(1, 2))).any():
        last = last_seen[stops_early].min()
        journal.doubt(
            f"The table of {stops_early.sum():,} segment(s) stops before the others', from "
            f"{triangle.calendar.text_at(triangle.times(last))}. Nobody is taken to have joined them since, "
            "though their later rows may only be missing.",
            {"end": _as_keyword(triangle, last)},
        )
    if _loses_far_more_at_the_end(triangle):
        journal.doubt(
            f"Far more customers than usual are missing in {triangle.calendar.text_at(triangle.times(now))}. "
            "That period may be unfinished.",
            {"end": _as_keyword(triangle, now - 1)},
        )


def _doubt_missing_leavers(triangle: Triangle, journal: Journal) -> None:
    """Nobody leaves at first, though later customers of the same ages did: the list is left-truncated."""
    counts = triangle.active.sum(axis=0)
    lost = np.nan_to_num(-np.diff(counts))
    lost[:, 0] -= triangle.brief.sum(axis=0) * (lost[:, 0] > 0)
    periods = triangle.periods[:, 1:]
    briefly = np.flatnonzero(triangle.brief.any(axis=0))
    first = min(periods[lost > 0].min(initial=len(counts)), briefly.min(initial=len(counts)))
    at_risk = np.nan_to_num(counts[:, :-1] + 0 * counts[:, 1:])
    later = periods >= first
    usual = lost.sum(axis=0) / np.maximum((at_risk * later).sum(axis=0), 1)
    if (at_risk * ~later * usual).sum() > _EXPECTED_LEAVERS:
        since = _as_keyword(triangle, first)
        journal.doubt(
            f"Nobody leaves before {since}, though customers of the same tenures have left since. The list "
            "may lack earlier leavers, which makes churn look too low.",
            {"since": since},
        )


def _loses_far_more_at_the_end(triangle: Triangle) -> bool:
    staying = triangle.staying
    lost = np.nansum(-np.diff(staying), axis=0)
    at_risk = np.nansum(staying[..., :-1] + 0 * staying[..., 1:], axis=0)
    is_last = triangle.periods[:, 1:] == triangle.now.max()
    earlier_risk = (at_risk * ~is_last).sum(axis=0)
    usual = (lost * ~is_last).sum(axis=0) / np.maximum(earlier_risk, TINY)
    judged = is_last & (at_risk > 0) & (earlier_risk > 0)
    expected = (at_risk * usual)[judged].sum()
    allowed = max(_FAR_MORE * expected, expected + _BEYOND_CHANCE * np.sqrt(expected))
    return bool(judged.sum() >= _LEAST_CELLS and lost[judged].sum() > allowed)


def _as_keyword(triangle: Triangle, period: int) -> str:
    label = triangle.calendar.labels(triangle.times([period]))[0]
    return str(np.datetime64(label, "D")) if triangle.calendar.dated else f"{label:g}"
