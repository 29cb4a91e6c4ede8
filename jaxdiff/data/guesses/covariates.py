"""Which covariates are flows, such as spending. Those add up over a period, where a price is averaged."""

from dataclasses import replace

import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.tidy.rows import Rows

# Of the mean. Spending is turned up and down by more than this, and a price or an income seldom is.
_LEAST_SWING = 0.35


def propose_flows(rows: Rows, recipe: Recipe) -> Recipe:
    if recipe.flows is not None or not recipe.covariate_columns:
        return recipe
    flows = [name for name in recipe.covariate_columns if _is_flow(rows.drivers[name], rows)]
    return replace(recipe, flows=flows or NO_COLUMN)


def _is_flow(column: pd.Series, rows: Rows) -> bool:
    if vocabulary.names_level(column.name) or column.dropna().isin([0, 1]).all():
        return False
    if vocabulary.words(column.name) & vocabulary.FLOW:
        return True
    if (column < 0).any() or column.max() <= 1:
        return False
    # From row to row, so that a long rise does not count.
    changes = column.groupby(rows.series).diff().abs()
    return bool((column == 0).any() or changes.mean() > _LEAST_SWING * column.mean())
