"""The columns of customers' own records: a tenure with a churn flag, a log's customer, and an amount."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.cohorts.snapshots import says_who_left
from jaxdiff.data.guesses import roles
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout.table import Table
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.tidy.columns import some_distinct
from jaxdiff.data.vocabulary import names_monthly, word_set, words
from jaxdiff.errors import Refusal, listing

Held = dict[Hashable, str]  # what each column holds
_TENURE = word_set("tenure duration lifetime")
_LEAVING = word_set("churn churned cancelled canceled exited left lapsed attrition")
_CUSTOMER = word_set("customer cust user account client member subscriber visitor")
_MONEY = word_set("mrr amount fee fees charge charges price revenue")


def with_columns_found(table: Table, recipe: Recipe) -> Recipe:
    """The columns that the user named, as the table spells them."""
    given = {name: getattr(recipe, name) for name in ("amount", "customer", "tenure", "churned")}
    found: dict[str, Any] = {
        name: table.column_named(each)
        for name, each in given.items()
        if each is not None and (name, each) != ("amount", NO_COLUMN)
    }
    return replace(recipe, **found)


def names_customer(header: object) -> bool:
    found = words(header)
    return bool(found & _CUSTOMER) and found <= _CUSTOMER | vocabulary.IDENTIFIER or found == {"id"}


def is_plainly_a_snapshot_or_movements(frame: pd.DataFrame, held: Held) -> bool:
    return all(_tenure_and_flag(frame, held)) or all(_customer_and_movements(frame, held))


def propose_snapshot_or_log(
    table: Table, held: Held, recipe: Recipe, journal: Journal, may_guess: bool
) -> Recipe | None:
    """None if the table is neither."""
    frame = table.frame
    may_guess = may_guess and not (
        recipe.value or recipe.size or recipe.across or len(recipe.time_columns) > 1
    )
    tenure, churned = _tenure_and_flag(frame, held)
    if recipe.tenure or recipe.churned or (may_guess and tenure and churned and recipe.customer is None):
        recipe = replace(recipe, tenure=recipe.tenure or tenure, churned=recipe.churned or churned)
        if recipe.tenure is None or recipe.churned is None:
            raise Refusal("A list with no dates needs both tenure= (--tenure) and churned= (--churned).")
        journal.note(f"Took the tenures from {recipe.tenure!r}, and who has left from {recipe.churned!r}.")
        return _with_segments(table, recipe)
    customer, moves = _customer_and_movements(frame, held)
    if recipe.customer is None and not (
        may_guess and customer and (moves or frame[customer].duplicated().any())
    ):
        return None
    recipe = _with_segments(table, replace(recipe, customer=recipe.customer or customer))
    dates = recipe.time_columns or [name for name, content in held.items() if content == "date"]
    dates = dates or [name for name in held if vocabulary.names_time(name)]
    if len(dates) != 1:
        raise Refusal(
            f"A log needs one column of dates, and this has {listing(map(repr, dates)) or 'none'}.",
            [{"time": name} for name in dates],
        )
    recipe = replace(recipe, time=dates, amount=recipe.amount or moves)
    what = "changes in recurring revenue" if recipe.amount_column else "orders or visits"
    journal.note(f"Read a log of {what}, by {recipe.customer!r} and {dates[0]!r}.")
    return recipe


def propose_amount(held: Held, recipe: Recipe, journal: Journal) -> Recipe:
    """Only a column that plainly holds a month's amount, and only if the periods may be months."""
    has_a_row_each = recipe.count or recipe.tenure is not None
    if (
        recipe.amount is not None
        or not has_a_row_each
        or (recipe.every or recipe.unit) not in (None, "month")
    ):
        return recipe
    monthly = [
        name for name in held if held[name] == "number" and names_monthly(name) and words(name) & _MONEY
    ]
    if len(monthly) != 1 or (recipe.tenure and vocabulary.unit_in(recipe.tenure) == "year"):
        return recipe
    journal.note(f"Took the amounts from {monthly[0]!r} (--amount '{NO_COLUMN}' leaves them out).")
    return replace(recipe, amount=monthly[0])


def _with_segments(table: Table, recipe: Recipe) -> Recipe:
    return roles.with_columns_found(table, replace(recipe, by=recipe.by or NO_COLUMN))


def _tenure_and_flag(frame: pd.DataFrame, held: Held) -> tuple[Hashable, Hashable]:
    tenures = (
        name
        for name in held
        if held[name] == "number" and words(name) & _TENURE and not words(name) & {"value"}
    )
    flags = (name for name in held if words(name) & _LEAVING and says_who_left(frame[name]))
    return next(tenures, None), next(flags, None)


def _customer_and_movements(frame: pd.DataFrame, held: Held) -> tuple[Hashable, Hashable]:
    def is_signed(name: Hashable) -> bool:
        return any(
            str(cell).lstrip("$€£ ").startswith(("-", "−", "(")) for cell in some_distinct(frame[name])
        )

    moves = (name for name in held if held[name] == "number" and "mrr" in words(name) and is_signed(name))
    return next(filter(names_customer, held), None), next(moves, None)
