"""Which columns name the series."""

from collections.abc import Hashable

import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.tidy.columns import content, is_blank, some_distinct
from jaxdiff.data.tidy.notation import Notation

_LEAST_REPEATS_IN_A_LOG = 0.6  # the share of rows whose label was seen before
_TIME = ("the time",)  # no column has this name


def guess_series(
    frame: pd.DataFrame, held: dict[Hashable, str], times: pd.Series, log: bool
) -> list[Hashable]:
    """The fewest label columns that leave each series with one row a period.

    In a `log`, rows may share a time anyway, so labels that do not fully separate them name nothing.
    """
    titled = [name for name in held if vocabulary.names_series(name)]
    # Numbers that name series recur. "Net generation" is no generation of a product.
    titled = [name for name in titled if held[name] != "number" or frame[name].nunique() * 2 <= len(frame)]
    labels = [name for name in held if held[name] == "text" or (name in titled and held[name] != "empty")]
    # Where the time is an age, dates name the cohorts.
    if "date" in held.values() and content(times, Notation()) != "date":
        labels = [name for name in held if name in labels or held[name] == "date"]
    keys = pd.DataFrame({place: pd.factorize(frame[name])[0] for place, name in enumerate(labels)})
    keys[len(labels)] = pd.factorize(times)[0]
    keys = keys.set_axis(pd.Index([*labels, _TIME], object, tupleize_cols=False), axis=1)
    if log and keys.duplicated([_TIME]).sum() < len(keys) / 3:
        return []
    varying = [name for name in labels if keys[name].nunique() > 1]
    chosen, repeats = _separating(keys, varying, titled)
    in_words = [name for name in varying if not _holds_codes(frame[name])]
    if not set(chosen) <= set(in_words):
        # Labels are better names than codes, where they make the same series.
        plainer = _separating(keys, in_words, titled)[0]
        if plainer and _count(keys, plainer) == _count(keys, chosen) == _count(keys, [*{*plainer, *chosen}]):
            chosen = plainer
    # A level with blanks, such as a province, needs the level above it to name those rows.
    if chosen and all(is_blank(frame[name]).any() for name in chosen):
        chosen += [name for name in varying if name in titled and not is_blank(frame[name]).any()][:1]
    # A column that differs on nearly every row, such as a row id, separates nothing that is worth fitting.
    recurs = chosen and keys.duplicated(chosen).mean() > (_LEAST_REPEATS_IN_A_LOG if log else 0)
    if recurs and not (log and repeats):
        return [name for name in labels if name in chosen]
    if log:
        return []
    lasting = [name for name in labels if name in titled and keys[name].nunique() * 2 <= len(keys)]
    return sorted(lasting, key=lambda name: _holds_codes(frame[name]))[:1]


def _separating(
    keys: pd.DataFrame, candidates: list[Hashable], titled: list[Hashable]
) -> tuple[list[Hashable], int]:
    """Columns added one by one while they tell apart rows of the same time, and how many such rows remain."""
    chosen: list[Hashable] = []
    repeats = keys.duplicated([_TIME]).sum()
    while repeats and len(chosen) < len(candidates):
        left = {
            name: keys.duplicated([_TIME, *chosen, name]).sum() for name in candidates if name not in chosen
        }
        best = min(left, key=lambda name: (left[name], vocabulary.names_identifier(name), name not in titled))
        if left[best] == repeats:
            break
        chosen.append(best)
        repeats = left[best]
    return chosen, repeats


def _holds_codes(column: pd.Series) -> bool:
    return vocabulary.names_identifier(column.name) or vocabulary.are_codes(some_distinct(column))


def _count(keys: pd.DataFrame, columns: list[Hashable]) -> int:
    return int((~keys.duplicated(columns)).sum())
