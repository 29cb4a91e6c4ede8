"""What reading assumed, and what it has doubts about."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from jaxdiff.errors import Choice, as_advice


class Doubt(NamedTuple):
    """Something that may be wrong, though the data could be read."""

    text: str
    remedies: tuple[Choice, ...] = ()

    def __str__(self) -> str:
        return f"{self.text} If so, read it with {as_advice(self.remedies)}." if self.remedies else self.text


@dataclass
class Journal:
    file_name: str = ""  # a clue to the kind
    kind_is_guessed: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def doubt(self, text: str, *remedies: Choice) -> None:
        self.doubts.append(Doubt(text, remedies))

    def copy(self) -> "Journal":
        return replace(self, notes=list(self.notes), doubts=list(self.doubts))
