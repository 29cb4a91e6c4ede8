"""Dates that are spread over several columns, such as a year and a month."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxdiff.data.dates.wording import MONTH_NUMBERS
from jaxdiff.data.guesses import headers
from jaxdiff.data.tidy.columns import contents, words
from jaxdiff.data.tidy.numbers import is_missing, plain
from jaxdiff.errors import AmbiguityError, JaxdiffError, listing

_MOST = {"month": 12, "quarter": 4, "half": 2, "week": 53, "day": 31}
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
_YEAR = re.compile(r"(?:fy ?)?((?:1[789]|2[01])\d\d)(?:\.0)?")
_NUMBERED = re.compile(r"([^\W\d]*)\.? ?(\d\d?)(?:\.0)?(?:st|nd|rd|th|er|ème|e|[.ºo°])? ?([^\W\d]*)\.?")
_SAMPLE = 5000
_MOSTLY_IN_ORDER = 0.9


def joined_time(
    frame: pd.DataFrame, named: list[Hashable], taken: list[Hashable], notes: list[str]
) -> tuple[pd.DataFrame, Hashable | None]:
    """The frame with any parts of a date made into one column, and the column of times if it is now known.

    `named` are the columns that the user gave as the time, and `taken` those given other roles.
    """
    free = frame.drop(columns=taken)
    if len(named) > 1:
        return _joined(frame, _given_parts(frame, named), notes)
    years = [
        name for name in free if _years(free[name].iloc[:_SAMPLE]) is not None and _may_be_year(free[name])
    ]
    if not years or named == years[:1] or (not named and "date" in contents(free).values()):
        return frame, next(iter(named), None)
    others = {name: part for name in free if name not in years and (part := _part(free[name]))}
    parts = {part: name for name, part in reversed(others.items()) if part != "unnamed"}
    within = next((part for part in ("month", "week", "quarter", "half") if part in parts), None)
    if (
        within is None
        and not named
        and (unnamed := [name for name, part in others.items() if part == "unnamed"])
    ):
        return _by_contents(frame, years[0], unnamed[0], notes)
    if within is None or (named and named[0] not in (parts[within], parts.get("day"))):
        return frame, next(iter(named), None)
    day = {"day": parts["day"]} if within == "month" and "day" in parts else {}
    return _joined(frame, {"year": years[0], within: parts[within], **day}, notes)


def _may_be_year(column: pd.Series) -> bool:
    return headers.unit_in(column.name) == "year" or (
        column.duplicated().any() and not words(column.name) & headers.MEASURE
    )


def _distinct(column: pd.Series) -> dict[object, str]:
    return {cell: plain(cell) for cell in column.dropna().unique() if not is_missing(cell)}


def _years(column: pd.Series) -> pd.Series | None:
    matches = {cell: _YEAR.fullmatch(text) for cell, text in _distinct(column).items()}
    if not matches or not all(matches.values()):
        return None
    return column.astype(object).map({cell: match[1] for cell, match in matches.items() if match})


def _numbers(column: pd.Series) -> tuple[dict[object, int], str | None] | None:
    """Each distinct cell as a number within the year, and the kind of period if the cells name it."""
    numbers, named = {}, None
    for cell, text in _distinct(column).items():
        if text.rstrip(".") in MONTH_NUMBERS:
            numbers[cell], named = MONTH_NUMBERS[text.rstrip(".")], "month"
        elif text in _ROMAN:
            numbers[cell] = _ROMAN[text]
        elif match := _NUMBERED.fullmatch(text):
            word = match[1] or match[3]
            numbers[cell], named = int(match[2]), named or _LETTERS.get(word) or headers.unit_in(word)
            if word and not named:
                return None
        elif not text.startswith("total"):
            return None
    return (numbers, named) if numbers and min(numbers.values()) >= 1 else None


def _part(column: pd.Series) -> str | None:
    """What part of a date the column holds; "unnamed" for numbers that could be months or quarters."""
    found = _numbers(column.iloc[:_SAMPLE])
    if found is None or words(column.name) & headers.MEASURE or headers.names_series(column.name):
        return None
    numbers, part = set(found[0].values()), headers.unit_in(column.name) or found[1]
    if part in _MOST:
        return part if max(numbers) <= _MOST[part] else None
    return "unnamed" if numbers in (set(range(1, 5)), set(range(1, 13))) else None


def _given_parts(frame: pd.DataFrame, named: list[Hashable]) -> dict[str, Hashable]:
    years = [name for name in named if _years(frame[name].iloc[:_SAMPLE]) is not None]
    if not years and len(named) == 2 and contents(frame[named[:1]])[named[0]] == "date":
        return {"date": named[0], "clock": named[1]}
    parts = {"year": years[0]} if years else {}
    for name in (name for name in named if name not in years[:1]):
        part, found = _part(frame[name]), _numbers(frame[name].iloc[:_SAMPLE])
        if part in (None, "unnamed") and found:
            fitting = (
                ("day",)
                if "month" in parts
                else ("month",)
                if len(named) > 2
                else ("quarter", "month", "week")
            )
            part = next((each for each in fitting if max(found[0].values()) <= _MOST[each]), None)
        parts[part or ""] = name
    if len(parts) < len(named) or "" in parts or "year" not in parts or ("day" in parts) != (len(named) == 3):
        raise JaxdiffError(
            f"Cannot make a date of {listing(map(repr, named))}. Name a year and its half, quarter, month "
            f"or week; a year, month and day; or a date and a time of day."
        )
    return parts


def _by_contents(
    frame: pd.DataFrame, year: Hashable, column: Hashable, notes: list[str]
) -> tuple[pd.DataFrame, Hashable | None]:
    """Whether numbers up to 4 or 12 are periods of the year: the values then run on smoothly."""
    numeric = frame.apply(pd.to_numeric, errors="coerce")
    values = numeric.drop(columns=[year, column]).dropna(axis=1, how="all")
    if values.empty or not frame.duplicated(year).any():
        return frame, None

    def roughness(*order: Hashable) -> float:
        return float(values.iloc[np.lexsort([numeric[name] for name in order[::-1]]), -1].diff().abs().mean())

    if not roughness(year, column) < roughness(column, year) / 2:
        raise AmbiguityError(
            f"{column!r} could number the periods of each year, or name the series.",
            [{"time": [year, column]}, {"time": year, "by": column}],
        )
    return _joined(frame, {"year": year, "month" if numeric[column].max() > 4 else "quarter": column}, notes)


def _joined(
    frame: pd.DataFrame, parts: dict[str, Hashable], notes: list[str]
) -> tuple[pd.DataFrame, Hashable]:
    if "clock" in parts:
        text = (
            frame[parts["date"]].astype(str).str.removesuffix(" 00:00:00")
            + " "
            + frame[parts["clock"]].astype(str)
        )
    else:
        text = _years(frame[parts["year"]])
        text = frame[parts["year"]].astype(str) if text is None else text
        for part in (part for part in _MOST if part in parts):
            cells = frame[parts[part]].astype(object)
            mark = {"quarter": "q", "half": "h", "week": "w"}.get(part, "-")
            numbers = cells.map((_numbers(cells) or ({}, None))[0])
            # A cell that is no period stays as it is, to be reported with its row.
            text = text + mark + numbers.map("{:.0f}".format).where(numbers.notna(), cells.astype(str))
            if part == "month" and "day" not in parts:
                _refuse_fiscal_years(frame[parts["year"]], numbers)
    name = " and ".join(map(str, parts.values()))
    notes.append(
        f"Joined {listing(map(repr, parts.values()))} into dates, as {listing(parts)} (--time overrides)."
    )
    return frame.drop(columns=list(parts.values())).assign(**{name: text}), name


def _refuse_fiscal_years(years: pd.Series, months: pd.Series) -> None:
    """In a calendar year, January does not follow December."""
    same_year, following = years.eq(years.shift()), months.eq(months.shift() % 12 + 1)
    if following.mean() > _MOSTLY_IN_ORDER and (same_year & following & months.eq(1)).any():
        raise JaxdiffError(
            f"The years in {years.name!r} do not begin in January, so they seem to be fiscal. Give calendar "
            "years, or count the rows in order with --time '(row)'."
        )
