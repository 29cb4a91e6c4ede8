"""The `jaxdiff` command: exit codes, warnings and interruption."""

import importlib
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from jaxdiff.cli.arguments import parser
from jaxdiff.errors import AmbiguityError, JaxdiffError, JaxdiffWarning
from jaxdiff.wording import printable

# What a shell reports for a process that these signals ended.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Bad input gives status 2."""
    options = parser().parse_args(arguments)
    # Loaded only now, because it brings in JAX and pandas.
    commands = importlib.import_module("jaxdiff.cli.commands")
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: object) -> None:
        if str(message) in shown:
            return
        shown.add(str(message))
        print(
            printable(f"{'Warning' if category is JaxdiffWarning else category.__name__}: {message}"),
            file=sys.stderr,
        )

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxdiffWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            commands.run(options)
        except AmbiguityError as error:
            given = ["jaxdiff", *(sys.argv[1:] if arguments is None else arguments)]
            commands_to_try = (f"  {shlex.join([*given, *flags])}" for flags in error.flags)
            for line in (f"Error: {error.doubt} Run one of these:", *commands_to_try):
                print(printable(line), file=sys.stderr)
            return 2
        except JaxdiffError as error:
            print(printable(f"Error: {error}"), file=sys.stderr)
            return 2
    return 0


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
