"""One budget for working memory. Large work is cut into slabs that fit it."""

from collections.abc import Iterator

BUDGET_BYTES = 256_000_000
_VALUE_BYTES = 8


def at_once(values_each: float) -> int:
    """How many items fit, if working on one holds this many numbers, with its temporary copies."""
    return max(int(BUDGET_BYTES / _VALUE_BYTES // values_each), 1)


def slabs(count: int, values_each: float) -> Iterator[slice]:
    size = at_once(values_each)
    return (slice(start, start + size) for start in range(0, count, size))
