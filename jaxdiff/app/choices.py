"""The user's corrections of a reading. They are keywords of `read`, which the page shows in plain words."""

import re
from dataclasses import fields
from typing import Any

from jaxdiff.data.columns import as_list
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.errors import Choice, JaxdiffError, listing, unknown

KINDS = {
    "new": "Sales or sign-ups in each period",
    "cumulative": "A running total of all so far",
    "active": "Users or customers at each time",
}
_KEYWORDS = [each.name for each in fields(Recipe)]
_ROLES = ("time", "value", "by", "covariates")
_LAYOUT = ("cells", "header", "across")
_NAMED_BY_THE_LAYOUT = (*_ROLES, "where", "series")
_WORDS = {
    "sheet": "Read the sheet {}",
    "encoding": "Read the text as {}",
    "cells": "Read the cells {}",
    "header": "Take {} row(s) as the header",
    "where": "Keep rows where {}",
    "time": "Take the time from {}",
    "value": "Take the values from {}",
    "by": "Name the series by {}",
    "covariates": "Take {} as drivers",
    "flows": "Add up {} over each period",
    "time_format": "Read times as {}",
    "dates": "Read dates {}",
    "decimal": "Take “{}” as the decimal mark",
    "missing": "Take {} as no value",
    "series": "Keep only {}",
    "start": "Start at {}",
    "end": "Stop at {}",
    "every": "Gather into {}s",
    "absent": "Take absent periods as {}",
    "launch": "Launch at {}",
    "unit": "Count time in {}s",
    "count": "Count the rows",
    "size": "Take {} as each cohort's size",
    "amount": "Take {} as what each pays a period",
    "since": "Take leavers to be recorded from {}",
    "tenure": "Take the tenures from {}",
    "churned": "Take who has left from {}",
    "customer": "Take {} to name the customer",
}
_HINT_OF_A_FLAG = re.compile(r" ?\(--[^)]*\)")


def corrected(choices: Any, change: Any) -> Choice:
    """The choices after a change, without those that it makes meaningless."""
    kept = dict(_checked(choices))
    change = _checked(change)
    outdated: list[str] = []
    if "sheet" in change:
        outdated += [*_LAYOUT, *_NAMED_BY_THE_LAYOUT]
    if change.keys() & {"header", "across", "cohorts"}:
        outdated += _NAMED_BY_THE_LAYOUT
    if "cohorts" in change:
        outdated += [
            "kind",
            "count",
            "every",
            "launch",
            "size",
            "amount",
            "since",
            "tenure",
            "churned",
            "customer",
        ]
    if "by" in change or "value" in change:
        outdated.append("series")
    if change.keys() & {*_ROLES, "sheet", "header", "across", "cohorts"}:
        outdated.append("flows")
    if change.get("count"):
        outdated.append("value")
    if change.get("value"):
        outdated.append("count")
    # A column has one role, so it leaves any other that it had.
    moved = [column for role in _ROLES for column in as_list(change.get(role))]
    for role in _ROLES:
        if role in kept and any(column in moved for column in as_list(kept[role])):
            kept[role] = [column for column in as_list(kept[role]) if column not in moved]
    merged = {name: value for name, value in kept.items() if name not in outdated} | change
    return {name: value for name, value in merged.items() if value not in (None, "", [], {})}


def in_words(choice: Choice) -> str:
    return "; ".join(_keyword_in_words(name, value) for name, value in choice.items())


def without_flags(note: str) -> str:
    """A note, less its hint for the command line."""
    return _HINT_OF_A_FLAG.sub("", note)


def _checked(choices: Any) -> Choice:
    if not isinstance(choices, dict):
        raise JaxdiffError("The choices must be keywords of `read`, with their values.")
    for name in choices.keys() - set(_KEYWORDS):
        raise unknown("keyword of reading", name, _KEYWORDS)
    return choices | ({"count": None} if choices.get("count") is False else {})


def _keyword_in_words(name: str, value: Any) -> str:
    if value is None:
        return f"Undo my choice of {name.replace('_', ' ')}"
    if name == "kind":
        return KINDS.get(value, str(value))
    if name == "across":
        return "Periods run across" if value else "Periods run down"
    if name == "cohorts":
        return "Read as cohorts" if value else "Read as ordinary series"
    if name == "by" and value == NO_COLUMN:
        return "No column names the series"
    if name == "flows" and value == NO_COLUMN:
        return "Average every driver over each period"
    if isinstance(value, dict):
        value = [f"{column} is {' or '.join(map(str, as_list(own)))}" for column, own in value.items()]
    return _WORDS[name].format(listing(as_list(value), 4))
