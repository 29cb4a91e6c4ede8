"""A refusal as the terminal shows it, with commands that can be pasted."""

import shlex
from collections.abc import Sequence

from jaxdiff.errors import MOST_CHOICES, Choice, Refusal, as_flags

_WITHOUT_A_VALUE = ("--count", "--across", "--no-across", "--cohorts", "--no-cohorts")


def lines_of(refusal: Refusal, arguments: Sequence[str]) -> list[str]:
    choices = refusal.choices[:MOST_CHOICES]
    commands = [f"  {shlex.join(['jaxdiff', *mended(arguments, choice)])}" for choice in choices]
    opening = "Run one of these" if len(commands) > 1 else "Run this"
    invitation = (
        " ".join([f"{opening}.", *refusal.outcomes_in_words()]) if refusal.outcomes else f"{opening}:"
    )
    return [f"Error: {refusal.problem}", *refusal.excerpt, *([invitation] if commands else []), *commands]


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
