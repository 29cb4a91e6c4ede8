"""Series that are the sum of the others, such as a country among its regions."""

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.container import Data
from jaxdiff.data.journal import Journal
from jaxdiff.data.tidy.numbers import plain
from jaxdiff.errors import listing

# The parts' share of their whole. Some may be suppressed, and all may be rounded.
_LEAST_SHARE = 0.94
_MOST_SHARE = 1.02
_MOST_TIMES = 0.9  # the share of times at which they must agree
_LEAST_TIMES = 3
_LEAST_PARTS = 2
_WHOLE_NAMES = {"world", "worldwide", "global", "overall", "all countries", "all regions", "all products"}
_MOST_NAMES_LISTED = 12
_MOST_LEVELS = 4


def doubt_wholes(data: Data, journal: Journal) -> None:
    found = wholes_in(data)
    if not found.any():
        return
    selections = [data.names[own].tolist() for own in (~found, found)]
    journal.doubt(
        f"{listing(map(repr, data.names[found]), 4)} seems to be the sum of other series, so totals leave it "
        "out. You may want only the parts, or only the whole.",
        *({"series": names} for names in selections if len(names) <= _MOST_NAMES_LISTED),
    )


def wholes_in(data: Data) -> np.ndarray:
    """Which series a total would count twice. A name such as "North / Battery" is tried level by level."""
    found = np.zeros(len(data), bool)
    if len(data) <= _LEAST_PARTS:
        return found
    found = _whole_among(data, data.names)
    levels = [str(name).split(" / ") for name in data.names] if " / " in str(data.names[0]) else []
    if not found.any() and len(set(map(len, levels))) == 1 and len(levels[0]) <= _MOST_LEVELS:
        for labels in zip(*levels):
            found |= _whole_among(data, np.array(labels, object))
    return found


def _whole_among(data: Data, labels: np.ndarray) -> np.ndarray:
    """The series with the largest label, if they add up to all the others."""
    groups, names = pd.factorize(labels)
    values = data.values[:, -1]
    sizes = np.bincount(groups, np.nansum(np.where(np.isinf(values), np.nan, values), axis=1))
    own = groups == sizes.argmax()
    name = plain(names[sizes.argmax()])
    nothing = np.zeros(len(data), bool)
    if len(names) <= _LEAST_PARTS:
        return nothing
    if data.percentages is None and (name in _WHOLE_NAMES or vocabulary.TOTAL.fullmatch(name)):
        return own
    if sizes.sum() > 2 * len(data.times[0]) * sizes.max():  # far too small, even if it began late
        return nothing
    whole, parts = (_by_time(data.times[rows], values[rows]) for rows in (own, ~own))
    shares = (parts / whole[whole > 0]).dropna()
    agree = shares.between(_LEAST_SHARE, _MOST_SHARE)
    return own if agree.sum() >= _LEAST_TIMES and agree.mean() >= _MOST_TIMES else nothing


def _by_time(times: np.ndarray, values: np.ndarray) -> pd.Series:
    known = np.isfinite(values)
    return pd.Series(values[known]).groupby(times[known]).sum()
