"""The exception and the warning that jaxdiff raises."""

import difflib
import inspect
import shlex
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_MOST_CHOICES = 8


class JaxdiffError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class AmbiguityError(JaxdiffError):
    """Several readings are plausible.

    Each of `choices` holds the keywords of `read` that give one of them.
    """

    def __init__(self, doubt: str, choices: list[dict[str, Any]]) -> None:
        super().__init__(doubt, choices)
        self.doubt, self.choices = doubt, choices[:_MOST_CHOICES]

    @property
    def flags(self) -> list[list[str]]:
        """Each choice as the words of a command line."""
        return [
            [
                word
                for name, values in choice.items()
                for value in (values if isinstance(values, list) else [values])
                for word in (f"--{name}", str(value))
            ]
            for choice in self.choices
        ]

    def __str__(self) -> str:
        example = ", ".join(f"{name}={value!r}" for name, value in self.choices[0].items())
        flags = " or ".join(map(shlex.join, self.flags))
        return f"{self.doubt} Say which with {flags} (in Python, as {example})."


class JaxdiffWarning(UserWarning):
    """A result was returned, but it comes with a caveat."""


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line however deep in the package we are."""
    package, level, frame = str(Path(__file__).parent), 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, JaxdiffWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join names as a sentence would: "a, b and c"."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def unknown(what: str, name: object, known: Iterable[object]) -> JaxdiffError:
    """The error for a name that is not among the choices."""
    choices = [str(choice) for choice in known]
    close = difflib.get_close_matches(str(name), choices[:5000], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    offer = f"The choices are {listing(choices, 30)}." if choices else "There are none to choose from."
    return JaxdiffError(f"Unknown {what} {name!r}.{hint} {offer}")


def unused(why: str, **keywords: Any) -> None:
    """Warn about those of the keywords that were set, which is any that is not None or False."""
    if given := [name for name, value in keywords.items() if value is not None and value is not False]:
        warn(f"{listing(given)} {'has' if len(given) == 1 else 'have'} no effect {why}, and can be left out.")
