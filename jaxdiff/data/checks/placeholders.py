"""Numbers such as -999, which stand for no value."""

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.data.journal import Journal

_PLACEHOLDERS = [-99.0, -99.9, -99.99, -999.0, -999.9, -9999.0, -99999.0, -999999.0]


def doubt_placeholders(data: Data, missing: tuple[str, ...], journal: Journal) -> None:
    negative = np.unique(data.values[data.values < 0])
    # Among other negative values, one of these may be chance.
    if len(negative) == 1 and negative[0] in _PLACEHOLDERS:
        mark = f"{negative[0]:g}"
        journal.doubt(
            f"The only value below zero is {mark}, which may mean no value.", {"missing": [*missing, mark]}
        )
