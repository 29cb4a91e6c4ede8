"""From a row for each cohort and age to a triangle."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.clock import DAYS, ROUNDING, Clock, steps_between
from jaxdiff.data.cohorts.container import Triangle, blank_counts
from jaxdiff.data.date_labels import FIRST_YEAR
from jaxdiff.data.dates import Times
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.selection import clock_of
from jaxdiff.errors import JaxdiffError, Refusal, listing
from jaxdiff.notes import Note
from jaxdiff.numerics import ROUNDING_ERROR

_PERCENT = 100
_LEAST_COHORTS = 3  # to show how far apart they are
_OVERSHOOT = 1.05  # of a whole cohort, which rounded or estimated shares may reach
_MOSTLY = 0.5  # of a cohort: what shares at age 0 are taken to be above


class CohortCells(NamedTuple):
    """Arrays with an entry for each number in the table."""

    lines: np.ndarray
    segments: np.ndarray
    cohorts: Times | None  # None where each segment is one cohort
    ages: Times  # or the dates on which they were reached
    values: np.ndarray
    sizes: np.ndarray | None
    has_percent_signs: bool = False

    @property
    def are_on_the_calendar(self) -> bool:
        """Whether `ages` holds dates or years."""
        return self.ages.dated or (self.cohorts is not None and self.ages.values.min() >= FIRST_YEAR)

    def existing(self) -> CohortCells:
        """Without blanks, or the zeros from before a cohort joined."""
        keep = ~np.isnan(self.values)
        if self.cohorts is not None and self.are_on_the_calendar and self.cohorts.dated == self.ages.dated:
            keep &= (self.values != 0) | (self.ages.values >= self.cohorts.values)
        elif self.sizes is not None:  # the newest cohort may have nothing else
            keep |= (self.sizes > 0) & (self.ages.values == self.ages.values.min())
        if np.isnan(self.values[keep]).all():
            raise Refusal(Note("The table has no numbers of customers. Check the column of values.", "value"))
        return self._replace(
            lines=self.lines[keep],
            segments=self.segments[keep],
            cohorts=self.cohorts and self.cohorts.kept(keep),
            ages=self.ages.kept(keep),
            values=self.values[keep],
            sizes=None if self.sizes is None else self.sizes[keep],
        )


class Counted(NamedTuple):
    triangle: Triangle
    age_unit: str | None
    sizes_are_known: bool


def counted(cells: CohortCells, names: np.ndarray, recipe: Recipe, journal: Journal) -> Counted:
    cells = cells.existing()
    calendar, times = _calendar(cells, recipe)
    marks = np.append(times, calendar.numbers(cells.ages.values)) if cells.are_on_the_calendar else times
    step = steps_between(np.unique(marks)[None])[0]
    step = _months_a_period(cells, calendar, times, recipe) if calendar.ticks == "month" else step
    cohorts = _whole((times - times.min()) / step, cells, "The cohorts must be evenly spaced")
    ages, age_unit, is_aligned = _ages(cells, calendar, times, step, recipe)
    if (cells.values < 0).any():
        line = cells.lines[cells.values < 0][0]
        raise Refusal(
            Note(
                f"Row {line} has a negative number of customers. Correct it, or mark that number as missing.",
                "missing",
            ),
            row=line,
        )
    _refuse_repeats(cells, cohorts, ages)
    sizes = _sizes(cells, names, recipe)
    whole = _whole_cohort(cells, ages, sizes)
    if ages.min() > 0 and _first_age_is_everyone(cells, ages, sizes, whole):
        journal.note(f"Took age {ages.min()} as the period of joining, and count ages from 0.")
        ages = ages - ages.min()

    # A pivot table may write zeros where the future is.
    reached = np.where(cells.values > 0, cohorts + ages * is_aligned, cohorts)
    now = np.zeros(len(names), int)
    np.maximum.at(now, cells.segments, reached if cells.cohorts else ages)
    now[:] = now.max() if cells.cohorts else now
    active = blank_counts(len(names), now.max() + 1, ages.max() + 1)
    past = cohorts + ages * is_aligned <= now[cells.segments]
    active[cells.segments[past], cohorts[past], ages[past]] = cells.values[past]
    listed = (cells.segments, cohorts)
    brief = _add_sizes(active, listed, sizes, whole)
    _refuse_unsized(active, listed, cells)

    are_whole_numbers = not (np.nan_to_num(active) % 1).any()
    sizes_are_known = sizes is not None or (whole is None and are_whole_numbers)
    if not sizes_are_known:
        journal.note(
            Note(
                "No cohort's size is known, so intervals rest on how the values scatter.",
                "size",
                kind="assumption",
            )
        )
    if recipe.every and age_unit != recipe.every:
        raise Refusal(
            f"A table's cohorts keep their own periods, and cannot be gathered into {recipe.every}s.",
            [{"every": None}],
        )
    triangle = Triangle(active, brief, now, calendar, times.min(), step, is_aligned)
    return Counted(_selected(triangle, recipe), age_unit, sizes_are_known)


def _calendar(cells: CohortCells, recipe: Recipe) -> tuple[Clock, np.ndarray]:
    """The cohorts' clock, and each cell's cohort on it."""
    unit = recipe.unit or cells.ages.unit or unit_in(recipe.time_columns[-1]) or recipe.every
    if cells.cohorts is None:
        if not cells.ages.dated:
            return Clock.of(cells.ages.values, unit), np.zeros(len(cells.values))
        calendar = Clock.of(cells.ages.values, recipe.unit)
        return calendar, np.full(len(cells.values), calendar.numbers(cells.ages.values).min())
    stamps = cells.cohorts.values
    if cells.ages.dated and not cells.cohorts.dated:
        raise Refusal("The columns are dates, so each cohort needs the date on which it joined.")
    if cells.ages.dated:
        calendar = Clock.of(np.append(stamps, cells.ages.values), recipe.unit)
    elif cells.cohorts.dated:
        calendar = Clock.of(stamps, unit if stamps.min() == stamps.max() else None)
    else:
        calendar = clock_of(cells.cohorts, Recipe(time=recipe.time_columns[0]))
        calendar = Clock(unit=calendar.unit or unit)
    return calendar, calendar.numbers(stamps)


def _months_a_period(cells: CohortCells, calendar: Clock, times: np.ndarray, recipe: Recipe) -> float:
    """In the calendar's units. Cohorts that are evenly some way apart, such as half-years, set the period."""
    starts = np.unique(times)
    if len(starts) < _LEAST_COHORTS or np.ptp(gaps := np.diff(starts)) > ROUNDING_ERROR:
        return 1.0
    if cells.are_on_the_calendar:
        return float(steps_between(np.unique(np.append(times, calendar.numbers(cells.ages.values)))[None])[0])
    if cells.ages.unit or unit_in(recipe.time_columns[-1]):
        return float(gaps[0])
    # Ages without a unit are counted in the calendar's, unless each cohort has one fewer than the last.
    oldest = pd.Series(cells.ages.values * (cells.values > 0)).groupby(times).max()
    return 1.0 if np.median(-np.diff(oldest)) >= gaps[0] else float(gaps[0])


