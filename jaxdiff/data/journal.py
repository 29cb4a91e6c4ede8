"""What reading assumed, and what it has doubts about."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from jaxdiff.notes import Choice, Note, as_note


class Doubt(NamedTuple):
    """Something that may be wrong, though the data could be read."""

    text: str
    remedies: tuple[Choice, ...] = ()

    @property
    def note(self) -> Note:
        own = as_note(self.text)
        return Note(own.text, *(self.remedies or own.remedies), kind="doubt", series=own.series)

    def __str__(self) -> str:
        return str(self.note)


@dataclass
class Journal:
    file_name: str = ""  # a clue to the kind
    kind_is_guessed: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text if isinstance(text, Note) else Note(text, kind="assumption"))

    def doubt(self, text: str, *remedies: Choice, series: Iterable[Hashable] | None = None) -> None:
        text = text if series is None else Note(text, series=series)
        self.doubts.append(Doubt(text, remedies))

    def copy(self) -> Journal:
        return replace(self, notes=list(self.notes), doubts=list(self.doubts))
