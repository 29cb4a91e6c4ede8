"""Cohorts from customers' other records: a log of their events, or a snapshot of their tenures."""

import math

import numpy as np
import pandas as pd

from jaxdiff.data.clock import DAYS, Clock
from jaxdiff.data.cohorts.container import Tiers, Triangle, blank_counts
from jaxdiff.data.cohorts.lists import (
    Changes,
    Spells,
    amounts_in,
    doubt_period,
    edges_of,
    numbers_in,
    tiers_of,
)
from jaxdiff.data.cohorts.tables import unit_in
from jaxdiff.data.columns import is_blank
from jaxdiff.data.dates import parse_times
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import plain
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.vocabulary import names_monthly, word_set
from jaxdiff.errors import Refusal
from jaxdiff.notes import Note
from jaxdiff.numerics import ROUNDING_ERROR, TINY

# With more rows than this for each customer and hardly any negative one, those are refunds among invoices.
_ROWS_A_CUSTOMER = 2
_FEW_REFUNDS = 0.05

_MOST_SHORT_PERIODS = 200  # the work grows with their square
_LEFT = word_set(
    "1 1.0 true t yes y churn churned left cancelled canceled lapsed inactive exited ja oui sí si"
)
_STAYED = word_set("0 0.0 false f no n active current stayed retained joined nein non")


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


# Cohorts from a list with no dates: how long each customer has stayed, and whether they have left.


def says_who_left(cells: pd.Series) -> bool:
    found = set(map(plain, cells.dropna().unique()))
    return bool(found & _LEFT) and found <= _LEFT | _STAYED


def snapshot_of(frame: pd.DataFrame, segments: np.ndarray, recipe: Recipe, journal: Journal) -> Triangle:
    """Today's period is 0. One who left with a tenure of three was there at the ages 0, 1 and 2."""
    has_left = _has_left(frame[recipe.churned])
    tenures, unit = _tenures(frame[recipe.tenure], has_left, recipe, journal)
    found = amounts_in(frame, tenures, has_left, recipe, journal)
    amounts = None if found is None else found.values
    doubt_period(recipe, unit, journal)
    tiers = np.zeros(len(frame), int) if amounts is None else tiers_of(amounts, segments)
    ages = tenures.max() + 1
    shape = blank_counts(segments.max() + 1, tiers.max() + 1, ages, ages).shape[:3]

    def tally(weights: np.ndarray) -> np.ndarray:
        places = np.ravel_multi_index([segments, tiers, tenures], shape)
        return np.bincount(places, weights, math.prod(shape)).reshape(shape)

    staying = tally(1.0 * ~has_left)
    leavers = tally(1.0 * has_left)
    joined, customers = _implied_cohorts(staying, leavers)
    by_tier = None
    if amounts is not None:
        usual = tally(amounts).sum(axis=-1) / np.maximum((staying + leavers).sum(axis=-1), 1)
        paid = np.where(staying > 0, tally(amounts * ~has_left) / np.maximum(staying, 1), usual[..., None])
        paid = paid[..., ::-1]
        by_tier = Tiers(customers, customers * paid[..., None], joined, joined * paid)
    active = customers.sum(axis=1)
    brief = joined.sum(axis=1) - active[..., 0]
    active[..., 0] = joined.sum(axis=1)
    calendar = Clock(unit=unit)
    if calendar.unit is None:
        journal.note(Note("The unit of the tenures is not known. Give it, if you can.", {"every": "month"}))
    now = np.full(len(active), ages - 1)
    triangle = Triangle(active, brief, now, calendar, 1.0 - ages, 1.0, is_snapshot=True, tiers=by_tier)
    return triangle.until(ages - 1)


def _implied_cohorts(staying: np.ndarray, leavers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Who joined each cohort, and its counts by age, from the numbers who stay and left at each tenure.

    Nobody knows when a leaver joined. So each cohort is as large as the Kaplan-Meier curve implies from those
    who are still in it, which leaves the numbers at risk and lost at each age as they are in the list.
    """
    reached = (staying + leavers)[..., ::-1].cumsum(axis=-1)[..., ::-1]
    surviving = np.cumprod(1 - leavers / np.maximum(reached, 1), axis=-1)
    joined = (staying / np.maximum(surviving, TINY))[..., ::-1]
    # The oldest cohort has the rest, such as leavers who outlasted everyone who stays.
    joined[..., 0] = np.maximum(reached[..., 0] - joined[..., 1:].sum(axis=-1), 0)
    return joined, joined[..., None] * surviving[..., None, :]


def _tenures(
    cells: pd.Series, has_left: np.ndarray, recipe: Recipe, journal: Journal
) -> tuple[np.ndarray, str | None]:
    """In whole periods, and what those are. Days and weeks are gathered into months if there are many."""
    tenures = numbers_in(cells, recipe, journal)
    if (tenures < 0).any():
        line = cells.index[tenures < 0][0]
        raise Refusal(f"Row {line} has a negative tenure in {cells.name!r}. Correct it.", row=line)
    own = recipe.unit or unit_in(cells.name)
    is_long = own in ("day", "week") and tenures.max() > _MOST_SHORT_PERIODS
    unit = recipe.every or ("month" if is_long or names_monthly(recipe.amount_column) else own)
    if own in DAYS and unit is not None and DAYS[unit] > DAYS[own]:
        journal.note(Note(f"Counted the tenures in {unit}s.", "every", kind="assumption"))
        tenures = tenures * DAYS[own] / DAYS[unit]
        # A leaver was there in the period of leaving. On average, half of a stayer's last one has been seen.
        tenures = np.where(has_left, np.ceil(tenures), np.round(tenures))
    else:
        unit = recipe.every or own or unit
    if (tenures % 1).any():
        journal.note(f"Rounded the tenures in {cells.name!r} to whole periods.")
    if tenures.max() < 2:
        raise Refusal(f"No tenure in {cells.name!r} reaches two periods. Give them in a shorter unit.")
    return np.round(np.minimum(tenures, np.iinfo("int32").max)).astype(int), unit


def _has_left(cells: pd.Series) -> np.ndarray:
    codes, labels = pd.factorize(cells, use_na_sentinel=False)
    spelt = [plain(label) for label in labels]
    for code, text in enumerate(spelt):
        if text not in _LEFT | _STAYED:
            line = cells.index[codes == code][0]
            raise Refusal(
                f"Row {line} of {cells.name!r} holds {labels[code]!r}, which does not say whether the "
                "customer has left. Write yes or no, or 1 or 0.",
                row=line,
                cell=labels[code],
            )
    has_left = np.isin(spelt, list(_LEFT))[codes]
    if not has_left.any():
        raise Refusal(f"Nobody in {cells.name!r} has left, so nothing shows how fast customers leave.")
    return has_left
