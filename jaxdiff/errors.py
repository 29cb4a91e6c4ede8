"""The exceptions and the warning that jaxdiff raises, and helpers that word them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import Any

from jaxdiff.notes import Choice, Note, as_advice, as_note

_MOST_COMPARED = 5000
_HELD_BACK: ContextVar[list[str] | None] = ContextVar("held back", default=None)


class JaxdiffError(ValueError):
    """Bad input. The message names the cause and the remedy.

    Examples:
        >>> try:
        ...     jd.Bass(m=-1)
        ... except jd.JaxdiffError as error:
        ...     print(error)
        m must be finite and lie between 0 and inf, not -1.
    """

    @property
    def note(self) -> Note:
        """The message as data, with its remedies."""
        return as_note(self.args[0] if self.args else "")


class Refusal(JaxdiffError):
    """A source that cannot be read as it stands, or not in only one way.

    Attributes:
        problem: What is wrong, in words.
        choices: The ways out, the best first, each as keywords of `read`.
        outcomes: What each choice gives, such as "1 series, 18 months". Empty if they were not tried.
        row: The row at fault, if one is.
        cell: What the cell at fault holds, if one is.
        excerpt: The cells at fault among their neighbours, as lines of text.
        top: The first row of the table that is at fault, once that is known.
    """

    def __init__(
        self, problem: str, choices: Sequence[Choice] = (), row: Any = None, cell: Any = None
    ) -> None:
        super().__init__(problem)
        self.problem = problem
        self.choices = list(choices)
        self.outcomes: list[str] = []
        self.row = row
        self.cell = cell
        self.excerpt: list[str] = []
        self.top: int | None = None

    @property
    def note(self) -> Note:
        return as_note(self.problem)

    def outcomes_in_words(self) -> list[str]:
        if len(self.outcomes) > 1 and len(set(self.outcomes)) == 1:
            return [f"Each gives {self.outcomes[0]}."]
        subjects = ("The first", "The second", "The third") if len(self.outcomes) > 1 else ("It",)
        return [f"{subject} gives {outcome}." for subject, outcome in zip(subjects, self.outcomes)]

    def __str__(self) -> str:
        advice = [f"Read it with {as_advice(self.choices)}."] if self.choices else []
        return "\n".join([" ".join([self.problem, *advice, *self.outcomes_in_words()]), *self.excerpt])


class JaxdiffWarning(UserWarning):
    """A result was returned, but it comes with a caveat.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jd.JaxdiffWarning)
    """


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in place of raising them. Python's own filters hold for all threads."""
    messages: list[str] = []
    token = _HELD_BACK.set(messages)
    try:
        yield messages
    finally:
        _HELD_BACK.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line however deep in the package we are."""
    message = as_note(message)
    if (held := _HELD_BACK.get()) is not None:
        held.append(message)
        return
    package = str(Path(__file__).parent)
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(package):
        level = level + 1
        frame = frame.f_back
    warnings.warn(JaxdiffWarning(message), stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join names as a sentence would: "a, b and c"."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def unknown(what: str, name: object, known: Iterable[object]) -> JaxdiffError:
    """The error for a name that is not among the choices."""
    choices = [str(choice) for choice in known]
    close = closest(name, choices)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    offer = f"The choices are {listing(choices, 30)}." if choices else "There are none to choose from."
    return JaxdiffError(f"Unknown {what} {name!r}.{hint} {offer}")


def closest(name: object, known: Iterable[object]) -> list[str]:
    """The one known name that a mistyped one may mean, or none."""
    return difflib.get_close_matches(str(name), list(map(str, islice(known, _MOST_COMPARED))), n=1)


def unused(why: str, **keywords: Any) -> None:
    """Warn about those of the keywords that were set, which is any that is not None or False."""
    if given := [name for name, value in keywords.items() if value is not None and value is not False]:
        warn(f"{listing(given)} {'has' if len(given) == 1 else 'have'} no effect {why}, and can be left out.")
