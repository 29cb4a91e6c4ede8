"""Names that differ by one stray character, and so split a series in two."""

from collections import defaultdict

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.data.journal import Journal
from jaxdiff.errors import listing

_MOST_NAMES = 20_000
_LEAST_LETTERS = 5  # in shorter names, such as Mali and Bali, one letter is no slip
_SMALL_PART = 0.25  # of its namesake's rows: a slip of one letter is made on few


def doubt_stray_characters(data: Data, journal: Journal) -> None:
    shortened: dict[str, set[int]] = defaultdict(set)
    for row in np.flatnonzero(data.lengths > 0)[:_MOST_NAMES].tolist():
        name = data.names[row]
        if isinstance(name, str):
            # Versions differ in a digit on purpose.
            shorter = (name[:i] + name[i + 1 :] for i, char in enumerate(name) if not char.isdigit())
            for key in (name, *shorter):
                shortened[key].add(row)
    pairs = {tuple(sorted(rows)) for rows in shortened.values() if len(rows) == 2}
    slips = [pair for pair in sorted(pairs) if _look_like_one(data, *pair)]
    if slips:
        named = (" and ".join(repr(data.names[row]) for row in pair) for pair in slips)
        journal.doubt(
            f"The names {listing(named, 3)} differ by one character and never share a time, so they may "
            "be one series. If so, spell them alike in the file."
        )


def _look_like_one(data: Data, one: int, other: int) -> bool:
    if np.isin(data.times[one], data.times[other]).any():
        return False
    letters = ["".join(filter(str.isalnum, data.names[row])) for row in (one, other)]
    if letters[0] == letters[1]:
        return True
    fewer, more = sorted(data.lengths[[one, other]])
    return bool(max(map(len, letters)) >= _LEAST_LETTERS and fewer <= _SMALL_PART * more)
