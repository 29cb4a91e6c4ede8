"""Whether a table holds cohorts, and which of its columns say what."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.cohorts.building import sums_cohorts
from jaxdiff.data.cohorts.lists import ends_among
from jaxdiff.data.cohorts.logs import says_who_left
from jaxdiff.data.columns import as_list, contents, some_distinct
from jaxdiff.data.date_labels import NO_EXCEL_DATE, clean
from jaxdiff.data.date_parts import years_in
from jaxdiff.data.dates import counted_periods, dates_in_disguise
from jaxdiff.data.guesses import roles
from jaxdiff.data.guesses.roles import guess_series, guess_values, with_columns_found
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.table import Table
from jaxdiff.data.vocabulary import names_monthly, word_set, words
from jaxdiff.errors import Refusal, listing
from jaxdiff.notes import Note

Held = dict[Hashable, str]  # what each column holds
_STARTING = word_set("start started begin began joined signup signed created subscribed acquired since from")
_AGE = word_set("age tenure period periods since elapsed index offset number") | vocabulary.TIME
_OF_AN_ORDER = word_set("lineitem sku shipping shipped fulfillment fulfilment fulfilled delivery delivered")
_WHO_REMAIN = word_set("retention retained survival surviving")
_ROWS_LOOKED_AT = 5000
_LEAST_LENGTHS = 3  # of cohorts' histories, for them to form a triangle

_TENURE = word_set("tenure duration lifetime")
_LEAVING = word_set("churn churned cancelled canceled exited left lapsed attrition")
_CUSTOMER = word_set("customer cust user account client member subscriber visitor")
_MONEY = word_set("mrr amount fee fees charge charges price revenue")


def holds_cohorts(table: Table, recipe: Recipe) -> bool:
    """Only where that is plain, and the user has not said what else the columns are."""
    if recipe.count or any(
        each is not None for each in (recipe.kind, recipe.value, recipe.covariates, recipe.launch)
    ):
        return False
    if _names_columns(table, recipe):
        return True
    frame = table.frame.iloc[:_ROWS_LOOKED_AT]
    held = contents(frame, recipe.notation)
    if recipe.time is None and _is_plainly_a_snapshot_or_movements(frame, held):
        return True
    if recipe.time is None and all(ends := _start_and_end(_with_day_numbers(frame, held))):
        if any(
            words(name) & _OF_AN_ORDER for name in frame
        ):  # an order that is cancelled was no subscription
            return False
        # Periods have a start and an end too, but none of them is still open.
        has_end = ends_among(table.frame[ends[1]], recipe)
        return bool(has_end.any() and (~has_end).sum() > 1)
    if recipe.time is not None or recipe.by is not None or recipe.series is not None or recipe.every:
        return False
    cohort, age = _cohort_and_age(frame, held, recipe, None, None)
    if cohort is None and age is not None and words(age) & _AGE and _are_ages(frame[age], held[age]):
        return any(words(name) & _WHO_REMAIN for name in held if held[name] == "number")
    if cohort is None or age is None:
        return False
    filled = frame[frame["value"].map(recipe.notation.is_datum)] if recipe.across else frame
    lengths = filled.groupby(cohort, sort=False)[age].nunique()
    lengths = lengths[~lengths.index.map(sums_cohorts).to_numpy(bool)]
    is_triangle = lengths.nunique() >= _LEAST_LENGTHS and (
        lengths.is_monotonic_decreasing or lengths.is_monotonic_increasing
    )
    counts_ages = _are_ages(frame[age], held[age])
    says_so = "cohort" in words(cohort)
    return (says_so and (counts_ages or is_triangle)) or (is_triangle and counts_ages)


def propose_cohort_roles(table: Table, recipe: Recipe, journal: Journal) -> Recipe:
    recipe = _with_columns_found(table, recipe)
    frame = table.frame.iloc[:_ROWS_LOOKED_AT]
    held = _with_day_numbers(frame, contents(frame, recipe.notation))
    has_spells = all(_start_and_end(held)) or _names_columns(table, recipe) or recipe.count
    found = _propose_snapshot_or_log(table, held, recipe, journal, may_guess=not has_spells)
    found = found or _list_or_table(table, recipe, journal)
    _refuse_misplaced_keywords(recipe, found)
    return _propose_amount(held, found, journal)


def _refuse_misplaced_keywords(given: Recipe, found: Recipe) -> None:
    if found.tenure is not None:
        form, takes = "a snapshot of tenures", {"tenure", "churned", "amount"}
    elif found.customer is not None:
        form, takes = "a log of events", {"customer", "time", "amount", "start", "end"}
    elif found.count:
        form, takes = "a list of subscriptions", {"time", "count", "amount", "since", "start", "end"}
    else:
        form, takes = "a table of cohorts", {"time", "value", "size", "start", "end"}
    for name in ("time", "value", "count", "start", "end", "absent", *given.of_cohorts):
        if name not in takes and getattr(given, name) not in (None, NO_COLUMN):
            raise Refusal(f"{name} does not apply to {form}, which this is read as.", [{name: None}])


def _with_day_numbers(frame: pd.DataFrame, held: Held) -> Held:
    """A spreadsheet's dates may be plain numbers, which count as dates under a header such as start_date."""
    found = dict(held)
    for name in held:
        if held[name] == "number" and words(name) & (_STARTING | vocabulary.ENDING):
            numbers = pd.to_numeric(pd.Series(some_distinct(frame[name])), errors="coerce").dropna()
            numbers = numbers[~numbers.isin(NO_EXCEL_DATE)]
            with suppress(Refusal):
                if len(numbers) and dates_in_disguise(numbers.to_numpy(float), str(name), Journal()).dated:
                    found[name] = "date"
    return found


