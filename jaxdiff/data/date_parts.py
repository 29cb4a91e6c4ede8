"""Dates that are spread over several columns, such as a year and a month."""

import re
import time
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.date_labels import MONTH_NUMBERS, SPLIT_YEAR, WHOLE_YEAR, clean, year_in
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import is_missing, plain
from jaxdiff.errors import Refusal, listing

ROW = "(row)"  # as the time: the row labels of a DataFrame, or a file's row numbers
MOST = {"month": WHOLE_YEAR, "quarter": 4, "half": 2, "week": 53, "day": 31}
ROWS_LOOKED_AT = 5000
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_LETTERS = {
    "q": "quarter",
    "t": "quarter",
    "k": "quarter",
    "m": "month",
    "h": "half",
    "s": "half",
    "w": "week",
}
_MARKS = {"month": "-", "quarter": "q", "half": "h", "week": "w", "day": "-"}
_NUMBERED = re.compile(r"([^\W\d]*)\.? ?(\d\d?)(?:\.0)?(?:st|nd|rd|th|er|ème|e|[.ºo°])? ?([^\W\d]*)\.?")
_SHORT_YEAR = re.compile(r"[1-9]\d")  # a single digit counts the years of a project
_CLOCK = re.compile(r"\d\d?:\d\d.*")
_MOSTLY_IN_ORDER = 0.9


class Part(NamedTuple):
    """A column of periods within the year."""

    numbers: dict[object, int]  # of each distinct cell
    unit: str | None  # where the cells name it


def names_a_part(cell: object) -> bool:
    """As "March" and "Q2" do, and "3" does not."""
    found = _within_year(cell)
    return found is not None and found[1] is not None


def are_parts_of_a_year(header: object, labels: Sequence[object]) -> bool:
    """Whether these are different months or quarters, by their own words or the header's."""
    part = part_in(pd.Series(labels, dtype=object))
    unit = part and (part.unit or vocabulary.unit_in(header))
    if part is None or unit not in ("month", "quarter"):
        return False
    return len(part.numbers) == len(labels) > 2 and max(part.numbers.values()) <= MOST[unit]


def years_in(column: pd.Series) -> pd.Series | None:
    """A column of nothing but years. A fiscal year such as 2019/20 counts as its first."""
    years = {cell: _year(cell) for cell in column.dropna().unique() if not is_missing(cell)}
    if plain(column.name) in vocabulary.UNITS["year"] and all(map(_SHORT_YEAR.fullmatch, map(clean, years))):
        years = {cell: time.strptime(clean(cell), "%y").tm_year for cell in years}
    return column.astype(object).map(years) if years and all(years.values()) else None


def part_in(column: pd.Series) -> Part | None:
    found = {
        cell: _within_year(cell)
        for cell in column.dropna().unique()
        if not (is_missing(cell) or vocabulary.names_total(cell))
    }
    parts = {cell: part for cell, part in found.items() if part is not None}
    if not parts or len(parts) < len(found):
        return None
    unit = next((unit for _, unit in parts.values() if unit), None)
    return Part({cell: number for cell, (number, _) in parts.items()}, unit)


def joined(columns: pd.DataFrame, journal: Journal) -> pd.Series:
    """One column of labels from the parts in several."""
    name = " and ".join(map(str, columns))
    if columns.shape[1] == 2 and _CLOCK.fullmatch(plain(columns.iloc[0, 1])):
        days = columns.iloc[:, 0].astype(str).str.removesuffix(" 00:00:00")
        return (days + " " + columns.iloc[:, 1].astype(str)).rename(name)
    units = _units_of(columns)
    years = years_in(columns[units["year"]])
    # A year is often given only on its first row.
    years = columns[units["year"]] if years is None else years.ffill().astype("Int64")
    suffix = pd.Series("", columns.index, object)
    for unit in (unit for unit in MOST if unit in units):
        cells = columns[units[unit]].astype(object)
        numbers = {cell: part[0] for cell in cells.dropna().unique() if (part := _within_year(cell))}
        if unit == "month" and years.dtype == "Int64":
            years = _calendar_years(columns[units["year"]], years, cells.map(numbers), journal)
        suffix += cells.map({cell: _suffix(cell, numbers.get(cell), unit) for cell in cells.unique()}).fillna(
            ""
        )
    journal.note(f"Joined {listing(map(repr, units.values()))} into dates, as {listing(units)}.")
    return (years.astype(object).fillna("").astype(str) + suffix).rename(name)


