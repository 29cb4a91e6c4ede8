"""Whether a period without rows had nothing in it, or is not known."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdiff.data.recipe import Recipe
from jaxdiff.data.series.coverage import SAME_GAP
from jaxdiff.data.series.gathering import adds_up
from jaxdiff.data.tidy.rows import Rows

_ROWS_TO_TELL_A_LOG = 50_000


def propose_absent(rows: Rows, recipe: Recipe) -> Recipe:
    if recipe.absent is not None or not (recipe.gathers and adds_up(recipe)):
        return recipe
    return replace(recipe, absent="zero" if recipe.count or _is_log(rows) else "missing")


def _is_log(rows: Rows) -> bool:
    """Whether rows are events, and not one measurement for each step of a calendar."""
    some = pd.DataFrame(
        {"series": rows.series[:_ROWS_TO_TELL_A_LOG], "time": rows.times.local[:_ROWS_TO_TELL_A_LOG]}
    )
    gaps = np.diff(np.unique(some.time)).astype(float)
    return bool(some.duplicated().any() or (len(gaps) and np.median(gaps) > SAME_GAP * gaps.min()))
