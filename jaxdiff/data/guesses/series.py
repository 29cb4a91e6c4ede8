"""Which columns name the series."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.dates.column import parse_times
from jaxdiff.data.guesses.scores import CLEAR, score_columns
from jaxdiff.data.journal import Journal
from jaxdiff.data.tidy.columns import content, is_blank, some_distinct
from jaxdiff.data.tidy.notation import Notation
from jaxdiff.errors import JaxdiffError

_LEAST_REPEATS_IN_A_LOG = 0.6  # the share of rows whose label was seen before
_IDS_LOOKED_AT = 200
_FEW_IDS = 10  # so few are no list of customers
_SAME_GAP = 0.12  # February is that much shorter than March
_LEAST_REGULAR = 0.5  # the share of an id's rows that follow in step
_LEAST_ROWS = 3
_MANY_TIMES = 10
_TIME = ("the time",)  # no column has this name


def guess_series(
    frame: pd.DataFrame, held: dict[Hashable, str], times: pd.Series, notation: Notation, log: bool
) -> list[Hashable]:
    """The fewest label columns that leave each series with one row a period.

    In a `log`, rows may share a time anyway, so labels that do not fully separate them name nothing.
    """
    scores = score_columns(frame, held)
    labels = [name for name in held if scores[name].series]
    titled = [name for name in labels if scores[name].series >= CLEAR]
    # Where the time is an age, dates name the cohorts.
    if "date" in held.values() and content(times, Notation()) != "date":
        labels = [name for name in held if name in labels or held[name] == "date"]
    keys = pd.DataFrame({place: pd.factorize(frame[name])[0] for place, name in enumerate(labels)})
    keys[len(labels)] = pd.factorize(times)[0]
    keys = keys.set_axis(pd.Index([*labels, _TIME], object, tupleize_cols=False), axis=1)
    if log and keys.duplicated([_TIME]).sum() < len(keys) / 3:
        return []
    labels = [name for name in labels if held[name] != "number" or keys[name].nunique() * 2 <= len(keys)]
    labels = [
        name for name in labels if not scores[name].identifier or _recurs_in_step(keys[name], times, notation)
    ]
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
    # A log's rows stay apart only by chance, once they are split by enough traits.
    if len(chosen) > 1 and _is_sparse(keys, chosen):
        return []
    # A column that differs on nearly every row, such as a row id, separates nothing that is worth fitting.
    recurs = chosen and keys.duplicated(chosen).mean() > (_LEAST_REPEATS_IN_A_LOG if log else 0)
    if recurs and not (log and repeats):
        return [name for name in labels if name in chosen]
    if log:
        return []
    lasting = [name for name in labels if name in titled and keys[name].nunique() * 2 <= len(keys)]
    return sorted(lasting, key=lambda name: _holds_codes(frame[name]))[:1]


def _recurs_in_step(ids: pd.Series, times: pd.Series, notation: Notation) -> bool:
    """A product's id recurs in period after period. A customer's turns up now and then."""
    if ids.max() < _FEW_IDS:
        return True
    some = np.flatnonzero(ids.to_numpy() < _IDS_LOOKED_AT)
    some = some[~is_blank(times.iloc[some])]
    try:
        parsed = parse_times(times.iloc[some], notation, Journal()).values
    except JaxdiffError:
        return True  # the times' own fault is told later
    owners, moments = np.unique([ids.iloc[some], parsed.astype(float)], axis=1)
    gaps = np.diff(moments)[np.diff(owners) == 0]
    if not len(gaps):
        return True
    usual = np.quantile(gaps, 0.5, method="lower")
    in_step = np.isclose(gaps, usual, rtol=_SAME_GAP) | np.isclose(gaps, np.roll(gaps, 1), rtol=_SAME_GAP)
    return bool(in_step.mean() >= _LEAST_REGULAR)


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


def _is_sparse(keys: pd.DataFrame, chosen: list[Hashable]) -> bool:
    """Whether most of these series would be too short to use, though there are many times."""
    lengths = keys.groupby(chosen).size()
    return bool(lengths.median() < _LEAST_ROWS and keys[_TIME].nunique() > _MANY_TIMES)


def _holds_codes(column: pd.Series) -> bool:
    return vocabulary.names_identifier(column.name) or vocabulary.are_codes(some_distinct(column))


def _count(keys: pd.DataFrame, columns: list[Hashable]) -> int:
    return int((~keys.duplicated(columns)).sum())
