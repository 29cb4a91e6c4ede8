"""Values that contradict the kind that their header suggests."""

import numpy as np

from jaxdiff.data.container import Data, last_of
from jaxdiff.data.journal import Journal
from jaxdiff.errors import listing

_SERIES_LOOKED_AT = 2000
_LEAST_POINTS = 8  # among fewer, any shape may be chance
_ROUGH_LEVEL = 0.35  # the usual change over the usual value: users come and go far more slowly
_OFTEN_FALLS, _AS_OFTEN_AS_NOISE = 0.2, 0.35  # shares of the steps
_LEVELLED_OFF = 3  # the largest rise over the last two
_LARGE_FALL = 0.1  # of a running total's top


def doubt_kind(data: Data, journal: Journal) -> None:
    if data.kind == "new" and data.percentages is not None:
        names = data.names[data.percentages]
        journal.doubt(
            f"{listing(map(repr, names), 3)} is a percentage, which does not add up as the other series do. "
            "You may want it alone, as a level.",
            {"series": names[0], "kind": "active"},
        )
    some = data.take(np.flatnonzero(data.lengths >= _LEAST_POINTS)[:_SERIES_LOOKED_AT])
    if not len(some):
        return
    values = np.where(np.isinf(some.values[:, -1]), 0, some.values[:, -1])
    changes = np.diff(values)
    falls = (changes < 0).sum(axis=1) / (some.lengths - 1)
    if data.kind == "active" and not data.percent:
        usual = np.nanmedian(values, axis=1)
        rough = (usual > 0) & (np.nanmedian(np.abs(changes), axis=1) > _ROUGH_LEVEL * usual)
        if ((rough & (falls > _AS_OFTEN_AS_NOISE)) | (values < 0).any(axis=1)).mean() > 0.5:
            journal.doubt(
                "The values were taken as current users, but they jump about or go below zero. They may be "
                "of another kind: each period's gains.",
                {"kind": "new"},
            )
    elif data.kind == "new":
        latest = np.maximum(*(last_of(changes, some.lengths - 1, back) for back in (0, 1)))
        levels_off = latest < np.nanmax(changes, axis=1) / _LEVELLED_OFF
        if not falls.any() and levels_off.mean() > 0.5:
            journal.doubt(
                "The values were taken as each period's, but they rise and level off like a running total. "
                "They may be one.",
                {"kind": "cumulative"},
            )
    elif data.kind == "cumulative":
        tops = np.fmax.accumulate(values, axis=1)
        if ((tops - values > _LARGE_FALL * tops[:, -1:]).any(axis=1) | (falls > _OFTEN_FALLS)).mean() > 0.5:
            journal.doubt(
                "The values were taken as a running total, but they fall. They may be of another kind.",
                {"kind": "new"},
                {"kind": "active"},
            )
