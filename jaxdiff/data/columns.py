"""A table's columns: what each mostly holds, and how well it suits each role."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.clock import ROUNDING
from jaxdiff.data.date_labels import (
    EXCEL_DAYS,
    FIRST_YEAR,
    LAST_YEAR,
    NO_EXCEL_DATE,
    looks_like_date,
    parse_with,
)
from jaxdiff.data.numbers import MISSING, Uncomputed, is_number, plain

_SAMPLE = 200
_ROWS_LOOKED_AT = 50_000

# The evidence for a role.
NONE, WEAK, CLEAR, DECISIVE = 0, 1, 2, 3
_ROWS_SCORED = 100_000
_LEAST_ROWS_OF_A_FLAG = 12
_EVENLY_SPACED = 0.85  # the share of gaps that are the usual one
_LARGEST_DATE_PART = 366


@dataclass(frozen=True)
class Notation:
    """The fields are keywords of `read`."""

    time_format: str | None = None
    dates: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()

    @cached_property
    def own_marks(self) -> frozenset[str]:
        """The user's words for no value, as `plain` spells them."""
        return frozenset(map(plain, self.missing))

    def is_missing(self, cell: object) -> bool:
        text = plain(cell)
        return text in MISSING or text in self.own_marks

    def is_date(self, cell: object) -> bool:
        """True for a period that is more than a bare number, or that is in the stated pattern."""
        return looks_like_date(cell) or bool(self.time_format and parse_with(cell, self.time_format))

    def is_datum(self, cell: object) -> bool:
        return is_number(cell) or self.is_date(cell)


# A table's columns: their names, and what each mostly holds.


def as_list(names: object) -> list:
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return [] if names is None else list(names) if several else [names]  # type: ignore[call-overload]


def is_blank(cells: pd.Series) -> np.ndarray:
    is_dated = cells.dtype.kind == "M"  # pandas 2 would read "" as a date
    return np.array(cells.isna() if is_dated else cells.isna() | cells.isin([""]))


def contents(frame: pd.DataFrame, notation: Notation) -> dict[Hashable, str]:
    return {name: content(frame[name], notation) for name in frame.columns}


def content(column: pd.Series, notation: Notation) -> str:
    """What a column mostly holds: "date", "number", "text" or "empty"."""
    if pd.api.types.is_bool_dtype(column):
        return "text"
    if _holds_day_numbers(column):
        return "date"
    if pd.api.types.is_numeric_dtype(column) and not notation.time_format:
        return "number" if column.notna().any() else "empty"
    sample = [cell for cell in some_distinct(column) if not notation.is_missing(cell)]
    if not sample:
        return "empty"
    # A few numbers may fit a pattern such as %Y by chance.
    if np.mean(list(map(looks_like_date, sample))) >= 0.5 or all(map(notation.is_date, sample)):
        return "date"
    if np.mean(list(map(is_number, sample))) >= 0.5:
        return "number"
    return "date" if np.mean(list(map(notation.is_date, sample))) >= 0.5 else "text"


def _holds_day_numbers(column: pd.Series) -> bool:
    """A spreadsheet's dates may be plain numbers, under a header such as start_date."""
    found = vocabulary.words(column.name)
    is_titled = found in ({"start"}, {"end"}) or ("date" in found and "to" not in found)
    if not is_titled or found & vocabulary.MEASURE or column.dtype.kind == "M":
        return False
    numbers = pd.to_numeric(pd.Series(some_distinct(column), dtype=object), errors="coerce").dropna()
    numbers = numbers[~numbers.isin(NO_EXCEL_DATE)]
    return bool(len(numbers) and numbers.between(*EXCEL_DAYS).all() and not (numbers % 1).any())


