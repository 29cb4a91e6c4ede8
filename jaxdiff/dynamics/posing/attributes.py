"""Columns with one value a series, such as income or region, as the regressors of a population's means."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, listing, warn
from jaxdiff.models.terms import Log

Attributes: TypeAlias = Hashable | Log | Sequence[Hashable | Log] | None
MEAN = "mean"
_MOST_CATEGORIES = 30


class Design(NamedTuple):
    """The first term is the mean. The others are centred on the series that have data."""

    terms: tuple[str, ...]
    values: np.ndarray  # series x terms; numbers have a deviation of one
    units: np.ndarray  # of each term: what one of `values` is in the attribute's own units


def design_of(data: Data, attributes: Attributes, teachers: np.ndarray) -> Design:
    columns = {MEAN: pd.Series(np.ones(len(data)))}
    units = [1.0]
    for attribute in as_list(attributes):
        for term, (column, is_number) in _columns(data, attribute).items():
            known = column.iloc[teachers]
            if is_number and not known.std(ddof=0) > 0:
                raise JaxdiffError(
                    f"{term} is the same for all series with data, so it has no effect to learn."
                )
            units.append(known.std(ddof=0) if is_number else 1.0)
            columns[term] = ((column - known.mean()) / units[-1]).fillna(0)
    return Design(tuple(columns), np.column_stack(list(columns.values())), np.array(units))


def contrasts(design: Design, data: Data) -> np.ndarray:
    """Terms x terms: what turns the coefficients into effects that the data can tell.

    Adding the same to all of an attribute's categories changes nothing. So each category is compared with
    the mean of the others.
    """
    found = np.eye(len(design.terms))
    for name in data.attributes:
        own = np.flatnonzero([term.startswith(f"{name}=") for term in design.terms])
        if len(own) > 1:
            found[np.ix_(own, own)] = np.where(np.eye(len(own), dtype=bool), 1, -1 / (len(own) - 1))
    return found


def _columns(data: Data, attribute: Hashable | Log) -> dict[str, tuple[pd.Series, bool]]:
    """One for a number, and one for each category of anything else."""
    name = attribute.name if isinstance(attribute, Log) else attribute
    if name not in data.attributes:
        raise JaxdiffError(
            f"{name!r} is not a column with one value for each series. The data have "
            f"{listing(data.attributes) or 'none'}. Add it to the table, and name the values with value=."
        )
    given = pd.Series(data.attributes[name]).replace("", None)
    if given.isna().any():
        warn(f"{listing(data.names[given.isna()], 4)}: {name} is missing, so it is taken to be the average.")
    numbers = pd.to_numeric(given, errors="coerce").astype(float)
    is_number = numbers.count() == given.count() and np.isfinite(numbers.dropna()).all()
    if isinstance(attribute, Log):
        if not is_number or (numbers <= 0).any():
            raise JaxdiffError(f"Log({name!r}) needs positive numbers. Give the column's name alone.")
        return {f"log {name}": (np.log(numbers), True)}
    if is_number:
        return {str(name): (numbers, True)}
    labels = given.map(str, na_action="ignore")
    if labels.nunique() > _MOST_CATEGORIES:
        example = labels[~np.isfinite(numbers)].dropna().iloc[0]
        raise JaxdiffError(
            f"{name} has {labels.nunique()} different texts, such as {example!r}. "
            f"An attribute needs numbers, or at most {_MOST_CATEGORIES} categories."
        )
    categories = sorted(labels.dropna().unique())
    return {
        f"{name}={each}": ((labels == each).astype(float).where(labels.notna()), False) for each in categories
    }
