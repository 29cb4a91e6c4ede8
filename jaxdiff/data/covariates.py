"""Covariates as people keep them: with blank cells, and in other periods than the values."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.clock import Clock
from jaxdiff.data.coverage import SAME_GAP
from jaxdiff.data.dates import Times
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.tidy import Rows
from jaxdiff.errors import listing
from jaxdiff.notes import Note

_OFTEN_BLANK = 0.25  # of the rows. More blanks than this are a habit, and not lost records
_FINER = 1.9  # rows for each value, for covariates to count as recorded more often
_FEWEST_REPEATS = 5  # that all agree, for that to be no chance
_FEWEST_GAPS = 2  # that can show a rhythm


def with_blanks_as_zero(rows: Rows, recipe: Recipe, journal: Journal) -> Rows:
    """A promotion or a campaign is often written down only when it ran."""
    for name in recipe.covariate_columns:
        column = rows.drivers[name]
        is_blank = column.isna().to_numpy()
        # A series that writes its zeros means something else by a blank.
        writes_no_zeros = ~np.isin(rows.series, rows.series[(column == 0).to_numpy()])
        if not (is_blank & writes_no_zeros).any() or not _is_blank_when_off(
            name, rows.kept(writes_no_zeros), recipe
        ):
            continue
        # Beyond its last entry and the last value, a blank says nothing about the future.
        is_off = is_blank & writes_no_zeros & _until_the_last(rows.has_value | ~is_blank, rows)
        if is_off.any():
            text = (
                f"Took {is_off.sum():,} blank cell(s) of {name!r} as zero. If they are unknown, fill them in."
            )
            is_plain = (
                vocabulary.words(name) & (vocabulary.EVENT | vocabulary.FLOW) or (column.dropna() == 1).all()
            )
            if is_plain:
                journal.note(text)
            else:
                journal.doubt(text)
            rows = rows._replace(drivers=rows.drivers.copy())
            rows.drivers[name] = column.mask(is_off, 0.0)
    return rows


def note_blanks(rows: Rows, recipe: Recipe, journal: Journal) -> None:
    """Those that are left will be interpolated."""
    for name in recipe.covariate_columns:
        column = rows.drivers[name]
        is_unknown = rows.has_value & column.isna().to_numpy()
        if not is_unknown.any() or column.isna().all():
            continue
        text = f"{name!r} is blank beside {is_unknown.sum():,} value(s), and is interpolated there."
        if name in recipe.flow_columns and _has_own_rhythm(column, rows):
            journal.doubt(
                Note(
                    f"{text} If each entry is a total for several periods, every one of them now gets that "
                    "whole total. Divide it among them, or gather the values into the longer periods.",
                    "every",
                )
            )
        else:
            journal.note(f"{text} If a blank means none, write 0.")


def gathered_covariates(rows: Rows, cells: np.ndarray, recipe: Recipe, journal: Journal) -> pd.DataFrame:
    """A row for each of the `cells`: flows add up, and all else is averaged."""
    drivers = rows.drivers
    found = drivers.groupby(cells).mean()
    if len(found) == len(drivers):
        return found
    # The orders of one day have times of their own.
    by_day = rows.times.dated and recipe.absent == "zero" and recipe.every not in (None, "hour")
    moments = [rows.series, rows.times.local.astype("datetime64[D]") if by_day else rows.times.values]
    for name in recipe.flow_columns:
        column = drivers[name]
        is_counted = np.ones(len(column), bool)
        if _is_repeated(column, moments):
            journal.note(f"{name!r} is the same in all rows of one date, so it counts once for each date.")
            is_counted = ~pd.DataFrame(dict(enumerate(moments))).duplicated().to_numpy()
        own = column[is_counted].groupby(cells[is_counted])
        if _has_own_rhythm(column, rows):  # such as a bill on the first of each month
            found[name] = own.sum(min_count=1)
            continue
        found[name] = own.mean() * own.size()
        if unknown := int((own.size() - own.count())[own.count() > 0].sum()):
            journal.note(f"Took {unknown:,} blank cell(s) of {name!r} as the mean of their period.")
    _note_how_gathered(recipe, journal)
    return found


def in_periods_of_the_values(rows: Rows, recipe: Recipe, journal: Journal) -> Rows:
    """Where covariates are recorded more often than the values, one row for each period of those."""
    if not recipe.covariate_columns:
        return rows
    has_value = rows.has_value
    if has_value.all() or not has_value.any():
        return rows
    times = rows.times.values
    valued = np.unique(times[has_value])
    recorded = np.unique(times[rows.drivers[recipe.covariate_columns].notna().any(axis=1).to_numpy()])
    if min(len(valued), len(recorded)) <= _FEWEST_GAPS:
        return rows
    shortest = np.diff(valued).min()
    row_gap = np.median(np.diff(recorded))
    has_twins = pd.DataFrame({"series": rows.series, "time": times})[has_value].duplicated().any()
    if shortest < _FINER * row_gap or has_twins:
        return rows

    stamps = _calendar(valued, times.max())
    # A value is dated at the start of its period, unless the covariates begin before the first one.
    if _begin_periods(valued) or recorded[0] >= valued[0]:
        periods = np.searchsorted(stamps, times, side="right") - 1
        is_whole = np.append(stamps[1:] <= times.max() + row_gap * SAME_GAP, False)
        span = "from its date until the next"
    else:
        periods = np.searchsorted(stamps, times)
        is_whole = (stamps <= times.max() + row_gap * (SAME_GAP - 1)) & (stamps >= valued[0])
        span = "that ends on its date"
    journal.note(f"The covariates are recorded more often than the values. Each value has the period {span}.")
    keep = periods >= 0
    rows = rows.kept(keep)
    cells = rows.series * len(stamps) + periods[keep]
    drivers = gathered_covariates(rows, cells, recipe, journal)
    series, period = np.divmod(drivers.index.to_numpy(), len(stamps))
    drivers.loc[~is_whole[period], recipe.flow_columns] = np.nan
    values = pd.DataFrame(rows.values).groupby(cells).first().to_numpy()
    places = pd.Series(rows.places).groupby(cells).first().to_numpy()
    gathered = Rows(rows.names, series, Times(stamps[period], stamps[period]), values, drivers, places)
    return gathered.kept(is_whole[period] | gathered.has_value)


def _begin_periods(times: np.ndarray) -> bool:
    """Whether they are the first days of the calendar's months, quarters or years."""
    if times.dtype.kind != "M":
        return False
    months = times.astype("datetime64[M]")
    return bool(
        (times == months).all() and not (months.astype(int) % np.diff(months.astype(int)).min()).any()
    )


