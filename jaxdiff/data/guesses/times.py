"""Which column holds the time."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxdiff.data.clock import ROUNDING
from jaxdiff.data.dates.counted import counted_periods
from jaxdiff.data.guesses import headers
from jaxdiff.data.tidy.columns import words
from jaxdiff.data.tidy.numbers import plain
from jaxdiff.errors import AmbiguityError

ROW = "(row)"  # stands for the row labels of a DataFrame, or a file's line numbers
_YEARS = (1700, 2200)
# Shares of a column's rows:
_REPEATED = 0.4  # two series would repeat half of their times, less any that one lacks
_EVENLY_SPACED = 0.85


def guess_time(
    frame: pd.DataFrame, held: dict[Hashable, str], values_known: bool
) -> tuple[Hashable, str] | None:
    """The best of the columns in `held`, and why. `values_known` says that none is needed for the values."""
    dated = [name for name, content in held.items() if content == "date"]
    numeric = [name for name, content in held.items() if content == "number"]
    counted = [
        name
        for name, content in held.items()
        if content == "text"
        and headers.names_time(name)
        and counted_periods(list(map(plain, frame[name].unique())))
    ]
    # A lone column of numbers must be the values, unless they are still to come.
    waiting = "empty" in held.values() and any(map(headers.names_time, numeric))
    numeric = numeric if len(numeric) + bool(dated or counted or waiting) > (not values_known) else []
    if titled := [
        name
        for name in dated + numeric + counted
        if headers.names_time(name) and (name in dated or plain(name) != "data")
    ]:
        return max(titled, key=lambda name: (name in dated, frame[name].nunique())), "by its header"
    if dated:
        return max(dated, key=lambda name: frame[name].nunique()), "which holds dates"

    numbers = {
        name: pd.to_numeric(frame[name], errors="coerce")
        for name in numeric
        if not words(name) & headers.MEASURE
    }
    ordered = {name: column for name, column in numbers.items() if _ordered(column)}
    even = [name for name in ordered if _evenly_spaced(ordered[name])]
    years = [name for name in ordered if ordered[name].between(*_YEARS).all()]
    labels = frame.index.to_series()
    if found := [name for name in years if name in even]:
        return found[0], "which holds years"
    if pd.api.types.is_numeric_dtype(labels) and labels.between(*_YEARS).all() and labels.is_unique:
        return ROW, "which are years"
    first = numeric[0] if numeric and numeric[0] in ordered else None
    if even:
        _refuse_if_it_may_count_events(ordered, first, even[0])
        return even[0], "which is evenly spaced"
    if years:
        return years[0], "which holds years"
    if first is None:
        return None
    others = [name for name in numeric[1:] if words(name) & headers.MEASURE]
    if not (values_known or others or plain(first) in ("x", "1") or ordered[first].duplicated().any()):
        raise AmbiguityError(
            f"{first!r} could hold uneven times, or values.", [{"time": first}, {"time": ROW}]
        )
    return first, "the first column that runs in order"


def _ordered(column: pd.Series) -> bool:
    """Mostly rising or mostly falling, or repeated for several series."""
    return column.nunique() > 1 and (
        abs(np.sign(column.diff().dropna()).mean()) > 0.5 or column.duplicated().mean() >= _REPEATED
    )


def _evenly_spaced(column: pd.Series) -> bool:
    """All but the odd missing period."""
    gaps = np.diff(np.unique(column.dropna()))
    return len(gaps) > 1 and (np.abs(gaps / np.median(gaps) - 1) < ROUNDING).mean() >= _EVENLY_SPACED


def _refuse_if_it_may_count_events(
    ordered: dict[Hashable, pd.Series], first: Hashable | None, even: Hashable
) -> None:
    """1, 2, 3 beside uneven whole numbers may be periods beside values, or a running count beside times."""
    if first in (None, even) or ordered[even].iloc[0] != 1 or (ordered[first] % 1).any():
        return
    raise AmbiguityError(
        f"Either {even!r} or {first!r} could hold the times.", [{"time": even}, {"time": first}]
    )