def _list_or_table(table: Table, recipe: Recipe, journal: Journal) -> Recipe:
    """`time` becomes a start's and an end's column, with `count`; or else a cohort's and an age's."""
    if _names_columns(table, recipe):
        recipe = replace(recipe, time=[recipe.start, recipe.end], start=None, end=None, count=True)
    stated = [*as_list(recipe.time), None, None][:2]
    recipe = with_columns_found(table, replace(recipe, time=[name for name in stated if name is not None]))
    found = iter(recipe.time_columns)
    first, second = (None if name is None else next(found) for name in stated)
    frame = table.frame.iloc[:_ROWS_LOOKED_AT]
    held = contents(frame.drop(columns=[*recipe.name_columns, *recipe.value_columns]), recipe.notation)
    held = _with_day_numbers(frame, held)
    start, end = _start_and_end(held, first, second)
    has_two_dates = second is not None and held.get(first) == held.get(second) == "date"
    is_list = all(_start_and_end(held)) or (has_two_dates and "cohort" not in words(first))
    if recipe.count or (is_list and recipe.value is None and not recipe.across):
        if start is None or end is None:
            raise Refusal(
                Note(
                    f"Found no columns of starts and ends among {listing(map(repr, frame.columns))}. Name "
                    "them.",
                    {"time": ["START", "END"]},
                )
            )
        journal.note(f"Read a list of subscriptions, each from {start!r} until {end!r}.")
        return replace(recipe, time=[start, end], count=True, by=recipe.by or NO_COLUMN)
    return _with_table_roles(table, held, recipe, first, second, journal)


def _with_table_roles(
    table: Table, held: Held, recipe: Recipe, cohort: Hashable, age: Hashable, journal: Journal
) -> Recipe:
    frame = table.frame
    if age is None and cohort in held and not _may_be_cohorts(frame[cohort], held[cohort]):
        cohort, age = age, cohort
    cohort, age = _cohort_and_age(frame.iloc[:_ROWS_LOOKED_AT], held, recipe, cohort, age)
    if age is None:
        raise Refusal(
            Note(
                f"Found no ages, and no starts and ends, among {listing(map(repr, frame.columns))}. Name "
                "the columns.",
                {"time": ["COHORT", "AGE"]},
                {"time": ["START", "END"]},
            )
        )
    times = [NO_COLUMN if cohort is None else cohort, age]
    held = {name: content for name, content in held.items() if name not in times}
    size = _size_column(table, held, recipe)
    held = {name: content for name, content in held.items() if name != size}
    keys = frame[[name for name in times if name != NO_COLUMN]].astype(str).agg(" ".join, axis=1)
    if not any(content == "number" for content in held.values()) and not (
        recipe.value_columns or recipe.across
    ):
        raise Refusal(
            Note(f"Found ages in {age!r}, but no column of the customers who remain. Name it.", "value")
        )
    by = recipe.name_columns if recipe.by else guess_series(frame, held, keys, recipe.notation, log=False)
    held = {name: content for name, content in held.items() if name not in by}
    numbers = [name for name, content in held.items() if content == "number"]
    if recipe.value_columns or recipe.across or (times[0] == NO_COLUMN and not by and numbers):
        values = recipe.value_columns or (["value"] if recipe.across else numbers)
    else:
        values = guess_values(frame, held, [name for name in (*by, times[0]) if name != NO_COLUMN], journal)
    parts = {"cohorts": times[0], "ages": None if recipe.across else age, "sizes": size}
    taken = [f"{what} from {name!r}" for what, name in parts.items() if name not in (None, NO_COLUMN)]
    taken += [f"segments from {listing(map(repr, by))}"] if by else []
    journal.note(f"Read a table of cohorts{', with ' * bool(taken)}{listing(taken)}.")
    return replace(recipe, time=times, value=values, by=by or NO_COLUMN, size=size or recipe.size)


