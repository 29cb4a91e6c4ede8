"""How a source writes its dates, its numbers and the lack of one."""

from dataclasses import dataclass
from functools import cached_property

from jaxdiff.data.dates.labels import looks_like_date
from jaxdiff.data.dates.patterns import parse_with
from jaxdiff.data.tidy.numbers import MISSING, is_number, plain


@dataclass(frozen=True)
class Notation:
    """The fields are keywords of `read`."""

    time_format: str | None = None
    dates: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()

    @cached_property
    def own_marks(self) -> frozenset[str]:
        """The user's words for no value, as `plain` spells them."""
        return frozenset(map(plain, self.missing))

    def is_missing(self, cell: object) -> bool:
        text = plain(cell)
        return text in MISSING or text in self.own_marks

    def is_date(self, cell: object) -> bool:
        """True for a period that is more than a bare number, or that is in the stated pattern."""
        return looks_like_date(cell) or bool(self.time_format and parse_with(cell, self.time_format))

    def is_datum(self, cell: object) -> bool:
        return is_number(cell) or self.is_date(cell)