def _ages(
    cells: CohortCells, calendar: Clock, times: np.ndarray, step: float, recipe: Recipe
) -> tuple[np.ndarray, str | None, bool]:
    """Each cell's age, their unit, and whether that is the cohorts' own period."""
    ages = cells.ages.values
    unit = calendar.unit if step == 1 else None
    if cells.are_on_the_calendar:
        ages = (calendar.numbers(ages) - times) / step
    elif (own := cells.ages.unit or unit_in(recipe.time_columns[-1])) and calendar.unit:
        in_periods = ages * DAYS[own] / (DAYS[calendar.unit] * step)
        if np.abs(in_periods - in_periods.round()).max() > ROUNDING or in_periods.max() < 1:
            return _whole(ages, cells, "Ages must be whole numbers"), own, False
        ages = in_periods
    return _whole(ages, cells, "Ages must be whole periods since joining"), unit, True


def unit_in(header: object) -> str | None:
    unit = vocabulary.unit_in(header)
    return unit if unit in DAYS else None


def _whole(numbers: np.ndarray, cells: CohortCells, rule: str) -> np.ndarray:
    if (broken := (np.abs(numbers - numbers.round()) > ROUNDING) | (numbers < 0)).any():
        line = cells.lines[broken][0]
        raise Refusal(
            Note(f"{rule}, and row {line} breaks that. Correct it, or check the columns of times.", "time"),
            row=line,
        )
    return numbers.round().astype(int)


