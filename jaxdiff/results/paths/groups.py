"""Which series go into each total, and with what weight."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxdiff.data.aggregates import wholes_in
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, listing, unknown

Groups: TypeAlias = Mapping[Any, Hashable] | pd.Series | str | None
SeriesWeights: TypeAlias = Mapping[Any, float] | pd.Series | str | None


def grouped(
    data: Data, has_forecast: np.ndarray, groups: Groups, weights: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' group, or -1 if it is in none, and the groups' names."""
    if isinstance(groups, str):
        labels = np.array(_column({"series": data.names} | data.attributes, groups), object)
    elif isinstance(groups, Mapping | pd.Series):
        labels = _by_series(data, groups)
    elif groups is None:
        labels = np.full(len(data), "total", object)
    else:
        raise JaxdiffError(f"groups must map each series to its group, or name a column, not {groups!r}.")
    if not isinstance(groups, Mapping | pd.Series):  # a mapping says exactly what to add
        twice = _counted_twice(data, has_forecast, labels, notes)
    else:
        twice = np.zeros(len(data), bool)
    is_in = ~twice
    reasons = {"no group": pd.isna(labels), "no forecast": ~has_forecast, "no weight": np.isnan(weights)}
    for reason, applies in reasons.items():
        if (is_in & applies).any():
            notes.append(f"The total leaves out {listing(data.names[is_in & applies], 5)}, with {reason}.")
        is_in &= ~applies
    labels[~is_in | (weights == 0)] = None
    group_of, names = pd.factorize(labels)
    if not len(names):
        raise JaxdiffError("No series that has a forecast is in any group. Check `groups` and `weights`.")
    return group_of, np.asarray(names, object)


def weights_of(data: Data, weights: SeriesWeights, notes: list[str]) -> np.ndarray:
    """Each series' weight: one if none were given, and NaN if it has none."""
    if weights is None:
        return np.ones(len(data))
    if isinstance(weights, str):
        given = _column(data.attributes | data.latest, weights)
        notes.append(f"This is the mean of the series, weighted by the latest {weights} of each.")
    elif isinstance(weights, Mapping | pd.Series):
        given = _by_series(data, weights)
        notes.append("This is the mean of the series, with the weights given.")
    else:
        raise JaxdiffError(f"weights must map each series to a number, or name a column, not {weights!r}.")
    found = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(float)
    is_bad = pd.notna(given) & ~(np.isfinite(found) & (found >= 0))
    if is_bad.any():
        raise JaxdiffError(
            f"The weight of {data.names[is_bad][0]} is {given[is_bad].tolist()[0]!r}. Weights must be "
            "numbers that are not negative, such as populations."
        )
    return found


def _column(columns: dict[str, np.ndarray], wanted: str) -> np.ndarray:
    for name, column in columns.items():
        if name.casefold() == wanted.casefold():
            return column
    raise unknown("column with one value a series", wanted, columns)


def _by_series(data: Data, given: Mapping[Any, Any] | pd.Series) -> np.ndarray:
    places = {name: row for row, name in enumerate(data.names)}
    found = np.full(len(data), None, object)
    for name, value in given.items():
        found[places[name] if name in places else data.position(name)] = value
    return found


def _counted_twice(data: Data, has_forecast: np.ndarray, labels: np.ndarray, notes: list[str]) -> np.ndarray:
    """The series that hold others of their group."""
    twice = np.zeros(len(data), bool)
    for members in pd.Series(labels).groupby(labels, sort=False).indices.values():
        wholes = wholes_in(data.take(members)) if len(members) > 1 else False
        twice[members] = wholes & has_forecast[members][np.logical_not(wholes)].any()
    if twice.any():
        notes.append(
            f"The total leaves out {listing(data.names[twice], 5)}, which would count other series twice. "
            "To choose what is added, give each series' group as a mapping."
        )
    return twice
