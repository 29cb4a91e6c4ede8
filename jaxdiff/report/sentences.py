"""Results in plain words."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.errors import listing
from jaxdiff.models.base import Model
from jaxdiff.wording import chance, number

_ERROR_DECIMALS = 6  # beyond which an error is only rounding


def headline(subject: str, last: pd.Series, end: pd.Series, clock: Clock, by_age: bool) -> str:
    """From the last observation to the end of the forecast."""
    text = f"The forecast for {'age ' * by_age}{clock.text(end.time)} is {number(end.forecast)}"
    if pd.notna(last.value):
        then = f"{'at age' if by_age else 'in'} {clock.text(last.time)}"
        text = f"{subject} stood at {number(last.value)} {then}. {text}"
    levels = [name[3:] for name in end.index if name.startswith("lo_")]
    if not levels or np.isnan(end[f"lo_{levels[0]}"]):
        return f"{text}."
    lo, hi = (number(end[f"{side}_{levels[0]}"]) for side in ("lo", "hi"))
    return f"{text}, and the chance is {levels[0]}% that it lies between {lo} and {hi}."


def arrival(goal: str, row: pd.Series, now: Any, end: Any, clock: Clock) -> str:
    """`row` is one of `Forecast.when`, at 80%."""
    if pd.notna(row.hi) and pd.notna(now) and row.hi <= now:
        return f"It has already reached {goal}, in {clock.text(row.hi)}."
    text = f"The chance of reaching {goal} by {clock.text(end)} is {chance(row.chance)}."
    if pd.isna(row.estimate):
        return text if pd.isna(row.lo) else f"{text} It is unlikely before {clock.text(row.lo)}."
    latest = "beyond the forecast" if pd.isna(row.hi) else clock.text(row.hi)
    span = f"80% interval {clock.text(row.lo)} to {latest}"
    return f"{text} It should happen around {clock.text(row.estimate)} ({span})."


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


def effects(table: pd.DataFrame, kind: str) -> list[str]:
    """`table` has one series' rows of `Forecast.effects`."""
    subject = {"new": "a period's sales", "cumulative": "a period's gain"}.get(kind, "the level")
    lines = []
    for name, row in table.dropna().iterrows():
        if row.lo < 0 < row.hi:
            span = f"95% interval {row.lo:+.3g}% to {row.hi:+.3g}%"
            lines.append(f"The data show no clear effect of {name} on {subject} when {row.when} ({span}).")
        else:
            least, most = sorted((abs(row.lo), abs(row.hi)))
            span = f"95% interval {least:.3g}% to {most:.3g}%"
            verb = "raises" if row.estimate > 0 else "lowers"
            lines.append(f"When {row.when}, {name} {verb} {subject} by {abs(row.estimate):.3g}% ({span}).")
    return lines


def track(errors: pd.DataFrame) -> str:
    """`errors` has a row a series, with the median percentage errors `ours` and `naive`."""
    errors = errors.dropna()
    if errors.empty:
        return "There is too little history to test this forecast on the past."
    ours, naive = (number(round(errors[name].median(), _ERROR_DECIMALS), 2) for name in ("ours", "naive"))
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


def purpose(method: object) -> str:
    """The first sentence of a model's or a baseline's docstring."""
    first_line = (inspect.getdoc(method) or "").splitlines()[0]
    return first_line.split(". ")[0].rstrip(".").replace("`", "")


def with_meanings(summary: pd.DataFrame, model: Model) -> pd.DataFrame:
    meanings = {name: each.meaning for name, each in model.parameters.items()} | {"launch": "time of launch"}
    return summary.assign(meaning=summary.parameter.map(meanings))
