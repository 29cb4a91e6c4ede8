"""How much to build: the newsvendor's rule, read off sample paths."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data, last_of
from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.results.intervals import report_failures
from jaxdiff.results.paths import SAME_TIME, Paths

type Amount = float | Mapping[Any, float] | pd.Series
_COLUMNS = ["quantity", "chance_of_selling_out", "expected_profit", "expected_leftover", "median_demand"]


def order_quantities(paths: Paths, margin: Amount, leftover_cost: Amount, by: Any) -> pd.DataFrame:
    """One more unit pays while its chance of selling, times the margin, exceeds its expected loss."""
    data = paths.data
    if data.kind not in ("new", "cumulative"):
        raise JaxdiffError(
            "An order quantity needs sales, and these data count active users. If they are sales, read them "
            "with the kind 'new'."
        )
    if paths.first_is_partly_known:
        raise JaxdiffError(
            "This total's first period holds sales that were already made. Take the order quantity from a "
            "forecast in the data's own periods, and give the date that it must last until."
        )
    data.warn_if_kind_is_guessed("an order quantity")
    margins = _amounts(data, paths.forecast_series, margin, "The margin")
    costs = _amounts(data, paths.forecast_series, leftover_cost, "The cost of a unit left over")
    deadline = np.inf
    if by is not None:
        deadline = data.clock.locate(by, "by", end=True)
        if deadline < (first := np.nanmin(paths.times)) - SAME_TIME:
            raise JaxdiffError(
                f"The order's date must be {data.clock.text_at(first)} or later, where the forecast begins."
            )
        paths = paths.until(deadline)

    table = np.full((len(data), len(_COLUMNS)), np.nan)
    failures = {}
    for series, values in paths.chunks():
        for row, demand in zip(series, _demand(paths, series, values, deadline)):
            failures[data.names[row]] = np.isnan(demand).mean()
            if len(solved := demand[~np.isnan(demand)]):
                table[row] = _best_order(solved, margins[row], costs[row])
    report_failures(failures)
    return pd.DataFrame(table, data.index, _COLUMNS)


def _demand(paths: Paths, series: np.ndarray, values: np.ndarray, deadline: float) -> np.ndarray:
    """Series x draws: all that is sold from now until the deadline."""
    data = paths.data
    if data.kind == "cumulative":
        latest = np.nan_to_num(last_of(data.values[series, -1], data.lengths[series]))
        values = np.diff(values - latest[:, None, None], prepend=0)
    counts = paths.times[series, None] <= deadline + SAME_TIME
    return np.maximum(values.sum(axis=-1, where=counts), 0)


def _best_order(demand: np.ndarray, margin: float, cost: float) -> list[float]:
    quantity = np.quantile(demand, margin / (margin + cost), method="inverted_cdf")
    leftover = np.maximum(quantity - demand, 0).mean()
    profit = margin * (quantity - leftover) - cost * leftover
    return [quantity, (demand > quantity).mean(), profit, leftover, np.median(demand)]


def _amounts(data: Data, needed: np.ndarray, given: Amount, what: str) -> np.ndarray:
    """For each series."""
    found = np.full(len(data), np.nan)
    places = {name: row for row, name in enumerate(data.names)}
    for name, value in given.items() if isinstance(given, Mapping | pd.Series) else [(None, given)]:
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
            raise JaxdiffError(
                f"{what} must be a positive amount for one unit, or one by series, not {value!r}."
            )
        row = slice(None) if name is None else places[name] if name in places else data.position(name)
        found[row] = value
    if len(lacking := needed[np.isnan(found[needed])]):
        raise JaxdiffError(
            f"{what} is given by series, so it needs a value for {listing(data.names[lacking], 4)}."
        )
    return found
