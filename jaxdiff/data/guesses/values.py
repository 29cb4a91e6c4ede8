"""Which columns hold the values, and which holds a cap."""

from collections.abc import Hashable

import pandas as pd

from jaxdiff.data.guesses import headers
from jaxdiff.data.tidy.columns import words
from jaxdiff.data.tidy.numbers import Uncomputed, plain
from jaxdiff.errors import AmbiguityError, JaxdiffError, listing

_LEAST_ROWS_OF_A_FLAG = 12


def guess_cap(held: dict[Hashable, str]) -> Hashable | None:
    """A column headed "cap", as Prophet's tables have."""
    return next(
        (name for name, content in held.items() if content == "number" and plain(name) == "cap"), None
    )


def guess_values(
    frame: pd.DataFrame, held: dict[Hashable, str], by: list[Hashable], notes: list[str]
) -> list[Hashable]:
    """The one column of measurements, or several where their headers name series and not measures."""
    numeric = [name for name, content in held.items() if content == "number"]
    reasons = {name: reason for name in numeric if (reason := _why_not(frame, name, by, len(numeric) == 1))}
    candidates = [name for name in numeric if name not in reasons]
    candidates = candidates or [
        name
        for name in numeric
        if reasons[name] in ("constant", "row numbers", "formulas with no stored value")
    ]
    if reasons := {name: reason for name, reason in reasons.items() if name not in candidates}:
        left_out = listing(f"{name!r} ({reason})" for name, reason in reasons.items())
        if not candidates:
            raise JaxdiffError(
                f"Found nothing to forecast in {left_out}. If each row is one event, such as a sign-up, "
                f"count them with --count --every month. Otherwise name the column with --value."
            )
        notes.append(f"Did not read {left_out}.")
    # A product that is not yet launched has a column, but nothing in it.
    candidates = candidates or [name for name, content in held.items() if content == "empty"][:1]
    if not candidates:
        raise JaxdiffError(
            f"Found no column of numbers to fit among {listing(map(repr, frame.columns))}. Name it with "
            f"--value, or if each row is one event, count them with --count --every month."
        )
    measures = {frozenset(words(name) & headers.MEASURE) for name in candidates}
    unnamed = any(str(name).isdigit() for name in candidates)
    if len(candidates) > 1 and (by or unnamed or len(measures) > 1 or measures == {frozenset(["value"])}):
        raise AmbiguityError(
            f"Several columns could hold the values: {listing(map(repr, candidates))}. List several to read "
            f"each as a series.",
            [{"value": name} for name in candidates],
        )
    return candidates


def _why_not(frame: pd.DataFrame, name: Hashable, by: list[Hashable], only: bool) -> str:
    """Why a column of numbers is no measurement, or nothing if it may be one."""
    numbers = pd.to_numeric(frame[name], errors="coerce")
    distinct = set(numbers.dropna().unique()[:3])
    if headers.names_identifier(name) and not (numbers % 1 > 0).any():
        return "an id"
    if words(name) and words(name) <= headers.COORDINATE:
        return "a coordinate"
    if (
        distinct == {0, 1}
        and len(frame) >= _LEAST_ROWS_OF_A_FLAG
        and not words(name) & headers.MEASURE
        and not (only and numbers.is_monotonic_increasing)
    ):
        return "a yes or no"
    if only:
        return ""
    if all(isinstance(cell, Uncomputed) for cell in frame[name].iloc[1:]):
        return "formulas with no stored value"
    if plain(name) in headers.TIME:
        return "part of the date"
    if numbers.iloc[0] in (0, 1) and (numbers.diff().iloc[1:] == 1).all():
        return "row numbers"
    most = frame.groupby(by, dropna=False)[name].nunique().max() if by else frame[name].nunique()
    return "constant" if most == 1 and distinct != {0} and numbers.count() > 2 else ""
