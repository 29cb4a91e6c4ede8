"""Cohorts from a log with a row for each event: customers' orders or visits, or changes in their revenue."""

import numpy as np
import pandas as pd

from jaxdiff.data.cohorts.amounts import numbers_in
from jaxdiff.data.cohorts.lists import Changes, Spells, edges_of
from jaxdiff.data.cohorts.triangle import Triangle, blank_counts
from jaxdiff.data.dates.column import parse_times
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.tidy.columns import is_blank
from jaxdiff.errors import Refusal
from jaxdiff.numerics import ROUNDING_ERROR

# With more rows than this for each customer and hardly any negative one, those are refunds among invoices.
_ROWS_A_CUSTOMER = 2
_FEW_REFUNDS = 0.05


def events_in(frame: pd.DataFrame, recipe: Recipe, journal: Journal) -> tuple[np.ndarray, np.ndarray]:
    """Each row's customer, as a number from 0, and its day or period."""
    cells = frame[recipe.customer]
    if (blank := is_blank(cells)).any():
        line = frame.index[blank][0]
        raise Refusal(
            f"Row {line} names no customer in {recipe.customer!r}. Fill it in, or remove it.", row=line
        )
    times = parse_times(frame[recipe.time_columns[0]], recipe.notation, journal).local
    return pd.factorize(cells)[0], times


def as_spells(times: np.ndarray) -> Spells:
    """The log's times alone, from which its periods are found."""
    days = times.astype("datetime64[D]") if times.dtype.kind == "M" else times
    return Spells(days, np.zeros(1, int), days.max(keepdims=True))


def activity_of(
    customers: np.ndarray, times: np.ndarray, segments: np.ndarray, recipe: Recipe, journal: Journal
) -> Triangle:
    """A customer joins with their first row, in its segment, and is active in any period with a row."""
    spells = as_spells(times)
    edges = edges_of(spells, recipe, journal)
    count = edges.periods
    periods = edges.period_of(spells.starts)
    in_order = np.argsort(times, kind="stable")
    first_rows = in_order[np.unique(customers[in_order], return_index=True)[1]]
    cohorts = periods[first_rows]
    within = (cohorts[customers] >= 0) & (periods < count)
    active_customers, active_periods = np.divmod(np.unique((customers * count + periods)[within]), count)
    places = [
        segments[first_rows][active_customers],
        cohorts[active_customers],
        active_periods - cohorts[active_customers],
    ]
    active = blank_counts(segments.max() + 1, count, count)
    active[:] = np.bincount(np.ravel_multi_index(places, active.shape), minlength=active.size).reshape(
        active.shape
    )
    return edges.triangle(active, np.zeros(active.shape[:2]))


def subscriptions_of(
    frame: pd.DataFrame, customers: np.ndarray, times: np.ndarray, recipe: Recipe, journal: Journal
) -> tuple[Spells, np.ndarray]:
    """From movements of recurring revenue. A subscription lasts while its customer's sum is above zero.

    Also returns the row with which each began.
    """
    moves = numbers_in(frame[recipe.amount_column], recipe, journal)
    has_repeats = len(moves) > _ROWS_A_CUSTOMER * (customers.max() + 1)
    if not (moves < 0).any() or (has_repeats and (moves < 0).mean() < _FEW_REFUNDS):
        raise Refusal(
            f"Few or no amounts in {recipe.amount_column!r} are negative, so these are orders, and not "
            "changes in recurring revenue. Orders are read with no amount, by who was active.",
            [{"amount": None}],
        )
    order = np.lexsort((-moves, times, customers))
    days = as_spells(times).starts[order]
    moves = moves[order]
    after = pd.Series(moves).groupby(customers[order]).cumsum().to_numpy()
    nothing = ROUNDING_ERROR * np.abs(moves).max()
    if (after < -nothing).any():
        line = frame.index[order[after < -nothing][0]]
        raise Refusal(
            f"Row {line} takes away more than its customer was paying. If the log begins too late, add a row "
            "for what each customer paid at its start. If these are orders with refunds, read no amount.",
            [{"amount": NO_COLUMN}],
            row=line,
        )
    was_paying = after - moves > nothing
    is_paying = after > nothing
    begins = is_paying & ~was_paying
    ends = was_paying & ~is_paying
    changes = was_paying & is_paying
    spell = begins.cumsum() - 1
    if not ends.any():
        raise Refusal("No customer's revenue falls to zero, so nothing shows how fast customers leave.")
    last_amounts = np.bincount(spell[begins | changes], moves[begins | changes])
    if changes.any():
        journal.note(f"Found {changes.sum():,} upgrade(s) and downgrade(s). More are forecast, by tenure.")
    found = Changes(spell[changes], days[changes], moves[changes])
    return Spells(days[begins], spell[ends], days[ends], last_amounts, found, moves[begins]), order[begins]