def some_distinct(column: pd.Series) -> list:
    """A few hundred different cells, from all along the column."""
    distinct = column.iloc[:: max(len(column) // _ROWS_LOOKED_AT, 1)].dropna().unique()
    return list(distinct[:: max(len(distinct) // _SAMPLE, 1)])


# How well a column suits each role, by its header and its cells. Every guess about columns starts here.


class Scores(NamedTuple):
    time: int = NONE
    series: int = NONE
    outcome: int = NONE
    driver: int = NONE
    identifier: int = NONE
    date_part: int = NONE
    objection: str = ""  # why a column of numbers is no measurement

    @property
    def is_driver(self) -> bool:
        return self.driver > self.outcome


def score_columns(frame: pd.DataFrame, held: dict[Hashable, str]) -> dict[Hashable, Scores]:
    """`held` says what each column mostly holds."""
    head = frame.iloc[:_ROWS_SCORED]
    is_alone = list(held.values()).count("number") == 1
    scores = {
        name: _of_numbers(head[name], is_alone) if content == "number" else _of_labels(name, content)
        for name, content in held.items()
    }
    # To a statistician "target" is what is forecast. Beside "sales", it is what was hoped for.
    if any(own.outcome == CLEAR for own in scores.values()):
        scores |= {
            name: own._replace(outcome=WEAK) for name, own in scores.items() if plain(name) == "target"
        }
    return scores


def usual_step(numbers: pd.Series) -> float:
    gaps = np.diff(np.unique(numbers.dropna()))
    return float(np.median(gaps)) if len(gaps) else np.nan


def evenly_spaced(numbers: pd.Series) -> bool:
    """All but the odd missing period."""
    gaps = np.diff(np.unique(numbers.dropna()))
    return len(gaps) > 1 and (np.abs(gaps / np.median(gaps) - 1) < ROUNDING).mean() >= _EVENLY_SPACED


def _of_labels(header: Hashable, content: str) -> Scores:
    if content == "empty":
        return Scores()
    time = CLEAR if vocabulary.names_time(header) or plain(header).endswith("date") else NONE
    if content == "date":
        return Scores(time=time + WEAK, series=CLEAR if vocabulary.names_series(header) else NONE)
    identifier = _identifier(header)
    series = CLEAR if vocabulary.names_series(header) else WEAK
    return Scores(time, series=NONE if identifier == DECISIVE else series, identifier=identifier)


def _of_numbers(cells: pd.Series, is_alone: bool) -> Scores:
    header = cells.name
    found = vocabulary.words(header)
    numbers = pd.to_numeric(cells, errors="coerce")
    are_whole = not (np.nan_to_num(numbers.to_numpy(float, na_value=0), posinf=0, neginf=0) % 1).any()
    identifier = _identifier(header) if are_whole else NONE
    # Numbers that name series are whole and recur. "Net generation" is no generation of a product.
    may_name = are_whole and identifier < DECISIVE and vocabulary.names_series(header)
    is_part = vocabulary.names_date_part(header) and are_whole and numbers.max() <= _LARGEST_DATE_PART
    is_part |= bool(found & vocabulary.UNITS["year"]) and numbers.between(FIRST_YEAR, LAST_YEAR).all()
    is_flag = _is_flag(numbers, is_alone) and not found & vocabulary.MEASURE
    objections = {
        "an id": identifier >= CLEAR,
        "a version": "version" in found,
        "a coordinate": found and found <= vocabulary.COORDINATE,
        "a yes or no": is_flag,
        "formulas with no stored value": not is_alone and all(map(_is_uncomputed, cells.iloc[1:])),
        "row numbers": not is_alone and _counts_rows(numbers),
        "headed as a time or an age": not is_alone and plain(header) in vocabulary.TIME,
        "part of a date": not is_alone and is_part,
    }
    return Scores(
        time=_time(numbers, are_whole),
        series=CLEAR if may_name and numbers.nunique() < len(numbers) else NONE,
        outcome=NONE if is_flag else _outcome(header),
        driver=CLEAR if is_flag else _driver(header),
        identifier=identifier,
        date_part=CLEAR if is_part else NONE,
        objection=next((reason for reason, holds in objections.items() if holds), ""),
    )


def _identifier(header: Hashable) -> int:
    """Decisive for the id of a customer or a transaction. Other ids may be those of products or stores."""
    is_of_a_record = bool(vocabulary.words(header) & vocabulary.RECORD)
    if vocabulary.names_identifier(header):
        return DECISIVE if is_of_a_record else CLEAR
    return WEAK if is_of_a_record else NONE


def _outcome(header: Hashable) -> int:
    found = vocabulary.words(header)
    if plain(header) in vocabulary.TARGET:
        return DECISIVE
    if found & (vocabulary.NOT_AN_OUTCOME | vocabulary.DEDUCTION):
        return NONE
    if found & vocabulary.OUTCOME:
        return WEAK if vocabulary.names_rate(header) else CLEAR
    return WEAK if found & {"value", "total", "count", "amount"} else NONE


def _driver(header: Hashable) -> int:
    """Decisive for "sales price", and weak for "TV", which may well be a product."""
    if vocabulary.names_price(header) or vocabulary.words(header) & vocabulary.SPENDING:
        return DECISIVE
    is_means = vocabulary.words(header) & vocabulary.NOT_AN_OUTCOME and plain(header) != "target"
    return WEAK if vocabulary.names_driver(header) or is_means else NONE


def _time(numbers: pd.Series, are_whole: bool) -> int:
    """Decisive for "Year". "Watch time (hours)" speaks of time too, so its numbers must agree."""
    header = numbers.name
    if not vocabulary.names_time(header) or plain(header) == "data":  # a date in Italian
        return NONE
    if vocabulary.words(header) <= vocabulary.TIME:
        return CLEAR if plain(header) == "age" else DECISIVE
    return CLEAR if are_whole or evenly_spaced(numbers) or numbers.dropna().is_monotonic_increasing else NONE


def _is_flag(numbers: pd.Series, is_alone: bool) -> bool:
    if len(numbers) < _LEAST_ROWS_OF_A_FLAG or set(numbers.dropna().unique()[:3]) != {0, 1}:
        return False
    return not (is_alone and numbers.is_monotonic_increasing)


def _is_uncomputed(cell: object) -> bool:
    return isinstance(cell, Uncomputed)


def _counts_rows(numbers: pd.Series) -> bool:
    """An unnamed index may start anywhere, and skip the rows that a filter left out."""
    rises = numbers.diff().iloc[1:]
    if str(numbers.name) == "1" or "unnamed" in vocabulary.words(numbers.name):
        return bool((rises > 0).all() and rises.median() == 1)
    return bool(numbers.iloc[:1].isin([0, 1]).all() and (rises == 1).all())
