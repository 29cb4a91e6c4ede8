"""Sizes beyond which work is refused at once, before it can exhaust the machine."""

import numbers

from jaxdiff.errors import JaxdiffError
from jaxdiff.notes import joined

FILE_BYTES = 500_000_000
ROWS = 10_000_000
COLUMNS = 50_000
CELLS = 50_000_000
NESTED_VALUES = 10_000_000  # in JSON or ODS, where each takes far more memory than in a column
DEPTH = 64
SERIES = 1_000_000
POINTS = 100_000
JOINT_SERIES = 30
HORIZON = 10_000
REPLICATES = 10_000_000
DRAWS = 100_000
CHAINS = 64
PATH_VALUES = 2_000_000_000
RESULT_VALUES = 200_000_000
# The share of draws that may fail to solve without a warning: less than half of a 95% interval's tail.
TOLERATED_FAILURES = 0.01


def at_most(amount: float, limit: int, what: str, remedy: str) -> None:
    if amount > limit:
        raise JaxdiffError(joined(f"{amount:,.0f} {what} is over the limit of {limit:,}.", remedy))


def count(value: object, name: str, limit: int, least: int = 1) -> int:
    """Check an argument that must be a whole number within its limit."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise JaxdiffError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > limit:
        raise JaxdiffError(f"{name} = {int(value):,} is over the limit of {limit:,}. Ask for less.")
    return int(value)


def flag(value: object, name: str) -> bool:
    if value not in (True, False):
        raise JaxdiffError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def horizon(value: object, series: int) -> int:
    steps = count(value, "horizon", HORIZON)
    at_most(series * steps, CELLS, "forecasts", "Shorten the horizon.")
    return steps


def seed(value: object) -> int:
    return count(value, "seed", 2**63 - 1, least=0)