def _refuse_repeats(cells: CohortCells, cohorts: np.ndarray, ages: np.ndarray) -> None:
    repeated = pd.MultiIndex.from_arrays([cells.segments, cohorts, ages]).duplicated()
    if repeated.any():
        line = cells.lines[repeated][0]
        raise Refusal(
            Note(
                f"Row {line} repeats a cohort and an age. Name the column of segments, or keep only some "
                "rows.",
                "by",
                "where",
            ),
            row=line,
        )


def _sizes(cells: CohortCells, names: np.ndarray, recipe: Recipe) -> np.ndarray | None:
    """How many joined each cell's cohort, where that is given apart from the values."""
    if cells.sizes is not None or recipe.size is None:
        return cells.sizes
    given = recipe.size
    by_name = {str(key): each for key, each in given.items()} if isinstance(given, Mapping) else {}
    sizes = pd.to_numeric(
        pd.Series([by_name.get(str(name), None if by_name else given) for name in names]), "coerce"
    )
    if not (sizes > 0).all():
        raise JaxdiffError(
            f"size must be a column, a number above 0, or one for each of {listing(names, 4)}, not {given!r}."
        )
    return sizes.to_numpy(float)[cells.segments]


def _whole_cohort(cells: CohortCells, ages: np.ndarray, sizes: np.ndarray | None) -> float | None:
    """What stands for everyone, if the values are percentages or shares."""
    opening = cells.values[(ages == ages.min()) & (cells.values > 0)]
    for whole in (1, _PERCENT):
        starts_whole = len(opening) and (opening == whole).all()
        are_fractions = np.nanmax(cells.values) <= _OVERSHOOT * whole and (cells.values % 1 > 0).any()
        starts_nearly_whole = whole == 1 or (opening > _MOSTLY * whole).all()
        if starts_whole or (are_fractions and (ages.min() > 0 or starts_nearly_whole)):
            return whole
    # Whole numbers up to 100 beside far larger cohorts cannot be those who joined.
    if sizes is not None and ages.min() == 0 and np.nanmax(cells.values) <= _PERCENT < _MOSTLY * sizes.max():
        return _PERCENT
    return _PERCENT if cells.has_percent_signs else None


def _first_age_is_everyone(
    cells: CohortCells, ages: np.ndarray, sizes: np.ndarray | None, whole: float | None
) -> bool:
    first = (ages == ages.min()) & ~np.isnan(cells.values)
    everyone = whole or (None if sizes is None else sizes[first])
    return everyone is None or bool((cells.values[first] == everyone).all())


def _add_sizes(
    active: np.ndarray, listed: tuple[np.ndarray, np.ndarray], sizes: np.ndarray | None, whole: float | None
) -> np.ndarray:
    """Puts everyone who joined at age 0, and returns those of them whom the table's own age 0 lacked."""
    everyone = whole if sizes is None else sizes
    if sizes is not None and whole is not None:
        active[listed] = active[listed] * sizes[:, None] / whole
    opening = active[..., 0].copy()
    if everyone is not None:
        active[*listed, 0] = everyone
    return np.maximum(np.nan_to_num(active[..., 0] - opening), 0)


def _refuse_unsized(active: np.ndarray, listed: tuple[np.ndarray, np.ndarray], cells: CohortCells) -> None:
    unsized = ~(active[*listed, 0] > 0) & (cells.values > 0)
    if unsized.any():
        line = cells.lines[unsized][0]
        raise Refusal(f"The cohort in row {line} has no number for when it joined. Fill it in.", row=line)


def _selected(triangle: Triangle, recipe: Recipe) -> Triangle:
    """Without the cohorts before `start`, or anything after `end`."""
    times = triangle.times(np.arange(triangle.active.shape[1]))
    if recipe.start is not None:
        triangle.active[:, times < triangle.calendar.locate(recipe.start, "start") - ROUNDING_ERROR] = np.nan
    if recipe.end is not None:
        last = triangle.calendar.locate(recipe.end, "end", end=True)
        triangle = triangle.until(int((times <= last + ROUNDING_ERROR).sum()) - 1)
    if not triangle.joined.any():
        raise Refusal(
            Note("No cohort is left. Check the values, the start and the end.", "value", "start", "end")
        )
    return triangle
