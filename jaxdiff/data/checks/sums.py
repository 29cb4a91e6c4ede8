"""Series that are the sum of the others, such as a country among its regions."""

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.checks.regions import is_world, regions_among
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
_WHOLE_NAMES = {"overall", "all countries", "all regions", "all products"}
_MOST_NAMES_LISTED = 12
_MOST_LEVELS = 4
_MOST_PLACES = 5000  # more names than these are not countries, and are not looked up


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
    found = _wholes_among(data, data.names)
    levels = [str(name).split(" / ") for name in data.names] if " / " in str(data.names[0]) else []
    if not found.any() and len(set(map(len, levels))) == 1 and len(levels[0]) <= _MOST_LEVELS:
        for labels in zip(*levels):
            found |= _wholes_among(data, np.array(labels, object))
    return found


def _wholes_among(data: Data, labels: np.ndarray) -> np.ndarray:
    """The series of the world and its regions, or else those of a label that adds up all the others."""
    groups, names = pd.factorize(labels)
    if len(names) > _MOST_PLACES or len(names) == 1:
        by_name = np.zeros(len(names), bool)
    else:
        by_name = regions_among(names) | np.array([is_world(name) for name in names])
    if by_name.any() or len(names) <= _LEAST_PARTS:
        return by_name[groups]
    values = data.values[:, -1]
    sizes = np.bincount(groups, np.nansum(np.where(np.isinf(values), np.nan, values), axis=1))
    own = groups == sizes.argmax()
    name = plain(names[sizes.argmax()])
    if data.percentages is None and (name in _WHOLE_NAMES or vocabulary.TOTAL.fullmatch(name)):
        return own
    is_far_too_small = sizes.sum() > 2 * len(data.times[0]) * sizes.max()  # even if it began late
    return own & (not is_far_too_small and _is_sum_of_others(data, own))


def _is_sum_of_others(data: Data, own: np.ndarray) -> bool:
    """Where a part is blank, it may be nothing, or its usual share of the whole."""
    values = data.values[:, -1]
    whole = _by_time(data.times[own], values[own])
    whole = whole[whole > 0]
    shares = (_by_time(data.times[~own], values[~own]) / whole).dropna()
    if len(shares) < _LEAST_TIMES or (shares <= _MOST_SHARE).mean() < _MOST_TIMES:
        return False
    places = shares.index.get_indexer(data.times[~own].ravel()).reshape(-1, values.shape[1])
    is_known = (places >= 0) & np.isfinite(values[~own])
    own_shares = np.where(is_known, values[~own] / whole[shares.index].to_numpy()[places], 0)
    usual = own_shares.sum(axis=1) / np.maximum(is_known.sum(axis=1), 1)
    recorded = np.bincount(places[is_known], (usual[:, None] * is_known)[is_known], len(shares))
    with_blanks = shares + usual.sum() - recorded
    agree = (with_blanks >= _LEAST_SHARE) & (shares <= _MOST_SHARE)
    # Guessed parts alone must not make the case.
    is_shown = (
        shares.between(_LEAST_SHARE, _MOST_SHARE).sum() >= _LEAST_TIMES
        or with_blanks.between(_LEAST_SHARE, _MOST_SHARE).all()
    )
    return bool(is_shown and agree.mean() >= _MOST_TIMES)


def _by_time(times: np.ndarray, values: np.ndarray) -> pd.Series:
    known = np.isfinite(values)
    return pd.Series(values[known]).groupby(times[known]).sum()