def _names_columns(table: Table, recipe: Recipe) -> bool:
    """Whether `start` and `end` are meant as `read_cohorts` has them, and not as times."""
    given = [each for each in (recipe.start, recipe.end) if each is not None]
    return bool(given) and all(each in table.frame and not recipe.notation.is_datum(each) for each in given)


def _start_and_end(held: Held, start: Hashable = None, end: Hashable = None) -> tuple[Hashable, Hashable]:
    dated = [name for name, content in held.items() if content == "date"]
    if end is None:
        end = next((name for name in dated if name != start and words(name) & vocabulary.ENDING), None)
    others = [name for name in dated if name != end and not words(name) & vocabulary.ENDING]
    if start is None:
        start = next((name for name in others if words(name) & _STARTING), next(iter(others), None))
    return start, end


def _cohort_and_age(
    frame: pd.DataFrame, held: Held, recipe: Recipe, cohort: Hashable, age: Hashable
) -> tuple[Hashable, Hashable]:
    if recipe.across and cohort in (None, "time") and held.get("time") == "date":
        labels = [name for name in held if name not in ("time", "value")]
        ages = [name for name in labels if words(name) & _AGE and _are_ages(frame[name], held[name])]
        if ages:  # then it is the cohorts that run across
            return "time", ages[0]
    age = "time" if recipe.across else age
    free = [name for name in held if name != age and not (recipe.across and name == "value")]
    if cohort is None:
        possible = [name for name in free if _may_be_cohorts(frame[name], held[name])]
        # A cohort's date stands in several rows.
        possible = [name for name in possible if frame[name].duplicated().any()]
        cohort = min(possible, key=lambda name: not words(name) & ({"cohort"} | _STARTING), default=None)
    if age is None:
        free = [name for name in free if name != cohort]
        ages = [name for name in free if _are_ages(frame[name], held[name])]
        titled = [name for name in ages if words(name) & _AGE]
        later_dates = [name for name in free if held[name] == "date"]
        age = next(iter([*titled, *later_dates, *ages]), None)
    return cohort, age


def _may_be_cohorts(column: pd.Series, content: str) -> bool:
    if content == "date":
        return True
    labels = some_distinct(column)
    is_titled = "cohort" in words(column.name) and not words(column.name) & (
        vocabulary.COHORT_SIZE | {"age", "index", "period"}
    )
    if content == "number":
        return is_titled or years_in(pd.Series(labels, dtype=object)) is not None
    return is_titled and bool(labels) and counted_periods([clean(label) for label in labels]) is not None


def _are_ages(column: pd.Series, content: str) -> bool:
    """Whole numbers from 0 or 1, or labels such as "Month 0"."""
    labels = list(column.dropna().unique())
    if content == "number":
        numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(float)
    else:
        numbers = (
            (counted_periods([clean(label) for label in labels]) or (np.zeros(0),))[0]
            if labels
            else np.zeros(0)
        )
    return len(numbers) > 1 and numbers.min() in (0, 1) and not (numbers % 1).any()


def _size_column(table: Table, held: Held, recipe: Recipe) -> Hashable | None:
    if recipe.size is not None:
        is_name = isinstance(recipe.size, str) and not recipe.notation.is_datum(recipe.size)
        return table.column_named(recipe.size) if is_name else None
    numbers = [name for name, content in held.items() if content == "number"]
    if recipe.across:
        return next((name for name in numbers if name != "value"), None)
    titled = [name for name in numbers if words(name) & vocabulary.COHORT_SIZE]
    return titled[0] if titled and (recipe.value_columns or len(numbers) > 1) else None


# The columns of customers' own records: a tenure with a churn flag, a log's customer, and an amount.


def _with_columns_found(table: Table, recipe: Recipe) -> Recipe:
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


def _is_plainly_a_snapshot_or_movements(frame: pd.DataFrame, held: Held) -> bool:
    return all(_tenure_and_flag(frame, held)) or all(_customer_and_movements(frame, held))


def _propose_snapshot_or_log(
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
            raise Refusal(
                Note(
                    "A list with no dates needs both the tenures and who has left.",
                    {"tenure": ..., "churned": ...},
                )
            )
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


def _propose_amount(held: Held, recipe: Recipe, journal: Journal) -> Recipe:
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
    journal.note(Note(f"Took the amounts from {monthly[0]!r}.", {"amount": NO_COLUMN}, kind="assumption"))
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
