"""Known upper limits."""

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.errors import listing
from jaxdiff.forecasting.automatic.knowledge.given_limits import Knots, Limit, refuse_crossing
from jaxdiff.numerics import ROUNDING_ERROR

_PERCENT = 100.0
_ROUNDING = 1 + ROUNDING_ERROR


def caps_for(data: Data, cap: Limit, pool: bool = True) -> Knots | None:
    """Understand the user's `cap`, and refuse data that exceed it."""
    if cap is False:
        return None
    if cap is not None:
        return _checked(data, Knots.given(data, cap, "cap"))
    if data.caps is None:
        return _inferred(data, pool)
    note = f"Kept the forecast within the column {data.caps.names[0]!r} (--cap overrides)."
    return _checked(data, Knots.of_column(data.caps, "cap", note))


def _inferred(data: Data, pool: bool) -> Knots | None:
    if data.percentages is None:
        return None
    over = data.percentages & (data.values > _PERCENT * _ROUNDING).any(axis=(1, 2))
    # In a pool, one series that passes 100 shows that the others can too.
    capped = data.percentages & ~(over.any() if pool else over)
    notes = []
    if capped.any():
        which = "" if capped.all() else f" of {listing(data.names[capped], 3)}"
        notes.append(
            f"The values{which} are percentages, so the forecast is capped at 100 (--cap overrides)."
        )
    if over.any():
        notes.append(
            f"The values look like percentages, but {listing(data.names[over], 3)} passed 100: no cap."
        )
    return Knots(np.zeros((len(data), 1)), np.where(capped, _PERCENT, np.nan)[:, None], tuple(notes))


def _checked(data: Data, caps: Knots) -> Knots:
    if data.kind == "cumulative":
        # A running total cannot come down again, so a cap that will fall binds it already.
        caps = caps._replace(values=np.minimum.accumulate(caps.values[:, ::-1], axis=1)[:, ::-1])
    limits = caps.at(np.arange(len(data)), data.times)
    refuse_crossing(data, data.values[:, -1] > limits * _ROUNDING, limits, "cap")
    return caps
