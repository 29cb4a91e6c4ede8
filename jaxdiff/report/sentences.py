"""Results in plain words."""

import numpy as np
import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.errors import listing
from jaxdiff.models.base import Model
from jaxdiff.wording import number


def headline(subject: str, last: pd.Series, end: pd.Series, clock: Clock) -> str:
    """From the last observation to the end of the forecast."""
    text = (
        f"{subject} stood at {number(last.value)} in {clock.text(last.time)}. "
        f"The forecast for {clock.text(end.time)} is {number(end.forecast)}"
    )
    levels = [name[3:] for name in end.index if name.startswith("lo_")]
    if not levels or np.isnan(end[f"lo_{levels[0]}"]):
        return f"{text}."
    lo, hi = (number(end[f"{side}_{levels[0]}"]) for side in ("lo", "hi"))
    return f"{text}, and the chance is {levels[0]}% that it lies between {lo} and {hi}."


def model_verdict(row: pd.Series, status: str, clock: Clock) -> str:
    """The ceiling and the peak according to one fitted model."""

    def within(lo: str, hi: str) -> str:
        return f" (95% interval {lo} to {hi})" if lo and hi else ""

    parts = []
    if pd.notna(row.peak):
        span = within(clock.text(row.peak_lo), clock.text(row.peak_hi))
        parts.append(f"The model puts the peak of {row.peak_of} at {clock.text(row.peak)}{span}.")
    if pd.notna(row.ceiling):
        span = within(number(row.ceiling_lo, 3), number(row.ceiling_hi, 3))
        parts.append(f"Its ceiling is {number(row.ceiling, 3)}{span}.")
    if status != "ok":
        parts.append("The data do not pin this model down, so treat these figures as guesses.")
    return " ".join(parts)


def track(errors: pd.DataFrame) -> str:
    """`errors` has a row a series, with the median percentage errors `ours` and `naive`."""
    errors = errors.dropna()
    if errors.empty:
        return "There is too little history to test this forecast on the past."
    ours, naive = (number(errors[name].median(), 2) for name in ("ours", "naive"))
    text = f"Tested on the past, this method's typical error was {ours}%, against {naive}% for a naive trend."
    if len(errors) == 1:
        return text
    return f"{text} It did better on {(errors.ours < errors.naive).sum():,} of {len(errors):,} series."


def cautions(status: pd.DataFrame, most: int) -> list[str]:
    """Each distinct message once, with the series that it is about."""
    messages = status.message[status.message != ""]
    groups = messages.groupby(messages, sort=False).groups
    lines = [text if len(status) == 1 else f"{listing(names, 4)}: {text}" for text, names in groups.items()]
    return lines[:most] + [f"There are {len(lines) - most:,} more such messages."] * (len(lines) > most)


def with_meanings(summary: pd.DataFrame, model: Model) -> pd.DataFrame:
    meanings = {name: each.meaning for name, each in model.parameters.items()} | {"launch": "time of launch"}
    return summary.assign(meaning=summary.parameter.map(meanings))