def _calendar(valued: np.ndarray, until: np.ndarray) -> np.ndarray:
    """The values' own times, with those that they skip, from one period before them to one beyond `until`."""
    clock = Clock.of(valued, None)
    numbers = clock.numbers(valued)
    step = np.diff(numbers).min()
    skipped = [
        np.linspace(start, end, round((end - start) / step) + 1)[1:-1]
        for start, end in zip(numbers, numbers[1:])
    ]
    steps_ahead = int((clock.numbers(np.array([until]))[0] - numbers[-1]) / step) + 2
    ahead = numbers[-1] + step * np.arange(1, steps_ahead + 1)
    added = clock.labels(np.concatenate([[numbers[0] - step], *skipped, ahead]))
    return np.union1d(valued, added.astype(valued.dtype))


def _note_how_gathered(recipe: Recipe, journal: Journal) -> None:
    averaged: list[Hashable] = [name for name in recipe.covariate_columns if name not in recipe.flow_columns]
    done = [
        f"{verb} {listing(map(repr, names), len(names))}"
        for verb, names in (("added up", recipe.flow_columns), ("averaged", averaged))
        if names
    ]
    if done:
        journal.note(Note(f"Over each period, {', and '.join(done)}.", "flows", kind="assumption"))


def _is_blank_when_off(name: Hashable, rows: Rows, recipe: Recipe) -> bool:
    column = rows.drivers[name]
    entries = column.dropna()
    if entries.empty or vocabulary.names_price(column.name):
        return False
    if (entries == 1).all() or vocabulary.words(column.name) & vocabulary.EVENT:
        return True
    is_level = vocabulary.names_level(column.name) and column.name not in recipe.flow_columns
    is_often_blank = column[rows.has_value].isna().mean() > _OFTEN_BLANK
    return bool(is_often_blank and not is_level and not _has_own_rhythm(column, rows))


def _has_own_rhythm(column: pd.Series, rows: Rows) -> bool:
    """Whether it has an entry only every so many rows, as a yearly figure among months has."""
    order = np.lexsort((rows.times.values, rows.series))
    places = np.flatnonzero(column.notna().to_numpy()[order])
    gaps = np.diff(places)[np.diff(rows.series[order][places]) == 0]
    return bool(len(gaps) >= _FEWEST_GAPS and 1 < gaps.min() >= gaps.max() / (SAME_GAP + 1 / gaps.max()))


def _until_the_last(is_given: np.ndarray, rows: Rows) -> np.ndarray:
    times = pd.Series(rows.times.values)
    return (times <= times.where(is_given).groupby(rows.series).transform("max")).to_numpy()


def _is_repeated(column: pd.Series, moments: list[np.ndarray]) -> bool:
    """As a day's spending is when it has been joined to each of that day's orders."""
    by_moment = column.groupby(moments)
    if by_moment.ngroups > len(column) - _FEWEST_REPEATS:
        return False
    return bool(by_moment.nunique().max() == 1)
