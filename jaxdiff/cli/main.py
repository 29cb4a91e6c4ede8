"""The `jaxdiff` command: exit codes, warnings and interruption."""

import importlib
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from jaxdiff.cli.arguments import parser
from jaxdiff.errors import JaxdiffError, JaxdiffWarning, Refusal
from jaxdiff.notes import MOST_CHOICES, Choice, as_flags, for_command
from jaxdiff.wording import printable

# What a shell reports for a process that these signals ended.
_INTERRUPTED = 130
_BROKEN_PIPE = 141
_MODULES = {"read": "reading", "app": "serving", "devices": "devices"}

_WITHOUT_A_VALUE = ("--count", "--across", "--no-across", "--cohorts", "--no-cohorts")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Bad input gives status 2."""
    options = parser().parse_args(arguments)
    # Loaded only now, because they bring in pandas, and all but reading bring in JAX.
    commands = importlib.import_module(f"jaxdiff.cli.{_MODULES.get(options.command, 'commands')}")
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: object) -> None:
        if str(message) in shown:
            return
        shown.add(str(message))
        if isinstance(message, JaxdiffWarning):
            message = for_command(message.args[0])
        print(
            printable(f"{'Warning' if category is JaxdiffWarning else category.__name__}: {message}"),
            file=sys.stderr,
        )

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxdiffWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            return commands.run(options) or 0
        except Refusal as refusal:
            for line in _lines_of(refusal, sys.argv[1:] if arguments is None else arguments):
                print(printable(line), file=sys.stderr)
            return 2
        except JaxdiffError as error:
            print(*map(printable, f"Error: {for_command(error.note)}".split("\n")), sep="\n", file=sys.stderr)
            return 2


def run() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        status = main()
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(_INTERRUPTED)  # an ordinary exit would wait for whatever the worker threads are compiling
    except BrokenPipeError:
        os._exit(_BROKEN_PIPE)
    sys.exit(status)


# A refusal as the terminal shows it, with commands that can be pasted.


def _lines_of(refusal: Refusal, arguments: Sequence[str]) -> list[str]:
    choices = refusal.choices[:MOST_CHOICES]
    commands = [f"  {shlex.join(['jaxdiff', *mended(arguments, choice)])}" for choice in choices]
    opening = "Run one of these" if len(commands) > 1 else "Run this"
    invitation = (
        " ".join([f"{opening}.", *refusal.outcomes_in_words()]) if refusal.outcomes else f"{opening}:"
    )
    return [
        f"Error: {for_command(refusal.note)}",
        *refusal.excerpt,
        *([invitation] if commands else []),
        *commands,
    ]


def mended(arguments: Sequence[str], choice: Choice) -> list[str]:
    """The command line, with the choice's flags in place of any that it had for the same keywords."""
    replaced = {f"--{name.replace('_', '-')}" for name in choice}
    kept = []
    words = iter(arguments)
    for word in words:
        flag = word.partition("=")[0]
        if flag.replace("--no-", "--") not in replaced:
            kept.append(word)
        elif word == flag and flag not in _WITHOUT_A_VALUE:
            next(words, None)
    return [*kept, *as_flags(choice)]
