"""All the checks, in the order in which their doubts are told."""

from jaxdiff.data.checks import absences, endings, kinds, names, placeholders, sums
from jaxdiff.data.container import Data
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import Recipe


def check(data: Data, given: Recipe, journal: Journal) -> None:
    """`given` has the user's own choices, which are not questioned."""
    if not data.lengths.any():
        return
    placeholders.doubt_placeholders(data, given.notation.missing, journal)
    if given.kind is None and not given.count and not data.kind_is_guessed:
        kinds.doubt_kind(data, journal)
    if data.kind == "new" and not given.gathers and given.absent is None:
        absences.doubt_periods(data, journal)
    if given.end is None:
        # Zeros that stand for absent rows were put there on purpose, and have their own note.
        if not given.gathers and given.absent is None:
            endings.doubt_closing_zeros(data, given.notation.missing, journal)
        endings.doubt_last_value(data, journal)
    if given.series is None:
        sums.doubt_wholes(data, journal)
    names.doubt_stray_characters(data, journal)
