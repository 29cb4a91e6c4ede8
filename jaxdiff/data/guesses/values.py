"""Which columns hold the values."""

from collections.abc import Hashable

import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.journal import Journal
from jaxdiff.data.tidy.numbers import Uncomputed, plain
from jaxdiff.data.vocabulary import words
from jaxdiff.errors import Choice, Refusal, listing

_LEAST_ROWS_OF_A_FLAG = 12
_ROWS_LOOKED_AT = 100_000
_COUNTING: Choice = {"count": True, "every": "month"}


def guess_values(
    frame: pd.DataFrame, held: dict[Hashable, str], by: list[Hashable], journal: Journal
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
            raise Refusal(
                f"Found nothing to forecast in {left_out}. If each row is one event, such as a sign-up, "
                f"count them. Otherwise name the column.",
                [_COUNTING, *({"value": name} for name in reasons)],
            )
        journal.note(f"Did not read {left_out}.")
    # A product that is not yet launched has a column, but nothing in it.
    candidates = candidates or [name for name, content in held.items() if content == "empty"][:1]
    if not candidates:
        raise Refusal(
            f"Found no column of numbers to fit among {listing(map(repr, frame.columns))}. Name it with "
            f"--value, or if each row is one event, count them.",
            [_COUNTING],
        )
    measures = {frozenset(words(name) & vocabulary.MEASURE - {"share"}) for name in candidates}
    unnamed = any(str(name).isdigit() for name in candidates)
    if len(candidates) > 1 and (by or unnamed or len(measures) > 1 or measures == {frozenset(["value"])}):
        raise Refusal(
            f"Several columns could hold the values: {listing(map(repr, candidates))}. List several to read "
            f"each as a series.",
            [{"value": name} for name in candidates],
        )
    return candidates


def _why_not(frame: pd.DataFrame, name: Hashable, by: list[Hashable], only: bool) -> str:
    """Why a column of numbers is no measurement, or nothing if it may be one."""
    numbers = pd.to_numeric(frame[name].iloc[:_ROWS_LOOKED_AT], errors="coerce")
    distinct = set(numbers.dropna().unique()[:3])
    if vocabulary.names_identifier(name) and not (numbers % 1 > 0).any():
        return "an id"
    if words(name) and words(name) <= vocabulary.COORDINATE:
        return "a coordinate"
    if (
        distinct == {0, 1}
        and len(frame) >= _LEAST_ROWS_OF_A_FLAG
        and not words(name) & vocabulary.MEASURE
        and not (only and numbers.is_monotonic_increasing)
    ):
        return "a yes or no"
    if only:
        return ""
    if all(isinstance(cell, Uncomputed) for cell in frame[name].iloc[1:]):
        return "formulas with no stored value"
    if _counts_rows(numbers, name):
        return "row numbers"
    if plain(name) in vocabulary.TIME:
        return "headed as a time or an age"
    most = frame.groupby(by, dropna=False)[name].nunique().max() if by else frame[name].nunique()
    return "constant" if most == 1 and distinct != {0} and numbers.count() > 2 else ""


def _counts_rows(numbers: pd.Series, name: Hashable) -> bool:
    """An unnamed index may start anywhere, and skip the rows that a filter left out."""
    rises = numbers.diff().iloc[1:]
    if str(name) == "1" or "unnamed" in words(name):
        return bool((rises > 0).all() and rises.median() == 1)
    return numbers.iloc[0] in (0, 1) and bool((rises == 1).all())
