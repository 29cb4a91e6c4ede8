"""Each subscription's recurring amount, and the price tiers within which customers are taken to be alike."""

import numpy as np
import pandas as pd

from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import Recipe
from jaxdiff.data.tidy.numbers import parse_numbers
from jaxdiff.errors import Refusal

MOST_TIERS = 4  # more cost time, and each must have enough leavers to show its own churn
_LEAST_SHARE = 0.02  # of the customers and of the money, for a price to be a tier of its own


def numbers_in(cells: pd.Series, recipe: Recipe, journal: Journal) -> np.ndarray:
    """A column that must have a number in every row."""
    found = parse_numbers(cells, recipe.notation.decimal, recipe.notation.missing, journal)
    if (lacking := ~np.isfinite(found)).any():
        line = cells.index[lacking][0]
        raise Refusal(
            f"Row {line} has no number in {cells.name!r}, like {lacking.sum():,} row(s) in all. "
            "Fill them in, "
            "with 0 if there is nothing, or remove them.",
            row=line,
        )
    return found


def amounts_in(frame: pd.DataFrame, recipe: Recipe, journal: Journal) -> np.ndarray | None:
    if recipe.amount_column is None:
        return None
    amounts = numbers_in(frame[recipe.amount_column], recipe, journal)
    if (amounts < 0).any():
        line = frame.index[amounts < 0][0]
        raise Refusal(f"Row {line} has a negative amount in {recipe.amount_column!r}. Correct it.", row=line)
    return amounts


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