def _year(cell: object) -> int | None:
    split = SPLIT_YEAR.fullmatch(clean(cell))
    if split and (int(split[1]) + 1 - int(split[2])) % 100 == 0:
        return int(split[1])
    return year_in(clean(cell).removeprefix("fy"))


def _within_year(cell: object) -> tuple[int, str | None] | None:
    text = clean(cell).rstrip(".*")
    if text in MONTH_NUMBERS:
        return MONTH_NUMBERS[text], "month"
    if text in _ROMAN:
        return _ROMAN[text], None
    match = _NUMBERED.fullmatch(text)
    if match is None or int(match[2]) < 1:
        return None
    word = match[1] or match[3]
    unit = _LETTERS.get(word) or vocabulary.unit_in(word)
    return None if word and unit not in MOST else (int(match[2]), unit)


def _suffix(cell: object, number: int | None, unit: str) -> str:
    """A total leaves the bare year. A cell that is no period stays as it is, to be reported with its row."""
    if number is not None:
        return f"{_MARKS[unit]}{number}"
    return "" if is_missing(cell) or vocabulary.names_total(cell) else f" {cell}"


def _units_of(columns: pd.DataFrame) -> dict[str, Hashable]:
    sample = columns.iloc[:ROWS_LOOKED_AT]
    year = next((name for name in columns if years_in(sample[name]) is not None), None)
    units = {} if year is None else {"year": year}
    has_day = columns.shape[1] == 3
    for name in (name for name in columns if name != year):
        if (part := part_in(sample[name])) is None:
            continue
        possible = ("day",) if "month" in units else ("month",) if has_day else ("quarter", "month", "week")
        stated = (vocabulary.unit_in(name), part.unit)
        fitting = [
            unit for unit in (*stated, *possible) if unit and max(part.numbers.values()) <= MOST.get(unit, 0)
        ]
        units |= dict.fromkeys(fitting[:1], name)
    if len(units) < columns.shape[1] or "year" not in units or ("day" in units) != has_day:
        raise Refusal(
            f"Cannot make a date of {listing(map(repr, columns))}. Name a year and its half, quarter, month "
            f"or week; a year, month and day; or a date and a time of day.",
            [{"time": name} for name in columns],
        )
    return units


def _calendar_years(cells: pd.Series, years: pd.Series, months: pd.Series, journal: Journal) -> pd.Series:
    """A fiscal year shows itself by a January that follows December within it."""
    pairs = (
        pd.DataFrame({"year": years.to_numpy(), "month": months.to_numpy(float)}).dropna().drop_duplicates()
    )
    pairs = pairs[pairs.month < WHOLE_YEAR].sort_values("year", kind="stable")
    before = pairs.groupby("year").month.shift()
    following = pairs.month == before % 12 + 1
    if not (following & (pairs.month == 1)).any() or following[before.notna()].mean() < _MOSTLY_IN_ORDER:
        return years
    first_month = pairs.month[before.isna()].iloc[-1]
    in_second_year = np.asarray(months < first_month, int)
    if SPLIT_YEAR.fullmatch(clean(cells.iloc[0])):
        return years + in_second_year
    if not (vocabulary.words(cells.name) | vocabulary.words(cells.iloc[0])) & {"fy", "fiscal", "financial"}:
        raise Refusal(
            f"The years in {cells.name!r} do not begin in January, so they seem to be fiscal. Give calendar "
            "years, write them as 2019/20, or count the rows in order.",
            [{"time": ROW}],
        )
    journal.doubt(
        f"Took each fiscal year in {cells.name!r} as named after the year in which it ends. If it is named "
        "after its start, every date is a year early: write the years as 2019/20."
    )
    return years + in_second_year - 1
