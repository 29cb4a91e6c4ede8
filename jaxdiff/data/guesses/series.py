"""Which columns name the series."""

from collections.abc import Hashable

import pandas as pd

from jaxdiff.data.guesses import headers
from jaxdiff.data.tidy.names import is_blank
from jaxdiff.errors import listing

_LEAST_REPEATS_IN_A_LOG = 0.6  # the share of rows whose label was seen before


def guess_series(frame: pd.DataFrame, held: dict[Hashable, str], time: Hashable, log: bool) -> list[Hashable]:
    """The fewest label columns that leave each series with one row a period.

    In a `log`, rows may share a time anyway, so labels that do not fully separate them name nothing.
    """
    titled = [name for name in held if headers.names_series(name)]
    labels = [
        name for name, content in held.items() if content == "text" or (name in titled and content != "empty")
    ]
    varying = [name for name in labels if frame[name].nunique(dropna=False) > 1]
    chosen: list[Hashable] = []
    repeats = frame.duplicated([time]).sum()
    if log and repeats < len(frame) / 3:
        return []
    while repeats and len(chosen) < len(varying):
        left = {name: frame.duplicated([time, *chosen, name]).sum() for name in varying if name not in chosen}
        best = min(left, key=lambda name: (left[name], headers.names_identifier(name), name not in titled))
        if left[best] == repeats:
            break
        chosen, repeats = [*chosen, best], left[best]
    # A level with blanks, such as a province, needs the level above it to name those rows.
    if chosen and all(is_blank(frame[name]).any() for name in chosen):
        chosen += [name for name in varying if name in titled and not is_blank(frame[name]).any()][:1]
    # A column that differs on nearly every row, such as a row id, separates nothing that is worth fitting.
    if (
        chosen
        and frame.duplicated(chosen).mean() > (_LEAST_REPEATS_IN_A_LOG if log else 0)
        and not (log and repeats)
    ):
        return [name for name in labels if name in chosen]
    return (
        []
        if log
        else [name for name in labels if name in titled and frame[name].nunique() * 2 <= len(frame)][:1]
    )


def what_separates(others: pd.DataFrame, keys: list[pd.Series]) -> str:
    """Which of the `others` columns, and which of their values, tell duplicate rows apart."""
    groups, advice = others.groupby([key.to_numpy() for key in keys]), []
    for name in (name for name in others if groups[name].nunique(dropna=False).max() > 1):
        values = others[name][~is_blank(others[name])].unique()
        if len(values) <= len(others) / 2:
            advice.append(
                f"{name!r} ({listing(values, 6)}): keep one with --where '{name}={values[0]}', or add --by "
                f"'{name}'"
            )
    if advice:
        return f"The rows differ in {'; and in '.join(advice[:3])}."
    return "Keep one row a period, or add up the rows of each with --every, such as --every day."
