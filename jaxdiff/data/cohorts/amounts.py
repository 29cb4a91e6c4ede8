"""Each subscription's recurring amount, and the price tiers within which customers are taken to be alike."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.tidy.numbers import parse_numbers
from jaxdiff.data.vocabulary import names_monthly, names_yearly
from jaxdiff.errors import Refusal

MOST_TIERS = 4  # more cost time, and each must have enough leavers to show its own churn
_LEAST_SHARE = 0.02  # of the customers and of the money, for a price to be a tier of its own
_NEARLY_ALL = 0.9
_FEWEST_ON_TRIAL = (
    8  # in a row. With a free plan that a third take, that happens by chance once in 6,000 times
)
_MOST_FREE = 1 / 3


class Amounts(NamedTuple):
    values: np.ndarray  # what each pays, or paid, or will pay after a free trial
    trial: float = 0  # how long that trial lasts, in the units of the tenures


def numbers_in(cells: pd.Series, recipe: Recipe, journal: Journal, may_lack: Any = False) -> np.ndarray:
    """A column that must have a number in every row, other than those that `may_lack` one."""
    found = parse_numbers(cells, recipe.notation.decimal, recipe.notation.missing, journal)
    if (lacking := np.isinf(found) | (np.isnan(found) & ~np.asarray(may_lack))).any():
        line = cells.index[lacking][0]
        raise Refusal(
            f"Row {line} has no number in {cells.name!r}, like {lacking.sum():,} row(s) in all. "
            "Fill them in, or remove them.",
            row=line,
        )
    return found


def amounts_in(
    frame: pd.DataFrame, tenures: np.ndarray, has_left: np.ndarray, recipe: Recipe, journal: Journal
) -> Amounts | None:
    """Many systems show what each pays today, which is nothing for one who has left or is on trial."""
    name = recipe.amount_column
    if name is None:
        return None
    amounts = numbers_in(frame[name], recipe, journal, may_lack=has_left)
    if (amounts < 0).any():
        line = frame.index[amounts < 0][0]
        raise Refusal(f"Row {line} has a negative amount in {name!r}. Correct it.", row=line)
    is_unknown = np.isnan(amounts)
    is_free = amounts == 0
    trial = _trial_length(is_free[~has_left], tenures[~has_left])
    if trial:
        journal.note(f"{name!r} is 0 for the newest customers, so they are taken to be on a free trial.")
        is_unknown |= is_free & (tenures <= trial + 1)
    past_trial = tenures > trial + 1
    leavers, stayers = past_trial & has_left, past_trial & ~has_left
    if leavers.any() and stayers.any() and is_free[leavers].mean() > _NEARLY_ALL > is_free[stayers].mean():
        is_unknown |= is_free & has_left
    if (lost := is_unknown & leavers).any():
        journal.doubt(
            f"{name!r} is 0 or blank for {lost.sum():,} who have left. They are taken to have paid as "
            "others do, so it cannot be told whether dear plans last longer. Give their last amounts."
        )
    if is_unknown.any():
        amounts = _like_the_others(np.where(is_unknown, np.nan, amounts), frame, recipe)
    return Amounts(amounts, trial)


def _trial_length(is_free: np.ndarray, tenures: np.ndarray) -> float:
    """From today's customers: the newest all pay nothing, and most of the others pay."""
    if is_free.all() or not is_free.any():
        return 0
    first_paying = tenures[~is_free].min()
    is_newer = tenures < first_paying
    if is_newer.sum() < _FEWEST_ON_TRIAL or is_free[~is_newer].mean() > _MOST_FREE:
        return 0
    return float(first_paying)


def _like_the_others(amounts: np.ndarray, frame: pd.DataFrame, recipe: Recipe) -> np.ndarray:
    """Each unknown amount is drawn from the known ones of its segment."""
    is_known = ~np.isnan(amounts)
    if not is_known.any():
        raise Refusal(f"No row has an amount in {recipe.amount_column!r}.", [{"amount": NO_COLUMN}])
    rng = np.random.default_rng(0)
    keys = [frame[name].to_numpy() for name in recipe.name_columns] or [np.zeros(len(frame))]
    found = amounts.copy()
    for members in pd.Series(amounts).groupby(keys, dropna=False).indices.values():
        known = amounts[members[is_known[members]]] if is_known[members].any() else amounts[is_known]
        unknown = members[~is_known[members]]
        found[unknown] = rng.choice(np.sort(known), len(unknown))
    return found


def doubt_period(recipe: Recipe, period: str | None, journal: Journal) -> None:
    """The amount is for one period, whatever its column is called."""
    name = recipe.amount_column
    own = "month" if names_monthly(name) else "year" if names_yearly(name) else None
    if name is not None and own is not None and own != period:
        journal.doubt(
            f"{name!r} seems to be a {own}'s amount, and not a {period or 'period'}'s.", {"every": own}
        )


def tiers_of(amounts: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Each customer's tier within their segment, from the cheapest."""
    tiers = np.zeros(len(amounts), int)
    for members in pd.Series(segments).groupby(segments).indices.values():
        tiers[members] = np.searchsorted(_dearest_of_each_tier(amounts[members]), amounts[members])
    return tiers


def _dearest_of_each_tier(amounts: np.ndarray) -> np.ndarray:
    """All but the last tier's. A few prices get a tier each, and many are split evenly."""
    prices, counts = np.unique(amounts, return_counts=True)
    # Half by customers and half by money, so that a few large accounts get a tier too.
    shares = (counts / counts.sum() + prices * counts / (amounts.sum() or 1)) / 2
    common = shares >= _LEAST_SHARE
    if 0 < common.sum() <= MOST_TIERS and shares[common].sum() > 0.5:
        return prices[common][:-1]
    evenly = np.searchsorted(shares.cumsum() / shares.sum(), np.arange(1, MOST_TIERS) / MOST_TIERS)
    return np.setdiff1d(prices[evenly], prices[-1])
