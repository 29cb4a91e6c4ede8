"""Giving every column its role: as the user said, and by a guess where they did not."""

from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from jaxdiff.data.guesses import headers
from jaxdiff.data.guesses.date_parts import joined_time
from jaxdiff.data.guesses.series import guess_series
from jaxdiff.data.guesses.times import ROW, guess_time
from jaxdiff.data.guesses.values import guess_cap, guess_values
from jaxdiff.data.tidy.columns import contents, named, words
from jaxdiff.errors import JaxdiffError, listing

_ROWS_TO_JUDGE_A_LOG = 50_000


class Roles(NamedTuple):
    time: Hashable
    values: list[Hashable]  # none if rows are counted
    by: list[Hashable]
    covariates: list[Hashable]
    cap: Hashable | None


class Stated(NamedTuple):
    """The columns that the user named."""

    time: list[Hashable]
    values: list[Hashable]
    by: list[Hashable]
    covariates: list[Hashable]


def assign_roles(
    frame: pd.DataFrame, stated: Stated, count: bool, log: bool, notes: list[str]
) -> tuple[pd.DataFrame, Roles]:
    """`log` says that rows will be gathered, and `count` that they need no values."""
    if ROW in stated.time:
        frame = frame.assign(**{ROW: frame.index})
    times, values, by, covariates = ([named(frame, name) for name in names] for names in stated)
    taken = [*values, *by, *covariates]
    if len({*times, *taken}) < len(times) + len(taken):
        raise JaxdiffError(
            "A column is given two roles. Name different ones for time, value, by and covariates."
        )
    frame, time = joined_time(frame, times, taken, notes)
    sample = frame.iloc[:_ROWS_TO_JUDGE_A_LOG] if log else frame
    held, guessed = contents(sample.drop(columns=taken + [time] * (time is not None))), []
    if (cap := guess_cap(held)) is not None and (values or list(held.values()).count("number") > 1):
        del held[cap]
        guessed.append(f"the cap from {cap!r}")
    else:
        cap = None
    if time is None:
        time, reason = guess_time(sample, held, bool(values) or count) or _row_labels(frame, held, by)
        if time == ROW:
            frame, sample = (each.assign(**{ROW: each.index}) for each in (frame, sample))
        guessed.append(f"time from {'the row labels' if time == ROW else repr(time)}, {reason}")
        held.pop(time, None)
    if not by and not count and (by := guess_series(sample, held, time, log)):
        guessed.append(f"series from {listing(map(repr, by))}")
        for name in (name for name in by if words(name) & headers.WHAT_IS_MEASURED):
            notes.append(
                f"{name!r} holds different measures, each read as a series (--where '{name}=...' keeps one)."
            )
    if not values and not count:
        values = guess_values(sample, {name: held[name] for name in held if name not in by}, by, notes)
        guessed.append(
            f"{'values' if len(values) == 1 else 'a series each'} from {listing(map(repr, values), 5)}"
        )
    if guessed:
        notes.append(f"Took {'; '.join(guessed)}.")
    return frame, Roles(time, values, by, covariates, cap)


def _row_labels(frame: pd.DataFrame, held: dict[Hashable, str], by: list[Hashable]) -> tuple[Hashable, str]:
    if by or "text" in held.values():
        raise JaxdiffError(
            f"Found no column of times among {listing(map(repr, frame.columns))}. Name it with --time "
            f"(time= in Python); it must hold numbers or dates with a year. --time '(row)' counts the rows "
            f"in order."
        )
    return ROW, "for want of a time column"
