"""Which columns are the parts of one date, such as a year and a month."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.dates.parts import MOST, ROWS_LOOKED_AT, part_in, years_in
from jaxdiff.data.tidy.columns import is_blank
from jaxdiff.errors import Refusal

_UNNAMED = "unnamed"  # numbers that could be months or quarters
_LONGEST_STEP = 3  # between the months of a table of quarters


def guess_date_parts(
    free: pd.DataFrame, held: dict[Hashable, str], stated: Hashable | None
) -> list[Hashable]:
    """A year and what divides it, or nothing.

    `free` has the columns with no other role. A `stated` time column is joined to a year only if it is a part
    of one.
    """
    sample = free.iloc[:ROWS_LOOKED_AT]
    years = [name for name in free if _may_be_year(sample[name]) and years_in(sample[name]) is not None]
    if not years or stated == years[0]:
        return []
    dated = [name for name in held if held[name] == "date" and name not in years and stated is None]
    units = {name: unit for name in free if name not in years and (unit := _unit(sample[name]))}
    columns = {unit: name for name, unit in reversed(units.items())}
    within = next((unit for unit in ("month", "week", "quarter", "half") if unit in columns), None)
    if within is None:
        unnamed = stated is None and not dated and _UNNAMED in columns
        return _if_values_run_on(free, years[0], columns[_UNNAMED]) if unnamed else []
    parts = [columns[within], *([columns["day"]] if within == "month" and "day" in columns else [])]
    labels = [name for name in held if held[name] == "text"]
    if not all(_is_stray(sample, name, [years[0], *parts], labels) for name in dated):
        return []
    return [years[0], *parts] if stated is None or stated in parts else []


def _is_stray(frame: pd.DataFrame, date: Hashable, parts: list[Hashable], labels: list[Hashable]) -> bool:
    """Whether a column of dates tells no rows apart that the parts do not, and is worse in some way."""
    others = [name for name in labels if name not in parts]
    by_parts = frame.duplicated([*parts, *others]).sum()
    by_date = frame.duplicated([date, *others]).sum()
    if by_parts != by_date:
        return by_parts < by_date
    found = vocabulary.words(date)
    is_finer = frame[date].nunique() > len(frame[parts].drop_duplicates())
    is_aside = found & vocabulary.OTHER_DATES or not (found <= vocabulary.TIME or is_finer)
    return bool(is_aside or is_blank(frame[date]).any())


def _may_be_year(column: pd.Series) -> bool:
    is_measure = vocabulary.words(column.name) & vocabulary.MEASURE
    return vocabulary.unit_in(column.name) == "year" or (column.duplicated().any() and not is_measure)


def _unit(column: pd.Series) -> str | None:
    if vocabulary.words(column.name) & vocabulary.MEASURE or vocabulary.names_series(column.name):
        return None
    if column.nunique() > 2 * max(MOST.values()) or (part := part_in(column)) is None:
        return None
    numbers = sorted(set(part.numbers.values()))
    unit = vocabulary.unit_in(column.name)
    # Codes such as WK12 and WK24 name something else than the weeks of a calendar.
    if unit is None and len(numbers) > 1 and min(np.diff(numbers)) <= _LONGEST_STEP:
        unit = part.unit
    if unit in MOST:
        return unit if numbers[-1] <= MOST[unit] else None
    is_whole_year = numbers[0] == 1 and len(numbers) == numbers[-1] in (4, 12, 13)
    return _UNNAMED if is_whole_year and not is_blank(column).any() else None


def _if_values_run_on(frame: pd.DataFrame, year: Hashable, column: Hashable) -> list[Hashable]:
    """Numbers up to 4 or 12 are periods of the year if the values then run on smoothly."""
    numeric = frame.apply(pd.to_numeric, errors="coerce")
    values = numeric.drop(columns=[year, column]).dropna(axis=1, how="all")
    if values.empty or not frame.duplicated(year).any():
        return []

    def roughness(*order: Hashable) -> float:
        return float(values.iloc[np.lexsort([numeric[name] for name in order[::-1]]), -1].diff().abs().mean())

    if not roughness(year, column) < roughness(column, year) / 2:
        raise Refusal(
            f"{column!r} could number the periods of each year, or name the series.",
            [{"time": [year, column]}, {"time": year, "by": column}],
        )
    return [year, column]
