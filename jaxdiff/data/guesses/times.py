"""Which column holds the time, or which columns hold its parts."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.columns import CLEAR, Notation, Scores, evenly_spaced, is_blank, some_distinct, usual_step
from jaxdiff.data.date_labels import FIRST_YEAR, LAST_YEAR, likely_patterns
from jaxdiff.data.date_parts import MOST, ROW, ROWS_LOOKED_AT, part_in, years_in
from jaxdiff.data.dates import counted_periods, parse_times
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import plain
from jaxdiff.data.vocabulary import words
from jaxdiff.errors import JaxdiffError, Refusal, listing
from jaxdiff.notes import Choice

_REPEATED = 0.4  # of the rows. Two series would repeat half of their times, less any that one lacks
_MOST_PATTERNS = 2
EVENLY_SPACED = "which is evenly spaced"
IN_ORDER = "the first column that runs in order"

_UNEVEN_MONTHS = 3  # days between the longest month and the shortest
_UNNAMED = "unnamed"  # numbers that could be months or quarters
_LONGEST_STEP = 3  # between the months of a table of quarters


def guess_time(
    frame: pd.DataFrame,
    held: dict[Hashable, str],
    scores: dict[Hashable, Scores],
    values_known: bool,
    is_panel: bool,
) -> tuple[Hashable, str]:
    """The best of the columns in `held`, and why. `values_known` says that none is needed for the values."""
    dated = [name for name in held if held[name] == "date"]
    numeric = [name for name in held if held[name] == "number"]
    texts = [name for name in held if held[name] == "text"]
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
    return found or (ROW, "because there is no time column")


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
    ordered = [name for name in ordered if name not in measures]
    years = [name for name in years if name not in measures]
    even = [name for name in even if name not in measures]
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


# Which columns are the parts of one date, such as a year and a month.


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
    if is_blank(frame[date]).any():
        return True
    found = vocabulary.words(date)
    is_finer = frame[date].nunique() > len(frame[parts].drop_duplicates())
    is_aside = found & vocabulary.OTHER_DATES or not (found <= vocabulary.TIME or is_finer)
    return bool(is_aside) and not _marks_periods(frame[date])


def _marks_periods(dates: pd.Series) -> bool:
    """Whether they are evenly spaced, as the ends of weeks or months are and the days of reports are not."""
    try:
        moments = np.unique(parse_times(dates, Notation(), Journal()).local)
    except JaxdiffError:
        return False
    days = np.diff(moments) / np.timedelta64(1, "D")
    return not len(days) or bool(np.ptp(days) <= _UNEVEN_MONTHS)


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
