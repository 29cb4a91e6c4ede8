"""`Note`: an assumption, doubt, warning or error as data, which is worded only when it is shown.

A note's remedies are options by name, such as `{"kind": "new"}`. Python shows them as keywords and the
command as flags. The app has a control for each, and shows the text alone. Advice on how to read a file is
pasted into commands so often that Python shows it in both forms.
"""

import json
import shlex
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal

Choice = dict[str, Any]  # options, each of which replaces the one given. `...` leaves the value to the user
NoteKind = Literal["remark", "assumption", "doubt", "warning", "no_forecast"]
MOST_CHOICES = 3  # that are shown
# The options that are no keyword of that name in Python.
_IN_PYTHON = {
    "uncertainty": "sample() or bootstrap()",
    "future": "covariates=",
    "drive": "jd.Driven",
    "model": "jd.fit",
    "cohorts": "read_cohorts",
}


class Note(str):
    """As a string, it is worded for Python.

    Args:
        text: Whole sentences, which name no keyword or flag.
        remedies: Each is one way out: a `Choice`, or just an option's name.
        kind: A remedy overrides an "assumption", and answers a "doubt". A "warning" was also raised as one,
            and so was "no_forecast", which names the series that a forecast leaves out.
        series: The series concerned. Empty if it concerns them all.
    """

    text: str
    remedies: tuple[Choice, ...]
    kind: NoteKind
    series: tuple[Hashable, ...]

    def __new__(
        cls, text: str, *remedies: Choice | str, kind: NoteKind = "remark", series: Iterable[Hashable] = ()
    ) -> Note:
        choices = tuple({each: ...} if isinstance(each, str) else each for each in remedies)
        note = super().__new__(cls, _worded(text, choices, kind, in_python=True))
        note.text = text
        note.remedies = choices
        note.kind = kind
        note.series = tuple(series)
        return note

    def to_json(self) -> dict[str, Any]:
        """An option whose value is left to the user is given by its name alone."""
        remedies = [next(iter(each)) if ... in each.values() else each for each in self.remedies]
        return {
            "text": self.text,
            "remedies": json.loads(json.dumps(remedies, default=str)),
            "kind": self.kind,
            "series": list(map(str, self.series)),
        }

    @classmethod
    def from_json(cls, parts: Mapping[str, Any]) -> Note:
        return cls(parts["text"], *parts["remedies"], kind=parts["kind"], series=parts.get("series", ()))

    def __getnewargs_ex__(self) -> tuple[tuple, dict[str, Any]]:
        return (self.text, *self.remedies), {"kind": self.kind, "series": self.series}


def as_note(message: str) -> Note:
    return message if isinstance(message, Note) else Note(message)


def joined(*messages: str) -> Note:
    """One after another, with all their remedies."""
    notes = [as_note(message) for message in messages if message]
    remedies = [remedy for note in notes for remedy in note.remedies]
    distinct = [remedy for place, remedy in enumerate(remedies) if remedy not in remedies[:place]]
    return Note(" ".join(note.text for note in notes), *distinct)


def for_command(message: str) -> str:
    note = as_note(message)
    return _worded(note.text, note.remedies, note.kind, in_python=False)


def for_app(message: str) -> str:
    return as_note(message).text


def as_flags(choice: Choice) -> list[str]:
    """As the words of a command line. An option that is None has no flag."""
    words = []
    for name, value in choice.items():
        flag = _flag(name)
        if isinstance(value, bool) or value is ...:
            words.append(flag if value else _flag(f"no_{name}"))
            continue
        for text in _flag_values(value):
            words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return words


def as_advice(choices: Sequence[Choice], in_python: bool = True) -> str:
    """Ways to read a source, as flags. Python users are given the first as keywords too."""

    def in_words(choice: Choice) -> str:
        dropped = [f"no {_flag(name)}" for name, value in choice.items() if value is None]
        return " and ".join(filter(None, [shlex.join(as_flags(choice)), *dropped]))

    ways = " or ".join(map(in_words, choices[:MOST_CHOICES]))
    example = ", ".join(f"{name}={value!r}" for name, value in choices[0].items())
    return f"{ways} (in Python, {example})" if in_python else ways


def _worded(text: str, remedies: Sequence[Choice], kind: NoteKind, in_python: bool) -> str:
    if not remedies:
        return text
    if kind == "doubt" and ... not in remedies[0].values():
        return f"{text} If so, read it with {as_advice(remedies, in_python)}."
    ways = [_as_keywords(each) if in_python else shlex.join(as_flags(each)) for each in remedies]
    verb = " overrides" if kind == "assumption" else ""
    return f"{text.removesuffix('.')} ({' or '.join(ways)}{verb})."


def _as_keywords(choice: Choice) -> str:
    keywords = [
        _IN_PYTHON.get(name) or (f"{name}=" if value is ... else f"{name}={value!r}")
        for name, value in choice.items()
    ]
    return ", ".join(keywords)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _flag_values(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        return [f"{key}={text}" for key, own in value.items() for text in _flag_values(own)]
    if isinstance(value, list):
        return list(map(str, value))
    return [] if value is None else [str(value)]
