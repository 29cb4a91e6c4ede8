"""Which column holds the time."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.dates.counted import counted_periods
from jaxdiff.data.dates.labels import FIRST_YEAR, LAST_YEAR
from jaxdiff.data.dates.parts import ROW, years_in
from jaxdiff.data.dates.patterns import likely_patterns
from jaxdiff.data.guesses.scores import CLEAR, Scores, evenly_spaced, usual_step
from jaxdiff.data.tidy.columns import is_blank, some_distinct
from jaxdiff.data.tidy.numbers import plain
from jaxdiff.data.vocabulary import words
from jaxdiff.errors import Choice, Refusal, listing

_REPEATED = 0.4  # of the rows. Two series would repeat half of their times, less any that one lacks
_MOST_PATTERNS = 2
EVENLY_SPACED = "which is evenly spaced"
IN_ORDER = "the first column that runs in order"


def guess_time(
    frame: pd.DataFrame,
    held: dict[Hashable, str],
    scores: dict[Hashable, Scores],
    values_known: bool,
    is_panel: bool,
) -> tuple[Hashable, str]:
    """The best of the columns in `held`, and why. `values_known` says that none is needed for the values."""
    dated, numeric, texts = (
        [name for name in held if held[name] == sort] for sort in ("date", "number", "text")
    )
    counted = [name for name in texts if scores[name].time and _counts_periods(frame[name])]
    # A lone column of numbers must be the values, unless they are still to come.
    waiting = "empty" in held.values() and any(map(vocabulary.names_time, numeric))
    if len(numeric) + bool(dated or counted or waiting) <= (not values_known):
        numeric = []

    if len(dated) > 1:
        own = [name for name in dated if not words(name) & vocabulary.OTHER_DATES]
        dated = own if any(frame[name].nunique() > 1 for name in own) else dated

    def rank(name: Hashable) -> tuple[bool, int, bool, int]:
        return name in dated, scores[name].time, not is_blank(frame[name]).any(), frame[name].nunique()

    titled = [name for name in dated + numeric + counted if scores[name].time >= CLEAR]
    if titled:
        # A date of publication, the same in every row, is not the time.
        varying = [
            name
            for name in titled
            if frame[name].iloc[0] != frame[name].iloc[-1] or frame[name].nunique() > 1
        ]
        varying = varying or titled
        return (max(varying, key=rank) if len(varying) > 1 else varying[0]), "by its header"
    if dated:
        return (max(dated, key=rank) if len(dated) > 1 else dated[0]), "which holds dates"
    found = _among_numbers(frame, numeric, values_known)
    if found is None or _numbers_rows(frame, found[0]):
        _refuse_if_labels_may_be_times(frame, texts, None if found is None else found[0], is_panel)
    return found or (ROW, "for want of a time column")


def ages_of_cohorts(frame: pd.DataFrame, held: dict[Hashable, str], time: Hashable) -> Hashable | None:
    """A column that counts the periods since each date, where those dates are cohorts."""
    if held.get(time) != "date":
        return None
    for name in (
        name for name in held if held[name] == "number" and words(name) & (vocabulary.TIME | {"tenure"})
    ):
        ages = pd.to_numeric(frame[name], errors="coerce").groupby(frame[time].to_numpy())
        from_the_start = ages.min().isin([0, 1]).all() and (ages.max() - ages.min() + 1 == ages.size()).all()
        if from_the_start and ages.size().nunique() > 2:
            return name
    return None


def guess_end_dates(frame: pd.DataFrame, held: dict[Hashable, str], time: Hashable) -> Hashable | None:
    ends = (
        name for name in held if held[name] == "date" and name != time and words(name) & vocabulary.ENDING
    )
    return next(ends, None)


def _counts_periods(column: pd.Series) -> bool:
    return counted_periods(list(map(plain, column.unique()))) is not None


def _among_numbers(
    frame: pd.DataFrame, numeric: list[Hashable], values_known: bool
) -> tuple[Hashable, str] | None:
    numbers = {name: pd.to_numeric(frame[name], errors="coerce") for name in numeric}
    measures = [name for name in numeric if words(name) & vocabulary.MEASURE]
    ordered = [name for name in numeric if _ordered(numbers[name])]
    years = [name for name in ordered if numbers[name].dropna().between(FIRST_YEAR, LAST_YEAR).all()]
    even = [name for name in ordered if evenly_spaced(numbers[name])]
    # Years may stand under a header such as "Annual total", where no measurement would rise by exactly one.
    yearly = [
        name for name in years if name in even and (name not in measures or usual_step(numbers[name]) == 1)
    ]
    if yearly:
        return yearly[0], "which holds years"
    if pd.api.types.is_numeric_dtype(frame.index) and frame.index.is_unique:
        labels = frame.index.to_series()
        if labels.between(FIRST_YEAR, LAST_YEAR).all() and years_in(labels) is not None:
            return ROW, "which are years"
    ordered, years, even = (
        [name for name in names if name not in measures] for names in (ordered, years, even)
    )
    first = numeric[0] if numeric and numeric[0] in ordered else None
    # An index of the rows comes last.
    even.sort(key=lambda name: _numbers_rows(frame, name))
    if even and not (years and _numbers_rows(frame, even[0])):
        # 1, 2, 3 beside uneven whole numbers may be periods beside values, or a running count beside times.
        may_count = first not in even and first is not None and numbers[even[0]].iloc[0] == 1
        if may_count and not (numbers[first] % 1).any():
            problem = f"Either {even[0]!r} or {first!r} could hold the times."
            raise Refusal(problem, [{"time": even[0]}, {"time": first}])
        return even[0], EVENLY_SPACED
    if years:
        return years[0], "which holds years"
    if first is None:
        return None
    if not (values_known or measures or plain(first) in ("x", "1") or numbers[first].duplicated().any()):
        raise Refusal(f"{first!r} could hold uneven times, or values.", [{"time": first}, {"time": ROW}])
    return first, IN_ORDER


def _numbers_rows(frame: pd.DataFrame, name: Hashable) -> bool:
    """Whether a column may be no more than an index: it has no name of its own, and rises by one."""
    if name == ROW or not (str(name).isdigit() or vocabulary.names_identifier(name) or str(name) == "#"):
        return False
    numbers = pd.to_numeric(frame[name], errors="coerce")
    return numbers.is_unique and usual_step(numbers) == 1 and not numbers.between(FIRST_YEAR, LAST_YEAR).all()


def _refuse_if_labels_may_be_times(
    frame: pd.DataFrame, texts: list[Hashable], index: Hashable | None, is_panel: bool
) -> None:
    """Rows are not counted while a column of labels could be the times."""
    likely = [name for name in texts if vocabulary.names_time(name) or _has_digits(frame[name])]
    if not likely and (index is not None or not (texts or is_panel)):
        return
    choices: list[Choice] = [
        {"time": name, "time_format": pattern}
        for name in likely
        for pattern in likely_patterns(some_distinct(frame[name]))[:_MOST_PATTERNS]
    ]
    choices += [{"time": name} for name in likely if _counts_periods(frame[name])]
    unread = f" Labels such as {frame[likely[0]].iloc[0]!r} are in no known form." if likely else ""
    raise Refusal(
        f"Found no column of times among {listing(map(repr, frame.columns))}.{unread} Times must be numbers, "
        f"or dates with a year; '{ROW}' counts the rows in order.",
        [*choices, {"time": ROW if index is None else index}],
    )


def _has_digits(column: pd.Series) -> bool:
    labels = some_distinct(column)
    return len(labels) > 2 and all(any(map(str.isdigit, str(label))) for label in labels)


def _ordered(column: pd.Series) -> bool:
    """Mostly rising or mostly falling, or repeated for several series."""
    return column.nunique() > 1 and (
        abs(np.sign(column.diff().dropna()).mean()) > 0.5 or column.duplicated().mean() >= _REPEATED
    )
