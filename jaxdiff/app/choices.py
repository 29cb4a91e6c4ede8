"""The user's corrections of a reading, and the menus that offer them. They are keywords of `read`."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from jaxdiff.app.grid import Grid
from jaxdiff.data.columns import as_list
from jaxdiff.data.guesses.cohorts import names_customer
from jaxdiff.data.recipe import NO_COLUMN, Recipe, for_json
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.notes import Choice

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


_MOST_VALUES = 1000  # to filter by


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


# What a click on a cell, a row's number or a column's letter can correct.


class Action(NamedTuple):
    label: str
    change: Choice


class Group(NamedTuple):
    title: str
    actions: list[Action]
    is_list: bool = False  # too many for a button each


def menu(grid: Grid, line: int | None, column: int | None) -> list[Group]:
    name = None if column is None else grid.name_of(column)
    groups = []
    if name is not None:
        groups.append(Group(f"Column “{name}”", list(_for_column(grid, name))))
    if line is not None and column is not None and grid.text_at(line, column):
        groups.append(Group(f"“{grid.text_at(line, column)}”", list(_for_cell(grid, line, column, name))))
    if grid.is_sheet:
        groups.append(Group("The table", list(_for_layout(grid, line, column))))
    if name is not None and name not in (*grid.recipe.time_columns, *grid.recipe.value_columns):
        groups.append(Group(f"Keep only rows where “{name}” is", _filters(grid, name), is_list=True))
    return [group for group in groups if group.actions]


def _for_column(grid: Grid, name: Hashable) -> Iterator[Action]:
    recipe = grid.recipe

    def giving(role: str, columns: list[Hashable]) -> Choice:
        return {role: for_json(columns[0] if len(columns) == 1 else columns)}

    def without(columns: list[Hashable]) -> list[Hashable]:
        return [column for column in columns if column != name]

    if grid.reading.are_cohorts:
        yield from _for_cohorts(grid, name)
    elif not recipe.across:
        if recipe.time_columns != [name]:
            yield Action("Holds the time", giving("time", [name]))
        if recipe.time_columns and name not in recipe.time_columns:
            yield Action("Holds another part of the time", giving("time", [*recipe.time_columns, name]))
        if recipe.value_columns != [name]:
            yield Action("Holds the values to forecast", giving("value", [name]))
        if recipe.value_columns and name not in recipe.value_columns:
            yield Action("Holds one more series of values", giving("value", [*recipe.value_columns, name]))
        drivers = recipe.covariate_columns
        if name in drivers:
            yield Action("Is no driver", giving("covariates", without(drivers)))
            flows = recipe.flow_columns
            if name in flows:
                yield Action(
                    "Is averaged over a period, as a price is", giving("flows", without(flows) or [NO_COLUMN])
                )
            else:
                yield Action("Adds up over a period, as spending does", giving("flows", [*flows, name]))
        else:
            yield Action("Is a driver, such as a price or an event", giving("covariates", [*drivers, name]))
        if names_customer(name):
            yield Action("Names the customer: follow them as cohorts", {"cohorts": True, "customer": name})
    if recipe.name_columns != [name]:
        yield Action("Names the series", giving("by", [name]))
    if recipe.name_columns and name not in recipe.name_columns:
        yield Action("Adds to the series' names", giving("by", [*recipe.name_columns, name]))
    if name in recipe.name_columns:
        yield Action("Leave it out", giving("by", without(recipe.name_columns) or [NO_COLUMN]))
    for role, columns in (("time", recipe.time_columns), ("value", recipe.value_columns)):
        if name in columns and len(columns) > 1 and not grid.reading.are_cohorts:
            yield Action("Leave it out", giving(role, without(columns)))


def _for_cohorts(grid: Grid, name: Hashable) -> Iterator[Action]:
    recipe = grid.recipe
    first, second = (None if each == name else each for each in [*recipe.time_columns, None, None][:2])
    if recipe.lists_customers and name == recipe.amount_column:
        yield Action("Is not what each pays", {"amount": NO_COLUMN})
    elif recipe.lists_customers:
        yield Action("Holds what each pays a period", {"amount": name})
    if recipe.tenure is not None:
        yield Action("Holds the tenure", {"tenure": name})
        yield Action("Says who has left", {"churned": name})
        return
    if recipe.customer is not None:
        yield Action("Names the customer", {"customer": name})
        yield Action("Holds the date", {"time": name})
        return
    if not recipe.across:
        yield Action("Holds when each started", {"time": [name, second], "count": True})
        yield Action("Holds when each ended", {"time": [first, name], "count": True})
    if not recipe.count:
        yield Action("Holds the cohort's size", {"size": name})
    if not recipe.count and not recipe.across:
        yield Action("Holds when the cohort joined", {"time": [name, second]})
        yield Action("Holds the cohort's age", {"time": [first, name]})
        yield Action("Holds how many remain", {"value": name})


def _for_cell(grid: Grid, line: int, column: int, name: Hashable | None) -> Iterator[Action]:
    text = grid.text_at(line, column)
    is_header = grid.part_of(line) == "header"
    if (
        grid.roles.get(column) == ("value" if grid.recipe.across else "time")
        and is_header == grid.recipe.across
    ):
        yield from _for_time(grid, text)
        return
    if is_header:
        return
    if name is not None and grid.roles.get(column) != "value":
        yield Action("Keep only rows like this", _keeping(grid, name, text))
    yield Action("Means no value", {"missing": [*as_list(grid.recipe.missing), text]})


def _for_time(grid: Grid, text: str) -> Iterator[Action]:
    """Only where the cell alone says which of the data's times it is."""
    data = grid.reading.data
    if data is None or len(grid.recipe.time_columns) > 1:
        return
    with suppress(JaxdiffError):
        if np.nanmin(data.times) <= data.clock.locate(text, "time") <= np.nanmax(data.times):
            yield Action("Start at this time", {"start": text})
            yield Action("Stop at this time", {"end": text})


def _for_layout(grid: Grid, line: int | None, column: int | None) -> Iterator[Action]:
    area = grid.area
    if column is not None:
        if column + 1 != area.left and column + 1 <= (area.right or column + 1):
            yield Action("Begins at this column", {"cells": str(area._replace(left=column + 1))})
        if column + 1 >= area.left:
            yield Action("Ends at this column", {"cells": str(area._replace(right=column + 1))})
    if line is None:
        return
    row = line - grid.rows_above
    from_here = area._replace(top=row, bottom=area.bottom if (area.bottom or 0) > row else None)
    yield Action("Has its header in this row", {"cells": str(from_here), "header": 1})
    if row > area.top:
        yield Action("Has header rows down to this one", {"cells": str(area), "header": row - area.top + 1})
        yield Action("Ends at this row", {"cells": str(area._replace(bottom=row))})


def _filters(grid: Grid, name: Hashable) -> list[Action]:
    table = grid.reading.trail.table
    values = [] if table is None else table.frame[name].dropna().unique()
    if not 1 < len(values) <= _MOST_VALUES:
        return []
    return [Action(text, _keeping(grid, name, text)) for text in sorted(map(str, values)) if text]


def _keeping(grid: Grid, name: Any, text: str) -> Choice:
    return {"where": {**(grid.recipe.where or {}), str(name): text}}
